"""Evaluate a model at points that may be absurd, as a climb or a search visits them."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import MCISError
from arviz_mcis.targets.engine import Engine, States, join


class TolerantEngine:
    """Count a point at which the model raises an exception as impossible.

    That needs the point to be the cause: the model must fail there again, and still work at the
    point `sound` ``(d,)``. Any other exception is passed on.

    Attributes
    ----------
    failures : int
        The points that were counted as impossible.
    error : Exception or None
        The last exception that they raised.
    """

    def __init__(self, engine: Engine, sound: Array) -> None:
        self.engine = engine
        self.failures = 0
        self.error: Exception | None = None
        self._sound = sound
        self._failed_at = sound

    def evaluate(self, points: Array, gradient: bool = False) -> States:
        """Evaluate `points` ``(n, d)``. NaN counts as impossible too."""
        failures = self.failures
        states = self._evaluate(points, gradient)
        if self.failures > failures:
            self.engine.evaluate(self._sound[None], gradient)
            if self._attempt(self._failed_at[None], gradient)[1] is None:
                assert self.error is not None
                raise self.error
        return states._replace(log_density=np.fmax(states.log_density, -np.inf))

    def _evaluate(self, points: Array, gradient: bool) -> States:
        states, error = self._attempt(points, gradient)
        if error is None:
            return states
        rest = points[len(states.point) :]
        if len(rest) == 1 or not self.engine.density.batched:
            self.failures += 1
            self.error, self._failed_at = error, rest[0]
            states = join([states, self._impossible(rest[:1], gradient)])
            rest = rest[1:]
        # Halving finds the culprit of a batch, and keeps the recursion shallow.
        failures = self.failures
        halves = [self._evaluate(half, gradient) for half in np.array_split(rest, 2) if len(half)]
        if self.failures == failures and error is not self.error:
            raise error
        return join([states, *halves])

    def _attempt(self, points: Array, gradient: bool) -> tuple[States, Exception | None]:
        """Return what was evaluated, and the model's own exception that stopped the rest."""
        states, error = self.engine.evaluate_until_stopped(points, gradient)
        if error is None:
            return states, None
        if isinstance(error, MCISError) or not isinstance(error, Exception):
            raise error
        self.engine.used += 1
        return states, error

    def _impossible(self, point: Array, gradient: bool) -> States:
        outputs = np.full((1, self.engine.density.output_size), np.nan)
        return States(point, np.full(1, -np.inf), outputs, 0 * point if gradient else None)
