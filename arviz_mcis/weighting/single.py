"""Single weights (Rudolf & Sprungk 2020): each proposal against its own kernel."""

from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Weights
from arviz_mcis.weighting.finish import mean_weight_evidence
from arviz_mcis.weighting.request import Outcome, Request


def single(request: Request) -> Outcome:
    """Weight each proposal by the target over the density it was drawn with."""
    record = request.record
    log_weight = record.log_target - record.log_proposal
    # Each term has mean zero given the past, so the terms are uncorrelated (their Remark 17).
    errors = ErrorModel("independent")
    evidence = mean_weight_evidence("single", log_weight, errors)
    weights = Weights("single", fmt.PROPOSALS, log_weight, errors, evidence, sliceable=True)
    return Outcome(weights, record.normalization)
