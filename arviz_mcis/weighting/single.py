"""Single weights (Rudolf & Sprungk 2020): each proposal against its own kernel."""

import numpy as np

from arviz_mcis.checks.methods import UNSEEN_UNKNOWN, UNSEEN_WEIGHTS
from arviz_mcis.checks.run import ignores_state
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import log_mean
from arviz_mcis.data import format as fmt
from arviz_mcis.data.record import Record, kernel_log_density
from arviz_mcis.data.weights import Check, Weights
from arviz_mcis.weighting.finish import mean_weight_evidence
from arviz_mcis.weighting.request import Outcome, Request


def single(request: Request) -> Outcome:
    """Weight each proposal by the target over the density it was drawn with."""
    record = request.record
    log_weight = record.log_target - record.log_proposal
    # Each term has mean zero given the past, so the terms are uncorrelated (their Remark 17).
    errors = ErrorModel("independent", scramble=record.scramble)
    evidence = mean_weight_evidence("single", log_weight, errors)
    checks = _unseen_checks(record)
    weights = Weights("single", fmt.PROPOSALS, log_weight, errors, evidence, checks, sliceable=True)
    return Outcome(weights, record.normalization)


def _unseen_checks(record: Record) -> tuple[Check, ...]:
    """Notice weights whose variance lies in long moves that the run has not yet made.

    The mean square weight is the evidence times the mean weight of a move between two independent
    posterior draws. The chain has such pairs, which reach much further than its proposals.
    """
    if record.center is None or record.scale is None or record.accepted is None:
        return () if ignores_state(record) else (UNSEEN_UNKNOWN.failed(),)
    latest = np.maximum.accumulate(record.accepted * np.arange(record.accepted.shape[1]), axis=1)
    if not latest[:, -1].all():
        return (UNSEEN_UNKNOWN.failed(),)
    # Each state of the second half stands in for the proposal made half a run earlier.
    half = latest.shape[1] // 2
    later = np.arange(len(latest))[:, None], latest[:, -half:]
    points, centers = record.proposal[later], record.center[:, :half]
    far = record.log_target[later] - kernel_log_density(
        points, centers, record.scale, record.global_part
    )
    seen = record.log_target - record.log_proposal
    shortfall = float(np.exp(min(log_mean(seen) + log_mean(far) - log_mean(2 * seen), 100)))
    return (UNSEEN_WEIGHTS.require(shortfall < UNSEEN_WEIGHTS.limit, shortfall),)
