"""Whether ``method="auto"`` takes the summaries of a plain trace from gradients."""

from dataclasses import replace

from arviz_mcis.checks import trace
from arviz_mcis.checks.gradients import GRADIENT_FAILED, STEIN
from arviz_mcis.checks.result import CHOICE
from arviz_mcis.checks.search import MISSED_MASS, SEARCH
from arviz_mcis.data.container import draws_of
from arviz_mcis.data.weights import Check, Weights, failures
from arviz_mcis.weighting.methods import METHODS, judged
from arviz_mcis.weighting.precision import Yardstick, typical
from arviz_mcis.weighting.request import Outcome, Request
from arviz_mcis.weighting.stein.method import MIN_DRAWS, try_stein

#: With fewer draws for each parameter, intervals lose too much for gradients to be worth a try.
_MIN_DRAWS_PER_PARAMETER = 8
#: A longer trace is tried only if its sampler paid several gradients for each draw. Otherwise a
#: gradient at every draw could cost more than sampling did.
_MAX_CHEAP_DRAWS = 40_000
#: Fresh points that doubt the draws in one of these ways rule out weights on those draws.
_DOUBTS = (
    trace.MODEL_MATCH,
    trace.TRACE,
    trace.BALANCE,
    trace.BRIDGE_GAP,
    trace.REACH,
    MISSED_MASS,
)


def with_gradients(
    request: Request, chosen: Outcome, fresh: Weights
) -> tuple[Outcome, Weights | None]:
    """Let weights from gradients compete for the summaries, and return as `auto` does.

    Parameters
    ----------
    chosen : Outcome
        The better of the plain chain and the fresh points.
    fresh : Weights
        Those of the fresh points, which give the evidence in any case.
    """
    aside = None if chosen.weights.method == fresh.method else fresh
    if not _is_worth_trying(request, fresh):
        return chosen, aside
    try:
        outcome = try_stein(request)
    except Exception as error:  # The user's gradient may fail in any way, and was not asked for.
        return _with(chosen, GRADIENT_FAILED.noted(error=repr(error))), aside
    weights = judged(METHODS["stein"], outcome, request).weights
    cost = fresh.n_evaluations + weights.n_evaluations
    chosen = chosen._replace(weights=replace(chosen.weights, n_evaluations=cost))
    verdict = outcome.weights.checks[-1]
    if verdict.name != STEIN.name or verdict.verdict != "ok":
        return _with(chosen, verdict), aside
    if failures(weights.checks, "summaries") or verdict.value <= _gain(request, chosen):
        return chosen, aside
    own = {CHOICE.name, *(check.name for check in weights.checks)}
    # The checks of the evidence keep their rows, since it still comes from the fresh points.
    bridge = (c for c in fresh.checks if c.name not in own and not failures((c,), "summaries"))
    weights = replace(
        weights,
        checks=(CHOICE.passed(verdict.value), *weights.checks, *bridge),
        evidence=fresh.evidence,
        outline=fresh.outline,
        n_evaluations=cost,
    )
    judged_alone = tuple(check for check in fresh.checks if check.name != CHOICE.name)
    return chosen._replace(weights=weights), replace(fresh, checks=judged_alone)


def _is_worth_trying(request: Request, fresh: Weights) -> bool:
    sizes = request.groups["posterior"].sizes
    size = sizes.get("chain", 1) * sizes["draw"]
    is_hamiltonian = "diverging" in request.groups.get("sample_stats", ())
    doubts = {rule.name for rule in _DOUBTS}
    return (
        request.draws is None  # That is a budget, which the fresh points have spent.
        and size >= max(MIN_DRAWS, _MIN_DRAWS_PER_PARAMETER * request.density.dim)
        and (size <= _MAX_CHEAP_DRAWS or is_hamiltonian)
        and all(check.verdict == "ok" for check in fresh.checks if check.name in doubts)
        and not SEARCH.failed_in(fresh.checks)
        and request.mixing is not None
        and not failures(request.mixing.checks("mixed"), "summaries")
        and request.density.has_gradient
    )


def _gain(request: Request, outcome: Outcome) -> float:
    """Return the typical gain of `outcome` over the plain chain, as `STEIN` measures it."""
    weights = outcome.weights
    if weights.source == "posterior":
        return 1.0
    points = request.points(outcome)
    yardstick = Yardstick(draws_of(request.groups, "posterior"), points)
    return 1 / typical(yardstick.ratios(points, weights.log_weight, weights.errors))


def _with(outcome: Outcome, check: Check) -> Outcome:
    weights = outcome.weights
    return outcome._replace(weights=replace(weights, checks=(*weights.checks, check)))
