"""Sparse autoregressive location-scale maps, which straighten bananas and funnels.

Each coordinate is centred and scaled by functions of those before it. The functions are sums of a
few features, picked by forward selection.
"""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.normal_fit import MIN_SD
from arviz_mcis.fitting.surrogate import Standardize

#: The first so many coordinates, where hyperparameters belong, offer more features than the rest.
_HUBS = 6
#: Limits on the work for one coordinate. The evidence benchmark shows a change, in error and time.
_MAX_LOCATION_TERMS = 16
_MAX_SCALE_TERMS = 6
_MAX_PASSES = 8
_MAX_REFUSED = 6
#: How far beyond the fitted points curves and log scales are extrapolated.
_MARGIN = 1.5
_LOG_SCALE_MARGIN = 3.0
#: A pass that changes the log scale by more than the first is far from the answer, and by less than
#: the second has converged.
_FAR = 0.3
_CONVERGED = 0.02
#: Sizes are raised by these shares of a typical one before their logarithm is taken, or else the
#: residuals nearest to zero would decide the order of the coordinates, and the scale.
_ORDER_OFFSET = 0.1
_SCALE_OFFSET = 0.05
#: A feature must pass this share of the selection threshold under the jackknife's variance too.
_JACKKNIFE_SHARE = 0.7
#: Guards against rounding: the share of a feature's sum of squares that must be left for it to be
#: new, and the least distance of a leverage from one.
_COLLINEAR = 1e-9
_MIN_SLACK = 1e-6
_TINY = np.finfo(float).tiny


class _Sum(NamedTuple):
    """A linear combination of some rows of the feature table."""

    rows: Array
    coefficients: Array

    def __call__(self, features: Array) -> Array:
        return self.coefficients @ features[self.rows]


class _Conditional(NamedTuple):
    location: _Sum
    log_scale: _Sum
    log_scale_range: tuple[float, float]

    def __call__(self, features: Array) -> tuple[Array, Array]:
        return self.location(features), np.clip(self.log_scale(features), *self.log_scale_range)


class _Features:
    """A table ``(feature, n)`` that grows by the features of one coordinate at a time."""

    def __init__(self, count: int, bounds: Array) -> None:
        self._bounds, self._hubs = bounds, list[Array]()
        self._table = np.empty((1 + 2 * len(bounds) + _HUBS * (_HUBS + 2), count))
        self._table[0] = 1.0
        self._size = 1
        self._added = 0

    @property
    def table(self) -> Array:
        return self._table[: self._size]

    def add(self, values: Array) -> None:
        held = np.clip(values, *self._bounds[self._added])
        rows = [values, held**2]
        if self._added < _HUBS:
            soft, step = np.sqrt(1 + held**2), np.tanh(held)
            rows += [soft, step, held**3]
            for other in self._hubs:
                rows += [held * other, step * other]
            self._hubs.append(held)
        self._table[self._size : self._size + len(rows)] = rows
        self._size += len(rows)
        self._added += 1


class Autoregression(NamedTuple):
    """A triangular map, whose `conditionals` and `bounds` follow the coordinates in `order`."""

    order: Array
    bounds: Array
    conditionals: tuple[_Conditional, ...]

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the standardised residuals of `points` ``(n, d)`` and the log Jacobian."""
        features = _Features(len(points), self.bounds)
        mapped, log_jacobian = np.empty(points.shape), np.zeros(len(points))
        for column, conditional in zip(self.order, self.conditionals, strict=True):
            location, log_scale = conditional(features.table)
            mapped[:, column] = (points[:, column] - location) * np.exp(-log_scale)
            log_jacobian -= log_scale
            features.add(points[:, column])
        return mapped, log_jacobian

    def inverse(self, mapped: Array) -> Array:
        """Undo `forward`."""
        features, points = _Features(len(mapped), self.bounds), np.empty(mapped.shape)
        for column, conditional in zip(self.order, self.conditionals, strict=True):
            location, log_scale = conditional(features.table)
            points[:, column] = location + mapped[:, column] * np.exp(log_scale)
            features.add(points[:, column])
        return points


def promising_orders(points: Array, time: float) -> list[Array]:
    """Return orders of the coordinates worth trying, the given one first.

    Where the square of ``a`` goes with ``b``, either ``a`` bends ``b`` or ``b`` scales ``a``. One
    order puts the coordinates that may bend others first, and one those that may scale them.
    """
    count, dim = points.shape
    linear = _standardized(points)
    precision = np.linalg.inv(linear.T @ linear / count + dim / count * np.eye(dim))
    size = np.abs(linear @ precision)  # What the other coordinates leave unexplained.
    size = _standardized(np.log(size + _ORDER_OFFSET * np.median(size, axis=0) + _TINY))
    linear = _standardized(np.clip(linear, -3, 3))
    size = _standardized(size - linear * (size * linear).mean(axis=0))
    excess = np.maximum((size.T @ linear / count) ** 2 - (4 * np.log(dim) + 8) * time / count, 0)
    orders = [np.arange(dim)]
    for axis in (0, 1):
        order = np.argsort(-excess.sum(axis=axis), kind="stable")
        if not any(np.array_equal(order, other) for other in orders):
            orders.append(order)
    return orders


def _standardized(points: Array) -> Array:
    return Standardize.of(points).forward(points)[0]


def fit_autoregression(points: Array, order: Array, time: float) -> Autoregression:
    """Fit the map to standardised `points` ``(n, d)`` with autocorrelation time `time`."""
    columns = np.ascontiguousarray(points.T[order])
    bounds = np.c_[columns.min(axis=1) - _MARGIN, columns.max(axis=1) + _MARGIN]
    features, conditionals = _Features(len(points), bounds), []
    norms = np.empty(0)
    for values in columns:
        added = features.table[norms.size :]
        norms = np.r_[norms, np.einsum("pn,pn->p", added, added)]
        conditionals.append(_fit_conditional(features.table, norms, values, time))
        features.add(values)
    return Autoregression(order, bounds, tuple(conditionals))


def _fit_conditional(features: Array, norms: Array, values: Array, time: float) -> _Conditional:
    """Alternate weighted least squares for the location with scoring steps for the log scale."""
    threshold = time * (2 * np.log(len(features)) + 5) / len(values)
    weight = None
    fitted = np.zeros(len(values))
    change = np.inf
    for done in range(_MAX_PASSES):
        location = _select(features, norms, values, weight, threshold, _MAX_LOCATION_TERMS)
        size = np.abs(values - location(features)) * np.exp(-fitted) + MIN_SD
        size /= size.mean()
        # Logarithms take long steps safely; sizes themselves are more precise near the answer.
        step = np.log(size + _SCALE_OFFSET) if change > _FAR else np.minimum(size, 6) - 1
        log_scale = _select(features, norms, fitted + step, None, threshold, _MAX_SCALE_TERMS)
        change, fitted = float(np.std(log_scale(features) - fitted)), log_scale(features)
        if log_scale.rows.size == 1 or (done > 1 and change < _CONVERGED):
            break
        weight = np.exp(-2 * (fitted - fitted.mean()).clip(-12, 12))
    shift = np.log(np.std((values - location(features)) * np.exp(-fitted)) + MIN_SD)
    log_scale.coefficients[0] += shift
    limits = fitted.min() + shift - _LOG_SCALE_MARGIN, fitted.max() + shift + _LOG_SCALE_MARGIN
    return _Conditional(location, log_scale, limits)


def _select(
    features: Array, norms: Array, values: Array, weight: Array | None, threshold: float, most: int
) -> _Sum:
    """Regress on the constant, and add features while one explains `threshold` of what is left.

    `norms` are the features' unweighted sums of squares.
    """
    if weight is None:
        weight = np.ones(len(values))
    else:
        norms = np.einsum("pn,pn,n->p", features, features, weight)
    left = norms.copy()
    floor = _COLLINEAR * norms + _TINY
    product = features @ (weight * values)
    residual = values
    # The chosen features made orthonormal, and the products of all features with those.
    basis, factor = np.zeros((most + 1, len(values))), np.zeros((most + 1, len(features)))
    rows: list[int] = []
    along: list[float] = []
    best = refused = 0
    while len(rows) <= most and refused < _MAX_REFUSED:
        step = len(rows)
        direction = (features[best] - factor[:step, best] @ basis[:step]) / np.sqrt(left[best])
        pull = weight * direction
        size, leverage = pull @ residual, pull * direction
        # The jackknife's variance of the coefficient: it grows where single points decide it.
        jumps = pull * (residual - size * direction) / np.maximum(1 - leverage, _MIN_SLACK) ** 2
        if step and size**2 < _JACKKNIFE_SHARE * threshold * len(values) * (jumps @ jumps):
            # The gain rests on a few far points, and would be wild beyond them.
            left[best] = 0.0
            refused += 1
        else:
            rows.append(best)
            along.append(size)
            basis[step], factor[step] = direction, features @ pull
            residual = residual - size * direction
            left -= factor[step] ** 2
            product -= factor[step] * size
        gain = np.where(left > floor, product**2 / np.maximum(left, floor), 0.0)
        best = int(gain.argmax())
        if not gain[best] > threshold * (weight @ residual**2) > 0:
            break
    return _Sum(np.array(rows), np.linalg.solve(np.triu(factor[: len(rows), rows]), along))
