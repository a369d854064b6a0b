"""The one place through which a run evaluates its target, so that cost and time are known."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.batches import check_bounded
from arviz_mcis.targets.density import Density, Evaluation

#: Points in one call of a batched density. Fixed, since rounding may depend on the batch.
_BATCH = 500
#: Work in one task: enough to hide the cost of sending it, little enough to stop promptly.
_TASK_SECONDS = 0.3


class States(NamedTuple):
    """Points ``(n, d)`` with the fields of their `Evaluation`."""

    point: Array
    log_density: Array
    outputs: Array
    gradient: Array | None = None

    def take(self, rows: Any) -> "States":
        """Return the states at `rows`."""
        gradient = None if self.gradient is None else self.gradient[rows]
        return States(self.point[rows], self.log_density[rows], self.outputs[rows], gradient)


def join(parts: Sequence[Any], axis: int = 0) -> Any:
    """Concatenate named tuples of arrays, field by field."""
    fields = zip(*parts, strict=True)
    return type(parts[0])(*(None if f[0] is None else np.concatenate(f, axis) for f in fields))


class Piece(NamedTuple):
    """What a task got done, what that cost, and the exception that stopped it, if any."""

    value: Any
    evaluations: int
    seconds: float
    error: BaseException | None = None


class Engine:
    """Runs tasks on `workers`, whose shared object is the density.

    Attributes
    ----------
    used : int
        Evaluations so far.
    """

    def __init__(
        self, workers: Workers, total: int = 0, advance: Callable[[int], None] | None = None
    ) -> None:
        self.workers = workers
        self.density: Density = workers.shared
        self.used = 0
        self._total, self._advance = total, advance
        self._seconds = np.inf

    @property
    def task_size(self) -> int:
        """How many evaluations make a good task. Results must not depend on it."""
        return int(np.clip(_TASK_SECONDS / self._seconds, 1, 4096))

    def map(
        self, function: Callable[[Density, Any], Piece], tasks: Sequence[Any]
    ) -> Iterator[Piece]:
        """Yield the piece of each task, in order."""
        for piece in self.workers.map(function, tasks):
            if piece.evaluations:
                # The fastest rate seen leaves out compilation, and a rising one is followed slowly.
                rate = max(piece.seconds / piece.evaluations, 1e-9)
                self._seconds = min(rate, 1.5 * self._seconds)
            self.used += piece.evaluations
            if self._advance is not None:
                self._advance(piece.evaluations)
            yield piece
        if self.used > 200 or (self._seconds < np.inf and self.used * self._seconds > 5):
            self.workers.expect(self._seconds * (self._total - self.used))

    def evaluate_until_stopped(
        self, points: Array, gradient: bool = False
    ) -> tuple[States, BaseException | None]:
        """Return as many of `points` ``(n, d)`` as were evaluated, and what stopped the rest."""
        batched = self.density.batched and (self.density.vectorized or not gradient)
        if batched:
            size = _BATCH
        elif self.workers.parallel:
            # Equal tasks, and an even number of them, leave no worker waiting for the last.
            size = -(-len(points) // (4 * -(-len(points) // (4 * self.task_size))))
        else:
            size = self.task_size
        tasks = [(points[at : at + size], gradient, batched) for at in range(0, len(points), size)]
        parts = [Evaluation(np.empty(0), np.empty((0, self.density.output_size)))]
        if gradient:
            parts[0] = parts[0]._replace(gradient=points[:0])
        error = None
        try:
            for piece in self.map(_evaluate, tasks):
                parts += piece.value
                if (error := piece.error) is not None:
                    break
        except (KeyboardInterrupt, Exception) as caught:
            error = caught
        evaluation = join(parts)
        points = points[: len(evaluation.log_density)]
        check_bounded(evaluation.log_density, points)
        return States(points, *evaluation), error

    def evaluate(self, points: Array, gradient: bool = False) -> States:
        """Evaluate all `points` ``(n, d)``. NaN counts as outside the support."""
        states, error = self.evaluate_until_stopped(points, gradient)
        if error is not None:
            raise error
        return states._replace(log_density=np.fmax(states.log_density, -np.inf))


def _evaluate(density: Density, task: tuple[Array, bool, bool]) -> Piece:
    points, gradient, batched = task
    parts, error, start = [], None, time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            for rows in [points] if batched else points[:, None]:
                together = batched and not gradient
                parts.append(
                    density.evaluate_batch(rows) if together else density.evaluate(rows, gradient)
                )
    except (KeyboardInterrupt, Exception) as caught:
        error = caught
    count = sum(len(part.log_density) for part in parts)
    return Piece([join(parts)] if parts else [], count, time.perf_counter() - start, error)
