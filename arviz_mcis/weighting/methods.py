"""The table of weighting methods, and the steps that they share."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_mcis.checks.methods import UNADJUSTED
from arviz_mcis.checks.rounding import likelihood_rounding_checks
from arviz_mcis.checks.run import UNMEASURED_CHAIN, Reliance, ignores_state, record_checks, scalars
from arviz_mcis.checks.search import MISSED_MASS, NO_SEARCH, SEARCH
from arviz_mcis.checks.weights import neck_checks
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import draws_of
from arviz_mcis.data.evidence import Evidence, Normalization
from arviz_mcis.data.weights import Check, chain_weights
from arviz_mcis.targets.likelihood import LikelihoodDensity
from arviz_mcis.weighting.finish import judge
from arviz_mcis.weighting.kde import kde
from arviz_mcis.weighting.lais.method import lais
from arviz_mcis.weighting.mcis.method import mcis
from arviz_mcis.weighting.request import Outcome, Request
from arviz_mcis.weighting.single import single
from arviz_mcis.weighting.stein.method import stein
from arviz_mcis.weighting.waste_recycling import waste_recycling


def chain(request: Request) -> Outcome:
    """Give the posterior draws equal weights."""
    return Outcome(chain_weights(draws_of(request.groups, "posterior")), Normalization())


class Method(NamedTuple):
    """A weighting method, how far it trusts the chain, and the options of `reweight` it reads.

    One that `reads_record` answers for the recorded run too.
    """

    run: Callable[[Request], Outcome]
    reliance: Reliance
    options: tuple[str, ...] = ()
    reads_record: bool = True


METHODS = {
    "mcis": Method(
        mcis,
        "explored",
        ("correction", "max_components", "control_variate", "marginal_logpdf", "proposal_logpdf"),
    ),
    "single": Method(single, "mixed"),
    "kde": Method(kde, "explored"),
    "waste_recycling": Method(waste_recycling, "mixed"),
    "lais": Method(lais, "none", ("draws", "kernel", "bridge", "search"), reads_record=False),
    "stein": Method(stein, "mixed"),
    "chain": Method(chain, "mixed"),
}


def apply_method(name: str, request: Request) -> Outcome:
    """Run a method, and judge what it gives."""
    return judged(METHODS[name], METHODS[name].run(request), request)


def judged(method: Method, outcome: Outcome, request: Request) -> Outcome:
    """Judge the weights of a `method` together with the run behind them."""
    weights = outcome.weights
    reliance = method.reliance
    checks = weights.checks
    if request.is_recorded:
        if weights.source == "posterior" and not request.record.exact:
            checks += (UNADJUSTED.failed(),)
        checks += request.record.checks
        if method.reads_record:
            checks += record_checks(request.record, uses_kernel=weights.source != "posterior")
    log_density = None
    if request.is_recorded and weights.source == fmt.PROPOSALS:
        record = request.record
        log_density = record.log_target
        values = np.moveaxis(record.proposal, -1, 0)
        checks += neck_checks(weights, record.log_target, len(values))
        if ignores_state(record):
            reliance = "none"
        elif request.marginal_logpdf is not None:
            reliance = "mixed"
    else:
        values = scalars(request.points(outcome))
        checks += _fresh_rounding_checks(request, outcome)
    if isinstance(weights.evidence, Evidence) and not (
        SEARCH.find(checks) or MISSED_MASS.find(checks)
    ):
        checks += (NO_SEARCH.noted(why="the weights rest on the sampler's own moves"),)
    checks += _mixing_checks(request, reliance, isinstance(weights.evidence, Evidence))
    weights = replace(weights, checks=checks)
    weights = judge(weights, outcome.normalization, values, request.route, log_density)
    return outcome._replace(weights=weights)


def _fresh_rounding_checks(request: Request, outcome: Outcome) -> tuple[Check, ...]:
    weights = outcome.weights
    if weights.evaluated is None or not isinstance(request.density, LikelihoodDensity):
        return ()
    points = request.density.unconstrain(request.points(outcome))
    return likelihood_rounding_checks(
        request.density, points, weights.evaluated.log_density, weights.log_weight
    )


def _mixing_checks(request: Request, reliance: Reliance, has_evidence: bool) -> tuple[Check, ...]:
    if request.mixing is not None:
        return request.mixing.checks(reliance)
    return (UNMEASURED_CHAIN.failed(),) if has_evidence and reliance != "none" else ()
