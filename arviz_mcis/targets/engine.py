"""The one place through which a run evaluates its target, so that cost and time are known.

We evaluate models far beyond where any sampler goes. There a sound model may overflow to NaN or
+inf, raise an exception, or give mere rounding error. The engine drops all such points alike, as
NaN, and `checks.failures` tells afterwards whether they hold any mass.
"""

from concurrent.futures import BrokenExecutor
from typing import Any, TypeGuard

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import MCISError
from arviz_mcis.targets.batches import Batches, Piece, States, join
from arviz_mcis.targets.cancellation import Fence, find_fence

__all__ = ["Engine", "Piece", "States", "is_droppable", "join"]

#: A log density this many nats above all that were trusted so far may be rounding error.
_SUSPICIOUS_RISE = 5.0
#: Points that are tried for one at which the model works, if none is known when it first raises.
_SOUND_TRIALS = 16


class Engine(Batches):
    """Evaluates in batches, and drops the points at which the model fails.

    It takes the arguments of `Batches`.

    Attributes
    ----------
    raised : int
        Points that were dropped since the model raised an exception there.
    error : Exception or None
        The last such exception.
    fence : Fence or None
        Points beyond it are dropped, since their log density is rounding error.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.raised = 0
        self.error: Exception | None = None
        self.fence: Fence | None = None
        self._dropped = [np.empty((0, self.density.dim))]
        self._home: Array | None = None
        self._trusted_height = -np.inf
        self._error_types: set[type] = set()
        self._has_answered = False

    @property
    def dropped(self) -> Array:
        """The points ``(k, d)`` that `evaluate` and `evaluate_until_stopped` have dropped."""
        return np.concatenate(self._dropped)

    def begin_at(self, point: Array) -> None:
        """Learn of a `point` ``(d,)`` at which the model works, unless one is known."""
        if self._home is None:
            self._home = point.copy()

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
