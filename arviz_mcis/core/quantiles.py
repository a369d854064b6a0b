"""The weighted empirical distribution of one scalar."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from arviz_mcis.aliases import Array

#: Keeps a probability such as (1 - 0.94) / 2 from missing a step of the CDF by its rounding.
_SLACK = 1 - 1e-12
#: The probability below the median.
MEDIAN = 0.5


@dataclass(frozen=True)
class WeightedEcdf:
    """The points of positive weight, in ascending order.

    Attributes
    ----------
    values : (n,) float array
    weight : (n,) array
        Scaled so that the largest is 1, which makes sums of equal weights exact.
    cumulative : (n,) array
        Running sum of `weight`.
    position : (n,) int array
        Where each point lies in the flattened input.
    """

    values: Array
    weight: Array
    cumulative: Array
    position: Array

    @classmethod
    def of(cls, values: Array, weight: Array | None = None) -> "WeightedEcdf":
        """Sort `values` of any shape. Without `weight` they count equally."""
        weight = np.ones(values.size) if weight is None else weight.ravel()
        position = np.flatnonzero(weight > 0)
        kept = values.ravel()[position].astype(np.float64, copy=False)
        order = np.argsort(kept)
        position = position[order]
        weight = weight[position] / weight.max()
        return cls(kept[order], weight, np.cumsum(weight), position)

    @property
    def total(self) -> float:
        """The sum of `weight`."""
        return float(self.cumulative[-1])

    @property
    def has_nan(self) -> bool:
        """Whether a point of positive weight is NaN, which makes every statistic NaN."""
        return bool(np.isnan(self.values[-1]))

    def quantile(self, probability: ArrayLike) -> Array:
        """Return the smallest values at which the CDF reaches `probability`."""
        probability = np.asarray(probability, dtype=np.float64)
        index = np.searchsorted(self.cumulative, probability * self.total * _SLACK)
        # Weights too small to change the running sum still count at the very end.
        index = np.where(probability >= 1, self.values.size - 1, index)
        return np.where(self.has_nan, np.nan, self.values[index])

    def cdf(self, at: ArrayLike) -> Array:
        """Return the share of the weight at or below `at`."""
        at = np.asarray(at, dtype=np.float64)
        count = np.searchsorted(self.values, at, "right")
        share = np.where(count > 0, self.cumulative[count - 1] / self.total, 0.0)
        return np.where(self.has_nan | np.isnan(at), np.nan, share)

    def merged(self) -> tuple[Array, Array]:
        """Return where each distinct value starts in `values`, and its share of the weight."""
        starts = np.flatnonzero(np.r_[True, self.values[1:] != self.values[:-1]])
        return starts, np.add.reduceat(self.weight, starts) / self.total
