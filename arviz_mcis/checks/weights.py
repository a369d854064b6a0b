"""Checks that apply to any weighted sample."""

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.pareto import fit_tail, k_limit
from arviz_mcis.core.quantiles import Distribution
from arviz_mcis.core.variance import mean_and_mcse
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Check, Weights

_MIN_KISH_ESS = 100
_MAX_WEIGHT = 0.05
#: A steep tail is harmless while its largest weight holds less than this share of the variance.
_HARMLESS = 0.05
#: An edge is the outermost so much of a variable's mass. It needs this many effective points.
_EDGE_MASS, _MIN_EDGE_ESS = 0.01, 15
#: So many of the heaviest points make a crowd, if together they hold this much.
_HEAVIEST, _CROWD_MASS = 20, 0.015
_MIN_NECK_ESS = 30
_WIDER = "Draw more points, or from a proposal that is wider and closer to the posterior."


def sample_checks(weights: Weights) -> tuple[Check, ...]:
    """Return the checks of the weights' tail and concentration, and of agreement between chains."""
    weight = normalize(weights.log_weight)
    checks = _tail(weight), _concentration(weight), _largest(weight)
    if len(weight) > 1 and weights.source == fmt.PROPOSALS and weights.errors.unit is None:
        return (*checks, _agreement(weight, pooled=weights.errors.kind == "stratified"))
    return checks


def _tail(weight: Array) -> Check:
    k = fit_tail(weight).k
    if not k > k_limit(weight.size):
        return Check("pareto_k", k, "ok", "The weights have no heavy tail.")
    # A steep tail that ends far below the noise of the sum is that of bounded weights.
    if weight.max() ** 2 < _HARMLESS / kish_ess(weight):
        return Check(
            "pareto_k", k, "ok", "The tail is steep, but its weights are too small to matter."
        )
    advice = f"The weights have a heavy tail (Pareto k {k:.2f}), so error bars are too small."
    return Check("pareto_k", k, "fail", f"{advice} {_WIDER}")


def _concentration(weight: Array) -> Check:
    ess = kish_ess(weight)
    if ess < min(_MIN_KISH_ESS, weight.size / 4):
        advice = f"The weights rest on about {ess:.0f} of {weight.size} points. {_WIDER}"
        return Check("kish_ess", ess, "fail", advice)
    return Check("kish_ess", ess, "ok", "Enough points carry weight.")


def _largest(weight: Array) -> Check:
    largest = float(weight.max())
    if largest > max(_MAX_WEIGHT, 10 / weight.size):
        advice = f"One point holds {largest:.0%} of the weight. {_WIDER}"
        return Check("max_weight", largest, "fail", advice)
    return Check("max_weight", largest, "ok", "No single point dominates.")


def _agreement(weight: Array, pooled: bool) -> Check:
    """Compare the spread of the chains' total weights with what their own noise explains."""
    chains, draws = weight.shape
    centred = weight - weight.mean(axis=1, keepdims=True)
    noise = draws * centred.var() * max(float(autocorrelation_time(centred, split=False)), 1.0)
    ratio = float(weight.sum(axis=1).var(ddof=1) / (noise + 1e-12))
    if special.chdtrc(chains - 1, ratio * (chains - 1) / 2) > 1e-4:
        return Check("chain_agreement", ratio**0.5, "ok", "The chains carry equal weight.")
    shares = (
        f"The chains carry from {weight.sum(axis=1).min():.1%} to {weight.sum(axis=1).max():.1%}"
    )
    if pooled:
        advice = f"{shares} of the weight. That corrects the masses of the regions they visited."
        return Check("chain_agreement", ratio**0.5, "note", advice)
    advice = (
        f"{shares} of the weight, so they did not sample one distribution. Sample for longer, or "
        'pool recorded chains with `method="mcis"`.'
    )
    return Check("chain_agreement", ratio**0.5, "fail", advice)


def edge_check(log_weight: Array, values: Array) -> Check:
    """Notice weights that climb towards an edge of the `values` ``(scalar, chain, draw)``.

    In a funnel the points stop short of the neck. The Pareto fit then sees mostly the bulk, and
    the mass beyond the last point is missed without a trace. But the heaviest points crowd into
    one tail of one variable, and few points hold that tail.
    """
    weight = normalize(log_weight).ravel()
    needed, least = min(_MIN_EDGE_ESS, _EDGE_MASS * weight.size / 8), np.inf
    heaviest = np.argpartition(weight, -_HEAVIEST)[-_HEAVIEST:]
    others = weight.copy()
    others[heaviest] = 0.0
    if weight.max() > _EDGE_MASS / needed and others.sum() < 1 - _CROWD_MASS:
        for row in values.reshape(len(values), weight.size):
            middle = np.median(row[heaviest])
            for sign in (1, -1) if np.isfinite(middle) else ():
                if others @ (sign * row <= sign * middle) < 0.05 * others.sum():
                    ordered = weight[np.argsort(sign * row)]
                    edge = ordered[: np.searchsorted(np.cumsum(ordered), _EDGE_MASS) + 1]
                    least = min(least, kish_ess(edge / edge.sum()))
    if least >= needed:
        return Check("edge", np.nan if np.isinf(least) else least, "ok", "The tails are covered.")
    advice = "The largest weights crowd at one edge of the sample, so mass beyond it is missing."
    return Check("edge", least, "fail", f"{advice} {_WIDER}")


def neck_checks(weights: Weights, log_density: Array, dim: int) -> tuple[Check, ...]:
    """Where the target has a narrow neck, ask that many points hold its densest part.

    The log density of a log-concave target has a variance of at most `dim`. One that reaches much
    further above its median belongs to a funnel, whose neck may go on past the last point.
    """
    if not np.isfinite(weights.log_weight).any():
        return ()
    weight = normalize(weights.log_weight)
    middle, high = Distribution.of(log_density, weight).quantile(np.array([0.5, 1 - _EDGE_MASS]))
    if high - middle < 2.3 * dim**0.5 + 0.5:
        return ()
    mass, error = mean_and_mcse(log_density >= high, weight, weights.errors)
    ess = float((mass / error) ** 2)
    if ess >= _MIN_NECK_ESS:
        return (Check("neck", ess, "ok", "The posterior has a narrow neck, and points cover it."),)
    advice = (
        "The posterior has a narrow neck or spike that few points reach, so mass is probably "
        "missing. Reparameterise the model (non-centred, if it is hierarchical), or draw more."
    )
    return (Check("neck", ess, "fail", advice),)
