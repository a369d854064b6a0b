"""A changed model that can be evaluated: reweight the old points, or else draw fresh ones."""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.changed import RETARGET
from arviz_mcis.checks.failures import FAILURE_NAMES, weighted_failure_checks
from arviz_mcis.checks.origin import ORIGIN
from arviz_mcis.checks.result import SMOOTHING
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.run import numeric_names
from arviz_mcis.checks.search import (
    LABELS,
    MISSED_MASS,
    SEARCH,
    SEARCH_ERRORS,
    reason_not_to_search,
)
from arviz_mcis.checks.weights import NECK, neck_checks
from arviz_mcis.data.container import take_draws
from arviz_mcis.data.evaluated import Evaluated, checksum
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Check, WeightedSample, Weights, failures
from arviz_mcis.fitting.surrogate_fit import Training, fit_surrogate
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.targets.rehearsal import rehearse
from arviz_mcis.weighting.changed.fresh import engine_for, fresh_sample, rough_rows
from arviz_mcis.weighting.changed.memory import Memory
from arviz_mcis.weighting.changed.parameters import points_inside, points_of
from arviz_mcis.weighting.changed.ratio import times_ratio
from arviz_mcis.weighting.changed.result import Changed
from arviz_mcis.weighting.changed.source import has_sound_integral
from arviz_mcis.weighting.finish import judge
from arviz_mcis.weighting.lais.missed import search_beyond
from arviz_mcis.weighting.lais.trace import Trace
from arviz_mcis.weighting.request import Request

#: Reweighting stands if the log evidence has at most this error, or this multiple of the old one.
#: Smaller values draw fresh points more often.
_PRECISE = 0.005
_MAX_LOSS = 1.5
#: Checksums and log densities that differ by less than this differ by rounding.
_ROUNDING = 1e-6
#: The share of the weight on points that may come back changed, having been rounded to a bound.
_ROUNDED_SHARE = 1e-3
#: A point lies in the bulk down to this many nats, and one a dimension, below the mean density.
_BULK = 10
#: Evaluations for the search, as `reweight` gives it by default.
_SEARCH_BUDGET = 2000
_SEARCH_RULES = (SEARCH, MISSED_MASS, SEARCH_ERRORS)


class _ReweightingError(Exception):
    """Why the old points will not do, and better starts ``(n, d)`` if any were found."""

    def __init__(self, why: str, starts: Array | None = None) -> None:
        self.why = why
        self.starts = starts


def by_model(
    samples: list[WeightedSample], request: Request, memory: Memory | None = None
) -> Changed:
    """Return a sample of the request's model, from the old model's `samples`.

    `memory` is shared between the calls for several models.
    """
    memory = memory or Memory(is_shared=False)
    density = request.density
    rehearse(density)
    known = [sample for sample in samples if sample.weights.evaluated is not None]
    rows = rough_rows(samples[0].weights.log_weight, density.dim, request.rng)
    with engine_for(request, "Evaluating the new model") as engine:
        for sample in [(known or samples)[0], *memory.fresh]:
            try:
                return _reweighted(sample, request, engine, memory)
            except _ReweightingError as caught:
                why, starts = caught.why, caught.starts
    if starts is None:
        starts = points_inside(density, samples[0].draws, rows)
    fresh = fresh_sample(request, starts)
    note = RETARGET.noted(engine.used + fresh.weights.n_evaluations, why=why)
    doubts = _lasting_doubts(
        [c for sample in samples for c in sample.weights.checks], fresh.weights
    )
    fresh = fresh._replace(weights=_amended(fresh.weights, note, doubts))
    memory.fresh = [fresh.sample]
    return fresh


def _reweighted(
    sample: WeightedSample, request: Request, engine: Engine, memory: Memory
) -> Changed:
    """Return the old points under the new model, or raise the reason why they will not do."""
    density, old = request.density, sample.weights
    if old.evaluated is None or not isinstance(old.evidence, Evidence):
        raise _ReweightingError("the trace does not hold the old model's density at its points")
    if not has_sound_integral(old) or SMOOTHING.find(old.checks):
        raise _ReweightingError("the old weights were doubtful or smoothed")
    if LABELS.find(old.checks):
        raise _ReweightingError("the old points hold only one labelling of the components")
    points, is_same = _same_points(sample, old.evaluated, request)
    states = memory.evaluate(engine, points, rough_rows(old.log_weight, density.dim, request.rng))
    at_old_points = engine.used
    shape = sample.weight.shape
    normalization = density.normalization()
    log_density = np.where(is_same, np.fmax(states.log_density, -np.inf), -np.inf).reshape(shape)
    evaluated = Evaluated.at(points.reshape(*shape, -1), log_density, normalization)
    was_possible = np.isfinite(old.evaluated.log_density)
    # The correction of the new prior's mass is left to `judge`.
    log_ratio = log_density - np.where(was_possible, old.evaluated.log_density, np.inf)
    if not np.isfinite(old.log_weight + log_ratio).any():
        raise _ReweightingError("the new model excludes every old point")
    weights, change = times_ratio(old, log_ratio)
    rough = states.take(rough_rows(weights.log_weight, density.dim, request.rng))
    if (log_density[~was_possible] > rough.log_density.mean() - _BULK - density.dim).any():
        raise _ReweightingError("the new model allows values that the old one excluded")

    has_changed = np.ptp(log_ratio[sample.weight > 0]) > _ROUNDING
    checks = (
        ORIGIN.passed(reason="The old weights were sound, and both models were evaluated."),
        *(neck_checks(weights, log_density, density.dim) if has_changed else ()),
        *weighted_failure_checks(engine, states, weights.log_weight),
        *(check for check in weights.checks if check.name not in (*FAILURE_NAMES, NECK.name)),
    )
    weights = replace(weights, checks=checks, evaluated=evaluated)
    values = np.moveaxis(points.reshape(*shape, -1), -1, 0)

    def judged(weights: Weights) -> Weights:
        return judge(weights, normalization, values, Route.PLAIN_TRACE)

    _require_precise(judged(weights), old.evidence.mcse, rough)
    if has_changed:
        kept = (check for check in checks if not any(r.find([check]) for r in _SEARCH_RULES))
        checks = (*kept, *_search_checks(request, engine, rough, memory))
    checks += (RETARGET.passed(engine.used),)
    weights = judged(replace(weights, checks=checks, n_evaluations=engine.used - at_old_points))
    draws = density.to_dataset(points.reshape(*shape, -1), states.outputs.reshape(*shape, -1))
    draws = draws.assign_coords(chain=sample.draws["chain"], draw=sample.draws["draw"])
    change = change._replace(log_ratio=change.log_ratio + normalization.log_correction)
    return Changed(draws, weights, change)


def _same_points(
    sample: WeightedSample, evaluated: Evaluated, request: Request
) -> tuple[Array, Array]:
    """Return the points ``(n, d)`` in the new model's coordinates, and which are as they were.

    A point that overflowed on the constrained scale is replaced by the heaviest.
    """
    density = request.density
    is_finite = np.ones(sample.weight.size, bool)
    for name in set(numeric_names(sample.draws)) & set(density.blocks):
        is_finite &= np.isfinite(sample.draws[name].to_numpy().reshape(is_finite.size, -1)).all(1)
    rows = np.where(is_finite, np.arange(is_finite.size), sample.weight.argmax())
    points = points_of(density, take_draws(sample.draws, rows.reshape(sample.weight.shape)))
    if points is not None:
        is_same = is_finite & (np.abs(checksum(points) - evaluated.checksum.ravel()) < _ROUNDING)
        if sample.weight.ravel()[~is_same].sum() < _ROUNDED_SHARE:
            return points, is_same
    raise _ReweightingError("the two models bound or transform their parameters differently")


def _require_precise(weights: Weights, old_mcse: float, rough: States) -> None:
    assert isinstance(weights.evidence, Evidence)
    if not has_sound_integral(weights) or failures(weights.checks, "summaries"):
        raise _ReweightingError("the old points cover the new posterior too poorly", rough.point)
    if not weights.evidence.mcse <= max(_PRECISE, _MAX_LOSS * old_mcse):
        why = f"reweighting left an error of {weights.evidence.mcse:.2g} in the log evidence"
        raise _ReweightingError(why, rough.point)


def _search_checks(
    request: Request, engine: Engine, rough: States, memory: Memory
) -> tuple[Check, ...]:
    """Look for modes that the old model suppressed: no weight could show them."""
    if note := reason_not_to_search(request.density, request.search, _SEARCH_BUDGET):
        return (note,)
    if (known := memory.search_for(request.density, request.rng)) is not None:
        return known
    training = Training(rough.point, rough.log_density, np.zeros(len(rough.point), int), 1)
    trace = Trace(rough.point[None], rough.log_density[None], None, 0)
    fit = fit_surrogate(training, request.rng)
    missed = search_beyond(request, engine, trace, [fit], _SEARCH_BUDGET)
    if missed.doubt:
        starts = missed.surrogates[0].sample(len(rough.point), request.rng)
        raise _ReweightingError("the new posterior has a mode that the old points miss", starts)
    memory.keep_search(request.density, missed.checks)
    return missed.checks


def _lasting_doubts(old: list[Check], new: Weights) -> tuple[Check, ...]:
    """Return the old failures that fresh points, which start from the old ones, cannot mend."""
    rules = []
    if (search := SEARCH.find(new.checks)) is not None and search.verdict == "note":
        rules += [SEARCH, MISSED_MASS]
    if (neck := NECK.find(new.checks)) is not None and neck.verdict == "ok":
        rules += [NECK] if np.isfinite(neck.value) else []
    return tuple(c for c in old if any(rule.failed_in([c]) for rule in rules))


def _amended(weights: Weights, note: Check, doubts: tuple[Check, ...]) -> Weights:
    """Add the `note` on the cost, and the old `doubts`, to weights that were judged."""
    evidence = weights.evidence
    assert isinstance(evidence, Evidence)
    cost = int(note.value)
    evidence = replace(
        evidence,
        reliable=evidence.reliable and not doubts,
        warnings=(*failures(doubts, "evidence"), *evidence.warnings, note.advice),
        n_evaluations=cost,
    )
    checks = {check.name: check for check in (*weights.checks, *doubts, note)}
    return replace(weights, evidence=evidence, checks=tuple(checks.values()), n_evaluations=cost)
