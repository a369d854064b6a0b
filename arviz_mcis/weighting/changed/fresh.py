"""Fresh points for a density, given points that lie near its posterior or far from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.data import format as fmt
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import failures
from arviz_mcis.fitting.adaptive import AdaptiveFit
from arviz_mcis.fitting.climb import climb_from_starts
from arviz_mcis.fitting.normal_fit import fit_normal
from arviz_mcis.fitting.peaks import heavy_peaks, laplace_mixture
from arviz_mcis.fitting.pool import tempered
from arviz_mcis.fitting.search import Search
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.weighting.changed.result import Changed
from arviz_mcis.weighting.changed.source import has_sound_integral, resampled_rows
from arviz_mcis.weighting.methods import apply_method
from arviz_mcis.weighting.request import Request

#: Rough draws for each dimension, within these limits. Each is evaluated twice.
_DRAWS_A_DIMENSION = 50
_DRAWS = (1000, 4000)
_CHAINS = 4
#: At draws of a normal posterior the log density has a variance of d / 2, and k standard
#: deviations away of k^2 more. Points count as near up to ``slope * d + offset``.
_NEAR_SLOPE = 2
_NEAR_OFFSET = 10
#: Climbs from far points. More find more modes, and cost evaluations.
_CLIMBS = 4
#: Adaptation ends at this Kish's ESS per point, or after so many stages.
_ADAPTED = 0.5
_MAX_STAGES = 8
_GIVEN_DF = 5.0


@contextmanager
def engine_for(request: Request, phase: str) -> Iterator[Engine]:
    """Yield an engine for the request's model, with a progress bar named `phase`."""
    with (
        Workers(request.density, request.cores, request.executor) as workers,
        progress(phase, 0, request.progressbar) as bar,
    ):
        yield Engine(workers, advance=bar)


def rough_count(dim: int) -> int:
    """Return how many rough draws `fresh_sample` wants in `dim` dimensions."""
    return int(np.clip(_DRAWS_A_DIMENSION * dim, *_DRAWS))


def rough_rows(log_weight: Array, dim: int, rng: np.random.Generator) -> Array:
    """Return the flat positions of a resample, with the weights flattened if they are few."""
    count = rough_count(dim)
    ess = min(count, np.isfinite(log_weight).sum()) / 4
    return resampled_rows(tempered(log_weight.ravel(), ess), count, rng)


def fresh_sample(request: Request, starts: Array) -> Changed:
    """Weight fresh points under the request's model. Its weights count every evaluation.

    `starts` ``(n, d)`` serve as approximate draws if they seem near the posterior. Otherwise, or if
    that fails, climbs and adaptation from them give those draws.
    """
    dim = request.density.dim
    with engine_for(request, "Evaluating the old draws") as engine:
        states = engine.evaluate(starts)
    states = states.take(np.isfinite(states.log_density))
    cost = engine.used
    orders = [True]
    if len(states.point) >= rough_count(dim) // 4:
        is_near = float(states.log_density.var()) < _NEAR_SLOPE * dim + _NEAR_OFFSET
        orders = [not is_near, is_near]
    tried = []
    for adapts in orders:
        rough = states
        if adapts:
            with engine_for(request, "Adapting to the new model") as engine:
                rough = _adapted(engine, states, request.rng)
            cost += engine.used
        tried.append(_around(request, rough))
        cost += tried[-1].weights.n_evaluations + len(rough.point)
        if _faults(tried[-1]) == (False, False):
            break
    best = min(tried, key=_faults)
    assert isinstance(best.weights.evidence, Evidence)
    evidence = replace(best.weights.evidence, n_evaluations=cost)
    return best._replace(weights=replace(best.weights, evidence=evidence, n_evaluations=cost))


def _faults(result: Changed) -> tuple[bool, bool]:
    """Return whether the evidence is in doubt, and whether the summaries are."""
    weights = result.weights
    return not has_sound_integral(weights), bool(failures(weights.checks, "summaries"))


def _adapted(engine: Engine, starts: States, rng: np.random.Generator) -> States:
    """Return rough posterior draws, by climbing from some `starts` and adapting to the peaks."""
    density = engine.density
    count = rough_count(density.dim)
    given = None
    if len(starts.point) >= count // 4:
        given = Surrogate.of(fit_normal(starts.point).widened(_GIVEN_DF))
    if not len(starts.point):
        points, evaluation = density.initial_points(_CLIMBS, rng)
        starts = States(points, *evaluation)
    budget = _CLIMBS * Search.least_budget(density.dim)
    peaks = climb_from_starts(engine, starts.take(np.s_[:_CLIMBS]), budget)[0]
    fit = AdaptiveFit(laplace_mixture([peaks[at] for at in heavy_peaks(peaks)]), True, given)
    for _ in range(_MAX_STAGES):
        fit.run_stage(engine, count, rng)
        if fit.efficiency > _ADAPTED:
            break
    return fit.pool.states.take(rough_rows(fit.pool.log_weight, density.dim, rng))


def _around(request: Request, rough: States) -> Changed:
    """Treat `rough` points as a resample, around which "lais" draws and judges fresh ones."""
    rows = np.arange(len(rough.point) // _CHAINS * _CHAINS).reshape(_CHAINS, -1)
    posterior = request.density.to_dataset(rough.point[rows], rough.outputs[rows])
    posterior = posterior.assign_attrs({fmt.RESAMPLED_ATTR: float(rows.size)})
    groups = {**request.groups, "posterior": posterior}
    request = replace(request, groups=groups, model=request.density, bridge=False)
    outcome = apply_method("lais", request)
    return Changed(request.points(outcome), replace(outcome.weights, source=fmt.PROPOSALS))
