"""Checks that apply to any weighted sample."""

import numpy as np
import xarray as xr

from arviz_mcis.core.pareto import fit_tail, k_limit
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data.weights import Check, Weights

_MIN_KISH_ESS = 100
_WIDER = "Draw more points, or from a proposal that is wider and closer to the posterior."


def sample_checks(weights: Weights, draws: xr.Dataset) -> tuple[Check, ...]:
    """Return the checks of the weights' tail and concentration."""
    weight = normalize(weights.log_weight)
    k, ess = fit_tail(weight).k, kish_ess(weight)
    heavy = k > k_limit(weight.size) and weight.max() > 0.25 / np.sqrt(weight.size)
    return (
        Check("pareto_k", k, "fail", f"The weights' Pareto k is {k:.2f}. {_WIDER}")
        if heavy
        else Check("pareto_k", k, "ok", "No heavy tail in the weights."),
        Check("kish_ess", ess, "fail", f"The weights rest on about {ess:.0f} points. {_WIDER}")
        if ess < min(_MIN_KISH_ESS, weight.size / 2)
        else Check("kish_ess", ess, "ok", "Enough points carry weight."),
    )
