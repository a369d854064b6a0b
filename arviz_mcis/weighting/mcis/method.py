"""Mixture weights (Schuster & Klebanov 2021), with a correction of their bias."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.methods import CONTROL_VARIATE, UNCORRECTED, correction_check
from arviz_mcis.checks.origin import mass_check
from arviz_mcis.core.mixture.callable import KernelDensity, checked_kernel
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import log_mean
from arviz_mcis.data import format as fmt
from arviz_mcis.data.record import Mixture, Record
from arviz_mcis.data.weights import Check, Weights
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.shipping import Shipment
from arviz_mcis.runtime.threads import map_threads
from arviz_mcis.validation import as_floats, check_log_weights
from arviz_mcis.weighting.finish import mean_weight_evidence
from arviz_mcis.weighting.mcis.control_variate import controlled_log_mixture
from arviz_mcis.weighting.mcis.mixture import callable_mixture, gaussian_mixture, stride_for
from arviz_mcis.weighting.mcis.unseen import unseen_mass
from arviz_mcis.weighting.request import Outcome, Request

#: Pairs of a proposal and a component that are affordable, and the components always allowed.
_GAUSSIAN_BUDGET = (1e9, 10_000)
_PUBLISHED_BUDGET = (2e10, 10_000)
_CALLABLE_BUDGET = (1e8, 2_000)


def mcis(request: Request) -> Outcome:
    """Weight each proposal by the target over the density of all proposals."""
    record = request.record
    if request.marginal_logpdf is not None:
        log_marginal = _known_marginal(record, request.marginal_logpdf)
        log_weight = record.log_target - log_marginal
        errors = ErrorModel("autocorrelated")
        evidence = mean_weight_evidence("mcis", log_weight, errors)
        check = mass_check("marginal_logpdf", record, log_marginal, errors)
        weights = Weights("mcis", fmt.PROPOSALS, log_weight, errors, evidence, (check,))
    else:
        weights = _mixture_weights(request)
    return Outcome(weights, record.normalization)


def _mixture_weights(request: Request) -> Weights:
    record, control = request.record, request.control_variate
    corrects = request.correction and control is None
    mixture = _mixture(request, published=not corrects)
    used = best = mixture.corrected if mixture.telescoped is None else mixture.telescoped
    if not corrects and mixture.published is not None:
        used = mixture.published
    if control is not None:
        used = controlled_log_mixture(record, control, used, request.cores)
    log_weight = record.log_target - used
    checks: tuple[Check, ...] = (CONTROL_VARIATE.failed(),) if control == "log" else ()
    check_log_weights(log_weight)
    noise = errors = ErrorModel("independent", scramble=record.scramble)
    bias = 0.0
    if mixture.partner is not None and record.scramble is None:
        noise = ErrorModel("stratified", partner=mixture.partner)
        other = mixture.dropped if corrects else best
        gap = abs(log_mean(record.log_target - other) - log_mean(log_weight))
        if corrects:
            chain_ess = len(log_weight) if request.mixing is None else request.mixing.ess
            bias, errors = unseen_mass(record, mixture, log_weight, chain_ess)
            check = correction_check(gap, bias)
        else:  # An error model counts half the gap to its alternative, and all of this is bias.
            errors = replace(noise, alternative=log_weight + 2 * (used - best))
            bias, check = gap, UNCORRECTED.require(gap <= UNCORRECTED.limit, gap)
        checks += (check,)
    if record.center is None and not record.kernel_omitted:
        checks += (mass_check("proposal_logpdf", record, used, noise),)
    evidence = mean_weight_evidence("mcis", log_weight, noise)
    evidence = replace(evidence, mcse=float(np.hypot(evidence.mcse, bias)))
    return Weights("mcis", fmt.PROPOSALS, log_weight, errors, evidence, checks)


def _mixture(request: Request, published: bool) -> Mixture:
    record = request.record
    if record.kernel_omitted:
        return Mixture(record.log_proposal, record.log_proposal, record.log_proposal, None)
    if record.center is not None:
        budget = _PUBLISHED_BUDGET if published else _GAUSSIAN_BUDGET
        stride = _stride(record.center, request.max_components, budget)
        mapper = partial(map_threads, request.cores)
        if request.executor is not None:
            mapper = partial(_map_on, request.executor)
        with progress("Weighting", record.log_density.size, request.progressbar) as advance:
            return gaussian_mixture(record, stride, published, mapper, advance)
    if request.proposal_logpdf is not None and record.state is not None:
        dim = record.proposal.shape[2]
        pairs = record.proposal.reshape(-1, dim), record.state.reshape(-1, dim)
        kernel = checked_kernel(request.proposal_logpdf, *pairs)
        if not np.allclose(kernel(pairs[0][:50], pairs[1][:50]), record.log_proposal.flat[:50]):
            raise InputError(
                "`proposal_logpdf` does not give the stored proposal densities. Pass the function "
                "that `from_arrays` was given."
            )
        return mixture_of_callable(record, kernel, request.max_components)
    if record.mixture is None or request.max_components is not None:
        raise InputError(
            "This kernel was given as a function, which a trace cannot store, and its mixture must "
            "be computed again after slicing or for `max_components`. Pass the function to "
            "`reweight` as `proposal_logpdf=`."
        )
    return record.mixture


def mixture_of_callable(
    record: Record, kernel: KernelDensity, max_components: int | None = None
) -> Mixture:
    """Return the mixture of a kernel given as a function."""
    assert record.state is not None
    return callable_mixture(record, kernel, _stride(record.state, max_components, _CALLABLE_BUDGET))


def _stride(centers: Array, max_components: int | None, budget: tuple[float, int]) -> int:
    points = centers.shape[0] * centers.shape[1]
    return stride_for(centers, max_components or max(int(budget[0] / points), budget[1]))


def _map_on(executor: Any, shared: Any, function: Any, tasks: Any) -> Any:
    return Shipment(shared).map(executor, function, tasks)


def _known_marginal(record: Record, marginal_logpdf: Any) -> Array:
    points = record.proposal.reshape(-1, record.proposal.shape[2])
    values = as_floats("marginal_logpdf", marginal_logpdf(points.copy()))
    if values.size != len(points) or not np.isfinite(values).all():
        raise InputError(
            f"`marginal_logpdf` must map the proposals {points.shape} to {len(points)} finite log "
            f"densities, but gave shape {values.shape} with {int((~np.isfinite(values)).sum())} "
            "that are not finite. Sum over the last axis."
        )
    return values.reshape(record.log_density.shape)
