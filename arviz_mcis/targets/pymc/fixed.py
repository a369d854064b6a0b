"""A PyMC model with no free variable, whose evidence is its likelihood."""

from typing import Any

import numpy as np

from arviz_mcis.data.evidence import Evidence
from arviz_mcis.errors import InputError
from arviz_mcis.targets.pymc.graph import is_random
from arviz_mcis.targets.pymc.rewrites import quietly


def fixed_evidence(model: Any) -> Evidence:
    """Return the log likelihood of `model` as an evidence with no error."""
    if model.free_RVs:
        raise InputError(
            f"The model has the free variables {[rv.name for rv in model.free_RVs]}, so its "
            "evidence needs a fit. Pass `mcis.reweight(pm.sample())` in its place."
        )
    if not (model.observed_RVs or model.potentials):
        raise InputError("The model has no data. Give a variable `observed=`.")
    with quietly():
        graph = model.logp()
        value = np.nan if is_random([graph]) else float(graph.eval(mode="FAST_COMPILE"))
    if not np.isfinite(value):
        raise InputError(
            f"The model's log likelihood is {value}. Check that it is exact, that its parameters "
            "are valid and that the data lie in its support."
        )
    notes = ("A Potential counts as likelihood, with whatever constant it has.",)
    return Evidence(value, 0.0, "the_likelihood", warnings=notes if model.potentials else ())
