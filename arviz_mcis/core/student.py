"""Mixtures of multivariate Student-t distributions."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from arviz_mcis.aliases import Array

#: A heavier tail has a variance that is infinite, or that says little about its bulk.
_LEAST_DF_FOR_VARIANCE = 4


def whiten(points: Array, location: Array, scale: Array) -> Array:
    """Map `points` ``(n, d)`` to coordinates that make ``N(location, scale scale')`` standard."""
    return (points - location) @ whitener(scale)


def whitener(scale: Array) -> Array:
    """Return the matrix that whitens rows from the right: the transposed inverse of `scale`."""
    return linalg.lapack.dtrtri(scale, lower=1)[0].T


def triangular(factor: Array) -> Array:
    """Return the Cholesky factor of ``factor factor'`` without squaring its condition number."""
    upper = np.linalg.qr(factor.T, mode="r")
    return upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)


def log_determinant(scale: Array) -> Array:
    """Return the log determinants of triangular factors ``(..., d, d)``."""
    return np.log(np.diagonal(scale, axis1=-2, axis2=-1)).sum(axis=-1)


def normal_log_constant(scale: Array) -> Array:
    """Return the log density of a normal with Cholesky factor `scale` at its mean."""
    return -0.5 * scale.shape[-1] * np.log(2 * np.pi) - log_determinant(scale)


def normal_log_density(points: Array, center: Array, scale: Array) -> Array:
    """Return the log density of ``N(center, scale scale')`` at `points` ``(n, d)``."""
    white = whiten(points, center, scale)
    return normal_log_constant(scale) - 0.5 * np.einsum("nd,nd->n", white, white)


class StudentMixture(NamedTuple):
    """A weighted sum of Student-t densities.

    The weights sum to one for a distribution, and to less for part of a proposal kernel.

    Attributes
    ----------
    weight, df : (j,) arrays
    location : (j, d) array
    scale : (j, d, d) array
        Lower Cholesky factors of the shape matrices.
    """

    weight: Array
    df: Array
    location: Array
    scale: Array

    @classmethod
    def empty(cls, dim: int) -> "StudentMixture":
        """Return the sum of no components."""
        return cls(np.zeros(0), np.zeros(0), np.zeros((0, dim)), np.zeros((0, dim, dim)))

    @classmethod
    def single(cls, location: Array, scale: Array, df: float) -> "StudentMixture":
        """Return one Student-t distribution."""
        return cls(np.ones(1), np.full(1, df), location[None], scale[None])

    def widened(self, df: float, factor: float = 1) -> "StudentMixture":
        """Return the same components with at most `df` degrees of freedom, `factor` times wider."""
        return self._replace(df=np.minimum(self.df, df), scale=self.scale * factor)

    def normal(self) -> tuple[Array, Array]:
        """Return the mean, and a Cholesky factor of the covariance within components."""
        size = np.sqrt(self.weight / (1 - 2 / np.maximum(self.df, _LEAST_DF_FOR_VARIANCE)))
        within = triangular(np.hstack(list(self.scale * size[:, None, None])))
        return self.weight @ self.location, within

    def scaled(self, factor: float) -> "StudentMixture":
        """Return the same components with every weight multiplied by `factor`."""
        return self._replace(weight=self.weight * factor)

    def joined(self, other: "StudentMixture") -> "StudentMixture":
        """Return the sum of this and `other`."""
        return StudentMixture(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def log_constants(self) -> Array:
        """Return each weighted component's log density at its own location."""
        dim = self.location.shape[1]
        return (
            np.log(self.weight)
            + special.gammaln((self.df + dim) / 2)
            - special.gammaln(self.df / 2)
            - dim / 2 * np.log(self.df * np.pi)
            - log_determinant(self.scale)
        )

    def distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distances ``(j, n)`` of `points` ``(n, d)``."""
        squares = np.empty((self.weight.size, len(points)))
        for row, location, scale in zip(squares, self.location, self.scale, strict=True):
            white = whiten(points, location, scale)
            np.einsum("nd,nd->n", white, white, out=row)
        return squares

    def log_terms(self, distances: Array) -> Array:
        """Return each weighted component's log density ``(j, n)``, given `distances`."""
        df, dim = self.df[:, None], self.location.shape[1]
        return self.log_constants()[:, None] - (df + dim) / 2 * np.log1p(distances / df)

    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(n, d)``."""
        return log_sum_rows(self.log_terms(self.distances(points)))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` independent points."""
        labels = rng.choice(self.weight.size, count, p=self.weight / self.weight.sum())
        points = rng.standard_normal((count, self.location.shape[1]))
        points *= np.sqrt(self.df[labels] / rng.chisquare(self.df[labels]))[:, None]
        for label, (location, scale) in enumerate(zip(self.location, self.scale, strict=True)):
            chosen = labels == label
            points[chosen] = location + points[chosen] @ scale.T
        return points


def log_sum_rows(terms: Array) -> Array:
    """Return ``logsumexp(terms, axis=0)``, without SciPy's overhead. No rows give -inf."""
    top = terms.max(axis=0, initial=-np.inf)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))
