"""Compare the precision of weighted means, sds and intervals with that of the plain chain."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.run import numeric_names, scalars
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import deviations, normalize

#: Scalars that are compared. More would cost time, and seldom change a choice.
_SCALARS = 16
#: The quantiles that stand for intervals.
_TAILS = (0.05, 0.95)
_CHAIN = ErrorModel("autocorrelated")


class Yardstick:
    """The chain's error in the mean, the variance and two quantiles of a spread of scalars."""

    def __init__(self, posterior: xr.Dataset, others: xr.Dataset | None = None) -> None:
        """Use the variables of `posterior`, or those that `others` has too."""
        self._names = shared_names(posterior, posterior if others is None else others)
        values = scalars(posterior, self._names, _SCALARS)
        with np.errstate(all="ignore"):
            self._centre = values.mean(axis=(1, 2), keepdims=True)
            self._tails = np.quantile(values, _TAILS, axis=(1, 2), keepdims=True)
            self._equal = normalize(np.zeros(values.shape[1:]))
            self._own = deviations(self._functions(values), self._equal)[1]
            self._variance = _CHAIN.variance(self._own, self._equal)

    def ratios(self, points: xr.Dataset, log_weight: Array, errors: ErrorModel) -> Array:
        """Return each variance under weights on `points`, over the chain's."""
        weight = normalize(log_weight)
        with np.errstate(all="ignore"):
            functions = self._functions(scalars(points, self._names, _SCALARS))
            return self._relative(errors.variance(deviations(functions, weight)[1], weight))

    def ratios_of_residuals(self, residuals: Callable[[Array], Array]) -> Array:
        """Return the variance of the mean of each function's `residuals`, over the chain's."""
        with np.errstate(all="ignore"):
            unexplained = deviations(residuals(self._own), self._equal)[1]
            return self._relative(_CHAIN.variance(unexplained, self._equal))

    def _functions(self, values: Array) -> Array:
        return np.concatenate([values, (values - self._centre) ** 2, *(values <= self._tails)])

    def _relative(self, variance: Array) -> Array:
        ratios = variance / self._variance
        usable = ratios[(ratios > 0) & (ratios < np.inf)]
        return usable if usable.size else np.ones(1)


def typical(ratios: Array) -> float:
    """Return the geometric mean."""
    return float(np.exp(np.log(ratios).mean()))


def shared_names(posterior: xr.Dataset, points: xr.Dataset) -> list[str]:
    """Return the numeric variables of `posterior` that `points` has in the same shape."""
    return [
        name
        for name in numeric_names(posterior)
        if name in points and points[name].shape[2:] == posterior[name].shape[2:]
    ]
