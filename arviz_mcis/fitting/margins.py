"""Monotone maps that make each coordinate standard normal."""

from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.normal_fit import MIN_SD

#: Normal scores at which the maps are tabulated. Beyond them the maps are linear.
_GRID = np.linspace(-8.0, 8.0, 193)
_DEGREE = 6
#: Points that must lie beyond the outermost quantile.
_TAIL_POINTS = 4
#: A spacing counts as at least this share of the median one, so that ties do not make a spike.
_MIN_SPACING = 0.02
#: A column is left alone unless some term is this many standard errors from zero.
_SIGNIFICANT = 3
#: Bounds on the log slope of a map, which keep its knots distinct and finite.
_LOG_SLOPES = (-8, 12)


class Margins(NamedTuple):
    """Piecewise linear maps of the `columns`, whose `knots` ``(k, grid)`` go to normal scores."""

    columns: Array
    knots: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the normal scores of `points` ``(n, d)`` and the log Jacobian ``(n,)``."""
        mapped, log_jacobian = points.copy(), np.zeros(len(points))
        for column, knots in zip(self.columns, self.knots, strict=True):
            mapped[:, column], slope = _interpolate(points[:, column], knots, _GRID)
            log_jacobian += np.log(slope)
        return mapped, log_jacobian

    def inverse(self, mapped: Array) -> Array:
        """Undo `forward`."""
        points = mapped.copy()
        for column, knots in zip(self.columns, self.knots, strict=True):
            points[:, column] = _interpolate(mapped[:, column], _GRID, knots)[0]
        return points


def _interpolate(values: Array, source: Array, image: Array) -> tuple[Array, Array]:
    cell = np.searchsorted(source[1:-1], values)
    slope = (np.diff(image) / np.diff(source))[cell]
    return image[cell] + slope * (values - source[cell]), slope


def fit_margins(points: Array, time: float) -> Margins:
    """Fit the columns of `points` ``(n, d)`` that are not normal, given their autocorrelation time.

    The log slope of a quantile against its normal score is constant for a normal variable. Here it
    is a polynomial, fitted to the spacings of the quantiles, with the terms that beat their noise.
    """
    count = len(points) / time
    if count < 10 * _TAIL_POINTS:
        return Margins(np.empty(0, int), np.empty((0, _GRID.size)))
    reach = -special.ndtri(_TAIL_POINTS / count)
    scores = np.linspace(-reach, reach, int(np.clip(np.sqrt(count) / 2, _DEGREE + 3, 25)))
    levels, middles = special.ndtr(scores), (scores[1:] + scores[:-1]) / 2
    quantiles = np.quantile(points, levels, axis=0)
    spacing = np.diff(quantiles, axis=0)
    spacing = np.maximum(spacing, _MIN_SPACING * np.median(spacing, axis=0) + MIN_SD)
    # A log spacing has variance one over the number of points that it spans.
    spanned = count * np.diff(levels)
    basis, triangle = np.linalg.qr(_powers(middles / reach) * np.sqrt(spanned)[:, None])
    terms = basis.T @ ((np.log(spacing) + 0.5 / spanned[:, None]) * np.sqrt(spanned)[:, None])
    terms[0] = 0.0
    columns = np.flatnonzero(np.abs(terms).max(axis=0) > _SIGNIFICANT)
    terms = terms[:, columns]
    terms *= 1 - 2 / np.maximum(terms**2, 2)
    coefficients = np.linalg.solve(triangle, terms)

    cells, edge = (_GRID[1:] + _GRID[:-1]) / 2, middles[-1]
    log_slope = _powers(np.clip(cells, -edge, edge) / reach) @ coefficients
    for side in (-1, 1):
        # A tail that widens goes on widening, and one that narrows stops: too wide is safer.
        outer, inner = _powers(side * np.array([edge, edge - 1]) / reach) @ coefficients
        log_slope += np.clip(side * cells - edge, 0, 3)[:, None] * np.clip(outer - inner, 0, 2)
    slope = np.exp(np.clip(log_slope, *_LOG_SLOPES))
    shape = np.r_[np.zeros((1, columns.size)), slope.cumsum(axis=0)].T

    knots = np.empty(shape.shape)
    for row, curve, observed in zip(knots, shape, quantiles.T[columns], strict=True):
        expected = np.interp(scores, _GRID, curve)
        precision = np.exp(-(scores**2) / 2) / np.gradient(expected) ** 2
        center, level = (np.average(values, weights=precision) for values in (expected, observed))
        pull = precision * (expected - center)
        stretch = max(pull @ (observed - level) / (pull @ (expected - center)), MIN_SD)
        row[:] = level + stretch * (curve - center)
    usable = (np.diff(knots, axis=1) > 0).all(axis=1)
    return Margins(columns[usable], knots[usable])


def _powers(values: Array) -> Array:
    return np.vander(values, _DEGREE + 1, increasing=True)
