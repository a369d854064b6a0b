"""The evidence of a model under a null, whose posterior may lie anywhere.

Near zero amplitude a frequency is free, and the full model's draws say nothing of where it goes. So
where modes can be searched for, the null model is fitted as any other model is.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.changed import NULL_MODES, UNSEARCHED_NULL
from arviz_mcis.checks.search import SEARCH
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.weights import Weights
from arviz_mcis.errors import InputError, MCISWarning, SamplingError
from arviz_mcis.fitting.search import MAX_DIMENSION
from arviz_mcis.samplers.chains.sample import sample
from arviz_mcis.targets.restricted import Restricted
from arviz_mcis.weighting.changed.fresh import fresh_sample
from arviz_mcis.weighting.methods import apply_method
from arviz_mcis.weighting.nulls.estimate import Estimate, evidence_of
from arviz_mcis.weighting.request import Request

#: Draws of each chain. More give a smaller error, and cost evaluations.
_DRAWS_PER_CHAIN = 2500
#: In more dimensions a default run has too few evaluations to climb to another mode.
_MAX_CHECKED_DIMENSION = 40
#: With no prior to draw from, the search reaches up to so many posterior sds.
_REACH_IN_SDS = 1000


def integrate_null(null: Restricted, starts: Array, points: Array, request: Request) -> Estimate:
    """Return the log integral of `null`.

    Parameters
    ----------
    null : Restricted
    starts : (n, null.dim) array
        A guess at its posterior.
    points : (n, d) array
        Draws of the full model's posterior.
    request : Request
        That of the full model.
    """
    full = request.density
    if full.has_prior:
        null = null.with_starts(starts, full.sample_prior)
    if full.has_prior and request.search is not False and null.dim <= MAX_DIMENSION:
        found = _with_search(null, starts, request)
    else:
        found = _near(null, starts, request)
        # Among the draws, the null is no likelier to hide a mode than the full model is.
        if not null.box.meets(points):
            if not full.has_prior:
                null = null.with_starts(starts, partial(_far_and_near, points))
            found = _looked_beyond(found, null, request)
    return found._replace(doubts=tuple(f"Under the null: {text}" for text in found.doubts))


def _near(null: Restricted, starts: Array, request: Request) -> Estimate:
    return evidence_of(fresh_sample(replace(request, model=null), starts).weights)


def _with_search(null: Restricted, starts: Array, request: Request) -> Estimate:
    """Sample `null`. If its shape defeats the sampler, `starts` may follow that shape better."""
    if (weights := _sampled(null, request)) is not None:
        if SEARCH.failed_in(weights.checks):
            return evidence_of(weights)._replace(doubts=(NULL_MODES.failed().advice,))
        if not (found := evidence_of(weights)).doubts:
            return found
    return _checked(_near(null, starts, request), weights)


def _looked_beyond(near: Estimate, null: Restricted, request: Request) -> Estimate:
    """Check an estimate by a search that is too rough to replace it, or note that none was made."""
    if request.search is False or null.dim > _MAX_CHECKED_DIMENSION:
        return near._replace(notes=(UNSEARCHED_NULL.noted().advice,))
    return _checked(near, _sampled(null, request))


def _checked(near: Estimate, searched: Weights | None) -> Estimate:
    """Doubt an estimate from `near` the draws, unless a `searched` run has found no more mass."""
    if searched is not None:
        excess = evidence_of(searched).less(near)
        if not excess.value > NULL_MODES.limit * np.sqrt(excess.variance):
            return near
    return near._replace(doubts=(*near.doubts, NULL_MODES.failed().advice))


def _sampled(null: Restricted, request: Request) -> Weights | None:
    """Return the weights of a default run on `null`, or None if the sampler cannot start or end."""
    try:
        with warnings.catch_warnings(action="ignore", category=MCISWarning):  # The checks tell.
            idata = sample(
                _DRAWS_PER_CHAIN,
                model=null,
                search=True,
                cores=request.cores,
                executor=request.executor,
                random_seed=request.rng,
                progressbar=request.progressbar,
            )
    except (InputError, SamplingError):  # Points near the draws avoid the cause, or report it.
        return None
    groups = to_groups(idata)
    if groups["posterior"].sizes["draw"] < _DRAWS_PER_CHAIN:
        raise KeyboardInterrupt  # `sample` has caught it, to return the draws so far.
    return apply_method("mcis", Request(groups, request.rng, cores=request.cores)).weights


def _far_and_near(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Stand in for a prior: spread each coordinate of the posterior's `points` over many scales."""
    shape = count, points.shape[1]
    widths = points.std(axis=0) * _REACH_IN_SDS ** rng.random(shape)
    return points.mean(axis=0) + widths * rng.standard_normal(shape)
