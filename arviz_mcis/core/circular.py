"""Estimates for an angle in radians (Mardia & Jupp 2000)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.weights import deviations


def wrapped(angle: Array | float) -> Array:
    """Return `angle` in [-pi, pi)."""
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)


def mean_direction(angle: Array, weight: Array) -> Array:
    """Return the circular means of `angle` ``(..., chain, draw)``, over its finite values."""
    turns = np.exp(1j * np.where(np.isfinite(angle), angle, 0.0)) * np.isfinite(angle)
    return np.angle(np.einsum("...cn,cn->...", turns, weight))


def unwrapped(angle: Array, center: Array | float) -> Array:
    """Return `angle` within half a turn of `center`, where a peak at `center` is in one piece."""
    return center + wrapped(angle - center)


@dataclass(frozen=True)
class CircularEstimates(Estimates):
    """The circular mean and sd. Ranks and quantiles are those of the circle cut opposite the mean.

    `values` are unwrapped about the mean, so the ends of an interval have to be `wrapped`.
    """

    @classmethod
    def of(cls, linear: Estimates) -> "CircularEstimates":
        """Read the values of `linear` as angles."""
        values = unwrapped(linear.values, mean_direction(linear.values, linear.weight))
        return cls(values, linear.weight, linear.errors, linear.full_weight)

    @cached_property
    def _resultant(self) -> tuple[float, Array, Array]:
        """The mean resultant's length, and the deviations along and across it."""
        angle = self.values - mean_direction(self.values, self.weight)
        length, along = deviations(np.cos(angle), self.weight)
        return min(float(length), 1.0), along, deviations(np.sin(angle), self.weight)[1]

    @property
    def mean(self) -> float:
        """The direction of the mean resultant."""
        if np.isnan(self._resultant[0]):
            return np.nan
        return float(mean_direction(self.values, self.weight))

    @cached_property
    def sd(self) -> float:
        """The circular standard deviation."""
        return float(np.sqrt(2 * np.log(1 / self._resultant[0])))

    @cached_property
    def mcse_mean(self) -> float:
        """The MCSE of `mean`, by the delta method."""
        length, _, across = self._resultant
        return float(np.sqrt(self._error(across)) / length)

    @property
    def mcse_sd(self) -> float:
        """The MCSE of `sd`, by the delta method."""
        length, along, _ = self._resultant
        return float(np.sqrt(self._error(along)) / (length * self.sd)) if self.sd > 0 else self.sd

    @property
    def ess_mean(self) -> float:
        """The ESS of `mean`."""
        return self._ess(self._resultant[2])

    @property
    def ess_sd(self) -> float:
        """The ESS of `sd`."""
        return self._ess(self._resultant[1])
