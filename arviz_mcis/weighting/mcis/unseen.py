"""Allow for mass that the proposals never reached, which the scatter of the weights cannot show."""

from math import ceil

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import log_mean, normalize
from arviz_mcis.data.record import Mixture, Record

#: Places that were never visited lie in the tails. Summaries allow for them by this share of their
#: shift when the recent states count twice, as examples/benchmarks/calibration.py bears out.
_TAIL_DOUBT = 0.75


def unseen_mass(
    record: Record, mixture: Mixture, log_weight: Array, chain_ess: float
) -> tuple[float, ErrorModel]:
    """Return the share of the mass that may be missing, and summaries' errors that allow for it."""
    unvisited = _unvisited(log_weight, record.log_target - mixture.dropped, chain_ess)
    weight = normalize(log_weight)
    beyond = _beyond_the_edges(record.proposal, weight)
    # An error model counts half the gap to its alternative.
    alternative = log_weight + 2 * _TAIL_DOUBT * (mixture.corrected - mixture.dropped)
    alternative += np.log1p(2 * beyond / np.maximum(weight, np.finfo(float).tiny))
    errors = ErrorModel(
        "stratified",
        partner=mixture.partner,
        alternative=alternative,
        inherited_ess=unvisited**-2 if unvisited else None,
    )
    return float(np.hypot(unvisited, beyond.sum())), errors


def _unvisited(log_weight: Array, uncorrected: Array, chain_ess: float) -> float:
    """Return the mass of places that a few more visits of the chain would have found.

    The correction acts where one visit dominates the mixture, so it measures the mass that rests on
    single visits. Each stretch of the chain might as well have gone elsewhere.
    """
    removed = np.exp(uncorrected - log_mean(log_weight)) / log_weight.size - normalize(log_weight)
    starts = np.arange(0, log_weight.shape[1], ceil(log_weight.size / chain_ess))
    return float(np.linalg.norm(np.add.reduceat(removed, starts, axis=1)))


def _beyond_the_edges(proposal: Array, weight: Array) -> Array:
    """Return the mass ``(chain, draw)`` that lies beyond each outermost proposal.

    Where a kernel's tails are lighter than the target's, the weights rise towards the edge. The gap
    beyond the last point then holds about as much as that point, less an average point's share.
    """
    points = proposal.reshape(weight.size, -1)
    outermost = np.r_[points.argmin(axis=0), points.argmax(axis=0)]
    beyond = np.zeros(weight.shape)
    beyond.flat[outermost] = np.maximum(weight.flat[outermost] - 1 / weight.size, 0)
    return beyond
