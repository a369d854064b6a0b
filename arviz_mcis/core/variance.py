"""Monte Carlo variance of weighted estimates.

Every estimate is, to first order, a sum of terms ``h = weight * deviation``. An `ErrorModel` says
how those terms depend on each other, so statistics need not know which method made the weights.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.controls import Controls
from arviz_mcis.core.sobol import scramble_variance
from arviz_mcis.core.weights import deviations, kish_ess, log_mean, normalize

ErrorKind = Literal["independent", "autocorrelated", "stratified"]
#: What control variates leave unexplained lies in a few far draws, and a run that lacks those has
#: both a larger error and a smaller estimate of it. So that estimate is raised by this many of its
#: own standard errors, up to this share. Less loses coverage of sds, and more overstates errors;
#: examples/benchmarks/calibration_nuts.py shows both.
_TAIL_ERRORS, _MAX_TAIL_ALLOWANCE = 3, 0.6


@dataclass(frozen=True)
class ErrorModel:
    """How the points of a weighted sample depend on each other.

    Attributes
    ----------
    kind : {"independent", "autocorrelated", "stratified"}
        Units are uncorrelated; or they follow each other along ``draw``; or each point comes from
        its own component of a mixture, which removes the variance between components.
    unit : (chain, draw) int array, optional
        Points with one label form one unit, such as a trajectory. Labels run from 0. With
        "autocorrelated", each chain holds equally many units and labels rise chain by chain.
    partner : (chain, draw, m) int array, optional
        For "stratified": flat positions of other points, each drawn from a component that could
        have produced this point. -1 means that there is none.
    alternative : (chain, draw) array, optional
        Log weights under another treatment of the bias. Half the gap between the two estimates is
        added to the error.
    inherited_ess : float, optional
        For a resampled trace, the ESS of the sample it came from.
    scramble : (chain, draw) int array, optional
        For "independent" without `unit`: the points of one label are evenly spread, and those of
        different labels are independent. Each point is still a unit of the mean weight.
    shrinkage : (chain, draw) array, optional
        For nested sampling, whose points are "independent" and in order of rising likelihood: the
        fall of the log prior volume at each point, which is one over the number of live points.
    controls : Controls, optional
        Terms that the weights give a mean of zero. Only what they leave unexplained is an error.
        They are ignored under other weights, such as those of a slice.
    """

    kind: ErrorKind
    unit: Array | None = None
    partner: Array | None = None
    alternative: Array | None = None
    inherited_ess: float | None = None
    scramble: Array | None = None
    shrinkage: Array | None = None
    controls: Controls | None = None

    def variance(self, deviation: Array, weight: Array) -> Array:
        """Return the variance of weighted means, given `deviation` ``(..., chain, draw)``.

        `weight` is normalised, and `deviation` is what `core.weights.deviations` returns.
        """
        terms = deviation * weight
        if self.controls is not None and self.controls.are_balanced(weight):
            unexplained = self.controls.residuals(deviation) * weight
            unexplained -= unexplained.mean(axis=(-2, -1), keepdims=True)
            variance = self.sum_variance(unexplained) * _tail_allowance(unexplained)
            variance += (terms * deviation).sum(axis=(-2, -1)) * self.controls.least_error**2
        else:
            variance = self.sum_variance(terms)
        if self.alternative is not None:
            gap = np.einsum("...cn,cn->...", deviation, normalize(self.alternative))
            variance = variance + (gap / 2) ** 2
        if self.inherited_ess is not None:
            variance = variance + (terms * deviation).sum(axis=(-2, -1)) / self.inherited_ess
        return variance

    def freedom(self, weight: Array) -> float:
        """Return the share of a variance that is left about a mean under the normalised `weight`.

        This is Bessel's correction. A mean that control variates pin down takes next to nothing.
        """
        if self.controls is not None and self.controls.are_balanced(weight):
            return 1.0
        return 1 - 1 / kish_ess(weight)

    def sum_variance(self, terms: Array) -> Array:
        """Return the variance of the sum of centred `terms` ``(..., chain, draw)``."""
        if self.scramble is not None:
            return scramble_variance(terms, self.scramble)
        if self.shrinkage is not None:
            # Had a point not been there, the volumes of all later ones would be larger.
            later = np.cumsum(terms[..., ::-1], axis=-1)[..., ::-1] - terms / 2
            terms = terms - self.shrinkage * later
        if self.unit is not None:
            terms = _sum_units(terms, self.unit, self.kind == "autocorrelated")
        count = terms.shape[-2] * terms.shape[-1]
        variance = np.einsum("...cn,...cn->...", terms, terms) * count / max(count - 1, 1)
        if self.kind == "autocorrelated":
            return variance * autocorrelation_time(terms)
        if self.partner is not None:
            return variance * _share_within(terms, self.partner)
        return variance


def _tail_allowance(terms: Array) -> Array:
    """Return the factor that widens a variance for its own noise, as Student's t does."""
    squares = terms**2
    with np.errstate(invalid="ignore"):
        shares = squares / squares.sum(axis=(-2, -1), keepdims=True)
    relative_error = np.sqrt(np.nansum(shares**2, axis=(-2, -1)))
    return 1 + np.minimum(_TAIL_ERRORS * relative_error, _MAX_TAIL_ALLOWANCE)


def _sum_units(terms: Array, unit: Array, by_chain: bool) -> Array:
    count = int(unit.max()) + 1
    rows = terms.reshape(-1, unit.size)
    sums = np.array([np.bincount(unit.ravel(), row, count) for row in rows])
    chains = unit.shape[0] if by_chain else 1
    return sums.reshape(*terms.shape[:-2], chains, count // chains)


def _share_within(terms: Array, partner: Array) -> Array:
    """Return the share of the variance that lies within components.

    A point and its partner are two draws from one component, so their correlation is the share
    that lies between components.
    """
    flat = terms.reshape(*terms.shape[:-2], -1)
    own = np.einsum("...k,...k->...", flat, flat)
    product = np.zeros(own.shape)
    square = np.zeros(own.shape)
    for column in partner.reshape(flat.shape[-1], -1).T:
        other = np.take(flat, column, axis=-1)
        other[..., column < 0] = 0.0
        product += np.einsum("...k,...k->...", flat, other)
        square += (own + np.einsum("...k,...k->...", other, other)) / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(square > 0, 1 - np.maximum(product, 0.0) / square, 1.0)


def mean_and_mcse(values: Array, weight: Array, errors: ErrorModel) -> tuple[Array, Array]:
    """Return the weighted means of `values` ``(..., chain, draw)`` and their MCSEs."""
    mean, deviation = deviations(values, weight)
    return mean, np.sqrt(errors.variance(deviation, weight))


def log_mean_and_mcse(log_weight: Array, errors: ErrorModel) -> tuple[float, float]:
    """Return the log of the mean weight, which estimates the log evidence, and its MCSE.

    With ``errors.unit`` the mean is over units, each weighing the sum of its points.
    """
    weight = normalize(log_weight)
    estimate = log_mean(log_weight)
    gap = 0.0 if errors.alternative is None else log_mean(errors.alternative) - estimate
    if errors.unit is None:
        share = np.full(weight.shape, 1 / weight.size)
    else:
        sizes = np.bincount(errors.unit.ravel())
        share = 1 / (sizes.size * sizes[errors.unit])
        estimate += float(np.log(weight.size / sizes.size))
    return estimate, float(np.sqrt(errors.sum_variance(weight - share) + (gap / 2) ** 2))
