"""A fitted density that is cut off inside the draws, so that it stays within their support."""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.fitting.surrogate_fit import Training, fit_surrogate

#: The share of the fit's mass that is kept. Its tails would add noise; cutting them adds less.
_KEPT = 0.95
#: Draws that measure the mass. More make that part of the error smaller, and cost time.
_MASS_DRAWS = 30_000
#: Oblique walls are sought up to this dimension. Their number grows with its square.
_MAX_OBLIQUE = 30
#: A direction has a wall if so many times more of the fit lies beyond the draws than chance gives.
_LEAK = 8
_TRIAL_DRAWS = 4000


class Inner(NamedTuple):
    """A surrogate above a `level` of its own density, and within limits along some directions.

    Attributes
    ----------
    surrogate : Surrogate
    level : float
    directions : (d, m) array
    low, high : (m,) arrays
    mass : float
        The share of the surrogate that is left.
    sample : (n, d) array
        Independent draws from what is left.
    """

    surrogate: Surrogate
    level: float
    directions: Array
    low: Array
    high: Array
    mass: float
    sample: Array

    @property
    def log_mass_variance(self) -> float:
        """The Monte Carlo variance of the log of `mass`."""
        return (1 - self.mass) / max(len(self.sample), 1)

    def log_density(self, points: Array) -> Array:
        """Return the normalised log density at `points` ``(n, d)``."""
        values = self.surrogate.log_density(points)
        return np.where(self.holds(points, values), values - np.log(self.mass), -np.inf)

    def holds(self, points: Array, log_density: Array) -> Array:
        """Return which `points`, at which the surrogate has this `log_density`, are kept."""
        along = points @ self.directions
        return (log_density > self.level) & ((along >= self.low) & (along <= self.high)).all(axis=1)


def fit_inner(training: Training, rng: np.random.Generator) -> Inner:
    """Fit a density to `training` that ends before the draws do."""
    surrogate = fit_surrogate(training, rng)
    own = surrogate.sample(_MASS_DRAWS, rng)
    at_own = surrogate.log_density(own)
    level = float(np.quantile(at_own, 1 - _KEPT))
    directions = np.c_[np.eye(own.shape[1]), _walls(training, own[at_own > level][:_TRIAL_DRAWS])]
    along = training.points @ directions
    inner = Inner(surrogate, level, directions, along.min(axis=0), along.max(axis=0), 1, own)
    is_kept = inner.holds(own, at_own)
    return inner._replace(mass=max(is_kept.mean(), 1 / _MASS_DRAWS), sample=own[is_kept])


def _walls(training: Training, fitted: Array) -> Array:
    """Return the sums and differences ``(d, m)`` in which `fitted` points pass all the draws.

    Ordered parameters have such walls, and so have shares that sum to less than one.
    """
    dim = fitted.shape[1]
    eye = np.eye(dim)
    first, second = np.triu_indices(dim if dim <= _MAX_OBLIQUE else 0, 1)
    directions = np.c_[eye[:, first] - eye[:, second], eye[:, first] + eye[:, second], np.ones(dim)]
    drawn, along = training.points @ directions, fitted @ directions
    beyond = ((along < drawn.min(axis=0)) | (along > drawn.max(axis=0))).mean(axis=0)
    return directions[:, beyond > _LEAK * training.time / len(drawn)]
