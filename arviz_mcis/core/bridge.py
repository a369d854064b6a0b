"""Meng and Wong's (1996) optimal bridge between a trace and fresh points, cross-fitted.

The first half of each chain is compared with a surrogate fitted to the second, and the other way
round. Arrays of the trace are ``(half, chain, draw)`` and those of fresh points ``(half, point)``.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.sobol import scramble_variance

#: Guards of a division by a variance: one that may be zero, and one that may be rounding alone.
_TINY, _ROUNDING = np.finfo(float).tiny, 1e-12
#: The precision of the log evidence, far below any Monte Carlo error.
_TOLERANCE = 1e-9


class Bridge(NamedTuple):
    """A solved bridge.

    Attributes
    ----------
    log_evidence, mcse : float
    overlap : float
        The effective number of points that the bridge rests on, on its weaker side.
    trace_weight, fresh_weight : arrays
        Each sums to one, and turns its sample into the same distribution between the two.
    """

    log_evidence: float
    mcse: float
    overlap: float
    trace_weight: Array
    fresh_weight: Array


def solve_bridge(
    trace_ratio: Array, fresh_ratio: Array, swapped_ratio: Array, scramble: Array | None = None
) -> Bridge:
    """Estimate the log evidence from log ratios of the target to the surrogate of each half.

    `swapped_ratio` is `fresh_ratio` with the other half's surrogate. At least one fresh ratio must
    be finite. `scramble` is given if the fresh points are Sobol points, as in `ErrorModel`.
    """
    origin = float(np.median(trace_ratio))
    trace, fresh, swapped = (ratio - origin for ratio in (trace_ratio, fresh_ratio, swapped_ratio))
    time: float = 1.0
    for _ in range(2):
        log_odds = np.log(trace.size / max(time, 1.0) / fresh.size)
        level = _root(trace, fresh, log_odds)
        trace_weight = special.softmax(special.log_expit(level - trace))
        fresh_weight = special.softmax(special.log_expit(fresh - level))
        trace_variance = float(_trace_variance(trace_weight))
        time = trace_variance / float(_fresh_variance(trace_weight.reshape(2, -1)) + _TINY)
    # Noise that each half passes to the other's surrogate enters both halves' errors alike.
    own, other = special.expit(fresh - level), special.expit(swapped - level)
    total = _fresh_variance(own) + _fresh_variance(other) + _TINY
    noise = float(_fresh_variance(own - other) / total)
    fresh_variance = _fresh_variance(fresh_weight)
    if scramble is not None:
        centred = fresh_weight - fresh_weight.mean(axis=1, keepdims=True)
        fresh_variance = scramble_variance(centred, scramble)
    variance = fresh_variance + trace_variance * (1 + min(noise, 1.0))
    overlap = min(1 / np.sum(fresh_weight**2), 1 / np.sum(trace_weight**2) / max(time, 1.0))
    estimate = origin + level + log_odds
    return Bridge(float(estimate), float(np.sqrt(variance)), overlap, trace_weight, fresh_weight)


def _root(trace: Array, fresh: Array, log_odds: float) -> float:
    """Return the log ratio at which a point is as likely to be from one sample as the other."""

    def log_mean(log_terms: Array) -> float:
        top = log_terms.max()
        return float(top + np.log(np.exp(log_terms - top).mean()))

    def balance(level: float) -> float:
        above, below = special.log_expit(fresh - level), special.log_expit(level - trace)
        return log_mean(above) - log_mean(below) - log_odds

    low, high = -1.0, 1.0
    while balance(low) < 0:
        low *= 4
    while balance(high) > 0:
        high *= 4
    return float(optimize.brentq(balance, low, high, xtol=_TOLERANCE, maxiter=2000))


def _fresh_variance(terms: Array) -> Array:
    """Return the variance of the sum of independent `terms` ``(..., half, point)``."""
    return terms.var(axis=-1).sum(axis=-1) * terms.shape[-1]


def _trace_variance(terms: Array) -> Array:
    """Return the variance of the sum of autocorrelated `terms` ``(..., half, chain, draw)``."""
    centred = terms - terms.mean(axis=(-2, -1), keepdims=True)

    def long_run(series: Array) -> Array:
        return (series**2).sum(axis=(-2, -1)) * autocorrelation_time(series, split=False)

    apart = long_run(centred.reshape(*terms.shape[:-3], -1, terms.shape[-1]))
    if terms.shape[-2] < 8:
        return apart
    # The walkers of an ensemble may move together.
    together = long_run(centred.sum(axis=-2))
    return np.where(together > 2 * apart, together, apart)


def imbalance(bridge: Bridge, trace_values: Array, fresh_values: Array) -> Array:
    """Return by how many standard errors the two samples disagree on each of some statistics.

    The values have one more axis in front than the bridge's weights. If the trace follows the
    target, the results are about standard normal whatever the surrogates are.
    """
    trace_mean = np.einsum("khcn,hcn->k", trace_values, bridge.trace_weight)
    fresh_mean = np.einsum("khn,hn->k", fresh_values, bridge.fresh_weight)
    trace_terms = (trace_values - trace_mean[:, None, None, None]) * bridge.trace_weight
    fresh_terms = (fresh_values - fresh_mean[:, None, None]) * bridge.fresh_weight
    variance = _trace_variance(trace_terms) + _fresh_variance(fresh_terms)
    return (fresh_mean - trace_mean) / np.sqrt(variance + _ROUNDING)
