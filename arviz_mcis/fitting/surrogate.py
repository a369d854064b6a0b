"""Normalised stand-ins for a posterior: a simple distribution behind a chain of invertible maps."""

from typing import NamedTuple, Protocol

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.mixture.normal import mixture_log_density
from arviz_mcis.core.student import StudentMixture, log_determinant, triangular, whiten

_DEFENSIVE_DF, _PROBE_DF, _PROBE_STRETCH = 4.0, 30.0, 4.0


class Layer(Protocol):
    """An invertible map of points ``(n, d)``."""

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the mapped points and the log Jacobian."""

    def inverse(self, mapped: Array) -> Array:
        """Undo `forward`."""


class Standardize(NamedTuple):
    """Centre and scale each coordinate."""

    mean: Array
    sd: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the standardised points and the log Jacobian."""
        return (points - self.mean) / self.sd, np.full(len(points), -np.log(self.sd).sum())

    def inverse(self, mapped: Array) -> Array:
        """Undo `forward`."""
        return self.mean + self.sd * mapped


class KernelMixture(NamedTuple):
    """The mean of pCN kernels of `width` between 0 and 1 at `states`, around a fitted `normal`."""

    states: Array
    normal: StudentMixture
    width: float

    def _centers(self) -> Array:
        white = whiten(self.states, self.normal.location[0], self.normal.scale[0])
        return np.sqrt(1 - self.width**2) * white

    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(n, d)``."""
        scale = self.normal.scale[0]
        white = np.clip(whiten(points, self.normal.location[0], scale), -1e6, 1e6)
        kernel = self.width * np.eye(len(scale))
        return mixture_log_density(white, self._centers(), kernel, cores=1) - log_determinant(scale)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` independent points."""
        centers = rng.choice(self._centers(), count)
        white = centers + self.width * rng.standard_normal(centers.shape)
        return self.normal.location[0] + white @ self.normal.scale[0].T


Base = StudentMixture | KernelMixture


class Surrogate(NamedTuple):
    """The distribution that `layers`, applied in order, turn into `base`.

    `uphill` ``(d,)`` is the direction, in the coordinates of `base`, in which the target's density
    grows on average. In a funnel it points into the neck.
    """

    layers: tuple[Layer, ...]
    base: Base
    uphill: Array

    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(n, d)``."""
        mapped, log_jacobian = transport(self.layers, points)
        return self.base.log_density(mapped) + log_jacobian

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` independent points."""
        points = self.base.sample(count, rng)
        for layer in reversed(self.layers):
            points = layer.inverse(points)
        return points

    def defensive(self) -> "Surrogate":
        """Return a relative that is half wide and heavy-tailed, and half stretched `uphill`."""
        base = self.base.normal if isinstance(self.base, KernelMixture) else self.base
        wider = 1 + 0.7 / np.sqrt(base.location.shape[1])
        wide = base._replace(df=np.minimum(base.df, _DEFENSIVE_DF), scale=wider * base.scale)
        scales = []
        for scale in base.scale:
            length = np.linalg.norm(whiten(self.uphill, np.zeros(1), scale)) + 1e-300
            scales.append(triangular(np.c_[scale, _PROBE_STRETCH * self.uphill / length]))
        probe = base._replace(df=np.minimum(base.df, _PROBE_DF), scale=np.array(scales))
        return self._replace(base=wide.joined(probe).scaled(0.5))


def transport(layers: tuple[Layer, ...], points: Array) -> tuple[Array, Array]:
    """Return `points` mapped through all `layers`, and the log Jacobian."""
    total = np.zeros(len(points))
    for layer in layers:
        points, log_jacobian = layer.forward(points)
        total += log_jacobian
    return points, total
