"""Take in chains that bring their own weights, as GetDist and anesthetic hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.adapters import readers
from arviz_mcis.adapters.nested import nested_trace
from arviz_mcis.adapters.readers.records import NestedRun, WeightedChains, labelled, shrinkage_of
from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.run import Mixing, scalars
from arviz_mcis.checks.samplers import INDEPENDENCE
from arviz_mcis.core.variance import ErrorKind, ErrorModel
from arviz_mcis.core.walkers import find_walkers
from arviz_mcis.core.weights import systematic_indices
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import take_draws
from arviz_mcis.data.weights import Check, Weights
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.validation import check_log_weights
from arviz_mcis.weighting.finish import weighted_trace

_NO_EVIDENCE = (
    "The weights of these chains carry no evidence. For one, call `reweight(idata, model=...)`, or "
    "give a nested sampler's own result to `from_nested`."
)


def from_library(result: Any, var_names: Sequence[str] | None, independent: bool | None) -> IData:
    """Return the trace of a `result` that holds its weights. The rest is as in `from_weights`."""
    found = readers.read(result)
    if found is None:
        raise InputTypeError(
            f"This {type(result).__name__} holds no weighted points. Pass GetDist's `MCSamples`, "
            "or a table from `anesthetic.read_chains`."
        )
    if isinstance(found, NestedRun):
        return nested_trace(found, var_names)
    points = labelled(found.draws, len(found.weight), var_names)
    if (found.weight < 0).any():
        raise InputError("Some weights are negative. Check that the files have a weight column.")
    with np.errstate(divide="ignore"):
        log_weight = np.log(found.weight)
    check_log_weights(log_weight, "weights")
    shrinkage = None if independent is False else _shrinkage(found, log_weight)
    if independent is None:
        independent = found.independent or shrinkage is not None
    walkers = None if independent else find_walkers(scalars(points))
    if walkers:
        found = found._replace(chain=np.arange(log_weight.size) % walkers.count)
    kind: ErrorKind = "independent" if independent else "autocorrelated"
    errors = ErrorModel(kind, unit=walkers.unit if walkers else None, shrinkage=shrinkage)
    checks = (INDEPENDENCE.noted(),) if independent else _mixing_checks(points, found)
    weights = Weights(
        "user",
        fmt.PROPOSALS,
        log_weight[None],
        errors,
        _NO_EVIDENCE,
        checks,
        sliceable=shrinkage is None,
    )
    return weighted_trace(points, weights)


def _shrinkage(chains: WeightedChains, log_weight: Array) -> Array | None:
    """Return that of a nested run, if the rows rise in likelihood as no Markov chain's do."""
    height = chains.log_likelihood
    if height is None or not (height[0] < height[-1] and (height[:-1] <= height[1:]).all()):
        return None
    log_volume = np.subtract(log_weight, height, out=log_weight.copy(), where=np.isfinite(height))
    return shrinkage_of(log_volume)[None]


def _mixing_checks(points: xr.Dataset, chains: WeightedChains) -> tuple[Check, ...]:
    """Compare the chains, after each is resampled to one length and to equal weights."""
    labels, sizes = np.unique(chains.chain[chains.weight > 0], return_counts=True)
    positions = []
    for label in labels:
        rows = np.flatnonzero(chains.chain == label)
        weight = chains.weight[rows] / chains.weight[rows].sum()
        positions.append(rows[systematic_indices(weight, int(sizes.max()), 1 / 2)])
    mixing = Mixing.of(take_draws(points, np.array(positions)))
    return () if mixing is None else mixing.checks("mixed")
