"""Move between ArviZ's container and a plain dict of Datasets."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.data.names import mention_unsavable, with_tree_names, with_true_names
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.validation import MAX_POINTS, MAX_VALUES

#: True on ArviZ 1.x, where a trace is a DataTree.
USES_DATATREE = int(az.__version__.split(".")[0]) >= 1
SAMPLE_DIMS = ("chain", "draw")
#: Variables that `arrays_of` takes out of a dataset at once.
_TOGETHER = 64
#: A variable of more values may be lazy, and too large to load whole.
_LARGE = 2**24

Groups: TypeAlias = dict[str, xr.Dataset]


def to_groups(idata: IData) -> Groups:
    """Return the groups of an InferenceData or DataTree. They share its arrays."""
    if isinstance(idata, xr.DataTree):
        if idata.data_vars and not idata.children:
            raise InputTypeError(f"Got the single group `{idata.name}`. Pass the whole trace.")
        return {
            str(name): with_true_names(node.to_dataset()) for name, node in idata.children.items()
        }
    if not USES_DATATREE and isinstance(idata, az.InferenceData):
        return {name: with_true_names(idata[name].copy(deep=False)) for name in idata.groups()}
    raise InputTypeError(
        f"Expected an ArviZ InferenceData or DataTree, got {type(idata).__name__}. Pass the whole "
        "trace; for plain arrays see `from_arrays` and `from_weights`."
    )


def from_groups(groups: Mapping[str, xr.Dataset], like: IData = None) -> IData:
    """Return the installed ArviZ's container, with the top-level attributes of `like`."""
    attrs = dict(getattr(like, "attrs", None) or {})
    if USES_DATATREE:
        groups = {name: with_tree_names(group) for name, group in groups.items()}
    for group in groups.values():
        mention_unsavable(group)
    if USES_DATATREE:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    with warnings.catch_warnings():
        # ArviZ 0.20 warns of each group that it does not know, such as `proposals`.
        warnings.filterwarnings("ignore", ".* is not defined in the InferenceData scheme")
        return az.InferenceData(attrs=attrs, **groups)


def fixed_groups(groups: Groups) -> Groups:
    """Return the groups that do not depend on the posterior's draws: the data and the prior."""
    return {
        name: group
        for name, group in groups.items()
        if "draw" not in group.dims or ("prior" in name.split("_") and name != "log_prior")
    }


def check_values(draws: int, values: int) -> None:
    """Refuse a group too large to build. Derived variables count, so there is no limit on dims."""
    if draws > MAX_POINTS or values > MAX_VALUES:
        raise InputError(
            f"{draws:,} draws with {values:,} values in all are past the limit of {MAX_POINTS:,} "
            f"draws and {MAX_VALUES:,} values. Use fewer draws or variables."
        )
    check_memory(values + 4 * draws, f"{draws:,} draws", "Use fewer draws or variables.")


def sample_coords(chains: int, draws: int) -> dict[str, Any]:
    """Return the default ``chain`` and ``draw`` coordinates."""
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def draws_of(groups: Groups, name: str) -> xr.Dataset:
    """Return a group with ``chain`` and ``draw`` as the first dims of its variables.

    A chain picked with ``sel(chain=0)`` gets its dimension back.
    """
    if name not in groups:
        raise InputError(
            f"The trace has no `{name}` group, only {sorted(groups)}. Pass the whole trace."
        )
    dataset = groups[name]
    if "chain" not in dataset.dims and "draw" in dataset.dims:
        dataset = dataset.expand_dims("chain")
    if not set(SAMPLE_DIMS) <= set(dataset.dims):
        raise InputError(
            f"The `{name}` group has dims {tuple(dataset.dims)}, but needs `chain` and `draw`. "
            "Unstack it, or select draws with a list or a slice."
        )
    variables = {
        key: variable.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")
        for key, variable in dataset.data_vars.variables.items()
    }
    return xr.Dataset(variables, coords=dataset.coords, attrs=dataset.attrs)


def arrays_of(dataset: xr.Dataset) -> Iterator[tuple[Any, xr.DataArray]]:
    """Yield the items of ``dataset.data_vars``, where xarray would scan all of them for each."""
    names = list(dataset.data_vars)
    for start in range(0, len(names), _TOGETHER):
        yield from dataset[names[start : start + _TOGETHER]].data_vars.items()


def numeric_rows(array: xr.DataArray) -> Array:
    """Return a variable's scalars as the rows of a ``(scalar, chain, draw)`` array."""
    values = array.transpose(..., *SAMPLE_DIMS).to_numpy()
    return values.reshape(-1, *values.shape[-2:])


def take_draws(dataset: xr.Dataset, positions: Array) -> xr.Dataset:
    """Return the draws at flat `positions` ``(chain, draw)``, under new sample coordinates."""
    chain, draw = np.divmod(positions, dataset.sizes["draw"])
    variables = {}
    for name, variable in dataset.data_vars.variables.items():
        if set(SAMPLE_DIMS) <= set(variable.dims):
            variable = variable.transpose(*SAMPLE_DIMS, ...)
            variable = xr.Variable(variable.dims, _picked(variable, chain, draw), variable.attrs)
        variables[name] = variable
    coords = {
        name: coord
        for name, coord in dataset.coords.items()
        if not set(SAMPLE_DIMS) & set(coord.dims)
    }
    return xr.Dataset(variables, coords={**sample_coords(*positions.shape), **coords})


def _picked(variable: xr.Variable, chain: Array, draw: Array) -> Array:
    """Return the values at some draws. Of a large variable, no more than those are read."""
    if variable.size <= _LARGE:
        return variable.to_numpy()[chain, draw]
    values = np.empty(chain.shape + variable.shape[2:], variable.dtype)
    for each in np.unique(chain):
        values[chain == each] = variable[each, draw[chain == each]].to_numpy()
    return values
