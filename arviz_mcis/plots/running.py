"""Running estimates, as the draws of all chains come in together."""

import math
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import deviations

_STEPS = 200
#: Estimates from fewer points than this are too wild to share an axis with the rest.
_FIRST_POINTS = 50
#: The same for the share of the weight that a nested run has reached.
_FIRST_WEIGHT = 0.1


class Running(NamedTuple):
    """An estimate and its MCSE after each number of `points`."""

    points: Array
    estimate: Array
    mcse: Array


def running_mean(values: Array, weight: Array, errors: ErrorModel) -> Running:
    """Return the running weighted mean of `values` ``(chain, draw)``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, deviation = deviations(values, weight)
        terms = deviation * weight
        estimate = mean + terms.sum(axis=0).cumsum() / weight.sum(axis=0).cumsum()
        variance = float(errors.variance(deviation, weight))
        if errors.shrinkage is not None:
            return _along_nested_run(estimate, weight, variance)
        return _with_errors(estimate, terms, variance)


def running_log_evidence(
    weight: Array, log_evidence: float, mcse: float, errors: ErrorModel
) -> Running:
    """Return the log of the running mean weight, on the scale where it ends at `log_evidence`.

    The evidence of a nested run is the running sum instead.
    """
    share = np.arange(1, weight.shape[1] + 1) / weight.shape[1]
    with np.errstate(divide="ignore"):
        log_sum = log_evidence + np.log(weight.sum(axis=0).cumsum())
    if errors.shrinkage is not None:
        return _along_nested_run(log_sum, weight, mcse**2)
    return _with_errors(log_sum - np.log(share), weight, mcse**2)


def _along_nested_run(estimate: Array, weight: Array, final_variance: float) -> Running:
    """Pick the steps to draw. A part of the run is no smaller sample, so the error is the last."""
    first = np.searchsorted(weight.cumsum(), _FIRST_WEIGHT) + 1
    steps = np.unique(np.linspace(first, weight.size, _STEPS).round().astype(int))
    return Running(steps, estimate[steps - 1], np.full(steps.size, np.sqrt(final_variance)))


def _with_errors(estimate: Array, terms: Array, final_variance: float) -> Running:
    """Pick the steps to draw, and give each its error.

    The estimate from a share f of the run is the final one plus a bridge of variance
    ``V (1 - f) / f``, where V is the long-run variance of `terms`. Mixture weights cancel the
    chain's autocorrelation only over the whole run, so V may far exceed the final variance.
    """
    chains, draws = terms.shape
    centred = terms - terms.mean(axis=1, keepdims=True)
    long_run = float(ErrorModel("autocorrelated").sum_variance(centred))
    first = min(max(draws // 100, math.ceil(_FIRST_POINTS / chains)), max(draws // 2, 1))
    steps = np.unique(np.linspace(first, draws, _STEPS).round().astype(int))
    mcse = np.sqrt(final_variance + long_run * (draws / steps - 1))
    return Running(chains * steps, estimate[steps - 1], mcse)
