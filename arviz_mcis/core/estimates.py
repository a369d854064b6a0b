"""Estimates for one weighted scalar, each with its Monte Carlo error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.pareto import fit_tail
from arviz_mcis.core.quantiles import WeightedEcdf
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import deviations, kish_ess

#: A tail is harmless if its largest term gives less than one part in this many of the variance.
_HARMLESS = 20
#: Up to this Pareto k a tail has a variance, so that a closer look at it cannot change a verdict.
FINITE_VARIANCE_K = 0.5
#: The other points' share of the weight below which rounding would decide the spread.
_LEAST_FREEDOM = 1e-12
#: The probabilities one standard deviation below and above a normal mean.
_ONE_SD = special.ndtr([-1, 1])
#: Blom's offset of ranks, with which Vehtari et al. (2021) turn them into normal scores.
_BLOM = 3 / 8
#: A quantile's error is read off a band of the CDF, as narrow as this many draws for each point
#: give at most, and scaled down from there. Narrower bands hold too few points to show the slope.
_FINEST_BAND = 2


@dataclass(frozen=True)
class Estimates:
    """What `values` ``(chain, draw)`` tell under the normalised `weight`.

    Every ESS is a posterior variance over the squared MCSE of the matching mean. With equal weights
    on a chain, all of this reduces to the estimators of Vehtari et al. (2021), as in ArviZ.

    `full_weight` is the weight before some points were left out, to which `errors` refers.
    """

    values: Array
    weight: Array
    errors: ErrorModel
    full_weight: Array | None = None

    @classmethod
    def of_chain(cls, values: Array) -> "Estimates":
        """Treat `values` as a plain Markov chain."""
        return cls(values, np.full(values.shape, 1 / values.size), ErrorModel("autocorrelated"))

    def given(self, kept: Array) -> Self | None:
        """Return the estimates from the `kept` points, or None if none of them has weight."""
        weight = np.where(kept, self.weight, 0.0)
        if not weight.any():
            return None
        if np.array_equal(weight, self.weight):
            return self
        full = self.weight if self.full_weight is None else self.full_weight
        return replace(self, weight=weight / weight.sum(), full_weight=full)

    @cached_property
    def distribution(self) -> WeightedEcdf:
        """The sorted points."""
        return WeightedEcdf.of(self.values, self.weight)

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        """The mean, and the deviations from it in units of `_unit`."""
        mean, deviation = self._deviations
        return mean, deviation / self._unit

    @cached_property
    def _deviations(self) -> tuple[Array, Array]:
        return deviations(self.values, self.weight)

    @cached_property
    def _unit(self) -> float:
        """A scale on which squares neither underflow nor overflow, as a likelihood's would."""
        largest = float(np.abs(self._deviations[1] * np.sqrt(self.weight)).max())
        return largest if 0 < largest < np.inf else 1.0

    @property
    def mean(self) -> float:
        """The weighted mean."""
        return float(self._centred[0])

    @cached_property
    def sd(self) -> float:
        """The weighted standard deviation; with equal weights, that of ``ddof=1``."""
        return self._unit * float(np.sqrt(self._spread(self._centred[1])))

    @cached_property
    def mcse_mean(self) -> float:
        """The MCSE of `mean`."""
        return self._unit * float(np.sqrt(self._error(self._centred[1])))

    @property
    def mcse_sd(self) -> float:
        """The MCSE of `sd`, by the delta method."""
        if not self.sd > 0:
            return self.sd
        return float(self.sd * np.sqrt(self._error(self._squares())) / 2)

    def mcse_quantile(self, prob: float) -> float:
        """Return the MCSE of a quantile: that of the CDF, mapped back to the values."""
        ess = self.ess_quantile(prob)
        if not ess > 0:
            return np.nan
        points = self.distribution
        resolved = min(ess, _FINEST_BAND * kish_ess(self.weight))
        band = special.betaincinv(resolved * prob + 1, resolved * (1 - prob) + 1, _ONE_SD)
        below = np.searchsorted(points.cumulative, band[0] * points.total, "right") - 1
        width = points.quantile(band[1]) - points.values[max(below, 0)]
        return float(width / 2 * np.sqrt(resolved / ess))

    @property
    def ess_mean(self) -> float:
        """The ESS of `mean`."""
        return self._ess(self._centred[1])

    @property
    def ess_sd(self) -> float:
        """The ESS of `sd`."""
        return self._ess(self._squares() if self.sd > 0 else self._centred[1])

    @cached_property
    def ess_bulk(self) -> float:
        """The ESS of the mean of the normal scores of the weighted ranks."""
        points = self.distribution
        if points.has_nan:
            return np.nan
        starts, mass = points.merged()
        count = kish_ess(self.weight)
        rank = np.minimum(np.cumsum(mass) - mass / 2, 1.0) * count + 1 / 2
        score = special.ndtri((rank - _BLOM) / (count + 1 - 2 * _BLOM))
        scores = np.zeros(self.values.size)
        scores[points.position] = np.repeat(score, np.diff(starts, append=points.values.size))
        return self._ess(deviations(scores.reshape(self.values.shape), self.weight)[1])

    @property
    def ess_density(self) -> float:
        """The ESS that sets a bandwidth. However precise the means, detail needs points."""
        return float(np.fmin(self.ess_bulk, kish_ess(self.weight)))

    def ess_quantile(self, prob: float) -> float:
        """Return the ESS of the CDF at a quantile."""
        return self._ess_within(-np.inf, self.distribution.quantile(prob))

    def ess_tail(self, probs: tuple[float, float]) -> float:
        """Return the smaller ESS of two quantiles."""
        return min(map(self.ess_quantile, probs))

    def ess_local(self, probs: tuple[float, float]) -> float:
        """Return the ESS of the probability between two quantiles."""
        return self._ess_within(*self.distribution.quantile(probs))

    @property
    def pareto_k(self) -> float:
        """The `tail_index` of the terms that make up the error of `mean`."""
        distance = np.abs(self._centred[1])
        k = tail_index(distance * self.weight)
        if not k > FINITE_VARIANCE_K:
            return k
        # A product's tail is no heavier than its factors' together, which clears rare events.
        return min(k, float(np.fmax([tail_index(distance), tail_index(self.weight)], 0.0).sum()))

    def _ess_within(self, low: ArrayLike, high: ArrayLike) -> float:
        if self.distribution.has_nan:
            return np.nan
        inside = (self.values >= low) & (self.values <= high)
        return self._ess(deviations(inside, self.weight)[1])

    def _squares(self) -> Array:
        """Return centred squares in units of the variance, where they cannot overflow."""
        return deviations((self._deviations[1] / self.sd) ** 2, self.weight)[1]

    @cached_property
    def _freedom(self) -> float:
        return self.errors.freedom(self.weight)

    def _spread(self, deviation: Array) -> float:
        # When one point holds all the weight, a spread of zero would pass for certainty.
        if self._freedom < _LEAST_FREEDOM:
            return np.nan
        return float(np.vdot(deviation * self.weight, deviation)) / self._freedom

    def _error(self, deviation: Array) -> float:
        if self._freedom < _LEAST_FREEDOM:
            return np.nan
        if self.full_weight is None:
            return float(self.errors.variance(deviation, self.weight))
        share = self.full_weight[self.weight > 0].sum()
        return float(self.errors.variance(deviation / share, self.full_weight))

    def _ess(self, deviation: Array) -> float:
        spread = self._spread(deviation)
        error = self._error(deviation)
        if spread == 0 or error == 0:
            return min(kish_ess(self.weight), self.errors.inherited_ess or np.inf)
        return spread / error


def tail_index(terms: Array) -> float:
    """Return the Pareto k of non-negative `terms`, or NaN if they have no tail.

    Bounded terms that lie in clusters can fit a large k, although none of them stands out. Hill's
    estimate from the very largest is the better guide then.
    """
    k = fit_tail(terms).k
    if not k > FINITE_VARIANCE_K:
        return k
    scaled = terms.ravel() / terms.max()
    if scaled @ scaled <= _HARMLESS:
        return k
    top = np.partition(scaled, -_HARMLESS - 1)[-_HARMLESS - 1 :]
    return min(k, float(np.log(top[1:] / top[0]).mean()))
