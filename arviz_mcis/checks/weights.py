"""Checks that apply to any weighted sample."""

from dataclasses import replace

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Route, Rule
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.pareto import fit_tail, k_limit
from arviz_mcis.core.quantiles import WeightedEcdf
from arviz_mcis.core.variance import mean_and_mcse
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Check, Weights

# A stricter limit flags sound runs, and a looser one lets wrong error bars through.
# examples/benchmarks/calibration.py counts both.

#: A steep tail is harmless while its largest weight holds less than this share of the variance.
_HARMLESS = 0.05
#: The number of points at which the limit of Pareto's k is 1/2, below which the variance is finite.
_FINITE_VARIANCE = 100
#: An edge is the outermost so much of a variable's mass, and a neck the densest so much.
TAIL_MASS = 0.01
#: So many of the heaviest points make a crowd, if they hold this mass and the rest lie elsewhere.
_HEAVIEST, _CROWD_MASS, _CROWD_OVERLAP = 20, 0.015, 0.05
#: The top 1% of a log-concave log density lies within ``slope * sqrt(d) + offset`` of its median.
_NECK_SLOPE, _NECK_OFFSET = 2.3, 0.5
#: The share of what exact draws would put into a neck that fresh points must put there.
_MIN_NECK_COVER = 0.7
_ROUNDING = 1e-12

BETTER_POINTS = "Draw more points, or from a proposal that is wider and closer to the posterior."
#: Where the fitted proposal has failed, more draws from it seldom help.
NUTS_INSTEAD = {
    Route.DEFAULT_SAMPLER: "Sample with NUTS instead (`pm.sample`, for a PyMC model), and pass "
    "that trace to `reweight` with the model."
}
MORE_FRESH = "Sample for longer and raise `draws` in `reweight`, or reparameterise the model."
BETTER_CHAINS = NUTS_INSTEAD | {
    Route.CHOSEN_PROPOSAL: "Call `sample` with the default `proposal`, `step_size` and `tune`, so "
    "that it fits a proposal to the posterior, or sample with NUTS."
}
BETTER_POINTS_BY_ROUTE = BETTER_CHAINS | {
    Route.OWN_SAMPLER: "Run your sampler for longer or with wider steps, and give `reweight` the "
    "model, so that it can draw fresh points.",
    Route.PLAIN_TRACE: MORE_FRESH,
    Route.SLICED: "Keep more of the trace, or draw more points.",
    Route.WEIGHTED_SAMPLER: "Raise `draws`, or start from an `initial` that is closer to the "
    "posterior and a little wider.",
}

NECK = Rule(
    "neck",
    measures="Effective points in the densest 1% of the posterior; for fresh points, their share "
    "there over 1%",
    when=f"Fails under {{limit}} (under {_MIN_NECK_COVER} for fresh points, or if the chain missed "
    "the tails), where the log density ranges as widely as in a funnel. Also fails where a long "
    "field's hyperparameter has mass far beyond its draws.",
    ok="The points reach the densest part of the posterior.",
    problem="The posterior has a narrow neck or spike, as centred hierarchical models do. Few "
    "points reach it, so mass is probably missing.",
    remedy="Reparameterise the model: non-centred, if it is hierarchical.",
    remedies=NUTS_INSTEAD,
    limit=30,
)
PARETO_K = Rule(
    "pareto_k",
    measures="Tail index of the weights",
    when="Fails above 0.7 (less for under 2,200 points, or effective draws of a local kernel's "
    "chain), unless the largest weight holds under "
    f"{_HARMLESS:.0%} of the variance, as bounded weights do.",
    ok="The weights have no heavy tail.",
    problem="The weights have a heavy tail (Pareto k {value:.2f}), so error bars are too small.",
    remedy=BETTER_POINTS,
    remedies=BETTER_POINTS_BY_ROUTE,
)
_STEEP_BUT_BOUNDED = replace(PARETO_K, ok="The tail is steep, but its weights are small.")
KISH_ESS = Rule(
    "kish_ess",
    measures="Number of points that carry the weight",
    when="Fails under {limit} and under a quarter of the points.",
    ok="Enough points carry weight.",
    problem="The weights rest on about {value:.0f} of {size} points.",
    remedy=BETTER_POINTS,
    remedies=BETTER_POINTS_BY_ROUTE,
    limit=100,
)
MAX_WEIGHT = Rule(
    "max_weight",
    measures="Share of the heaviest point",
    when="Fails above {limit:.0%} and 10 times the average.",
    ok="No single point dominates.",
    problem="One point holds {value:.0%} of the weight.",
    remedy=BETTER_POINTS,
    remedies=BETTER_POINTS_BY_ROUTE,
    limit=0.05,
)
EDGE = Rule(
    "edge",
    measures="Effective points in the outer 1% of a variable",
    when="Fails under {limit} (under one for each 800 points, if that is less), where the "
    f"{_HEAVIEST} heaviest points crowd at that edge.",
    ok="The tails are covered.",
    problem="The largest weights crowd at one edge of the sample, so mass beyond it is missing.",
    remedy=BETTER_POINTS,
    remedies=BETTER_POINTS_BY_ROUTE,
    limit=15,
)
SAMPLE_SIZE = Rule(
    "sample_size",
    measures="Number of points with any weight",
    when="Fails the evidence under {limit}, where the other checks see too little.",
    problem="Only {value:.0f} points have any weight, too few to show whether the error bar holds.",
    remedy="Draw a few thousand points.",
    limit=100,
    scope="evidence",
)
CHAIN_AGREEMENT = Rule(
    "chain_agreement",
    measures="Spread of the chains' total weights over their noise",
    when="Fails at a significance level of {limit:.2%}. A note if the method pools the chains.",
    ok="The chains carry equal weight.",
    problem="The chains carry from {low:.1%} to {high:.1%} of the weight, so they did not sample "
    "one distribution.",
    remedy='Sample for longer, or pool recorded chains with `method="mcis"`.',
    limit=1e-4,
)
_POOLED_CHAINS = replace(CHAIN_AGREEMENT, remedy="The weights correct their regions' masses.")
RULES = (SAMPLE_SIZE, NECK, PARETO_K, KISH_ESS, MAX_WEIGHT, EDGE, CHAIN_AGREEMENT)


def sample_checks(weights: Weights, chain_ess: Check | None) -> tuple[Check, ...]:
    """Return the checks of the weights' tail and concentration, and of agreement between chains."""
    weight = normalize(weights.log_weight)
    # A local kernel reaches the tail only when its chain does, however many points it proposes.
    is_local = weights.errors.kind == "stratified"
    visits = max(chain_ess.value, _FINITE_VARIANCE) if chain_ess and is_local else np.inf
    checks = spread_checks(weight, visits)
    if len(weight) > 1 and weights.source == fmt.PROPOSALS and weights.errors.unit is None:
        return (*checks, _agreement(weight, pooled=weights.errors.kind == "stratified"))
    return checks


def spread_checks(weight: Array, independent: float = np.inf) -> tuple[Check, ...]:
    """Judge how evenly weights that sum to one are spread. At most so many are `independent`."""
    k = fit_tail(weight).k
    ess = kish_ess(weight)
    largest = weight.max()
    # A k of NaN means that the largest weights are tied, or too few: `sample_size` sees to that.
    if k > k_limit(int(min(weight.size, independent))):
        tail = _STEEP_BUT_BOUNDED.require(is_bounded(weight), k)
    else:
        tail = PARETO_K.passed(k)
    return (
        tail,
        KISH_ESS.require(ess >= min(KISH_ESS.limit, weight.size / 4), ess, size=weight.size),
        MAX_WEIGHT.require(largest <= max(MAX_WEIGHT.limit, 10 / weight.size), largest),
    )


def is_bounded(weight: Array) -> bool:
    """Whether the tail ends far below the noise of the sum, as that of bounded weights does."""
    return bool(weight.max() ** 2 * kish_ess(weight) < _HARMLESS)


def _agreement(weight: Array, pooled: bool) -> Check:
    """Compare the spread of the chains' total weights with what their own noise explains."""
    chains, draws = weight.shape
    centred = weight - weight.mean(axis=1, keepdims=True)
    noise = draws * centred.var() * max(float(autocorrelation_time(centred, split=False)), 1)
    totals = weight.sum(axis=1)
    ratio = totals.var(ddof=1) / (noise + _ROUNDING)
    if special.chdtrc(chains - 1, ratio * (chains - 1) / 2) > CHAIN_AGREEMENT.limit:
        return CHAIN_AGREEMENT.passed(np.sqrt(ratio))
    verdict = _POOLED_CHAINS.noted if pooled else CHAIN_AGREEMENT.failed
    return verdict(np.sqrt(ratio), low=totals.min(), high=totals.max())


def edge_check(log_weight: Array, values: Array) -> Check:
    """Notice weights that climb towards an edge of the `values` ``(scalar, chain, draw)``.

    In a funnel the points stop short of the neck. The Pareto fit then sees mostly the bulk, and
    the mass beyond the last point is missed without a trace. But the heaviest points crowd into
    one tail of one variable, and few points hold that tail.
    """
    weight = normalize(log_weight).ravel()
    needed = min(EDGE.limit, TAIL_MASS * weight.size / 8)
    heaviest = np.argpartition(weight, -_HEAVIEST)[-_HEAVIEST:]
    others = weight.copy()
    others[heaviest] = 0
    edges = []
    if weight.max() > TAIL_MASS / needed and others.sum() < 1 - _CROWD_MASS:
        for row in values.reshape(len(values), weight.size):
            middle = np.median(row[heaviest])
            for sign in (1, -1) if np.isfinite(middle) else ():
                if others @ (sign * row <= sign * middle) < _CROWD_OVERLAP * others.sum():
                    ordered = weight[np.argsort(sign * row)]
                    edge = ordered[: np.searchsorted(np.cumsum(ordered), TAIL_MASS) + 1]
                    edges.append(kish_ess(edge / edge.sum()))
    return EDGE.require(min(edges) >= needed, min(edges)) if edges else EDGE.passed()


def neck_level(log_density: Array, weight: Array, dim: int) -> float | None:
    """Return the log density above which the target's neck lies, or None if it has no neck.

    The log density of a log-concave target has a variance of at most `dim`. One that reaches much
    further above its median belongs to a funnel, whose neck may go on past the last point.
    """
    middle, high = WeightedEcdf.of(log_density, weight).quantile(np.array([1 / 2, 1 - TAIL_MASS]))
    return None if high - middle < _NECK_SLOPE * np.sqrt(dim) + _NECK_OFFSET else float(high)


def neck_checks(weights: Weights, log_density: Array, dim: int) -> tuple[Check, ...]:
    """Where the target has a neck, ask that many effective points hold it."""
    if not np.isfinite(weights.log_weight).any():
        return ()
    weight = normalize(weights.log_weight)
    if (level := neck_level(log_density, weight, dim)) is None:
        return ()
    errors = replace(weights.errors, scramble=None)  # Spreading points evenly adds none.
    mass, error = mean_and_mcse(log_density >= level, weight, errors)
    ess = float((mass / error) ** 2)
    return (NECK.require(ess >= NECK.limit, ess),)


def fresh_neck_check(log_weight: Array, log_density: Array, dim: int, reached: bool) -> Check:
    """Ask that fresh points fill a neck as exact draws would: their mean misses what lies beyond.

    Unless the chain `reached` the tails, a neck is not trusted to end where the points do.
    """
    weight = normalize(log_weight)
    if (level := neck_level(log_density, weight, dim)) is None:
        return NECK.passed()
    cover = np.mean(log_density >= level) / TAIL_MASS
    return NECK.require(reached and cover >= _MIN_NECK_COVER, cover)
