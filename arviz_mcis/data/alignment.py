"""Read arrays that carry more than their values: masks, pandas indexes and xarray labels.

Everything after this works by position. So labelled arrays are put in one order where their labels
leave no doubt, and refused where they do.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS
from arviz_mcis.errors import InputError
from arviz_mcis.validation import as_floats, masked_entries


def as_log_values(name: str, value: Any) -> Array:
    """Return log weights or log densities as floats. A masked one is -inf, as `np.ma.log(0)` is."""
    values, mask = as_floats(name, value), masked_entries(value)
    return np.where(mask, -np.inf, values) if np.any(mask) else values


def in_step(arrays: dict[str, Any], *, allow_shifts: bool = False) -> dict[str, Any]:
    """Return `arrays`, whose first axes run over the same draws, with their dims in one order.

    The keys name them in messages. Labels must agree, or with `allow_shifts` at least all rise.
    """
    arrays = dict(arrays)
    labelled = {name: each for name, each in arrays.items() if isinstance(each, xr.DataArray)}
    if labelled:
        first = next(iter(labelled.values()))
        shared = [dim for dim in first.dims if all(dim in each.dims for each in labelled.values())]
        if all(name in labelled or each is None for name, each in arrays.items()):
            shared.sort(key=lambda dim: (dim != "chain", dim != "draw"))
        arrays |= {name: each.transpose(*shared, ...) for name, each in labelled.items()}
    labels = {name: found for name, each in arrays.items() if (found := _labels(each))}
    # Labels that are equal need no second look, so one array stands for all that are like it.
    distinct: dict[str, dict[Any, pd.Index]] = {}
    for name, found in labels.items():
        if not any(_are_equal(found, other) for other in distinct.values()):
            distinct[name] = found
    for (name, one), (other, another) in combinations(distinct.items(), 2):
        for axis in one.keys() & another.keys():
            ours, theirs = one[axis], another[axis]
            both_rise = ours.is_monotonic_increasing and theirs.is_monotonic_increasing
            agree = ours.equals(theirs) or (allow_shifts and both_rise)
            if len(ours) == len(theirs) and not agree:
                raise InputError(
                    f"{name} and {other} have different indexes. Align them, or pass them with "
                    "`.to_numpy()` if they are in one order."
                )
    return arrays


def _labels(array: Any) -> dict[Any, pd.Index]:
    """Return the labels of the first axis under the key 0, and of a DataArray's `draw` too."""
    if isinstance(array, pd.Series | pd.DataFrame):
        return {0: array.index}
    if not isinstance(array, xr.DataArray) or not array.ndim:
        return {}
    dims = {0: array.dims[0], "draw": "draw"}
    return {key: array.indexes[dim] for key, dim in dims.items() if dim in array.indexes}


def _are_equal(first: dict[Any, pd.Index], second: dict[Any, pd.Index]) -> bool:
    return first.keys() == second.keys() and all(first[key].equals(second[key]) for key in first)


def in_order_of(names: Iterable[Any] | None, value: Any, *, square: bool = False) -> Any:
    """Return `value` with its last axis in the order of `names`, if those are its labels.

    For a `square` table, such as a covariance, the same goes for its rows.
    """

    def matches(labels: pd.Index) -> bool:
        return len(labels) == len(wanted) == len(set(wanted)) and set(labels) == set(wanted)

    if names is None or not isinstance(value, pd.Series | pd.DataFrame | xr.DataArray):
        return value
    wanted = list(names)
    if isinstance(value, xr.DataArray):
        last = [dim for dim in value.dims[-2 if square else -1 :] if dim in value.indexes]
        return value.sel({dim: wanted for dim in last if matches(value.indexes[dim])})
    if isinstance(value, pd.DataFrame) and matches(value.columns):
        value = value[wanted]
    if (square or isinstance(value, pd.Series)) and matches(value.index):
        value = value.loc[wanted]
    return value


def aligned_run(arrays: dict[str, Any], cov: Any, var_names: Any) -> tuple[dict[str, Any], Any]:
    """Return the `arrays` of a recorded run and its `cov`, with rows and columns in one order.

    The columns follow `var_names` if those are their labels, and else the first of `arrays`.
    """
    quoted = in_step({f"`{name}`": each for name, each in arrays.items()}, allow_shifts=True)
    arrays = dict(zip(arrays, quoted.values(), strict=True))
    first = next(iter(arrays.values()))
    if isinstance(var_names, list | tuple):
        first = in_order_of(var_names, first)
    if isinstance(first, pd.DataFrame):
        names = first.columns
    elif isinstance(first, xr.DataArray) and first.ndim > 1 and first.dims[-1] != "draw":
        names = first.indexes.get(first.dims[-1])
    else:
        return arrays, cov
    for name, each in arrays.items():
        if getattr(each, "ndim", None) == first.ndim:
            arrays[name] = in_order_of(names, each)
    return arrays, in_order_of(names, cov, square=True)


def on_draws(name: str, given: Any, *candidates: xr.Dataset) -> Any:
    """Return the argument `name`, which has a value for each draw, in the order of the draws.

    Those are the draws of the first of the `candidates` that has its labels. What has no labels,
    or the size of no candidate, is returned as it is.
    """
    given = _unstacked(name, given)
    if isinstance(given, pd.Series | pd.DataFrame):
        if given.index.is_unique and not given.index.is_monotonic_increasing:
            raise InputError(
                f"`{name}` has an index that is out of order, and nothing ties that to the draws. "
                "Pass it after `.sort_index()`, or `.to_numpy()` if its rows are in their order."
            )
        return given
    if not isinstance(given, xr.DataArray) or not {*given.dims} <= {*SAMPLE_DIMS}:
        return given
    given = given.transpose(*SAMPLE_DIMS, missing_dims="ignore")
    fitting = [
        each for each in candidates if given.size == each.sizes["chain"] * each.sizes["draw"]
    ]
    for draws in fitting:
        labels = {dim: draws[dim].to_index() for dim in given.dims if dim in given.indexes}
        moved = {dim: own for dim, own in labels.items() if not own.equals(given.indexes[dim])}
        if all(own.is_unique and {*own} == {*given.indexes[dim]} for dim, own in moved.items()):
            return given.sel({dim: own.to_numpy() for dim, own in moved.items()})
    if fitting:
        raise InputError(
            f"`{name}` and the draws differ along `{next(iter(moved))}`. Align them, or pass it "
            "with `.to_numpy()` if it is in the order of the draws."
        )
    return given


def _unstacked(name: str, given: Any) -> Any:
    """Return values whose one index holds `chain` and `draw`, as after `az.extract`, on a grid."""
    if isinstance(given, xr.DataArray) and given.ndim == 1 and given.dims[0] in given.indexes:
        index = given.indexes[given.dims[0]]
    elif isinstance(given, pd.Series):
        index = given.index
    else:
        return given
    if set(index.names) != set(SAMPLE_DIMS):
        return given
    if not index.is_unique:
        raise InputError(f"`{name}` holds some draws twice. Give one value for each draw.")
    return pd.Series(given.to_numpy(), index.remove_unused_levels(), name=given.name).to_xarray()
