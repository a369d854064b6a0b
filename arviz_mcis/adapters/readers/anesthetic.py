"""anesthetic's `NestedSamples`, and its `MCMCSamples` and other weighted tables."""

from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import NestedRun, WeightedChains
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import normalize
from arviz_mcis.errors import InputError

#: Columns that anesthetic adds to the parameters.
_BOOKKEEPING = ("logL", "logL_birth", "logP", "nlive", "insertion", "chain")
#: Rounding, as in a saved table, moves less of the weight than this.
_MAX_MOVED = 1e-4


def read(table: Any) -> NestedRun | WeightedChains | None:
    """Return the run or the chains, under the names of the columns and without their TeX."""
    if getattr(table, "ndim", 0) != 2:
        return None
    values = dict(zip(table.columns.get_level_values(0), table.to_numpy().T, strict=True))
    parameters = {name: column for name, column in values.items() if name not in _BOOKKEEPING}
    draws: Any = parameters
    if list(parameters) == list(range(len(parameters))):  # The columns were given no names.
        draws = np.transpose(list(parameters.values()))
    weight = np.asarray(table.get_weights(), dtype=np.float64)
    if hasattr(table, "logZ") and "nlive" in values and "logL" in values:
        return _nested_run(table, draws, weight)
    chain = values.get("chain", np.zeros(len(table)))
    log_likelihood = values["logL"].astype(np.float64) if "logL" in values else None
    return WeightedChains(draws, weight, chain, log_likelihood)


def _nested_run(table: Any, draws: Any, stored_weight: Any) -> NestedRun:
    log_weight = np.asarray(table.logw(), dtype=np.float64)
    weight = normalize(log_weight)
    if np.abs(weight - stored_weight / stored_weight.sum()).sum() > _MAX_MOVED:
        raise InputError(
            "The weights of these `NestedSamples` do not follow from their likelihoods and live "
            "points, as after rows were dropped or weights set. Pass `samples.recompute()`."
        )
    shrinkage = 1 / np.asarray(table["nlive"], dtype=np.float64)
    # This is the spread of `logZ(nsamples)`, without drawing from NumPy's global generator.
    variance = ErrorModel("independent", shrinkage=shrinkage[None]).sum_variance(weight[None])
    error = float(np.sqrt(variance))
    return NestedRun("anesthetic", draws, log_weight, float(table.logZ()), error, shrinkage)
