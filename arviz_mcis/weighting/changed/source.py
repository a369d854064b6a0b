"""The weighted samples that a trace offers as a start, and arrays that belong to one of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.changed import ALIGNMENT
from arviz_mcis.checks.methods import UNADJUSTED
from arviz_mcis.checks.origin import NORMALIZATION
from arviz_mcis.checks.run import Mixing, scalars
from arviz_mcis.checks.search import MISSED_MASS
from arviz_mcis.checks.table import current_checks
from arviz_mcis.core.dependence import explained
from arviz_mcis.core.weights import systematic_indices
from arviz_mcis.data import format as fmt
from arviz_mcis.data.alignment import as_log_values, on_draws
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, to_groups
from arviz_mcis.data.edits import edited_points
from arviz_mcis.data.evaluated import Evaluated
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.record import read_record
from arviz_mcis.data.weights import (
    WeightedSample,
    Weights,
    chain_weights,
    failures,
    plain_chain,
    read_weighted,
)
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_enough
from arviz_mcis.weighting.methods import apply_method
from arviz_mcis.weighting.request import Request


def samples_of(idata: IData) -> list[WeightedSample]:
    """Return the sample that gives the summaries of `idata`, then any that was set aside."""
    groups = to_groups(idata)
    if fmt.WEIGHTS not in groups and fmt.PROPOSAL_STATS in groups:
        weights = apply_method("mcis", Request(groups, np.random.default_rng(0))).weights
        points = edited_points(groups, weights.source)[0]
        return [WeightedSample(points, _completed(weights, groups), plain_chain(groups))]
    if fmt.WEIGHTS not in groups:
        return [plain_sample(groups)]
    stored = (read_weighted(idata, name) for name in (fmt.WEIGHTS, fmt.SET_ASIDE) if name in groups)
    return [replace(sample, weights=_completed(sample.weights, groups)) for sample in stored]


def _completed(weights: Weights, groups: Groups) -> Weights:
    """Add the model's density at recorded proposals, which is stored with the record."""
    weights = replace(weights, checks=current_checks(weights))
    if weights.source != fmt.PROPOSALS or fmt.PROPOSAL_STATS not in groups:
        return weights
    record = read_record(groups)
    evaluated = Evaluated.at(record.proposal, record.log_density, record.normalization)
    return replace(weights, evaluated=evaluated)


def plain_sample(groups: Groups) -> WeightedSample:
    """Return the `posterior` with equal weights, and the checks of its mixing."""
    posterior = draws_of(groups, "posterior")
    weights = chain_weights(posterior)
    check_enough(weights.log_weight.size)
    chain = plain_chain(groups)
    if chain is not None and (mixing := Mixing.of(chain)) is not None:
        weights = replace(weights, checks=(*weights.checks, *mixing.checks("mixed")))
    return WeightedSample(posterior, weights, chain)


def has_sound_integral(weights: Weights) -> bool:
    """Whether the evidence is reliable, or would be if the prior integrated to one."""
    if not isinstance(weights.evidence, Evidence):
        return False
    others = tuple(check for check in weights.checks if not NORMALIZATION.find([check]))
    is_improper = NORMALIZATION.failed_in(weights.checks)
    return weights.evidence.reliable or (is_improper and not failures(others, "evidence"))


def resampled_rows(weight: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` flat positions, in proportion to `weight` and in random order."""
    return rng.permutation(systematic_indices(weight, count, rng.random()))


def as_sample_array(name: str, given: Any, *candidates: xr.Dataset) -> Array:
    """Return the log values `name` as floats, in the order of the draws that they belong to."""
    if isinstance(given, xr.DataArray) and set(given.dims) == set(SAMPLE_DIMS):
        given = given.transpose(*SAMPLE_DIMS)
    return as_log_values(name, on_draws(name, given, *candidates))


def owner_of(
    name: str, given: Any, sample: WeightedSample, groups: Groups
) -> tuple[WeightedSample, Array]:
    """Return the sample at whose points the argument `name` was computed, and its values there.

    That is `sample`, or the `posterior` of `groups`. The two often have one shape, and an array
    of the one would pass for noise at the other: so the values decide.
    """
    candidates = [sample]
    if sample.weights.source != "posterior" and "posterior" in groups:
        candidates.append(_posterior_of(sample, groups))
    values = as_sample_array(name, given, *(each.draws for each in candidates))
    fitting = [each for each in candidates if values.shape in _shapes(each)]
    if not fitting:
        raise InputError(
            f"`{name}` has shape {values.shape}, but the points in `{sample.weights.source}` have "
            f"(chain, draw) = {sample.weight.shape}. Give one value for each point, summed over "
            "all parameters and observations."
        )
    values = values.reshape(fitting[0].weight.shape)
    if len(fitting) == 1 or (values == values.flat[0]).all():
        return fitting[0], values
    scores = [explained(values[None], scalars(each.draws)).item() for each in fitting]
    if max(scores) >= ALIGNMENT.limit:
        return fitting[int(np.argmax(scores))], values
    doubt = ALIGNMENT.failed(scores[0], name=name, source=sample.weights.source)
    weights = replace(sample.weights, checks=(*sample.weights.checks, doubt))
    return replace(sample, weights=weights), values


def _shapes(sample: WeightedSample) -> tuple[tuple[int, ...], ...]:
    return sample.weight.shape, (sample.weight.size,)


def _posterior_of(sample: WeightedSample, groups: Groups) -> WeightedSample:
    """Return the plain draws behind `sample`, with its evidence and its failures."""
    plain = plain_sample(groups)
    inherited = [check for check in sample.weights.checks if check.verdict == "fail"]
    if plain.chain is not None:
        if (missed := MISSED_MASS.find(sample.weights.checks)) is not None:
            inherited.append(replace(missed, verdict="fail"))
        if fmt.PROPOSAL_STATS in groups and not read_record(groups).exact:
            inherited.append(UNADJUSTED.failed())
    checks = tuple({check.name: check for check in (*plain.weights.checks, *inherited)}.values())
    weights = replace(plain.weights, evidence=sample.weights.evidence, checks=checks)
    return replace(plain, weights=weights)
