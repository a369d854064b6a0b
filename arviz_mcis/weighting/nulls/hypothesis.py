"""Read a null hypothesis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.run import numeric_names
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.validation import as_floats


class Element(NamedTuple):
    """One scalar of a null: its variable, its flat position there, and its limits."""

    name: str
    position: int
    low: float
    high: float

    def values(self, draws: xr.Dataset) -> Array:
        """Return its values ``(chain, draw)``."""
        array = draws[self.name].to_numpy()
        return array.reshape(*array.shape[:2], -1)[..., self.position]


def read_null(null: Any, draws: xr.Dataset) -> list[Element]:
    """Return the scalars of `draws` that the user's `null` speaks of."""
    if not isinstance(null, Mapping) or not all(isinstance(key, str) for key in null):
        raise InputTypeError(
            '`null` must be a dict such as {"delta": 0} or {"beta[1]": (-0.1, 0.1)}, got '
            f"{type(null).__name__}."
        )
    elements = [e for key, value in null.items() for e in _elements(key, value, draws)]
    if not elements:
        raise InputError("`null` restricts nothing. Give at least one value or interval.")
    if len({element[:2] for element in elements}) < len(elements):
        raise InputError("`null` names one element twice. Keep one of them.")
    if len({element.low == element.high for element in elements}) > 1:
        raise InputError("`null` mixes values and intervals. Give only one kind.")
    return elements


def _elements(key: str, value: Any, draws: xr.Dataset) -> list[Element]:
    name, positions = _positions(key, draws)
    is_interval = isinstance(value, tuple)
    if is_interval and len(value) != 2:
        raise InputError(f"The tuple for `{key}` must be (low, high). Give values as a list.")
    ends = value if is_interval else (value, value)
    if is_interval:
        ends = (-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1])
    arrays = [as_floats(f"null[{key!r}]", _by_label(key, end, positions)) for end in ends]
    try:
        low, high = (np.broadcast_to(array, positions.shape).ravel() for array in arrays)
    except ValueError as error:
        raise InputError(
            f"`{key}` has shape {positions.shape}, but its null has shape {arrays[0].shape}. An "
            "interval is a tuple, (low, high)."
        ) from error
    is_given = ~(np.isnan(low) & np.isnan(high))
    is_valid = (low < high) & (np.isfinite(low) | np.isfinite(high))
    if not (is_valid if is_interval else np.isfinite(low))[is_given].all() or not is_given.any():
        raise InputError(
            f"The null of `{key}` must be a finite value, or an interval with low < high and a "
            f"finite end, got {value!r}."
        )
    triples = zip(np.ravel(positions)[is_given], low[is_given], high[is_given], strict=True)
    return [Element(name, int(at), float(a), float(b)) for at, a, b in triples]


def _by_label(key: str, value: Any, like: xr.DataArray) -> Any:
    """Lay labelled values out as `like` is, with NaN for the labels that they lack."""
    if isinstance(value, pd.Series | pd.DataFrame) and value.ndim <= like.ndim:
        axes = dict(zip(like.dims[-value.ndim :], value.axes, strict=True))
        coords = {
            dim: axis
            for dim, axis in axes.items()
            if not axis.equals(pd.RangeIndex(like.sizes[dim]))  # That only counts the values.
        }
        value = xr.DataArray(value.to_numpy(), coords, list(axes))
    if isinstance(value, xr.DataArray):  # `sel(term="age")` leaves its label without a dim.
        value = value.expand_dims([x for x in like.dims if x in value.coords.keys() - value.dims])
    if not isinstance(value, xr.DataArray) or not (value.indexes or {*value.dims} & {*like.dims}):
        return value
    if set(value.dims) - set(like.dims):
        raise InputError(f"`{key}` has the dims {like.dims}, but its null has {value.dims}.")
    for dim in value.indexes:
        own = like[dim].to_numpy()
        labels = [own[_place(str(label), like[dim])] for label in value[dim].to_numpy()]
        value = value.assign_coords({dim: labels}).reindex({dim: own})
    return value.broadcast_like(like).transpose(*like.dims)


def _positions(key: str, draws: xr.Dataset) -> tuple[str, xr.DataArray]:
    """Return the variable that `key` names, and the flat positions of its chosen part."""
    names = numeric_names(draws)
    name, _, index = (key, "", "") if key in names else key.removesuffix("]").rpartition("[")
    if name not in names:
        raise InputError(f"`null` names {key!r}, but the model's variables are {names}.")
    array = draws[name]
    positions = array[0, 0].copy(data=np.arange(array[0, 0].size).reshape(array.shape[2:]))
    if key in names:
        return name, positions
    labels = [index] if array.ndim == 3 else index.split(",")
    if len(labels) != array.ndim - 2:
        raise InputError(f"`{name}` has the dims {array.dims[2:]}. Give {key!r} a label for each.")
    chosen = (_place(label.strip(), array[dim]) for label, dim in zip(labels, array.dims[2:]))  # noqa: B905
    return name, positions[tuple(chosen)]


def _place(label: str, coordinate: xr.DataArray) -> int | slice:
    labels = [str(value) for value in coordinate.to_numpy()]
    if label in labels:
        return labels.index(label)
    if label == ":":
        return slice(None)
    raise InputError(f"`{coordinate.name}` has no label {label!r}. Choose from {labels[:30]}.")


def with_values(draws: xr.Dataset, elements: list[Element], values: list[Any]) -> xr.Dataset:
    """Return `draws` with each of `elements` set to one of `values`: a number, or one a draw."""
    arrays = {e.name: draws[e.name].to_numpy().astype(np.float64, order="C") for e in elements}
    for element, value in zip(elements, values, strict=True):
        array = arrays[element.name]
        array.reshape(*array.shape[:2], -1)[..., element.position] = value
    return draws.assign({name: draws[name].copy(data=array) for name, array in arrays.items()})
