"""The last step of every method: judge the weights, warn, and store them."""

from dataclasses import replace

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.failures import dropped_mass
from arviz_mcis.checks.nested import NESTED_RUN
from arviz_mcis.checks.origin import NO_ORIGIN, NORMALIZATION
from arviz_mcis.checks.rounding import ROUNDING, rounding_checks
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.run import CHAIN_ESS, scalars
from arviz_mcis.checks.table import by_cause, footnotes, for_route, is_vouched_for
from arviz_mcis.checks.trace import BRIDGE
from arviz_mcis.checks.weights import SAMPLE_SIZE, edge_check, sample_checks
from arviz_mcis.core.variance import ErrorModel, log_mean_and_mcse
from arviz_mcis.core.weights import kish_ess, normalize, systematic_indices
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import Groups, draws_of, from_groups, take_draws
from arviz_mcis.data.evidence import Evidence, Normalization, without_repeats
from arviz_mcis.data.snapshot import with_snapshot
from arviz_mcis.data.weights import Check, Weights, advice, failures, weights_to_dataset
from arviz_mcis.errors import warn
from arviz_mcis.validation import check_enough, check_log_weights

#: Rounding gets a note once its error reaches this share of the Monte Carlo error.
_NOTABLE = 0.25


def mean_weight_evidence(method: str, log_weight: Array, errors: ErrorModel) -> Evidence:
    """Return the mean weight as the evidence."""
    check_log_weights(log_weight)
    return Evidence(*log_mean_and_mcse(log_weight, errors), method)


def judge(
    weights: Weights,
    normalization: Normalization,
    values: Array,
    route: Route = Route.OWN_WEIGHTS,
    log_density: Array | None = None,
) -> Weights:
    """Add the checks that apply to all weights, and settle whether the evidence is reliable.

    It is reliable if some check vouches for it and none that bears on it fails.

    Parameters
    ----------
    normalization : Normalization
        What is known of the prior's mass.
    values : (scalar, chain, draw) array
        Coordinates of the weighted points.
    route : Route
        Whom the advice is for.
    log_density : array, optional
        The model's values at the weighted points, unless `weights` holds them. Without either,
        only the rounding of the log weights themselves can be seen.
    """
    check_enough(weights.log_weight.size)
    check_log_weights(weights.log_weight)
    weights = _with_rounding(weights, values, log_density)
    general = sample_checks(weights, CHAIN_ESS.find(weights.checks))
    general += (edge_check(weights.log_weight, values),)
    if BRIDGE.find(weights.checks):
        # A bridge bounds its terms, so uneven weights spoil the summaries alone.
        general = tuple(replace(check, scope="summaries") for check in general)
    checks = tuple(for_route(check, route) for check in general + weights.checks)
    evidence = weights.evidence
    if not isinstance(evidence, Evidence):
        return replace(weights, checks=checks)
    checks += _missing_grounds(weights)
    doubts = normalization.problems + failures(tuple(by_cause(checks)), "evidence")
    if normalization.problems:
        checks += (NORMALIZATION.failed(problems=" ".join(normalization.problems)),)
    notes = normalization.notes + footnotes(checks)
    # A nested sampler may give no error, which a note then says.
    has_error = np.isfinite(evidence.mcse) or NESTED_RUN.find(checks)
    if not (np.isfinite(evidence.log_evidence) and has_error):
        doubts += ("The estimate or its error is not finite. Draw more points.",)
    evidence = replace(
        evidence,
        log_evidence=evidence.log_evidence + normalization.log_correction,
        mcse=float(np.hypot(evidence.mcse, dropped_mass(checks))),
        reliable=evidence.reliable and not doubts,
        warnings=without_repeats(evidence.warnings + doubts + notes),
        n_evaluations=weights.n_evaluations,
    )
    return replace(weights, checks=checks, evidence=evidence, outline=normalization.outline)


def _with_rounding(weights: Weights, values: Array, log_density: Array | None) -> Weights:
    """Add the rounding of the log density to the error of the evidence, and to the checks."""
    evidence = weights.evidence
    if log_density is None and weights.evaluated is not None:
        log_density = weights.evaluated.log_density
    found = rounding_checks(
        weights.log_weight if log_density is None else log_density, weights.log_weight, values
    )
    found += tuple(check for check in weights.checks if check.name == ROUNDING.name)
    checks = tuple(check for check in weights.checks if check.name != ROUNDING.name)
    if (worst := max(found, key=lambda check: check.value, default=None)) is None:
        return weights
    is_notable = isinstance(evidence, Evidence) and worst.value > _NOTABLE * evidence.mcse
    if is_notable or worst.verdict == "fail":
        checks += (worst,)
    if isinstance(evidence, Evidence):
        evidence = replace(evidence, mcse=float(np.hypot(evidence.mcse, worst.value)))
    return replace(weights, checks=checks, evidence=evidence)


def _missing_grounds(weights: Weights) -> tuple[Check, ...]:
    """Return a failure where the checks had too little to look at, or none vouches."""
    count = np.isfinite(weights.log_weight).sum()
    if count < SAMPLE_SIZE.limit:
        return (SAMPLE_SIZE.failed(count),)
    if is_vouched_for(weights.checks) or failures(weights.checks, "evidence"):
        return ()
    return (NO_ORIGIN.failed(),)


def store(weights: Weights, groups: Groups, like: IData = None) -> IData:
    """Return a trace of `groups` and judged `weights`, and warn of doubts about its summaries."""
    if doubts := failures(tuple(by_cause(weights.checks)), "summaries"):
        warn(
            f"The weighted result is doubtful. {advice(doubts)} `mcis.diagnose(idata)` lists every "
            "check."
        )
    stored = weights_to_dataset(weights, draws_of(groups, weights.source))
    return from_groups({**groups, fmt.WEIGHTS: with_snapshot(stored, groups)}, like)


def resampled_posterior(draws: xr.Dataset, log_weight: Array) -> xr.Dataset:
    """Return an equally weighted stand-in for `draws`, for a trace that has no Markov chain.

    It keeps `az.summary` and the like from reading weighted points as posterior draws. Equal
    weights give back `draws`.
    """
    weight = normalize(log_weight)
    positions = systematic_indices(weight, weight.size, 1 / 2).reshape(weight.shape)
    posterior = take_draws(draws, positions)
    return posterior.assign_attrs({fmt.RESAMPLED_ATTR: float(np.round(kish_ess(weight), 6))})


def weighted_trace(
    draws: xr.Dataset,
    weights: Weights,
    other_groups: Groups | None = None,
    normalization: Normalization | None = None,
    route: Route = Route.OWN_WEIGHTS,
    log_density: Array | None = None,
) -> IData:
    """Return the trace of a sampler whose `draws` are already weighted.

    ``weights.source`` must be the `proposals` group. The last three arguments are as in `judge`.
    """
    groups = {fmt.PROPOSALS: fmt.stamp(draws), **(other_groups or {})}
    weights = judge(weights, normalization or Normalization(), scalars(draws), route, log_density)
    return store(weights, {"posterior": resampled_posterior(draws, weights.log_weight), **groups})
