"""The automatic choice, which must never be silently worse than the plain chain.

It finds the best importance weights, and lets them compete with the chain for the summaries. On a
plain trace, weights from gradients then challenge the winner. The evidence always comes from the
importance weights.
"""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.methods import UNADJUSTED
from arviz_mcis.checks.result import CHOICE, STICKING
from arviz_mcis.checks.run import CHAIN_ESS, ignores_state, scalar_limit, scalars
from arviz_mcis.checks.search import MISSED_MASS, SEARCH
from arviz_mcis.checks.table import by_cause, for_route
from arviz_mcis.checks.weights import EDGE, NECK
from arviz_mcis.core.variance import ErrorModel, mean_and_mcse
from arviz_mcis.core.weights import normalize
from arviz_mcis.data.container import draws_of
from arviz_mcis.data.weights import Check, Weights, advice, failures, plain_chain
from arviz_mcis.errors import InputError, warn
from arviz_mcis.weighting.methods import apply_method
from arviz_mcis.weighting.precision import shared_names, typical
from arviz_mcis.weighting.request import Outcome, Request
from arviz_mcis.weighting.stein.choice import with_gradients

#: Weights that win on average are kept if no variable's variance exceeds the chain's by the first
#: ratio, or if the typical ratio is below the second. Stricter values keep the chain more often.
_MAX_LOSS, _CLEAR_GAIN = 1.25, 0.5
#: A mean of the chain that is this many standard errors from the weighted one counts as biased.
_BIAS_ERRORS = 4


def auto(request: Request) -> tuple[Outcome, Weights | None]:
    """Return what summaries should use, and the weights that were judged and set aside."""
    chosen, aside = _weights_or_chain(request)
    if request.is_recorded or plain_chain(request.groups) is None:
        return chosen, aside
    return with_gradients(request, chosen, aside or chosen.weights)


def _weights_or_chain(request: Request) -> tuple[Outcome, Weights | None]:
    first = apply_method("mcis" if request.is_recorded else "lais", request)
    best = _with_fresh_points(request, first) if request.is_recorded else first
    aside = None if best.weights.method == first.weights.method else first.weights
    if plain_chain(request.groups) is None or MISSED_MASS.find(best.weights.checks):
        return best, aside
    shared = _shared_failures(request, first.weights) if request.is_recorded else ()
    shared += tuple(c for c in best.weights.checks if SEARCH.failed_in([c]) and c not in shared)
    own = [check for check in best.weights.checks if check not in shared]
    doubts = failures(tuple(by_cause(own)), "summaries")
    chain = apply_method("chain", request).weights
    ratio = _variance_ratios(request, best)
    gain = 1 / ratio.mean()
    if _beats_chain(request, chain, ratio, is_doubted=bool(doubts)):
        checks = (CHOICE.passed(gain), *best.weights.checks)
        return best._replace(weights=replace(best.weights, checks=checks)), aside
    choice = CHOICE.noted(gain, why="failed their checks" if doubts else "were no more precise")
    record_failed = bool(doubts) and request.is_recorded
    if record_failed and ignores_state(request.record):
        shared += (for_route(STICKING.failed(gain), request.route),)
    chain = replace(
        chain,
        checks=tuple({check.name: check for check in (choice, *chain.checks, *shared)}.values()),
        evidence=best.weights.evidence,
        outline=best.weights.outline,
        n_evaluations=best.weights.n_evaluations,
    )
    # A chain that fails too gets a warning of its own, with the same remedy.
    if record_failed and not failures(chain.checks, "summaries"):
        warn(f"{choice.advice} {advice(doubts)}")
    return best._replace(weights=chain), best.weights


def _with_fresh_points(request: Request, recycled: Outcome) -> Outcome:
    """Turn to fresh points if the recorded proposals fail and the model is at hand."""
    if request.model is None or not failures(recycled.weights.checks, "evidence"):
        return recycled
    try:
        fresh = apply_method("lais", request)
    except InputError as error:
        warn(f"The recorded weights failed their checks, and so did fresh points: {error}")
        return recycled
    if not failures(fresh.weights.checks, "summaries"):
        return fresh
    # A bridge can give a sound evidence from weights that are too uneven for summaries.
    source = recycled if failures(fresh.weights.checks, "evidence") else fresh
    weights = replace(
        recycled.weights,
        evidence=source.weights.evidence,
        n_evaluations=fresh.weights.n_evaluations,
    )
    return recycled._replace(weights=weights)


def _shared_failures(request: Request, recycled: Weights) -> tuple[Check, ...]:
    """Return the failures of recorded proposals that hold for the chain, which is made of them."""
    names = {EDGE.name, NECK.name, CHAIN_ESS.name, *(check.name for check in request.record.checks)}
    return tuple(c for c in recycled.checks if c.name in names and c.verdict == "fail")


def _beats_chain(request: Request, chain: Weights, ratio: Array, is_doubted: bool) -> bool:
    """Whether weights with these variances, as a `ratio` to the `chain`'s, give the summaries."""
    if UNADJUSTED.failed_in(chain.checks):
        return True
    wins_on_average = bool(ratio.mean() < 1)
    if is_doubted:
        # An independence chain is made of the same points, and is no safer.
        return request.is_recorded and ignores_state(request.record) and wins_on_average
    if failures(chain.checks, "summaries"):
        return True
    return wins_on_average and bool(ratio.max() < _MAX_LOSS or typical(ratio) < _CLEAR_GAIN)


def _variance_ratios(request: Request, outcome: Outcome) -> Array:
    """Return the squared error of each weighted mean over that of the chain's."""
    posterior = draws_of(request.groups, "posterior")
    points = request.points(outcome)
    names = shared_names(posterior, points)
    limit = min(scalar_limit(posterior), scalar_limit(points))
    weight = normalize(outcome.weights.log_weight)
    equal = normalize(np.zeros((posterior.sizes["chain"], posterior.sizes["draw"])))
    pairs = zip(scalars(points, names, limit), scalars(posterior, names, limit), strict=True)
    ratios = []
    with np.errstate(all="ignore"):
        for weighted, plain in pairs:
            mean, error = mean_and_mcse(weighted, weight, outcome.weights.errors)
            plain_mean, plain_error = mean_and_mcse(plain, equal, ErrorModel("autocorrelated"))
            # A gap that noise cannot explain is the bias of approximate draws.
            noise = _BIAS_ERRORS**2 * (error**2 + plain_error**2)
            squared_bias = max((mean - plain_mean) ** 2 - noise, 0)
            ratios.append(error**2 / (plain_error**2 + squared_bias))
    return np.array([ratio for ratio in ratios if 0 < ratio < np.inf] or [1.0])
