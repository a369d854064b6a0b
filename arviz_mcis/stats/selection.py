"""Pick variables and coordinates as ArviZ does, and walk through their scalars."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, arrays_of
from arviz_mcis.data.defaults import default_labeller
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.validation import check_choice

VarNames = str | Iterable[str] | None
Coords = Mapping[Any, Any] | None
_MAX_LISTED = 30


class Scalar(NamedTuple):
    """One element of a variable: its coordinates, their positions, and its ``(chain, draw)``."""

    name: str
    selection: dict[Any, Any]
    position: dict[Any, int]
    values: Array

    def label(self, labeller: Any = None) -> str:
        """Return the name of this element's row in a summary."""
        labeller = labeller or default_labeller()
        return str(labeller.make_label_flat(self.name, self.selection, self.position))


def select(
    draws: xr.Dataset,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
) -> xr.Dataset:
    """Return the chosen part of `draws`. Only variables with a number for each draw count."""
    numeric = [
        name
        for name, variable in draws.data_vars.variables.items()
        if variable.dtype.kind in "biuf" and set(SAMPLE_DIMS) <= set(variable.dims)
    ]
    chosen = draws[select_names(numeric, var_names, filter_vars)]
    if coords is None:
        return chosen
    if not isinstance(coords, Mapping):
        raise InputTypeError(f'`coords` must be a dict such as {{"dim": [...]}}, got {coords!r}.')
    for dim, labels in coords.items():
        if dim in SAMPLE_DIMS:
            raise InputError(
                f"`coords` cannot select along `{dim}`, since the weights belong to the whole "
                f"sample. Use `mcis.reweight(idata.sel({dim}=...))`."
            )
        if dim not in draws.dims and dim not in draws.xindexes:
            dims = [name for name in draws.dims if name not in SAMPLE_DIMS]
            raise InputError(f"Unknown dim {dim!r} in `coords`. Choose from {listed(dims)}.")
        if dim in chosen.dims or dim in chosen.xindexes:
            chosen = _at(chosen, dim, labels)
    return chosen


def _at(draws: xr.Dataset, dim: Any, labels: Any) -> xr.Dataset:
    if isinstance(labels, tuple | range | set):
        labels = list(labels)
    try:
        chosen = draws.sel({dim: labels})
        if chosen.sizes.get(dim) == 0:
            raise KeyError(labels)
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"`coords` asks for {labels!r} along `{dim}`, which is not there. Choose from "
            f"{listed(draws[dim].to_numpy().astype(str).tolist())}."
        ) from error
    return chosen


def select_names(names: list[Any], var_names: VarNames, filter_vars: str | None) -> list[Any]:
    """Return the `names` that `var_names` picks, or all but those that it marks with ``~``."""
    check_choice("filter_vars", filter_vars, (None, "like", "regex"))
    if not names:
        raise InputError("The trace has no numeric variable with `chain` and `draw` dims.")
    if var_names is None:
        return names
    single = isinstance(var_names, str) or not isinstance(var_names, Iterable)
    wanted: list[Any] = [var_names] if single else list(var_names)
    if not all(isinstance(name, str) for name in wanted):
        raise InputTypeError(f"`var_names` must be a string or a list of them, got {var_names!r}.")
    known = set(names)
    if excluded := [name[1:] for name in wanted if name.startswith("~") and name not in known]:
        found = {pattern: _matches(pattern, names, filter_vars) for pattern in excluded}
        if absent := [pattern for pattern, matches in found.items() if not matches]:
            warn(f"There is no {listed(absent)} to leave out. The variables are {listed(names)}.")
        dropped = set().union(*found.values())
        chosen = [name for name in names if name not in dropped]
    elif filter_vars is not None:
        matched = {name for pattern in wanted for name in _matches(pattern, names, filter_vars)}
        chosen = [name for name in names if name in matched]
    elif unknown := [name for name in wanted if name not in known]:
        raise InputError(
            f"Unknown or non-numeric variable {listed(unknown)}. Choose from {listed(names)}."
        )
    else:
        chosen = list(dict.fromkeys(wanted))
    if not chosen:
        raise InputError(f"`var_names={wanted}` leaves no variable. Choose from {listed(names)}.")
    return chosen


def _matches(pattern: str, names: list[Any], filter_vars: str | None) -> list[Any]:
    if filter_vars is None:
        return [name for name in names if name == pattern]
    try:
        search = re.compile(pattern if filter_vars == "regex" else re.escape(pattern)).search
    except re.error as error:
        raise InputError(
            f'{pattern!r} is not a regular expression ({error}). Try `filter_vars="like"`.'
        ) from error
    return [name for name in names if search(str(name))]


def listed(items: list[Any]) -> str:
    """Return `items` for a message, cut short if there are many."""
    more = f" and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(map(repr, items[:_MAX_LISTED])) + more if items else "none"


def scalars_of(array: xr.DataArray) -> Iterator[Scalar]:
    """Yield the elements of one variable, in ArviZ's order."""
    dims = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
    labels = [array[dim].to_numpy() for dim in dims]
    # Loading first spares lazily opened files a transposed read.
    variable = xr.Variable(array.dims, array.to_numpy())
    values = variable.transpose(*dims, *SAMPLE_DIMS).to_numpy()
    for index in np.ndindex(values.shape[:-2]):
        selection = {dim: label[at] for dim, label, at in zip(dims, labels, index, strict=True)}
        element = np.ascontiguousarray(values[index], dtype=np.float64)
        yield Scalar(str(array.name), selection, dict(zip(dims, index, strict=True)), element)


def iter_scalars(draws: xr.Dataset) -> Iterator[Scalar]:
    """Yield the elements of all variables, in the order of a summary's rows."""
    for _, array in arrays_of(draws):
        yield from scalars_of(array)
