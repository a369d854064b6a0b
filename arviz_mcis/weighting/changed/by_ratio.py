"""A changed model of which the user gives only the ratio to the old one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.changed import (
    NEW_SUPPORT,
    ONE_LABELLING,
    PASS_MODEL,
    RATIO_ALONE,
    UNCENTRED_PRIOR,
)
from arviz_mcis.checks.origin import ORIGIN
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.run import numeric_names, scalars
from arviz_mcis.checks.search import LABELS
from arviz_mcis.core.weights import systematic_indices
from arviz_mcis.data.alignment import on_draws
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, take_draws
from arviz_mcis.data.evidence import Evidence, Normalization
from arviz_mcis.data.weights import Check, WeightedSample, advice
from arviz_mcis.errors import InputError
from arviz_mcis.weighting.changed.ratio import times_ratio
from arviz_mcis.weighting.changed.result import Changed
from arviz_mcis.weighting.changed.source import as_sample_array, owner_of
from arviz_mcis.weighting.finish import judge

#: The ratio is tried so many sds beyond the extremes of so many draws. Further out it would meet
#: bounds that cut off no mass to speak of.
_BEYOND = 0.1
_PROBE_DRAWS = 200
#: A ratio is made of stored log priors if they explain its spread up to this share.
_UNEXPLAINED_SHARE = 1e-4
#: What Bambi calls the parameters of its families, which are no slopes.
_FAMILY_PARAMETERS = ("sigma", "alpha", "nu", "kappa", "lam", "psi")


def by_ratio(samples: list[WeightedSample], groups: Groups, log_ratio: Any) -> Changed:
    """Apply the user's `log_ratio` to the first of the trace's `samples` that can bear it."""
    if not callable(log_ratio):
        sample, values = owner_of("log_ratio", log_ratio, samples[0], groups)
        return with_ratio(sample, values, _stored_prior_checks(values, groups))
    return first_sound(_by_function(samples, groups, log_ratio))


def _by_function(
    samples: list[WeightedSample], groups: Groups, function: Callable
) -> Iterator[Changed]:
    for sample in samples:
        try:
            values = ratio_at(function, sample.draws)
        except (AttributeError, KeyError):
            if set(sample.draws) >= set(samples[0].draws):
                raise
            continue  # Points that were set aside lack the large Deterministics.
        checks = _support_checks(function, sample) + _stored_prior_checks(values, groups)
        yield with_ratio(sample, values, checks)


def first_sound(results: Iterable[Changed]) -> Changed:
    """Return the first of `results` that fails no check, or else the first."""
    tried = []
    for result in results:
        if not any(check.verdict == "fail" for check in result.weights.checks):
            return result
        tried.append(result)
    return tried[0]


def ratio_at(function: Callable[[xr.Dataset], Any], draws: xr.Dataset) -> Array:
    """Return the user's `function` of `draws` as ``(chain, draw)``."""
    shape = draws.sizes["chain"], draws.sizes["draw"]
    with np.errstate(all="ignore"):
        values = as_sample_array("log_ratio", on_draws("log_ratio", function(draws), draws))
    if values.shape not in (shape, ()):
        raise InputError(
            f"`log_ratio` returned shape {values.shape}, but the draws have (chain, draw) = "
            f"{shape}. Return one value for each point, summed over all other dims."
        )
    return np.broadcast_to(values, shape)


def with_ratio(sample: WeightedSample, values: Array, checks: tuple[Check, ...]) -> Changed:
    """Return `sample` times a ratio with these log `values`, judged together with `checks`."""
    counts = sample.weight > 0
    for what, is_bad in (("NaN", np.isnan(values)), ("+inf", np.isposinf(values))):
        if bad := int((is_bad & counts).sum()):
            raise InputError(
                f"`log_ratio` is {what} at {bad} of {values.size} points. It is the new log "
                "density less the old, and -inf where the new model is impossible."
            )
    if not NEW_SUPPORT.find(checks) and np.isposinf(values).any():
        checks += (NEW_SUPPORT.failed(of=""),)
    values = np.where(np.isfinite(values), values, -np.inf)
    if not np.isfinite(values[counts]).any():
        raise InputError(f"`log_ratio` is -inf at every point that has weight. {PASS_MODEL}")
    weights, change = times_ratio(sample.weights, values)
    if LABELS.find(sample.weights.checks):
        checks += (ONE_LABELLING.failed(what="`log_ratio`"),)
    checks += (RATIO_ALONE.noted(0),)
    if isinstance(old := sample.weights.evidence, Evidence):
        assert isinstance(weights.evidence, Evidence)
        if old.reliable:
            checks += (ORIGIN.passed(reason="The old evidence was reliable."),)
            weights = replace(weights, evidence=replace(weights.evidence, warnings=old.warnings))
        else:
            reason = f"The old evidence was not reliable. {advice(old.warnings)}"
            checks += (ORIGIN.failed(reason=reason),)
    weights = replace(weights, checks=(*checks, *weights.checks))
    weights = judge(weights, Normalization(), scalars(sample.draws), Route.OWN_WEIGHTS, values)
    return Changed(sample.draws, weights, change)


def _support_checks(function: Callable, sample: WeightedSample) -> tuple[Check, ...]:
    """Notice a new model that reaches past a bound at which the old posterior ends abruptly."""
    draws = take_draws(sample.draws, systematic_indices(sample.weight, _PROBE_DRAWS, 1 / 2)[None])
    for name in numeric_names(draws):
        if draws[name].dtype.kind != "f":
            continue
        values = draws[name].to_numpy()
        margin = _BEYOND * values.std(axis=1)
        beyond = values.copy()
        beyond[:, ::2] = values.min(axis=1) - margin
        beyond[:, 1::2] = values.max(axis=1) + margin
        try:
            found = ratio_at(function, draws.assign({name: draws[name].copy(data=beyond)}))
        except (ArithmeticError, IndexError, ValueError):
            continue  # The function is not defined there, which says that the bound has stayed.
        if np.isposinf(found).any():
            return (NEW_SUPPORT.failed(of=f" of `{name}`"),)
    return ()


def _stored_prior_checks(values: Array, groups: Groups) -> tuple[Check, ...]:
    """Notice a ratio that is made of Bambi's log priors, with that of an uncentred intercept."""
    stored = groups.get("log_prior", xr.Dataset())
    if stored.attrs.get("modeling_interface") != "bambi" or not np.isfinite(values).all():
        return ()
    terms = {
        str(name): array.transpose(*SAMPLE_DIMS, ...).to_numpy().reshape(values.size, -1).sum(1)
        for name, array in stored.items()
        if (array.sizes["chain"], array.sizes["draw"]) == values.shape
    }
    terms = {name: term for name, term in terms.items() if np.isfinite(term).all()}
    if not (intercepts := [name for name in terms if _is_shifted(name, terms)]):
        return ()
    ratio, rounding = values.ravel() - values.mean(), _UNEXPLAINED_SHARE * values.std()
    design = np.transpose([term - term.mean() for term in terms.values()])
    parts = design * np.linalg.lstsq(design, ratio)[0]
    sizes = dict(zip(terms, parts.std(axis=0), strict=True))
    used = [name for name in intercepts if sizes[name] > rounding]
    is_explained = (ratio - parts.sum(axis=1)).std() < rounding
    return (UNCENTRED_PRIOR.failed(name=used[0]),) if used and is_explained else ()


def _is_shifted(name: str, names: Iterable[str]) -> bool:
    """Whether `name` is Bambi's for an intercept, and others of `names` may be its slopes."""
    slopes = (x for x in names if x != name and "|" not in x and x not in _FAMILY_PARAMETERS)
    return name.endswith("Intercept") and any(slopes)
