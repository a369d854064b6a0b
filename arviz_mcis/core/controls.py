"""Stein control variates: functions of the draws and their gradients whose mean is known to be 0.

With ``g`` the gradient of the log density and ``m`` a monomial, integration by parts shows that
``m(x) g_k + dm/dx_k`` has posterior mean zero. Weights that give these terms a mean of zero remove
from every estimate the part that the terms explain. What remains is the residual of a regression.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import linalg

from arviz_mcis.aliases import Array

#: Each set of terms holds those before it. Its name says whose means it makes exact for a normal:
#: those of each x_i, x_i^2, x_i^3, then x_i x_j, then x_i x_j x_k.
TermSet = Literal["linear", "squares", "cubes", "pairs", "triples"]
TERM_SETS: tuple[TermSet, ...] = get_args(TermSet)
#: No estimate is taken to be closer than this many posterior sds. Terms are kept in single
#: precision, and are balanced to about a tenth of this.
LEAST_ERROR = 1e-6
#: Added to each term's mean square of 1. Less would let rounding noise pass for a term, and more
#: would cost precision where parameters are strongly correlated.
_RIDGE = 1e-11
#: The draws are held out in about this many parts. Fewer overstate the error, and more cost time.
_FOLDS = 8
#: Terms whose balance is verified before each use. An edit upsets them all, so a few suffice.
_VERIFIED_TERMS = 8
#: Stands for a factor of 1 in a monomial.
_ONE = -1


def term_count(terms: TermSet, dim: int) -> int:
    """Return the size of a set of `terms` in `dim` dimensions."""
    pairs = dim * (dim - 1) // 2
    counts = (dim, 2 * dim, 3 * dim, 3 * dim + pairs, math.comb(dim + 3, 3) - 1)
    return counts[TERM_SETS.index(terms)]


def _indices(terms: TermSet, dim: int) -> Array:
    """Return ``(i, j, k)`` for each term, whose monomial is ``x_i x_j`` and gradient ``g_k``."""
    level = TERM_SETS.index(terms)
    rows = [(_ONE, _ONE, k) for k in range(dim)]
    if level >= 1:
        rows += [(_ONE, k, k) for k in range(dim)]
    if level >= 2:
        rows += [(k, k, k) for k in range(dim)]
    if level >= 3:
        rows += [(_ONE, j, k) for k in range(dim) for j in range(k)]
    if level >= 4:
        rows += [(i, j, k) for k, j, i in combinations_with_replacement(range(dim), 3) if i != k]
    return np.array(rows)


class Design(NamedTuple):
    """A constant and the terms, mixed so as to be uncorrelated and of mean square 1.

    Attributes
    ----------
    rows : (1 + terms, chain * draw) array
    means : (1 + terms,) array
        The posterior mean of each row.
    penalty : (1 + terms, 1 + terms) array
        The ridge. It matters only for rows that stand for terms which repeat others.
    """

    rows: Array
    means: Array
    penalty: Array


@dataclass(frozen=True, eq=False)
class Controls:
    """The control variates of a trace.

    Attributes
    ----------
    points, gradient : (chain, draw, d) float32 arrays
        The draws in unconstrained space, standardised, and the gradient on that scale.
    terms : str
        One of `TERM_SETS`.
    least_error : float
        An error that more draws would not remove, in posterior sds.
    """

    points: Array
    gradient: Array
    terms: TermSet = "linear"
    least_error: float = LEAST_ERROR

    @classmethod
    def of(cls, points: Array, gradient: Array) -> "Controls":
        """Standardise `points` and their `gradient`, both ``(chain, draw, d)``."""
        scale = points.std(axis=(0, 1))
        with np.errstate(all="ignore"):
            points = (points - points.mean(axis=(0, 1))) / scale
            return cls(points.astype(np.float32), (gradient * scale).astype(np.float32))

    def values(self) -> Array:
        """Return the terms ``(term, chain, draw)``."""
        chains, draws, dim = self.points.shape
        factors = np.ones((dim + 1, chains, draws))
        factors[:dim] = np.moveaxis(self.points, -1, 0)
        gradient = np.ascontiguousarray(np.moveaxis(self.gradient, -1, 0))
        indices = _indices(self.terms, dim)
        values = np.empty((len(indices), chains, draws))
        for row, (i, j, k) in zip(values, indices, strict=True):
            row[:] = factors[i] * factors[j] * gradient[k]
            if i == k:
                row += factors[j]
            if j == k:
                row += factors[i]
        return values

    def design(self) -> Design:
        """Return the terms in the form in which regressions on them are well conditioned."""
        size = self.points[..., 0].size
        rows = np.concatenate([np.ones((1, size)), self.values().reshape(-1, size)])
        norms = np.sqrt(np.einsum("pn,pn->p", rows, rows) / size)
        rows /= np.where(norms > 0, norms, 1.0)[:, None]
        ridge = np.full(len(rows), _RIDGE)
        ridge[0] = 0.0
        factor = linalg.cholesky(rows @ rows.T / size + np.diag(ridge), lower=True)
        inverse = linalg.solve_triangular(factor, np.eye(len(rows)), lower=True)
        return Design(inverse @ rows, inverse[:, 0], (inverse * ridge) @ inverse.T)

    def are_balanced(self, weight: Array) -> bool:
        """Whether the terms have mean zero under `weight`: not so after a slice or other edit."""
        if weight.shape != self.points.shape[:2]:
            return False
        terms, norms = self._verified
        return bool((np.abs(terms @ weight.ravel()) <= LEAST_ERROR * norms).all())

    def residuals(self, values: Array) -> Array:
        """Return what the terms leave unexplained of `values` ``(..., chain, draw)``.

        Each chain, or part of one, is predicted by a regression on the others. Residuals of one
        regression on all draws would be too small, and most so at the draws that matter most.
        """
        flat = values.reshape(-1, math.prod(values.shape[-2:]))
        with np.errstate(all="ignore"):
            scale = np.abs(flat).max(axis=1, keepdims=True)
            scaled = (flat / np.where(scale > 0, scale, 1.0)).astype(np.float32)
            products = [scaled[:, part] @ rows.T for part, rows, _ in self._folds]
            total = sum(products)
            fits = [
                (total - own) @ predictor
                for own, (_, _, predictor) in zip(products, self._folds, strict=True)
            ]
            return (flat - scale * np.concatenate(fits, axis=1)).reshape(values.shape)

    @cached_property
    def _verified(self) -> tuple[Array, Array]:
        gradient = self.gradient[..., :_VERIFIED_TERMS].astype(np.float64)
        terms = np.ascontiguousarray(gradient.reshape(-1, gradient.shape[-1]).T)
        return terms, np.sqrt((terms**2).mean(axis=1))

    @cached_property
    def _folds(self) -> list[tuple[slice, Array, Array]]:
        """Each held-out part, its rows, and the map to its fit from the products of the others."""
        chains, draws = self.points.shape[:2]
        count = chains * math.ceil(_FOLDS / chains) if chains < _FOLDS else _FOLDS
        rows, _, penalty = self.design()
        parts = [slice(*ends) for ends in pairwise(np.arange(count + 1) * chains * draws // count)]
        blocks = [np.ascontiguousarray(rows[:, part]) for part in parts]
        whole = rows @ rows.T + chains * draws * penalty
        return [
            (
                part,
                block.astype(np.float32),
                np.linalg.solve(whole - block @ block.T, block).astype(np.float32),
            )
            for part, block in zip(parts, blocks, strict=True)
        ]
