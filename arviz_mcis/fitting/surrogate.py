"""The one kind of density that is fitted to a posterior: Student-t mixtures behind maps."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import (
    StudentMixture,
    log_determinant,
    log_sum_rows,
    triangular,
    whiten,
)

#: The heavy half of a defensive density. Fewer degrees of freedom, or more widening (it is divided
#: by the root of the dimension), bound the weights better and waste more points.
_DEFENSIVE_DF = 4.0
_DEFENSIVE_WIDENING = 0.7
#: The other half reaches this many standard deviations uphill, to find the neck of a funnel.
_UPHILL_STRETCH = 4.0
_UPHILL_DF = 30.0
#: From here on the chi-squared quantile of Wilson & Hilferty (1931) is exact to 1e-8, and faster.
_LARGE_DF = 1e5
#: Points in one pass through the maps, which bounds the memory.
_BLOCK = 8_192
#: The log density where a map overflows. It is finite, so that log ratios stay defined.
_NOWHERE = -1e100
#: Keeps a uniform number that was rescaled to its component inside the open unit interval.
_MARGIN = np.finfo(float).eps
_TINY = np.finfo(float).tiny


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

    @classmethod
    def of(cls, points: Array) -> "Standardize":
        """Return the map that gives `points` ``(n, d)`` mean 0 and standard deviation 1."""
        sd = points.std(axis=0)
        return cls(points.mean(axis=0), np.where(sd > 0, sd, 1))

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the standardised points and the log Jacobian."""
        return (points - self.mean) / self.sd, np.full(len(points), -np.log(self.sd).sum())

    def inverse(self, mapped: Array) -> Array:
        """Undo `forward`."""
        return self.mean + self.sd * mapped


def transport(layers: tuple[Layer, ...], points: Array) -> tuple[Array, Array]:
    """Return `points` mapped through all `layers`, and the log Jacobian."""
    total = np.zeros(len(points))
    for layer in layers:
        points, log_jacobian = layer.forward(points)
        total += log_jacobian
    return points, total


class Part(NamedTuple):
    """The density that `layers`, applied in order, turn into `base`.

    Attributes
    ----------
    base : StudentMixture
        Its weights sum to this part's share of a `Surrogate`.
    layers : tuple of Layer
    uphill : (d,) array or None
        The direction, in the coordinates of `base`, in which the target's density grows on
        average. In a funnel it points into the neck.
    """

    base: StudentMixture
    layers: tuple[Layer, ...] = ()
    uphill: Array | None = None

    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(n, d)``, times this part's share."""
        mapped, log_jacobian = transport(self.layers, points)
        return self.base.log_density(mapped) + log_jacobian

    def pull_back(self, mapped: Array) -> Array:
        """Return the points that the layers carry to `mapped` ``(n, d)``."""
        for layer in reversed(self.layers):
            mapped = layer.inverse(mapped)
        return mapped

    def linearized(self) -> StudentMixture:
        """Return `base` in the target's coordinates, with the layers taken as linear about each.

        Where a curved layer overflows or collapses, the spread of the fitted points stands in.
        """
        with np.errstate(all="ignore"):
            locations = self.pull_back(self.base.location).copy()
            scales = np.array(list(map(self._scale_at, self.base.location, self.base.scale)))
            is_sound = np.isfinite(log_determinant(scales)) & np.isfinite(scales).all(axis=(1, 2))
        if not is_sound.all() and self.layers and isinstance(first := self.layers[0], Standardize):
            locations[~is_sound], scales[~is_sound] = first.mean, np.diag(first.sd)
        return self.base._replace(location=locations, scale=scales)

    def _scale_at(self, location: Array, scale: Array) -> Array:
        ahead, behind = self.pull_back(location + scale.T), self.pull_back(location - scale.T)
        return triangular((ahead - behind).T) / 2

    def defensive(self) -> "Part":
        """Return a relative that is half wide and heavy-tailed, and half stretched uphill."""
        base = self.base
        dim = base.location.shape[1]
        heavy = base.widened(_DEFENSIVE_DF, 1 + _DEFENSIVE_WIDENING / np.sqrt(dim))
        if self.uphill is None:
            return self._replace(base=heavy)
        scales = []
        for scale in base.scale:
            length = np.linalg.norm(whiten(self.uphill, np.zeros(1), scale)) + _TINY
            scales.append(triangular(np.c_[scale, _UPHILL_STRETCH * self.uphill / length]))
        stretched = base.widened(_UPHILL_DF)._replace(scale=np.array(scales))
        return self._replace(base=heavy.joined(stretched).scaled(1 / 2))


def _student_factor(df: float, uniform: Array) -> Array:
    """Return quantiles of the factor by which a Student-t exceeds a normal, the largest first."""
    if df < _LARGE_DF:
        return np.sqrt(df / 2 / special.gammaincinv(df / 2, uniform))
    variance = 2 / (9 * df)
    return (1 - variance + np.sqrt(variance) * special.ndtri(uniform)) ** (-3 / 2)


class Surrogate(NamedTuple):
    """A normalised stand-in for a posterior, which can be drawn from: the sum of its `parts`."""

    parts: tuple[Part, ...]

    @classmethod
    def of(
        cls, base: StudentMixture, layers: tuple[Layer, ...] = (), uphill: Array | None = None
    ) -> "Surrogate":
        """Return the surrogate of one `Part`."""
        return cls((Part(base, layers, uphill),))

    @classmethod
    def mix(cls, shares: Iterable[float], surrogates: Iterable["Surrogate"]) -> "Surrogate":
        """Return the mixture of `surrogates` in proportion to `shares`.

        Parts with the same layers merge, so that points pass through each map once.
        """
        pairs = [pair for pair in zip(shares, surrogates, strict=True) if pair[0] > 0]
        total = sum(share for share, _ in pairs)
        merged: dict[tuple[int, ...], Part] = {}
        for share, surrogate in pairs:
            for part in surrogate.parts:
                key = tuple(map(id, part.layers))
                base = part.base.scaled(share / total)
                if key in merged:
                    base = merged[key].base.joined(base)
                merged[key] = part._replace(base=base)
        return cls(tuple(merged.values()))

    @property
    def is_curved(self) -> bool:
        """Whether any part lies behind a map, so that this is more than a Student-t mixture."""
        return any(part.layers for part in self.parts)

    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(..., d)``."""
        flat = points.reshape(-1, points.shape[-1])
        values = np.empty(len(flat))
        for start in range(0, len(flat), _BLOCK):
            block = np.s_[start : start + _BLOCK]
            with np.errstate(all="ignore"):
                terms = np.array([part.log_density(flat[block]) for part in self.parts])
            values[block] = log_sum_rows(np.where(np.isfinite(terms), terms, _NOWHERE))
        return values.reshape(points.shape[:-1])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` independent points."""
        shares = np.array([part.base.weight.sum() for part in self.parts])
        sizes = rng.multinomial(count, shares / shares.sum())
        drawn = [
            part.pull_back(part.base.sample(size, rng))
            for part, size in zip(self.parts, sizes, strict=True)
        ]
        return rng.permutation(np.concatenate(drawn))

    def quantiles(self, uniform: Array) -> Array:
        """Map `uniform` points ``(n, 1 + d)`` of the unit cube to points of this density.

        The first coordinate picks the component, and within it the factor that turns a normal into
        a Student-t. Evenly spread points therefore give each component its exact share.
        """
        weight = np.concatenate([part.base.weight for part in self.parts])
        weight = weight / weight.sum()
        lower = np.cumsum(weight) - weight
        label = np.searchsorted(lower, uniform[:, 0], "right") - 1
        within = ((uniform[:, 0] - lower[label]) / weight[label]).clip(_MARGIN, 1 - _MARGIN)
        points = special.ndtri(uniform[:, 1:])
        for part in self.parts:
            for index, (_, df, location, scale) in enumerate(zip(*part.base, strict=True)):
                rows = label == index
                factor = _student_factor(df, within[rows])
                points[rows] = location + (factor[:, None] * points[rows]) @ scale.T
            own = (label >= 0) & (label < part.base.weight.size)
            if part.layers:
                points[own] = part.pull_back(points[own])
            label -= part.base.weight.size
        return points

    def linearized(self) -> StudentMixture:
        """Return all components, with the maps taken as linear about each."""
        return reduce(StudentMixture.joined, (part.linearized() for part in self.parts))

    def defensive(self) -> "Surrogate":
        """Return a heavy-tailed relative, whose points bound the weights (Hesterberg 1995)."""
        return Surrogate(tuple(part.defensive() for part in self.parts))
