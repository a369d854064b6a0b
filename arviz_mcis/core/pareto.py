"""Generalised Pareto fits to the tail of the weights (Vehtari et al. 2024)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array

#: Fewer values give no fit.
_MIN_TAIL = 5
#: Values that differ by a smaller share count as tied.
_TIE = 1e-9
#: Above this k, no practical number of points gives a usable estimate.
_MAX_K = 0.7


class TailFit(NamedTuple):
    """A generalised Pareto distribution for the `size` values above `threshold`.

    `k` is NaN where there is no tail to fit: too few values, or the largest are all equal.
    """

    k: float
    sigma: float
    threshold: float
    size: int

    def quantile(self, probability: Array) -> Array:
        """Return quantiles of the fitted tail."""
        return self.threshold + self.sigma * special.boxcox(1 / (1 - probability), self.k)


def fit_tail(values: Array) -> TailFit:
    """Fit the right tail of non-negative `values`, by the method of Zhang and Stephens (2009)."""
    values = values.ravel()
    count = int(np.count_nonzero(values))
    size = int(min(count / 5, 3 * np.sqrt(count)))
    if size < _MIN_TAIL or not np.isfinite(values).all():
        return TailFit(np.nan, np.nan, np.nan, 0)
    top = np.sort(np.partition(values, -size - 1)[-size - 1 :])
    threshold = float(top[0])
    excess = top[top > threshold * (1 + _TIE)] - threshold
    size = excess.size
    if size < _MIN_TAIL or excess[0] >= excess[-1] * (1 - _TIE):
        return TailFit(np.nan, np.nan, threshold, 0)
    unit = excess[-1]
    excess = np.maximum(excess / unit, np.finfo(float).tiny)
    nodes = 30 + int(np.sqrt(size))
    quartile = excess[int(size / 4 + 0.5) - 1]
    rates = 1 + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    # Ten imagined observations at k = 0.5 steady the estimate in small samples.
    return TailFit(
        float((size * shape + 5) / (size + 10)), float(-shape / rate * unit), threshold, size
    )


def k_limit(count: int) -> float:
    """Return the largest Pareto k at which `count` points give a usable estimate."""
    return float(min(1 - 1 / np.log10(max(count, 11)), _MAX_K))


def smooth(log_weight: Array) -> Array:
    """Replace the largest weights by the quantiles of their fitted tail."""
    top = log_weight.max()
    weight = np.exp(log_weight - top).ravel()
    fit = fit_tail(weight)
    smoothed = log_weight.flatten()
    if fit.size:
        tail = np.argsort(weight, kind="stable")[-fit.size :]
        expected = fit.quantile((np.arange(fit.size) + 0.5) / fit.size)
        smoothed[tail] = top + np.log(np.minimum(expected, 1.0))
    return smoothed.reshape(log_weight.shape)
