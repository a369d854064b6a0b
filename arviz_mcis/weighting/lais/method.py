"""Layered importance sampling: weights on fresh points, and a bridge to them for the evidence."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.bridge import solve_bridge
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import draws_of
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Check, Weights
from arviz_mcis.errors import InputError, warn
from arviz_mcis.fitting.surrogate_fit import fit_surrogate
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.batches import evaluate_points
from arviz_mcis.targets.function import FunctionDensity
from arviz_mcis.validation import as_count, check_log_weights, check_size
from arviz_mcis.weighting.finish import mean_weight_evidence
from arviz_mcis.weighting.lais import checks
from arviz_mcis.weighting.lais.fresh import (
    Fresh,
    fresh_points,
    log_surrogate,
)
from arviz_mcis.weighting.lais.recorded import check_same_model, recorded_weights, redraw
from arviz_mcis.weighting.lais.trace import MIN_DRAWS, Trace, read_trace
from arviz_mcis.weighting.request import Outcome, Request

#: By default there are as many fresh points as draws, within these limits.
_DEFAULT_DRAWS = (4_000, 20_000)


def lais(request: Request) -> Outcome:
    """Weight fresh points drawn around the trace."""
    if request.model is None:
        raise InputError(
            'Weighting fresh points ("lais") needs the model. Call this inside `with model:`, '
            "or pass `model=` a PyMC or Bambi model or an `mcis.Target(log_density, "
            'initial_point)`. `method="chain"` needs no model, and gives no evidence.'
        )
    if request.draws is not None:
        check_size(as_count("draws", request.draws, MIN_DRAWS), request.density.dim)
    with Workers(request.density, request.cores, request.executor) as workers:
        method = _recorded if request.kernel == "recorded" else _fitted
        weights, draws = method(request, workers)
    return Outcome(weights, request.density.normalization(), draws)


def _fitted(request: Request, workers: Workers) -> tuple[Weights, xr.Dataset]:
    posterior = draws_of(request.groups, "posterior")
    approximate = checks.approximation(request)
    trace = read_trace(request, workers, approximate is not None)
    doubt = approximate or checks.poor_mixing(request, trace)
    count = request.draws or int(np.clip(trace.log_density.size, *_DEFAULT_DRAWS))
    slack = 1.0 if doubt else 0.0
    surrogates = [fit_surrogate(trace.training(half), request.rng, slack) for half in (1, 0)]
    points = trace.halves(trace.points)
    trace_ratio = trace.halves(trace.log_density) - np.array(
        [log_surrogate(*pair) for pair in zip(surrogates, points, strict=True)]
    )
    compare = lru_cache(1)(partial(_compare, trace, trace_ratio))
    with progress("Evaluating fresh points", count, request.progressbar) as advance:
        evaluate = partial(evaluate_points, workers, advance=advance)
        fresh, final, count = fresh_points(
            request,
            surrogates,
            count,
            lambda pilot: bool(doubt or _objection(compare(pilot)[1])),
            evaluate,
        )
    check_log_weights(final.log_weight)
    bridged, tests = compare(fresh)
    objection = _objection(tests)
    stray = doubt is None and (not tests or _objection(tests[:2]) is not None)
    match = _match(request, trace, final, stray)
    reached = _objection(tests[2:]) is None and not checks.divergences(request)
    evidence, verdicts = _evidence(request.bridge, final, bridged, doubt or objection, reached)
    if match.verdict == "note":
        evidence = replace(evidence, warnings=(*evidence.warnings, match.advice))
    verdicts += (*tests, match, *_evaluation_checks(final.log_density, count, trace.n_evaluations))

    # As many chains as the posterior has, so that selecting chains of the result works.
    chains = posterior.sizes["chain"] if final.part.size >= 10 * posterior.sizes["chain"] else 1
    rows = np.arange(final.part.size // chains * chains).reshape(chains, -1)
    draws = request.density.to_dataset(final.points[rows], final.outputs[rows])
    draws = draws.assign_coords(chain=posterior["chain"].to_numpy()[:chains])
    errors = ErrorModel("independent")
    weights = Weights("lais", fmt.FRESH_DRAWS, final.log_weight[rows], errors, evidence, verdicts)
    return replace(weights, n_evaluations=count, sliceable=True), draws


def _compare(
    trace: Trace, trace_ratio: Array, fresh: Fresh
) -> tuple[checks.Bridged | None, tuple[Check, ...]]:
    """Bridge each half of the trace with its surrogate's points, and test that they agree.

    The tests are those of balance, gap and reach, in that order.
    """
    rows = np.array([np.flatnonzero(fresh.part == half) for half in (0, 1)])
    own, swapped = (
        fresh.log_target[rows] - fresh.log_proposal[np.array(order)[:, None], rows]
        for order in ([0, 1], [1, 0])
    )
    if not np.isfinite(own).any():
        return None, ()
    bridged = checks.Bridged(solve_bridge(trace_ratio, own, swapped), trace_ratio, own, rows)
    tests = checks.balance_check(trace, fresh, bridged), checks.gap_check(fresh, bridged.bridge)
    return bridged, (*tests, checks.reach_check(trace, fresh, bridged.bridge))


def _objection(tests: tuple[Check, ...]) -> str | None:
    return next((test.advice for test in tests if test.verdict != "ok"), None)


def _match(request: Request, trace: Trace, fresh: Fresh, stray: bool) -> Check:
    if not isinstance(request.density, FunctionDensity):
        trace = replace(trace, stored_log_density=None)  # `check_trace` has judged it.
    match = checks.match_check(trace, fresh, stray)
    if match.verdict != "ok":
        warn(match.advice)
    return match


def _evidence(
    wanted: bool | None,
    fresh: Fresh,
    bridged: checks.Bridged | None,
    doubt: str | None,
    reached: bool,
) -> tuple[Evidence, tuple[Check, ...]]:
    """Take the bridge if it is `wanted`, or by default if nothing casts `doubt` on the draws."""
    if bridged is not None and (wanted or (wanted is None and doubt is None)):
        bridge = bridged.bridge
        verdicts: tuple[Check, ...] = (checks.overlap_check(bridge),)
        if doubt:
            advice = f"{doubt} The bridge relies on the draws, so leave `bridge=True` out."
            verdicts += (Check("trace", 1.0, "fail", advice, "evidence"),)
        return Evidence(bridge.log_evidence, bridge.mcse, "lais"), verdicts
    dim = fresh.points.shape[1]
    verdicts = checks.mean_weight_checks(fresh.log_weight, fresh.log_target, dim, reached)
    evidence = Evidence(*fresh.evidence(), "lais")
    if doubt and wanted is None:
        advice = f"{doubt} So the evidence comes from the fresh points alone, without the bridge."
        verdicts += (Check("trace", 1.0, "note", advice, "evidence"),)
        evidence = replace(evidence, warnings=(advice,))
    return evidence, verdicts


def _evaluation_checks(log_density: Array, fresh: int, repeated: int) -> tuple[Check, ...]:
    cost = f"The model was evaluated at {fresh} fresh points, and again at {repeated} draws."
    found = [Check("evaluations", fresh + repeated, "ok", cost)]
    if failed := int(np.isnan(log_density).sum()):
        advice = (
            f"The log density was NaN at {failed} fresh points, which count as impossible. If they "
            "are possible, fix the model."
        )
        found.append(Check("nan_log_density", failed, "note", advice))
    return tuple(found)


def _recorded(request: Request, workers: Workers) -> tuple[Weights, xr.Dataset]:
    if request.bridge:
        raise InputError(
            "The recorded kernels sit on the draws, which leaves none to bridge with. Leave out "
            '`bridge=True` or `kernel="recorded"`.'
        )
    old = request.record
    record = redraw(old, request.draws or old.log_density.size, request.rng)
    repeated = check_same_model(old, workers)
    shape = record.log_density.shape
    with progress("Evaluating fresh points", record.log_density.size, request.progressbar) as step:
        values, outputs, _ = evaluate_points(workers, np.concatenate(record.proposal), step)
    record = replace(record, log_density=values.reshape(shape))
    log_weight, errors = recorded_weights(record, request.cores)
    evidence = mean_weight_evidence("lais", log_weight, errors)
    verdicts = checks.mean_weight_checks(log_weight, record.log_target, request.density.dim)
    verdicts += _evaluation_checks(values, values.size, repeated)
    draws = request.density.to_dataset(record.proposal, outputs.reshape(*shape, outputs.shape[1]))
    weights = Weights("lais", fmt.FRESH_DRAWS, log_weight, errors, evidence, verdicts, values.size)
    return weights, draws.assign_coords(chain=draws_of(request.groups, fmt.PROPOSALS)["chain"])
