"""Evaluate a density in batches, on workers or from a checkpoint, and count the cost."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets import agreement
from arviz_mcis.targets.checkpoint import Checkpoint
from arviz_mcis.targets.density import Density, Evaluation

#: Points in one call of a batched density. Never timed, since rounding may depend on the batch.
_BATCH = 500
#: Work in one task: enough to hide the cost of sending it, little enough to stop promptly.
_TASK_SECONDS = 0.3
#: Evaluations in one task however cheap they are, which bounds its memory.
_LARGEST_TASK = 4096
#: The same with a checkpoint, where it bounds what a kill loses if the model slows down.
_LARGEST_SAVED_TASK = 100
#: Points that time a model before the rest are split into tasks. Each is a task of its own.
_TIMED_POINTS = 64
#: The estimated cost of an evaluation falls at once, which leaves out compilation. It rises by at
#: most this factor a task: a larger one follows a slowing model sooner, and every hiccup too.
_COST_GROWTH = 1.5
#: The cost is trusted after this many evaluations or seconds. Sooner, it may still be compilation.
_SETTLED_EVALUATIONS = 1000
_SETTLED_SECONDS = 5.0
#: The share of the workers' wall time that goes to checking them. More finds rarer faults.
_CHECK_SHARE = 0.05
#: Checks that even a short run gets, and all that a run gets once it has been stopped.
_FEWEST_CHECKS = 16
#: Checks after one call. More would add little, and stall a slow model for long.
_MOST_CHECKS = 200
#: At most one point in this many is checked, so that the first small calls leave checks for later.
_CHECK_SPACING = 4
_CLOCK_TICK = time.get_clock_info("perf_counter").resolution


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


class Batches:
    """Runs tasks on `workers`, whose shared object is the density.

    Parameters
    ----------
    workers : Workers
    total : int, optional
        About how many evaluations the run will make.
    advance : callable, optional
        Called with the number of evaluations just made, as a progress bar is.
    checkpoint : Checkpoint, optional
        It saves what `attempt` finds, and answers for what it holds.
    batch : int, optional
        A lower limit than the usual one on the points in one call of a batched density.
    most_checks : float, optional
        A limit on the evaluations that check the workers.

    Attributes
    ----------
    used : int
        Evaluations so far. Those that check the workers are left out, so it does not depend on
        where the work ran.
    """

    def __init__(
        self,
        workers: Workers,
        total: int = 0,
        advance: Callable[[int], None] | None = None,
        *,
        checkpoint: Checkpoint | None = None,
        batch: int = _BATCH,
        most_checks: float = math.inf,
    ) -> None:
        self.checkpoint = checkpoint
        self._batch = min(batch, _BATCH)
        self._most_checks = most_checks
        self.workers = workers
        self.density: Density = workers.shared
        self.used = 0
        self._total = total
        self._advance = advance
        self._seconds_each = math.inf
        self._seconds_waited = 0.0
        self._checked = 0
        if not self.density.batched:  # A batched model is often done before a process has started.
            workers.start()

    @property
    def task_size(self) -> int:
        """How many evaluations make a good task. Results must not depend on it."""
        largest = _LARGEST_TASK if self.checkpoint is None else _LARGEST_SAVED_TASK
        return max(1, int(min(_TASK_SECONDS / self._seconds_each, largest)))

    @property
    def spare(self) -> float:
        """The evaluations that checks may still take."""
        return self._most_checks - self._checked

    def replace_density(self, density: Density) -> None:
        """Evaluate `density`, a variant of the same model, from now on."""
        self.density = density
        self.workers.share(density)

    def map(
        self,
        function: Callable[[Density, Any], Piece],
        tasks: Sequence[Any],
        keep: Callable[[Any, Piece], None] = lambda task, piece: None,
    ) -> Iterator[Piece]:
        """Yield the piece of each task, in order. `keep` gets both as soon as the piece is in."""
        done = 0
        while done < len(tasks) and not self.workers.parallel:
            piece = function(self.density, tasks[done])
            keep(tasks[done], piece)
            self._count(piece)
            done += 1
            yield piece
        while done < len(tasks):
            pieces, stop = self._run_on_workers(function, tasks[done:], keep)
            done += len(pieces)
            yield from pieces
            if stop is not None:
                raise stop

    def _run_on_workers(
        self,
        function: Callable[[Density, Any], Piece],
        tasks: Sequence[Any],
        keep: Callable[[Any, Piece], None],
    ) -> tuple[list[Piece], BaseException | None]:
        """Return the pieces up to the first that failed, checked, and what cut the work short."""
        pieces: list[Piece] = []
        transcripts = []
        stop = None
        start = time.perf_counter()
        jobs = [(function, task) for task in tasks]
        try:
            with closing(self.workers.map(agreement.transcribe, jobs)) as answers:
                for piece, transcript in answers:
                    keep(tasks[len(pieces)], piece)
                    transcripts.append(transcript)
                    pieces.append(piece)
                    self._count(piece)
                    if piece.error is not None:
                        break
        except (KeyboardInterrupt, Exception) as caught:  # Raised once the pieces are handed on.
            stop = caught
        self._seconds_waited += time.perf_counter() - start
        count = self._checks_due(sum(piece.evaluations for piece in pieces), stop is not None)
        self._checked += count
        try:
            agreement.check_values(self.density, transcripts, count)
            if pieces and (error := pieces[-1].error) is not None:
                error = agreement.explain(self.density, transcripts[-1], error)
                pieces[-1] = pieces[-1]._replace(error=error)
        except KeyboardInterrupt as caught:
            stop = caught
        except InputError:
            if self.checkpoint is not None:
                self.checkpoint.discard()
            raise
        return pieces, stop

    def _checks_due(self, evaluations: int, stopped: bool) -> int:
        """Return how many of the workers' latest `evaluations` to make again here."""
        affordable = int(_CHECK_SHARE * self._seconds_waited / self._seconds_each)
        unspent = int(min(_FEWEST_CHECKS + affordable, self._most_checks)) - self._checked
        most = _FEWEST_CHECKS if stopped else _MOST_CHECKS
        return max(0, min(unspent, most, math.ceil(evaluations / _CHECK_SPACING)))

    def charge(self, evaluations: int) -> None:
        """Add to the count. Saved evaluations count too, so that a resumed run plans alike."""
        self.used += evaluations
        if self._advance is not None:
            self._advance(evaluations)

    def save(self, points: Array, evaluation: Evaluation) -> None:
        """Give the checkpoint, if there is one, evaluations that were just made."""
        if self.checkpoint is not None:
            self.checkpoint.save(self.density, points, evaluation)

    def _save_piece(self, task: tuple[Array, bool], piece: Piece) -> None:
        for evaluation in piece.value:
            self.save(task[0][: piece.evaluations], evaluation)

    def _count(self, piece: Piece) -> None:
        """Add a piece to the count and to the estimate of the cost."""
        if not piece.evaluations:
            return
        seconds = max(piece.seconds, _CLOCK_TICK)
        # The time of a small batch is mostly that of the call, and says little about a large one.
        is_typical = not self.density.batched or piece.evaluations >= _TIMED_POINTS
        most = self._seconds_each * (_COST_GROWTH if is_typical else 1)
        self._seconds_each = min(seconds / piece.evaluations, most)
        is_first = self.used == 0
        self.charge(piece.evaluations)
        spent = self.used * self._seconds_each
        if not is_first and (self.used > _SETTLED_EVALUATIONS or spent > _SETTLED_SECONDS):
            self.workers.expect(self._seconds_each * (self._total - self.used))

    def _split(self, points: Array) -> list[Array]:
        """Split `points` into tasks: all of them, or the first few if their cost is unknown."""
        if self.density.batched:
            return np.split(points, range(self._batch, len(points), self._batch))
        if self._seconds_each == math.inf:
            return list(points[:_TIMED_POINTS, None])
        count = math.ceil(len(points) / self.task_size)
        if self.workers.parallel:  # Equal shares leave no worker waiting for the last.
            count = self.workers.count * math.ceil(count / self.workers.count)
        return np.array_split(points, min(count, len(points)))

    def attempt(self, points: Array, gradient: bool = False) -> tuple[States, BaseException | None]:
        """Return the model's own values at the leading `points`, and what stopped the rest."""
        self._total = max(self._total, self.used + len(points))
        no_outputs = np.empty((0, self.density.output_size))
        parts = [Evaluation(np.empty(0), no_outputs, points[:0] if gradient else None)]
        together = self._batch if self.density.batched else 1
        done = 0
        error = None
        try:
            while done < len(points) and error is None:
                rest = points[done:]
                if self.checkpoint is not None:
                    # A damaged checkpoint has gaps, and answers again after each.
                    if not (lacking := self.checkpoint.lacking(rest, gradient, together)):
                        parts.append(self.checkpoint.recall(rest, gradient, together))
                        self.charge(len(parts[-1].log_density))
                        done += len(parts[-1].log_density)
                        continue
                    rest = rest[:lacking]
                tasks = [(rows, gradient) for rows in self._split(rest)]
                for piece in self.map(_evaluate, tasks, self._save_piece):
                    parts += piece.value
                    done += piece.evaluations
                    if (error := piece.error) is not None:
                        break
        except (KeyboardInterrupt, Exception) as caught:  # Returned with the work that was done.
            error = caught
        evaluation = join(parts)
        points = points[: len(evaluation.log_density)]
        return States(points, *evaluation), error


def _evaluate(density: Density, task: tuple[Array, bool]) -> Piece:
    """Evaluate a batch at once, or else point by point, so that a failure keeps the rest."""
    points, gradient = task
    parts = []
    error = None
    start = time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            if density.batched:
                parts.append(density.evaluate_batch(points, gradient))
            else:
                for evaluation in density.evaluate_each(points, gradient):
                    parts.append(evaluation)
    except (KeyboardInterrupt, Exception) as caught:  # Returned with the work that was done.
        error = caught
    count = sum(len(part.log_density) for part in parts)
    return Piece([join(parts)] if parts else [], count, time.perf_counter() - start, error)
