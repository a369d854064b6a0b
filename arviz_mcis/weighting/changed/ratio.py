"""Multiply weights by a ratio of densities. Its mean is the ratio of the evidences."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks import weights as general
from arviz_mcis.checks.changed import COVER, RETARGET, cover_check
from arviz_mcis.checks.origin import NORMALIZATION, ORIGIN
from arviz_mcis.checks.result import CHOICE, EDITED
from arviz_mcis.checks.trace import BRIDGE, EVALUATIONS, MEAN_WEIGHT
from arviz_mcis.core.variance import ErrorModel, log_mean_and_mcse
from arviz_mcis.core.weights import kish_ess, log_mean, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Weights

#: Checks that are made again for the new weights, or that describe the old ones alone.
_OUTDATED = {
    rule.name
    for rule in (
        *(general.PARETO_K, general.KISH_ESS, general.MAX_WEIGHT, general.EDGE),
        *(general.SAMPLE_SIZE, general.CHAIN_AGREEMENT, BRIDGE, MEAN_WEIGHT, EVALUATIONS),
        *(NORMALIZATION, ORIGIN, CHOICE, EDITED, COVER, RETARGET),
    )
}
_TINY = np.finfo(float).tiny


class Change(NamedTuple):
    """The log of the new evidence over the old, and its MCSE."""

    log_ratio: float
    mcse: float


def times_ratio(old: Weights, log_ratio: Array) -> tuple[Weights, Change]:
    """Return the weights under the new model, not yet judged, and the change of the evidence."""
    log_weight = old.log_weight + log_ratio
    before, after = normalize(old.log_weight), normalize(log_weight)
    deviation = np.where(before > 0, after / np.maximum(before, _TINY) - 1, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        variance = float(old.errors.variance(deviation, before))
    change = Change(log_mean(log_weight) - log_mean(old.log_weight), np.sqrt(variance))
    errors = _errors(old.errors, log_ratio, kish_ess(after) / kish_ess(before))
    checks = (cover_check(before, after), *(c for c in old.checks if c.name not in _OUTDATED))
    new = Weights(old.method, fmt.PROPOSALS, log_weight, errors, "", checks, 0, old.sliceable)
    if not isinstance(old.evidence, Evidence):
        lacking = (
            "The trace that was retargeted had no evidence, so only its change is known: the log "
            f"evidence moved by {change.log_ratio:+.4f} +/- {change.mcse:.2g}. Call `reweight` "
            "with the old model first, or give `retarget` the new one as `model=`."
        )
        return replace(new, evidence=lacking), change
    log_evidence = old.evidence.log_evidence + change.log_ratio
    evidence = Evidence(log_evidence, _mcse(old, new, old.evidence.mcse, change), "retarget")
    return replace(new, evidence=evidence), change


def _errors(old: ErrorModel, log_ratio: Array, kept: float) -> ErrorModel:
    """Return the error model of the new weights, which have `kept` this share of the ESS."""
    return replace(
        old,
        alternative=None if old.alternative is None else old.alternative + log_ratio,
        inherited_ess=old.inherited_ess and old.inherited_ess * min(kept, 1),
        controls=None,
    )


def _mcse(old: Weights, new: Weights, old_mcse: float, change: Change) -> float:
    """Return the error of the old log evidence plus its `change`.

    Where the old evidence is the mean of these weights, the sum is the mean of the new ones. Where
    it is a bridge, only a share of its error comes from these weights; for a chain, none does.
    """
    if old.source == "posterior":
        return float(np.hypot(old_mcse, change.mcse))
    before = _mean_variance(old)
    share = min(old_mcse**2 / (before + _TINY), 1)
    apart = old_mcse**2 - share * before
    return float(np.sqrt(share * _mean_variance(new) + (1 - share) * change.mcse**2 + abs(apart)))


def _mean_variance(weights: Weights) -> float:
    """Return the variance of the log of the mean weight."""
    if weights.errors.shrinkage is not None and weights.errors.shrinkage.any():
        return float(weights.errors.sum_variance(normalize(weights.log_weight)))
    return log_mean_and_mcse(weights.log_weight, weights.errors)[1] ** 2
