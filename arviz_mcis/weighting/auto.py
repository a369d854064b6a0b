"""The automatic choice, which must never be silently worse than the plain chain."""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.run import ignores_state, numeric_names, scalar_limit, scalars
from arviz_mcis.core.variance import ErrorModel, mean_and_mcse
from arviz_mcis.core.weights import normalize
from arviz_mcis.data.container import draws_of
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Check, Weights, advice, failures, plain_chain
from arviz_mcis.errors import InputError, warn
from arviz_mcis.weighting.methods import apply_method
from arviz_mcis.weighting.request import Outcome, Request

#: Failures that are no reason to prefer a recorded chain. Its draws are among its proposals, so it
#: misses whatever mass they miss.
_SHARED = ("edge", "neck", "chain_ess")


def auto(request: Request) -> tuple[Outcome, Weights | None]:
    """Return what summaries should use, and the weights that were judged and set aside."""
    first = apply_method("mcis" if request.is_recorded else "lais", request)
    best = _with_fresh_points(request, first) if request.is_recorded else first
    weights = best.weights
    aside = None if weights.method == first.weights.method else first.weights
    if plain_chain(request.groups) is None:
        return best, aside
    shared = tuple(
        check
        for check in first.weights.checks
        if request.is_recorded and check.name in _SHARED and check.verdict == "fail"
    )
    doubts = failures(tuple(check for check in weights.checks if check not in shared), "summaries")
    chain = apply_method("chain", request).weights
    ratio = _variance_ratios(request, best)
    gain = float(1 / ratio.mean())
    if _keeps_weights(request, doubts, chain, ratio):
        why = f'"{weights.method}" weights give {gain:.3g} times the chain\'s effective draws.'
        checks = (Check("choice", gain, "ok", f"The {why}"), *weights.checks)
        return best._replace(weights=replace(weights, checks=checks)), aside
    why = "failed their checks" if doubts else "were no more precise"
    why = f'Summaries come from the plain chain: the "{weights.method}" weights {why}.'
    named = {c.name: c for c in (Check("choice", gain, "note", why), *chain.checks, *shared)}
    checks = tuple(named.values())
    if doubts and request.is_recorded:
        warn(f"{why} {advice(doubts)}")
        if ignores_state(request.record):
            sticks = "The chain sticks wherever those weights are large, so it shares their doubts."
            checks += (Check("sticking", gain, "fail", sticks, "summaries"),)
    chain = replace(
        chain, evidence=weights.evidence, checks=checks, n_evaluations=weights.n_evaluations
    )
    return best._replace(weights=chain), weights


def _with_fresh_points(request: Request, recycled: Outcome) -> Outcome:
    """Turn to "lais" if the recorded proposals fail and the model is at hand."""
    checks = recycled.weights.checks
    if request.model is None or not failures(checks, "evidence"):
        return recycled
    try:
        fresh = apply_method("lais", request)
    except InputError as error:
        warn(f"The recorded weights failed their checks, and so did fresh points: {error}")
        return recycled
    evidence = fresh.weights.evidence
    if not failures(fresh.weights.checks, "summaries"):
        return fresh
    if isinstance(evidence, Evidence) and failures(fresh.weights.checks, "evidence"):
        evidence = recycled.weights.evidence
    cost = fresh.weights.n_evaluations
    return recycled._replace(
        weights=replace(recycled.weights, evidence=evidence, n_evaluations=cost)
    )


def _keeps_weights(request: Request, doubts: tuple[str, ...], chain: Weights, ratio: Array) -> bool:
    failed = {check.name for check in chain.checks if check.verdict == "fail"}
    if "unadjusted" in failed:
        return True
    if doubts:
        # An independence chain is made of the same points, and is no safer.
        return request.is_recorded and ignores_state(request.record) and bool(ratio.mean() < 1)
    if failed:
        return True
    return bool(ratio.mean() < 1 and (ratio.max() < 1.25 or np.log(ratio).mean() < np.log(0.5)))


def _variance_ratios(request: Request, outcome: Outcome) -> Array:
    """Return the squared error of each weighted mean over that of the chain's."""
    weights, posterior = outcome.weights, draws_of(request.groups, "posterior")
    draws = request.points(outcome)
    names = [
        name
        for name in numeric_names(posterior)
        if name in draws and draws[name].shape[2:] == posterior[name].shape[2:]
    ]
    limit, weight = min(scalar_limit(posterior), scalar_limit(draws)), normalize(weights.log_weight)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    equal, ratios = np.full(shape, 1 / np.prod(shape)), []
    with np.errstate(all="ignore"):
        for ours, theirs in zip(
            *(scalars(d, names, limit) for d in (draws, posterior)), strict=True
        ):
            mean, error = mean_and_mcse(ours, weight, weights.errors)
            plain, noise = mean_and_mcse(theirs, equal, ErrorModel("autocorrelated"))
            # A gap that noise cannot explain is the bias of approximate draws, such as ADVI's.
            bias = max((mean - plain) ** 2 - 16 * (error**2 + noise**2), 0.0)
            ratios.append(error**2 / (noise**2 + bias))
    usable = [ratio for ratio in ratios if 0 < ratio < np.inf]
    return np.array(usable or [1.0])
