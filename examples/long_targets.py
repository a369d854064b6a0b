"""A long series with two hyperparameters, a known evidence, and chains that can be spoilt."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from known_targets import LOG_Z
from scipy import signal, special, stats

import arviz_mcis as mcis


@dataclass(frozen=True)
class Series:
    """An autoregression behind its log scale and its persistence, which come first in a point.

    Attributes
    ----------
    size : int
    shape : float
        The innovations are logs of gamma variables of this shape. A small one makes them skewed.
    neck : float
        So is the log scale, with this shape. A small one gives it a long tail of small scales.
    dense : bool
        Whether the series is rotated, which leaves no zero in its precision.
    """

    size: int
    shape: float = 1e4
    neck: float = 30.0
    dense: bool = False

    @cached_property
    def _rotation(self):
        return stats.ortho_group.rvs(self.size, random_state=0)

    def _parts(self, x):
        path = x[:, 2:] @ self._rotation.T if self.dense else x[:, 2:]
        before = np.c_[np.zeros(len(x)), path[:, :-1]]
        persistence = np.tanh(1 + x[:, 1:2] / 10)
        unit = np.exp(-x[:, :1]) / np.sqrt(self.shape)
        return (path - persistence * before) * unit, before, persistence, unit

    def log_density(self, x):
        noise, _, _, unit = self._parts(x)
        hubs = _log_gamma(x[:, 0], self.neck) + stats.norm.logpdf(x[:, 1])
        return LOG_Z + hubs + (_log_gamma(noise, self.shape) + np.log(unit)).sum(axis=1)

    def gradient(self, x):
        noise, before, persistence, unit = self._parts(x)
        pull = -self.shape * np.expm1(noise)
        path = unit * (pull - persistence * np.c_[pull[:, 1:], np.zeros(len(x))])
        scale = -self.neck * np.expm1(x[:, 0]) - (pull * noise + 1).sum(axis=1)
        memory = -x[:, 1] - (pull * unit * before * (1 - persistence**2) / 10).sum(axis=1)
        return np.c_[scale, memory, path @ self._rotation if self.dense else path]

    def target(self, **changes):
        options = {"grad": self.gradient, "vectorized": True, **changes}
        return mcis.Target(self.log_density, np.zeros(self.size + 2), **options)

    def chains(self, rng, draws=1000, ess=None, missed=0.0):
        """Return four chains ``(4, draws, d)``.

        Their hyperparameters have about this `ess`, and never enter the `missed` share of the mass
        that has the smallest scales.
        """
        memory = 0 if ess is None else (4 * draws - ess) / (4 * draws + ess)
        shocks = rng.normal(size=(2, 4, draws))
        shocks[..., 1:] *= np.sqrt(1 - memory**2)
        first, second = signal.lfilter([1], [1, -memory], shocks).reshape(2, -1)
        scale = special.gammaincinv(self.neck, missed + (1 - missed) * special.ndtr(first))
        scale /= self.neck
        path = np.log(rng.gamma(self.shape, 1 / self.shape, (self.size, scale.size)))
        path *= scale * np.sqrt(self.shape)
        for time in range(1, self.size):
            path[time] += np.tanh(1 + second / 10) * path[time - 1]
        path = path.T @ self._rotation if self.dense else path.T
        return np.c_[np.log(scale), second, path].reshape(4, draws, -1)


def _log_gamma(x, shape):
    """Return the log density of the log of a gamma variable with mean one."""
    return shape * (np.log(shape) + x - np.exp(x)) - special.gammaln(shape)
