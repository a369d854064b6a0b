"""The shares of a mixture proposal that minimise the error of means (He & Owen 2014)."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.pool import tempered

#: The evidence's stake in the error, beside a stake of 1 for the standardised means together.
EVIDENCE_STAKE = 0.3
#: Weights are tempered to this share of the points, so that no single point sets the shares.
_LEAST_EFFICIENCY = 1 / 20
_ITERATIONS = 30
#: Bounds that keep far points from overflowing.
_MAX_LOG_RATIO = 100
_MAX_SQUARE = 1e6


def optimal_shares(
    points: Array, log_weight: Array, log_ratios: Array, floor: Array
) -> tuple[Array, float]:
    """Return the best shares of some candidates, and the Kish's ESS per point that they promise.

    Parameters
    ----------
    points : (n, d) array
        Drawn from a proposal, and not used to fit any candidate.
    log_weight : (n,) array
        The target over that proposal.
    log_ratios : (candidate, n) array
        Each candidate over that proposal.
    floor : (candidate,) array
        The least shares.
    """
    ratios = np.exp(np.clip(log_ratios, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))
    weight = tempered(log_weight, _LEAST_EFFICIENCY * len(points))
    stake = weight**2 * (EVIDENCE_STAKE + standard_squares(points, weight).mean(axis=1))
    spare = 1 - floor.sum()
    free = np.full(floor.size, spare / floor.size)
    for _ in range(_ITERATIONS):
        free = free * np.sqrt(ratios @ (stake / ((free + floor) @ ratios) ** 2))
        free *= spare / free.sum()
    shares = free + floor
    return shares, float(1 / (weight**2 @ (1 / (shares @ ratios))) / weight.size)


def standard_squares(points: Array, weight: Array) -> Array:
    """Return the squared deviations ``(n, d)`` of weighted points, in units of their variance."""
    squares = (points - weight @ points) ** 2
    with np.errstate(over="ignore"):
        return np.minimum(squares / (weight @ squares + np.finfo(float).tiny), _MAX_SQUARE)
