"""Polynomials of a few variables with many outputs, which share their terms."""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array

#: A term is added while it lowers the leave-one-out squared error by so many nats, and by this
#: share. Less buys little precision, and each term costs time.
_LEAST_GAIN, _LEAST_SHARE = 1e-3, 0.01
#: Terms that stay on offer after a step. More are slower, and seldom picked.
_OFFERED = 128
#: Guards against rounding: the share of a term that must be new, and a leverage's distance from 1.
_COLLINEAR = 1e-12
_MIN_SLACK = 1e-6


class Polynomial(NamedTuple):
    """A sum of monomials, of which only the linear ones go on growing outside a box.

    Attributes
    ----------
    powers : (term, k) int array
    box : (2, k) array
    coefficients : (output, term) array
    """

    powers: Array
    box: Array
    coefficients: Array

    def terms(self, points: Array) -> Array:
        """Return the monomials ``(term, n)`` at `points` ``(n, k)``."""
        held = np.clip(points, *self.box)
        return np.array([_monomial(points if p.sum() == 1 else held, p) for p in self.powers])


def _monomial(points: Array, powers: Array) -> Array:
    used = np.flatnonzero(powers)
    return np.prod(points[:, used] ** powers[used], axis=1)


def fit_polynomial(points: Array, weight: Array, values: Array, scaled: Array) -> Polynomial:
    """Fit by weighted least squares, with the terms that forward selection picks.

    Parameters
    ----------
    points : (n, k) array
        Standardised.
    weight : (n,) array
        Sums to one.
    values : (n, output) array
    scaled : (n, any) array
        A linear function of the `values`, whose squared error is in nats. The selection lowers it.
    """
    root = np.sqrt(weight)[:, None]
    centred = root * (scaled - weight @ scaled)
    powers = _select(points, root, centred @ centred.T)
    design = root * np.array([_monomial(points, each) for each in powers]).T
    coefficients = (root * values).T @ np.linalg.pinv(design).T
    return Polynomial(powers, np.array([points.min(axis=0), points.max(axis=0)]), coefficients)


def _select(points: Array, root: Array, gram: Array) -> Array:
    """Add the best product of a chosen term with a variable or its square, while it helps.

    `root` ``(n, 1)`` is the root of the weights, and `gram` ``(n, n)`` holds the products of the
    weighted residuals, so that the work does not depend on the number of outputs.
    """
    count, dim = points.shape
    steps = np.r_[np.eye(dim, dtype=int), 2 * np.eye(dim, dtype=int)]
    chosen, basis = [np.zeros(dim, int)], root
    offered = np.empty((0, dim), int)
    factors = np.c_[points, points**2]
    terms = np.empty((count, 0))
    loss = (gram.diagonal() / (1 - root[:, 0] ** 2) ** 2).sum()
    while len(chosen) < count // 2:
        offered = np.r_[offered, chosen[-1] + steps]
        terms = np.c_[terms, root * _monomial(points, chosen[-1])[:, None] * factors]
        new = terms - basis @ (basis.T @ terms)
        new -= basis @ (basis.T @ new)
        size = (new**2).sum(axis=0)
        is_new = size > _COLLINEAR * (terms**2).sum(axis=0)
        new /= np.sqrt(np.where(is_new, size, np.inf))
        pull = gram @ new
        squares = gram.diagonal()[:, None] - 2 * new * pull + new**2 * (new * pull).sum(axis=0)
        slack = np.maximum(1 - (basis**2).sum(axis=1, keepdims=True) - new**2, _MIN_SLACK)
        losses = (squares / slack**2).sum(axis=0)
        best = int(losses.argmin())
        if not losses[best] < (1 - _LEAST_SHARE) * loss - _LEAST_GAIN:
            break
        loss = losses[best]
        chosen.append(offered[best])
        basis = np.c_[basis, new[:, best]]
        gram = gram - np.outer(pull[:, best], new[:, best])
        gram -= np.outer(new[:, best], new[:, best] @ gram)
        kept = losses.argsort()[1 : 1 + _OFFERED]
        offered = offered[kept]
        terms = terms[:, kept]
    return np.array(chosen)
