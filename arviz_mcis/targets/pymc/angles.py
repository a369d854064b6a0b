"""Cut each circular variable open, away from its posterior.

Under PyMC's `circular` transform the density repeats for ever, so it has no integral. One turn of
the circle is therefore mapped onto the real line, as an interval is by the logistic function. A
peak that straddled the ends of that turn would become two distant modes, so the cut is placed
where the model's density is lowest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from arviz_mcis.aliases import Array

_TURN = 2 * np.pi
#: Places on the circle that are compared. More find narrower peaks, and cost evaluations.
_PLACES = 24
#: Climbs to the peak, each after a scan of the circles, and the evaluations that one may take.
_CLIMBS, _CLIMB_EVALUATIONS = 2, 300
#: A fall of the log density past which all places make equally good cuts.
_DEEP = 50
#: Draws reach a cut if they come within this many standard deviations of it. More would flag tails.
_REACHED = 0.1


class Angles(NamedTuple):
    """The `columns` of a point that are angles, and the direction in which each is cut."""

    columns: Array
    cuts: Array

    def to_values(self, points: Array) -> Array:
        """Return the values of PyMC's own unconstrained variables at `points` ``(..., d)``."""
        values = np.array(points, np.float64)
        values[..., self.columns] = self.cuts + _TURN * special.expit(points[..., self.columns])
        return values

    def to_points(self, values: Array) -> Array:
        """Undo `to_values`, in whichever turn the angles lie."""
        points = np.array(values, np.float64)
        share = (values[..., self.columns] - self.cuts) / _TURN % 1
        rounding = np.finfo(np.float64).eps
        points[..., self.columns] = special.logit(share.clip(rounding, 1 - rounding))
        return points

    def log_slopes(self, points: Array) -> Array:
        """Return the log derivative of each angle. Their sum is the log Jacobian of `to_values`."""
        logits = points[..., self.columns]
        return np.log(_TURN) + special.log_expit(logits) + special.log_expit(-logits)

    def pull_back(self, points: Array, gradient: Array) -> Array:
        """Turn a `gradient` at the values into that of the density of `points`."""
        gradient = np.array(gradient)
        gradient[:, self.columns] *= np.exp(self.log_slopes(points))
        gradient[:, self.columns] -= np.tanh(points[:, self.columns] / 2)
        return gradient

    def severed(self, points: Array) -> Array:
        """Return the columns in which `points` ``(n, d)`` reach the cut from one side alone."""
        shares = special.expit(points[:, self.columns])
        near, far = np.sort([shares.min(axis=0), 1 - shares.max(axis=0)], axis=0)
        return self.columns[(near < _REACHED * shares.std(axis=0)) & (far > 1 / 4)]


def place_cuts(
    columns: Array,
    start: Array,
    log_density: Callable[[Array], Array],
    value_and_gradient: Callable[[Array], tuple[float, Array]] | None,
) -> Angles:
    """Climb to a peak, and cut each circle through it at its lowest place. Nothing is random.

    Parameters
    ----------
    columns : array of int
        The angles.
    start : (d,) array
    log_density : callable
        The periodic density, from ``(n, d)`` to ``(n,)``.
    value_and_gradient : callable or None
        The same at one point, if it has a gradient.
    """
    turns = np.linspace(0, _TURN, _PLACES, endpoint=False)

    def scan(point: Array, column: int) -> Array:
        rows = np.tile(point, (_PLACES, 1))
        rows[:, column] += turns
        return np.fmax(log_density(rows), np.finfo(np.float64).min)

    def objective(point: Array) -> tuple[float, Array] | float:
        if value_and_gradient is None:
            return -float(log_density(point[None])[0])
        value, gradient = value_and_gradient(point)
        return -value, -gradient

    peak = np.array(start)
    with np.errstate(all="ignore"):
        for _ in range(_CLIMBS):
            for column in columns:
                peak[column] += turns[scan(peak, column).argmax()]
            climb = optimize.minimize(
                objective,
                peak,
                jac=value_and_gradient is not None,
                method="L-BFGS-B",
                options={"maxfun": _CLIMB_EVALUATIONS},
            )
            peak = climb.x if np.isfinite(climb.fun) else peak
    cuts = []
    for column in columns:
        heights = scan(peak, column)
        heights = np.maximum(heights, heights.max() - _DEEP)
        # The cosine settles ties in favour of the side opposite the peak.
        cuts.append(peak[column] + turns[(heights + np.cos(turns)).argmin()])
    return Angles(columns, np.array(cuts) % _TURN - _TURN)
