"""The one place through which a run evaluates its target, so that cost and time are known.

We evaluate models far beyond where any sampler goes. There a sound model may overflow to NaN or
+inf, raise an exception, or give mere rounding error. The engine drops all such points alike, as
NaN, and `checks.failures` tells afterwards whether they hold any mass.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError, MCISError
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets import agreement
from arviz_mcis.targets.cancellation import Fence, find_fence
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
#: A log density this many nats above all that were trusted so far may be rounding error.
_SUSPICIOUS_RISE = 5.0
#: Points that are tried for one at which the model works, if none is known when it first raises.
_SOUND_TRIALS = 16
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


class Engine:
    """Runs tasks on `workers`, whose shared object is the density.

    Parameters
    ----------
    workers : Workers
    total : int, optional
        About how many evaluations the run will make.
    advance : callable, optional
        Called with the number of evaluations just made, as a progress bar is.
    checkpoint : Checkpoint, optional
        It saves what `evaluate` and `evaluate_until_stopped` find, and answers for what it holds.
    batch : int, optional
        A lower limit than the usual one on the points in one call of a batched density.
    most_checks : float, optional
        A limit on the evaluations that check the workers.

    Attributes
    ----------
    used : int
        Evaluations so far. Those that check the workers are left out, so it does not depend on
        where the work ran.
    raised : int
        Points that were dropped since the model raised an exception there.
    error : Exception or None
        The last such exception.
    fence : Fence or None
        Points beyond it are dropped, since their log density is rounding error.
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
        self.raised = 0
        self.error: Exception | None = None
        self.fence: Fence | None = None
        self._dropped = [np.empty((0, self.density.dim))]
        self._home: Array | None = None
        self._trusted_height = -np.inf
        self._error_types: set[type] = set()
        self._has_answered = False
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

    @property
    def dropped(self) -> Array:
        """The points ``(k, d)`` that `evaluate` and `evaluate_until_stopped` have dropped."""
        return np.concatenate(self._dropped)

    def begin_at(self, point: Array) -> None:
        """Learn of a `point` ``(d,)`` at which the model works, unless one is known."""
        if self._home is None:
            self._home = point.copy()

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

    def evaluate_until_stopped(
        self, points: Array, gradient: bool = False
    ) -> tuple[States, BaseException | None]:
        """Return as many of `points` ``(n, d)`` as were evaluated, and what stopped the rest.

        The log density is NaN at those that were dropped.
        """
        states, error = self._past_exceptions(points, gradient)
        if error is None and (heights := states.log_density[np.isfinite(states.log_density)]).size:
            # Typical draws of a posterior lie about d / 2 below its top, and need no second look.
            usual = np.median(heights) + self.density.dim
            try:
                self.screen(states, usual)
            except (KeyboardInterrupt, Exception) as caught:  # Returned with the work done.
                error = caught
        states = self.fenced(states)
        if (is_dropped := np.isnan(states.log_density)).any():
            self._dropped.append(states.point[is_dropped])
        return states, error

    def evaluate(self, points: Array, gradient: bool = False, keep_nan: bool = False) -> States:
        """Evaluate all `points` ``(n, d)``. Dropped ones count as impossible unless `keep_nan`."""
        return _completed(*self.evaluate_until_stopped(points, gradient), keep_nan)

    def explore(self, points: Array, gradient: bool = False, keep_nan: bool = False) -> States:
        """As `evaluate`, for `points` that get no weight. The caller must `screen` those it keeps.

        A climb rises at every step, and would pay dearly for a second look at each.
        """
        return _completed(*self._past_exceptions(points, gradient), keep_nan)

    def screen(self, states: States, usual: float = -np.inf) -> bool:
        """Look again at `states` that are higher than any so far, and than is `usual`.

        Returns whether some were rounding error, so that the `fence` has moved.
        """
        before = self.fence
        while len(states.point):
            heights = np.fmax(self.fenced(states).log_density, -np.inf)
            top = heights.argmax()
            if heights[top] <= max(self._trusted_height, usual) + _SUSPICIOUS_RISE:
                break
            home = states.point[top] if self._home is None else self._home
            fence = find_fence(self._unfenced_log_density, states.point[top], home)
            if fence is None:
                self._trusted_height = heights[top]
                break
            self.fence = fence.joined(self.fence)
            self._trusted_height = -np.inf  # It may have been reached beyond the fence.
        return self.fence is not before

    def fenced(self, states: States) -> States:
        """Return `states` with NaN beyond the fence."""
        if self.fence is None:
            return states
        is_out = self.fence.crossed(states.point) & (states.log_density > -np.inf)
        return states._replace(log_density=np.where(is_out, np.nan, states.log_density))

    def inside_fence(self, states: States) -> States:
        """Return `states`, with any that lie beyond the fence moved onto it."""
        if self.fence is None or not self.fence.crossed(states.point).any():
            return states
        return self.explore(np.clip(states.point, *self.fence))

    def _unfenced_log_density(self, points: Array) -> Array:
        states, error = self._past_exceptions(points, False, is_fenced=False)
        return _completed(states, error, keep_nan=True).log_density

    def _past_exceptions(
        self, points: Array, gradient: bool, is_fenced: bool = True
    ) -> tuple[States, BaseException | None]:
        """Evaluate `points`, with NaN for +inf, and for an exception that a point has caused."""
        parts = []
        pending = [points]
        stop: BaseException | None = None
        while pending and stop is None:
            rows = pending.pop()
            states, error = self.attempt(rows, gradient)
            parts.append(states)
            self._note_answers(states)
            if error is None:
                continue
            rest = rows[len(states.point) :]
            culprits, later = np.split(rest, [self._batch if self.density.batched else 1])
            if (stop := self._reason_to_stop(error, culprits, gradient, points)) is not None:
                break
            pending += [later] if len(later) else []
            if len(culprits) > 1:
                pending += np.array_split(culprits, 2)[::-1]
            else:
                self.raised += 1
                outputs = np.full((1, self.density.output_size), np.nan)
                slope = np.zeros(culprits.shape) if gradient else None
                parts.append(States(culprits, np.full(1, np.nan), outputs, slope))
        states = parts[0] if len(parts) == 1 else join(parts)
        log_density = np.where(np.isposinf(states.log_density), np.nan, states.log_density)
        states = states._replace(log_density=log_density)
        return self.fenced(states) if is_fenced else states, stop

    def _note_answers(self, states: States) -> None:
        self._has_answered |= len(states.point) > 0
        if self._home is None and (is_finite := np.isfinite(states.log_density)).any():
            self.begin_at(states.point[is_finite.argmax()])

    def _reason_to_stop(
        self, error: BaseException, culprits: Array, gradient: bool, others: Array
    ) -> BaseException | None:
        """Return None if the `culprits` caused the `error`, and not an outage or a plain bug.

        The model must fail there again, and still work elsewhere.
        """
        if not is_droppable(error) or not len(culprits):
            return error
        self.used += 1
        try:
            is_new = type(error) not in self._error_types
            if is_new and not self._fails_at(culprits, gradient):
                return error
            sound = others[:_SOUND_TRIALS] if self._home is None else self._home[None]
            is_doubted = is_new or not self._has_answered
            if is_doubted and all(self._fails_at(point[None], gradient) for point in sound):
                return error
        except (KeyboardInterrupt, Exception) as caught:  # Returned with the work that was done.
            return caught
        self._error_types.add(type(error))
        self.error, self._has_answered = error, False
        return None

    def _fails_at(self, points: Array, gradient: bool) -> bool:
        states, error = self.attempt(points, gradient)
        self._note_answers(states)
        if error is not None and not is_droppable(error):
            raise error
        self.used += error is not None
        return error is not None


def is_droppable(error: BaseException | None) -> TypeGuard[Exception]:
    """Whether `error` is of a kind that a model may raise at an absurd point."""
    unrelated = MCISError | MemoryError | BrokenExecutor
    return isinstance(error, Exception) and not isinstance(error, unrelated)


def _completed(states: States, error: BaseException | None, keep_nan: bool) -> States:
    if error is not None:
        raise error
    return states if keep_nan else states._replace(log_density=np.fmax(states.log_density, -np.inf))


def check_bounded(log_density: Array, points: Array) -> None:
    """Refuse a log density of +inf."""
    infinite = np.isposinf(log_density)
    if infinite.any():
        raise InputError(
            f"The log density is +inf at {int(infinite.sum())} of {infinite.size} points, such as "
            f"{np.array2string(points[infinite][0], threshold=6, precision=3)}. Return -inf "
            "outside the support, and remove the singularity."
        )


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
