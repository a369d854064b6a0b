"""Smooth versions of the optimal importance density, ``target * |f - center|``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.samplers.weighted.moves import Walkers
from arviz_mcis.samplers.weighted.run import function_values
from arviz_mcis.targets.engine import Engine, States

#: The proximal solver stops when it expects to gain less than this, or after so many trials.
_TOLERANCE = 1e-3
_MAX_TRIALS = 30
#: A trial must gain this share of what it promised (Armijo's rule).
_SUFFICIENT = 0.1
#: The finite difference for a user's function, in posterior standard deviations.
_DIFFERENCE = 1e-5


@dataclass(frozen=True)
class Tilted:
    """The target times ``N((f - center) / unit) + epsilon``.

    ``N`` is the Moreau envelope of the Euclidean norm with parameter `smoothing`, or the norm
    itself if that is 0. Without a `function`, ``f`` is the point. `sd` is the posterior's.
    """

    engine: Engine
    function: Callable | None
    center: Array
    unit: Array
    sd: Array
    smoothing: float
    epsilon: float

    def __call__(self, points: Array) -> Walkers:
        """Return the target and, as the reference, this density."""
        states = self.engine.evaluate(points, gradient=True)
        assert states.gradient is not None
        values, jacobian = self._values(states)
        offset = (values - self.center) / self.unit
        norm = np.sqrt(np.einsum("nk,nk->n", offset, offset))
        outer = np.maximum(norm, max(self.smoothing, np.finfo(float).tiny))
        factor = norm * (norm / outer) / 2 + np.maximum(norm - self.smoothing, 0) / 2 + self.epsilon
        slope = offset / self.unit / outer[:, None] / factor[:, None]
        if jacobian is not None:
            slope = np.einsum("nk,dnk->nd", slope, jacobian)
        return Walkers(*states, states.log_density + np.log(factor), states.gradient + slope)

    def _values(self, states: States) -> tuple[Array, Array | None]:
        """Return ``f`` ``(n, k)``, and its Jacobian ``(d, n, k)`` unless it is the identity."""
        if self.function is None:
            return states.point, None
        (count, dim), density = states.point.shape, self.engine.density
        step = _DIFFERENCE * self.sd
        points = (states.point + np.r_[np.zeros((1, dim)), np.diag(step)][:, None]).reshape(-1, dim)
        outputs = np.empty((len(points), 0))
        possible = np.tile(states.log_density, dim + 1)
        if density.output_size:  # Only the model can put a point on the user's scale.
            shifted = self.engine.evaluate(points[count:])
            outputs, possible[count:] = np.r_[states.outputs, shifted.outputs], shifted.log_density
        values = function_values("func", self.function, density, States(points, possible, outputs))
        values = values.reshape(dim + 1, count, -1)
        return values[0], (values[1:] - values[0]) / step[:, None, None]


@dataclass(frozen=True)
class Envelope:
    """The Moreau envelope ``max_u tilted(u) exp(-(u - x)' penalty (u - x) / 2)`` at ``x``.

    The problem is not convex and its Hessian can be singular. So Newton's steps use the
    posterior's `precision` in its place, and are cut back until they gain. The result depends on
    ``x`` alone, which keeps the chain and its weights exact even at a local optimum, and it is
    never below ``tilted(x)``, which keeps the weights bounded.
    """

    tilted: Callable[[Array], Walkers]
    penalty: Array
    precision: Array

    @cached_property
    def _inverse_hessian(self) -> Array:
        size = np.sqrt(np.outer(np.diag(self.penalty), np.diag(self.penalty)))
        return np.linalg.inv((self.penalty + self.precision) / size) / size

    def __call__(self, points: Array) -> Walkers:
        """Return the target and, as the reference, the envelope."""
        start = self.tilted(points)
        assert start.reference_gradient is not None
        shift, length = np.zeros(points.shape), np.ones(len(points))
        value, slope = start.log_reference.copy(), start.reference_gradient.copy()
        for _ in range(_MAX_TRIALS):
            with np.errstate(all="ignore"):
                step = slope @ self._inverse_hessian
                promise = np.einsum("nd,nd->n", step, slope)
                # Beside the centre the slope is huge: move no further than the penalty allows.
                reach = np.minimum(length, np.sqrt((4 + len(self.penalty)) / promise))
                rows = np.flatnonzero(np.isfinite(value + promise) & (reach * promise > _TOLERANCE))
            if not rows.size:
                break
            tried = shift[rows] + reach[rows, None] * step[rows]
            trial, pull = self.tilted(points[rows] + tried), tried @ self.penalty
            assert trial.reference_gradient is not None
            reached = trial.log_reference - np.einsum("nd,nd->n", tried, pull) / 2
            gained = reached > value[rows] + _SUFFICIENT * (reach * promise)[rows]
            length[rows] = np.where(gained, np.minimum(2 * reach[rows], 1.0), reach[rows] / 3)
            better = rows[gained]
            shift[better], value[better] = tried[gained], reached[gained]
            slope[better] = (trial.reference_gradient - pull)[gained]
        return start._replace(log_reference=value, reference_gradient=shift @ self.penalty)
