"""anesthetic's `NestedSamples`, and its `MCMCSamples` and other weighted tables."""

from typing import Any

import numpy as np

from arviz_mcis.adapters.readers.records import NestedRun, WeightedChains, tempered, volume_error
from arviz_mcis.core.weights import normalize
from arviz_mcis.errors import InputError

#: Columns that anesthetic adds to the parameters.
_BOOKKEEPING = ("logL", "logL_birth", "logP", "nlive", "insertion", "chain")
#: Rounding, as in a saved table, moves less of the weight than this.
_MAX_MOVED = 1e-4
#: Cobaya writes about eight digits, so its temperature is known far better than this.
_TEMPERATURE_ROUNDING = 1e-3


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
    _refuse_hot_chains(values)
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
    error = volume_error(log_weight, shrinkage)
    doubt = None
    if table.beta != 1:
        doubt = (
            f"These `NestedSamples` have `beta={table.beta:g}`, so their weights and evidence are "
            "those of a power of the likelihood. For the posterior, pass `samples.set_beta(1)`."
        )
    seen = np.asarray(table["logL"], dtype=np.float64)
    return NestedRun(
        "anesthetic", draws, log_weight, seen, float(table.logZ()), error, shrinkage, doubt
    )


def _refuse_hot_chains(values: dict[Any, Any]) -> None:
    """Read Cobaya's temperature off its columns: it divides `logP`, and not the terms of that."""
    if not {"logP", "logL", "minuslogprior"} <= values.keys():
        return
    with np.errstate(all="ignore"):
        ratio = np.asarray((values["logL"] - values["minuslogprior"]) / values["logP"], float)
    low, high = np.quantile(ratio, [1 / 4, 3 / 4])
    if high - low < _TEMPERATURE_ROUNDING < abs(low - 1):
        raise tempered(low, "Load them with `getdist.loadMCSamples`, and call `cool()` on those.")
