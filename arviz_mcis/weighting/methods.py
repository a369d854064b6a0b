"""The table of weighting methods, and the steps that they share."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_mcis.checks.run import Reliance, ignores_state, record_checks, scalars
from arviz_mcis.checks.weights import neck_checks
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import draws_of
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.weights import Check, chain_weights
from arviz_mcis.weighting.finish import judge
from arviz_mcis.weighting.kde import kde
from arviz_mcis.weighting.lais.method import lais
from arviz_mcis.weighting.mcis.method import mcis
from arviz_mcis.weighting.request import Outcome, Request
from arviz_mcis.weighting.single import single
from arviz_mcis.weighting.waste_recycling import waste_recycling


def chain(request: Request) -> Outcome:
    """Give the posterior draws equal weights."""
    weights = chain_weights(draws_of(request.groups, "posterior"))
    if request.is_recorded and not request.record.exact:
        advice = "This chain has no accept step, so its draws are biased. Reweight its proposals."
        weights = replace(weights, checks=(Check("unadjusted", 1.0, "fail", advice),))
    return Outcome(weights, Normalization())


class Method(NamedTuple):
    """A weighting method, how far it trusts the chain, and the options of `reweight` it reads."""

    run: Callable[[Request], Outcome]
    reliance: Reliance
    options: tuple[str, ...] = ()


METHODS = {
    "mcis": Method(
        mcis,
        "explored",
        ("correction", "max_components", "control_variate", "marginal_logpdf", "proposal_logpdf"),
    ),
    "single": Method(single, "mixed"),
    "kde": Method(kde, "explored"),
    "waste_recycling": Method(waste_recycling, "mixed"),
    "lais": Method(lais, "none", ("draws", "kernel", "bridge")),
    "chain": Method(chain, "mixed"),
}


def apply_method(name: str, request: Request) -> Outcome:
    """Run a method, and judge its weights together with the run behind them."""
    method = METHODS[name]
    outcome, reliance = method.run(request), method.reliance
    weights, checks = outcome.weights, list(outcome.weights.checks)
    if request.is_recorded and name != "lais":
        checks += record_checks(request.record)
        if weights.source == fmt.PROPOSALS:
            checks += neck_checks(
                weights, request.record.log_target, request.record.proposal.shape[2]
            )
        if weights.source == fmt.PROPOSALS and ignores_state(request.record):
            reliance = "none"
        elif request.marginal_logpdf is not None:
            reliance = "mixed"
    if request.mixing is not None:
        own = {check.name for check in checks}
        checks += [check for check in request.mixing.checks(reliance) if check.name not in own]
    if request.is_recorded and weights.source == fmt.PROPOSALS:
        values = np.moveaxis(request.record.proposal, -1, 0)
    else:
        values = scalars(request.points(outcome))
    weights = judge(replace(weights, checks=tuple(checks)), outcome.normalization, values)
    return outcome._replace(weights=weights)
