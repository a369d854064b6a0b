"""Bridge a trace with fresh points, and test that the two samples agree."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.checks.trace import BALANCE, BRIDGE_GAP, REACH, mean_weight_check
from arviz_mcis.core.bridge import Bridge, imbalance, solve_bridge
from arviz_mcis.core.weights import normalize
from arviz_mcis.data.weights import Check
from arviz_mcis.weighting.lais.fresh import Fresh
from arviz_mcis.weighting.lais.trace import Trace

#: Testing more coordinates costs time, and weakens the test of each.
_MAX_COORDINATES = 100
_ROUNDING = 1e-12


class Comparison(NamedTuple):
    """A bridge, and the three tests of the draws that it relies on."""

    bridge: Bridge
    balance: Check
    gap: Check
    reach: Check

    @property
    def checks(self) -> tuple[Check, ...]:
        """All three tests."""
        return self.balance, self.gap, self.reach

    @property
    def objection(self) -> str | None:
        """Why the bridge cannot be trusted, if it cannot."""
        return next((check.advice for check in self.checks if check.verdict != "ok"), None)

    @property
    def follows_model(self) -> bool:
        """Whether the draws follow the model as far as they reach."""
        return self.balance.verdict == self.gap.verdict == "ok"


def compare(trace: Trace, trace_ratio: Array, fresh: Fresh) -> Comparison | None:
    """Bridge each half of the trace with the fresh points of the surrogate fitted to the other.

    `trace_ratio` ``(half, chain, draw)`` is the log of the target over that surrogate at the draws.
    The result is None if all those points lie outside the support.
    """
    rows = np.array([np.flatnonzero(fresh.part == half) for half in (0, 1)])
    half = np.arange(2)[:, None]
    fresh_ratio = fresh.log_target[rows] - fresh.log_proposal[half, rows]
    swapped_ratio = fresh.log_target[rows] - fresh.log_proposal[1 - half, rows]
    if not np.isfinite(fresh_ratio).any():
        return None
    bridge = solve_bridge(trace_ratio, fresh_ratio, swapped_ratio, fresh.scramble[rows])
    some = np.s_[..., :: ceil(trace.points.shape[2] / _MAX_COORDINATES)]
    of_draws = _statistics(
        trace.halves(trace.points[some]), trace.halves(trace.log_density), trace_ratio
    )
    of_fresh = _statistics(fresh.points[some][rows], fresh.log_target[rows], fresh_ratio)
    balance = _balance_check(bridge, of_draws, of_fresh, trace.log_density.size / trace.times.max())
    return Comparison(
        bridge, balance, _gap_check(fresh, bridge), _reach_check(trace, fresh, bridge)
    )


def _statistics(points: Array, log_density: Array, log_ratio: Array) -> Array:
    half = np.zeros(log_ratio.shape)
    half[1] = 1
    return np.r_[np.moveaxis(points, -1, 0), [log_density, log_ratio, half]]


def _balance_check(bridge: Bridge, of_draws: Array, of_fresh: Array, ess: float) -> Check:
    """Test that both samples give the same means of some statistics. The draws have this `ess`."""
    flat = of_draws.reshape(len(of_draws), -1)
    center, spread = flat.mean(axis=1), flat.std(axis=1) + _ROUNDING

    def bounded(values: Array) -> Array:
        shape = (-1,) + (1,) * (values.ndim - 1)
        scores = np.clip((values - center.reshape(shape)) / spread.reshape(shape), -3, 3)
        return np.r_[scores, np.abs(scores[:-2])]

    scores = imbalance(bridge, bounded(of_draws), bounded(of_fresh))
    # Standard errors from a short trace are themselves noisy, hence Student's quantile.
    df = max(min(bridge.overlap, ess) / 5, 5)
    limit = -special.stdtrit(df, BALANCE.limit / scores.size / 2)
    worst = np.abs(scores).max()
    return BALANCE.passed(worst) if worst < limit else BALANCE.noted(worst)


def _gap_check(fresh: Fresh, bridge: Bridge) -> Check:
    """Compare the bridge with the mean weight, which does not rely on the draws."""
    estimate, mcse = fresh.evidence()
    gap = estimate - bridge.log_evidence
    if abs(gap) < BRIDGE_GAP.limit * np.hypot(mcse, bridge.mcse):
        return BRIDGE_GAP.passed(gap, cause="noise")
    if gap < 0 and mean_weight_check(fresh.log_weight).verdict == "fail":
        return BRIDGE_GAP.passed(gap, cause="their uneven weights")
    return BRIDGE_GAP.noted(gap)


def _reach_check(trace: Trace, fresh: Fresh, bridge: Bridge) -> Check:
    """Look for mass that lies beyond every draw and that the surrogates lack too.

    The bridge misses it. That is the fate of a funnel's neck, which a sampler fails to enter.
    """
    draws = np.c_[trace.points.reshape(-1, trace.points.shape[2]), trace.log_density.ravel()]
    weight = normalize(fresh.log_weight)
    heavy = np.flatnonzero(weight > 2 / weight.size)
    values = np.c_[fresh.points[heavy], fresh.log_target[heavy]]
    beyond = np.c_[values < draws.min(axis=0), values > draws.max(axis=0)]
    excess = beyond * (weight[heavy, None] - 2 / weight.size)
    # One heavy point lies beyond the draws in some direction by chance.
    missed = (excess.sum(axis=0) - excess.max(axis=0, initial=0)).max()
    is_small = missed < max(bridge.mcse / 2, REACH.limit)
    return REACH.passed(missed) if is_small else REACH.noted(missed)
