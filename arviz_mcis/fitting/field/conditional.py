"""A normalised density of the field given the hubs, which can be drawn from.

Each coordinate is centred on a linear function of a few later ones, as in a sparse Cholesky factor.
Means, scales and coefficients are polynomials of the hubs. What is left is skewed normal noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.field.polynomial import Polynomial
from arviz_mcis.fitting.field.structure import Structure
from arviz_mcis.fitting.surrogate import Standardize

#: The skewing map is quadratic within about so many standard deviations, and linear beyond.
_BEND = 3.0
#: A skew of 1 would make the map flat in one tail. This limit keeps it invertible.
_MAX_SKEW = 0.8
#: One update changes no parameter by more than this, since it rests on a linearisation.
_MAX_UPDATE = 0.5
#: A field that explodes all the same is held here, where no model has mass and squares are finite.
_FARTHEST = 1e100
#: Points in one pass. More need more memory, and fewer more calls.
_BLOCK = 4_096


class Skew(NamedTuple):
    """The map ``shift + scale (z + skew (sqrt(z^2 + b^2) - b))`` of normal scores ``z``."""

    shift: Array
    scale: Array
    skew: Array

    def at(self, row: int | tuple[slice, None]) -> "Skew":
        """Return the maps of some coordinates."""
        return Skew(self.shift[row], self.scale[row], self.skew[row])

    def apply(self, scores: Array) -> tuple[Array, Array]:
        """Return the mapped `scores` and the map's derivative there."""
        root = np.sqrt(scores**2 + _BEND**2)
        mapped = self.shift + self.scale * (scores + self.skew * (root - _BEND))
        return mapped, self.scale * (1 + self.skew * scores / root)

    def undo(self, mapped: Array) -> Array:
        """Return the scores that `apply` carries to `mapped`."""
        value = (mapped - self.shift) / self.scale + self.skew * _BEND
        slack = 1 - self.skew**2
        return (value - self.skew * np.sqrt(value**2 + slack * _BEND**2)) / slack

    def improved(self, scores: Array, slope: Array) -> "Skew":
        """Take a natural-gradient step on the divergence of the mapped scores from the target.

        `slope` is the target's gradient at the mapped `scores` ``(f, n)``.
        """
        each = self.at(np.s_[:, None])
        derivative = each.apply(scores)[1]
        root = np.sqrt(scores**2 + _BEND**2)
        bending = each.scale * each.skew * _BEND**2 / root**3
        # The gradient of the log ratio of target and fit, which a perfect fit makes zero.
        residual = slope * derivative + bending / derivative + scores
        # Hermite polynomials of the scores move mean, scale and skewness independently.
        hermite = (1, scores / 2, (scores**2 - 1) / 6)
        mean, scale, square = (
            (residual * term).mean(axis=1).clip(-_MAX_UPDATE, _MAX_UPDATE) for term in hermite
        )
        skew = np.clip(self.skew + 2 * _BEND * square, -_MAX_SKEW, _MAX_SKEW)
        shift = mean - (skew - self.skew) * (root.mean() - _BEND)
        return Skew(self.shift + self.scale * shift, self.scale * np.exp(scale), skew)


class Conditional(NamedTuple):
    """The density of the field given the hubs.

    Attributes
    ----------
    structure : Structure
    standard : Standardize
        Of the hubs, for the polynomials.
    mean : Polynomial
    factor : Polynomial
        For each coordinate in turn, its log scale and its coefficients on its parents.
    parents : tuple of int arrays
        The later coordinates that each one depends on.
    skew : Skew
    """

    structure: Structure
    standard: Standardize
    mean: Polynomial
    factor: Polynomial
    parents: tuple[Array, ...]
    skew: Skew

    def log_density(self, points: Array) -> Array:
        """Return the log density of the field of `points` ``(n, d)`` given their hubs."""
        blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
        return np.concatenate([self._log_density(block) for block in blocks])

    def _log_density(self, points: Array) -> Array:
        hubs = points[:, self.structure.hubs]
        offset = self.structure.field(points) - self._mean(hubs)
        total = np.full(len(points), self._log_constant)
        for row, parents, scale, coefficients in self._rows(hubs):
            skew = self.skew.at(row)
            innovation = offset[row] - np.einsum("pn,pn->n", coefficients, offset[parents])
            scores = skew.undo(innovation / scale)
            total -= scores**2 / 2 + np.log(scale * skew.apply(scores)[1])
        return total

    @np.errstate(over="ignore", invalid="ignore")
    def draw(self, hubs: Array, scores: Array) -> tuple[Array, Array]:
        """Map normal `scores` ``(f, n)`` to points ``(n, d)`` with these `hubs` ``(n, k)``.

        Return their `log_density` too.
        """
        offset = np.empty(scores.shape)
        total = np.full(len(hubs), self._log_constant)
        for row, parents, scale, coefficients in self._rows(hubs, last_first=True):
            noise, derivative = self.skew.at(row).apply(scores[row])
            offset[row] = scale * noise + np.einsum("pn,pn->n", coefficients, offset[parents])
            total -= scores[row] ** 2 / 2 + np.log(scale * derivative)
        offset = np.fmax(np.fmin(offset, _FARTHEST, out=offset), -_FARTHEST, out=offset)
        offset += self._mean(hubs)
        return self.structure.join(hubs, offset), total

    def noise_slope(self, hubs: Array, gradient: Array) -> Array:
        """Return a `gradient` ``(n, d)`` with respect to the skewed noise, as ``(f, n)``."""
        slope = self.structure.slope(gradient)
        for row, parents, scale, coefficients in self._rows(hubs):
            slope[parents] += coefficients * slope[row]
            slope[row] *= scale
        return slope

    @property
    def _log_constant(self) -> float:
        return -len(self.parents) * np.log(2 * np.pi) / 2 - self.structure.log_determinant

    def _mean(self, hubs: Array) -> Array:
        return self.mean.coefficients @ self.mean.terms(self.standard.forward(hubs)[0])

    def _rows(
        self, hubs: Array, last_first: bool = False
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield each coordinate, its parents, its scale ``(n,)`` and coefficients ``(p, n)``."""
        # Coefficients that grew without bound would make a long recursion explode.
        terms = self.factor.terms(self.standard.forward(hubs)[0].clip(*self.factor.box))
        starts = np.cumsum([0] + [1 + parents.size for parents in self.parents])
        for row in range(len(self.parents))[:: -1 if last_first else 1]:
            values = self.factor.coefficients[starts[row] : starts[row + 1]] @ terms
            yield row, self.parents[row], np.exp(values[0]), values[1:]
