"""Layered importance sampling: weights on fresh points, and a bridge to them for the evidence."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.failures import weighted_failure_checks
from arviz_mcis.checks.trace import BRIDGE, EVALUATIONS, FORCED_BRIDGE, TRACE, mean_weight_check
from arviz_mcis.checks.weights import fresh_neck_check
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import draws_of
from arviz_mcis.data.evaluated import Evaluated
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Check, Weights
from arviz_mcis.errors import InputError, warn
from arviz_mcis.runtime.progress import Bar, progress
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.targets.function import FunctionDensity
from arviz_mcis.targets.rehearsal import WEIGHTED, check_room, rehearse
from arviz_mcis.validation import as_count, check_log_weights
from arviz_mcis.weighting.finish import mean_weight_evidence
from arviz_mcis.weighting.lais import doubts
from arviz_mcis.weighting.lais.comparison import Comparison, compare
from arviz_mcis.weighting.lais.field import Fit, fit_trace
from arviz_mcis.weighting.lais.fresh import Fresh, fresh_points
from arviz_mcis.weighting.lais.missed import search_beyond
from arviz_mcis.weighting.lais.recorded import recorded_weights, redraw
from arviz_mcis.weighting.lais.trace import MIN_DRAWS, Trace, read_trace
from arviz_mcis.weighting.request import Outcome, Request

#: By default there are as many fresh points as draws, within these limits. More cost evaluations.
_DEFAULT_DRAWS = (4_000, 20_000)
#: Fresh points are laid out in as many chains as the posterior has, if each gets this many.
_MIN_CHAIN_LENGTH = 10


def lais(request: Request) -> Outcome:
    """Weight fresh points drawn around the trace."""
    if request.model is None:
        raise InputError(
            "Weighting fresh points needs the model. Call this inside `with model:`, or pass "
            "`model=` a PyMC or Bambi model or an `mcis.Target(log_density, initial_point)`. "
            '`method="chain"` needs no model, and gives no evidence.'
        )
    if request.draws is not None:
        count = as_count("draws", request.draws, MIN_DRAWS)
        check_room(request.density, count, WEIGHTED, "Lower `draws`.")
    rehearse(request.density)
    method = _from_recorded_kernel if request.kernel == "recorded" else _from_surrogates
    with (
        Workers(request.density, request.cores, request.executor) as workers,
        progress("Evaluating the draws", 0, request.progressbar) as bar,
    ):
        weights, draws = method(request, Engine(workers, advance=bar), bar)
    return Outcome(weights, request.density.normalization(), draws)


def _from_surrogates(request: Request, engine: Engine, bar: Bar) -> tuple[Weights, xr.Dataset]:
    """Split the trace, fit a surrogate to each half, draw from both, and bridge."""
    approximate = doubts.approximation(request)
    trace = read_trace(request, engine, bar, approximate is not None)
    doubt = approximate or doubts.randomness(trace) or doubts.poor_mixing(request, trace)

    bar.phase("Fitting the draws")
    count = request.draws or int(np.clip(trace.log_density.size, *_DEFAULT_DRAWS))
    # The search takes at most half as many evaluations as the fresh points do.
    search_budget = count // (3 if request.draws else 2)
    began = engine.used
    fit = fit_trace(request, engine, trace, 1.0 if doubt else 0.0, search_budget)
    fit_cost = engine.used - began
    doubt = doubt or doubts.missed_neck(trace, fit)

    bar.phase("Searching for modes")
    missed = search_beyond(request, engine, fit.trace, fit.surrogates, search_budget)
    fit = replace(fit, surrogates=missed.surrogates)
    doubt = missed.doubt or doubt
    if request.draws:
        count -= fit_cost + missed.cost
    if missed.doubt:  # Adapting to the new modes must stay within that count too.
        request = replace(request, draws=count)

    @lru_cache(1)
    def compare_with(fresh: Fresh) -> Comparison | None:
        return compare(trace, fit.trace_ratio, fit.completed(fresh))

    def objection_to(fresh: Fresh) -> str | None:
        if doubt or (comparison := compare_with(fresh)) is None:
            return doubt
        return comparison.objection

    def evaluate(points: Array) -> States:
        bar.phase("Evaluating fresh points", engine.used + len(points))
        return fit.evaluate(points, request.rng)

    unadapted, fresh, count = fresh_points(
        request,
        fit.surrogates,
        count,
        lambda pilot: bool(objection_to(pilot)),
        evaluate,
        fit.may_adapt,
        missed.prior_draws,
    )
    check_log_weights(fresh.log_weight)

    comparison = compare_with(unadapted)
    evidence, checks = _evidence(request, fit, fresh, comparison, objection_to(unadapted))
    # The scatter of the points cannot show mass that they seldom reach.
    evidence = replace(evidence, mcse=float(np.hypot(evidence.mcse, fit.unseen_mass())))
    fresh = fit.completed(fresh)
    unexplained = doubt is None and (comparison is None or not comparison.follows_model)
    match = _match_check(request, trace, fresh, unexplained)
    if match.verdict == "note":
        evidence = replace(evidence, warnings=(*evidence.warnings, match.advice))
    checks += () if comparison is None else comparison.checks
    began, states = engine.used, States(fresh.points, fresh.log_density, fresh.outputs)
    checks += weighted_failure_checks(engine, states, fresh.log_weight)
    count += fit_cost + missed.cost + engine.used - began
    checks += (match, *missed.checks, _cost_check(count, trace.n_evaluations))

    rows, draws = _as_chains(request, fresh)
    errors = ErrorModel("independent", scramble=fresh.scramble[rows])
    weights = Weights("lais", fmt.FRESH_DRAWS, fresh.log_weight[rows], errors, evidence, checks)
    normalization = request.density.normalization()
    evaluated = Evaluated.at(fresh.points[rows], fresh.log_density[rows], normalization)
    return replace(weights, n_evaluations=count, sliceable=True, evaluated=evaluated), draws


def _evidence(
    request: Request, fit: Fit, fresh: Fresh, comparison: Comparison | None, doubt: str | None
) -> tuple[Evidence, tuple[Check, ...]]:
    """Take the bridge if asked to, or by default if nothing casts `doubt` on the draws."""
    wants_bridge = doubt is None if request.bridge is None else request.bridge
    if wants_bridge and comparison is not None:
        bridge = comparison.bridge
        checks: tuple[Check, ...] = (
            BRIDGE.require(bridge.overlap >= BRIDGE.limit, bridge.overlap),
        )
        if doubt:
            checks += (FORCED_BRIDGE.failed(doubt=doubt),)
        return Evidence(bridge.log_evidence, bridge.mcse, "lais"), checks
    reached = comparison is not None and comparison.reach.verdict == "ok"
    reached = reached and not doubts.divergences(request)
    checks = (
        mean_weight_check(fresh.log_weight),
        doubts.neck_check(fit, fresh, reached),
    )
    evidence = Evidence(*fresh.evidence(), "lais")
    if doubt and request.bridge is None:
        note = TRACE.noted(doubt=doubt)
        return replace(evidence, warnings=(note.advice,)), (*checks, note)
    return evidence, checks


def _match_check(request: Request, trace: Trace, fresh: Fresh, unexplained: bool) -> Check:
    if not isinstance(request.density, FunctionDensity):
        trace = replace(trace, stored_log_density=None)  # `match` has judged it.
    match = doubts.match_check(trace, fresh, unexplained)
    if match.verdict != "ok":
        warn(match.advice)
    return match


def _cost_check(fresh: int, repeated: int) -> Check:
    return EVALUATIONS.passed(fresh + repeated, fresh=fresh, repeated=repeated)


def _as_chains(request: Request, fresh: Fresh) -> tuple[Array, xr.Dataset]:
    """Return the rows ``(chain, draw)`` of `fresh` and their labelled points.

    The chains are named as the posterior's are, so that selecting chains of the result works.
    """
    chains = draws_of(request.groups, "posterior")["chain"].to_numpy()
    if len(fresh.points) < _MIN_CHAIN_LENGTH * len(chains):
        chains = chains[:1]
    rows = np.arange(len(fresh.points) // len(chains) * len(chains)).reshape(len(chains), -1)
    draws = request.density.to_dataset(fresh.points[rows], fresh.outputs[rows])
    return rows, draws.assign_coords(chain=chains)


def _from_recorded_kernel(request: Request, engine: Engine, bar: Bar) -> tuple[Weights, xr.Dataset]:
    """Draw again from the kernels that the chain used, and weight by their mixture."""
    if request.bridge:
        raise InputError(
            "The recorded kernels sit on the draws, which leaves none to bridge with. Leave out "
            '`bridge=True` or `kernel="recorded"`.'
        )
    record = redraw(request.record, request.draws or request.record.log_density.size, request.rng)
    shape, count = record.log_density.shape, record.log_density.size
    bar.phase("Evaluating fresh points", engine.used + count)
    states = engine.evaluate(np.concatenate(record.proposal), keep_nan=True)
    record = replace(record, log_density=states.log_density.reshape(shape))
    log_weight, errors = recorded_weights(record, request.cores)
    evidence = mean_weight_evidence("lais", log_weight, errors)
    checks = (
        mean_weight_check(log_weight),
        fresh_neck_check(log_weight, record.log_target, request.density.dim, reached=True),
        *weighted_failure_checks(engine, states, log_weight),
        _cost_check(count, 0),
    )
    outputs = states.outputs.reshape(*shape, request.density.output_size)
    draws = request.density.to_dataset(record.proposal, outputs)
    weights = Weights("lais", fmt.FRESH_DRAWS, log_weight, errors, evidence, checks, count)
    return weights, draws.assign_coords(chain=draws_of(request.groups, fmt.PROPOSALS)["chain"])
