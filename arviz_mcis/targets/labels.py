"""A model's names, dims and coords."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, sample_coords
from arviz_mcis.errors import InputError

MISMATCH = "Pass the model that the trace was sampled from, with the data it had then."


class Slot(NamedTuple):
    """Where a variable lies in a flat vector."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    columns: slice

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(self.columns.stop - self.columns.start)

    def read(self, flat: Array) -> Array:
        """Return the variable's part of ``(..., size)``, in its own shape."""
        return flat[..., self.columns].reshape((*flat.shape[:-1], *self.shape))


def lay_out(variables: Iterable[tuple[str, Sequence[int], str]]) -> list[Slot]:
    """Place `variables`, each given by its name, shape and dtype, one after another."""
    slots = []
    start = 0
    for name, shape, dtype in variables:
        stop = start + int(np.prod(shape))
        slots.append(Slot(name, tuple(map(int, shape)), dtype, np.s_[start:stop]))
        start = stop
    return slots


class Labels:
    """Labels arrays as ArviZ does, and reads such arrays back.

    Parameters
    ----------
    dims : mapping
        The dims of each variable that has any. None stands for a default name.
    coords : mapping
        The labels of each dim that has any.
    data : mapping
        The arrays of `observed_data` and `constant_data`, by group and name.
    """

    def __init__(
        self,
        dims: Mapping[str, Sequence[str | None]],
        coords: Mapping[str, Any],
        data: Mapping[str, Mapping[str, Any]],
    ) -> None:
        self._dims = dict(dims)
        self._coords = {dim: _index(values) for dim, values in coords.items() if values is not None}
        self._data = copy.deepcopy(data)

    def following(self, posterior: xr.Dataset | None, slots: Sequence[Slot]) -> "Labels":
        """Return labels in which the variables of `slots` are labelled as in `posterior`."""
        dims = dict(self._dims)
        coords = dict(self._coords)
        for slot in slots:
            if posterior is None or slot.name not in posterior:
                continue
            array = posterior[slot.name]
            theirs = [str(dim) for dim in array.dims if dim not in SAMPLE_DIMS]
            ours = self.dims(slot.name, len(slot.shape))
            order = ours if set(ours) == set(theirs) else theirs
            if tuple(array.sizes[dim] for dim in order) != slot.shape:
                continue
            dims[slot.name] = order
            for dim in order:
                # Default labels in another order are put back in order by `read`.
                if set(array[dim].to_numpy()) != set(range(array.sizes[dim])):
                    coords[dim] = array[dim].to_numpy()
        return Labels(dims, coords, self._data)

    def dims(self, name: str, ndim: int) -> tuple[str, ...]:
        """Return the dims of a variable, without `chain` and `draw`."""
        given = (*self._dims.get(name, ()), *[None] * ndim)
        return tuple(given[axis] or f"{name}_dim_{axis}" for axis in range(ndim))

    def data_groups(self) -> Groups:
        """Return `observed_data` and `constant_data`."""
        groups = {}
        for group, arrays in self._data.items():
            dense = {k: np.array(v) for k, v in arrays.items() if not hasattr(v, "toarray")}
            if dense:
                groups[group] = self.dataset(dense, {})
        return groups

    def draws(self, slots: Sequence[Slot], flat: Array) -> xr.Dataset:
        """Label the variables in `flat` ``(chain, draw, size)``."""
        with np.errstate(invalid="ignore", over="ignore"):
            arrays = {slot.name: slot.read(flat).astype(slot.dtype) for slot in slots}
        return self.dataset(arrays, sample_coords(*flat.shape[:2]))

    def dataset(self, arrays: dict[str, Any], leading: dict[str, Any]) -> xr.Dataset:
        """Label `arrays`, whose first axes have the coordinates `leading`."""
        variables, coords = {}, dict(leading)
        for name, values in arrays.items():
            dims = self.dims(name, values.ndim - len(leading))
            variables[name] = ((*leading, *dims), values)
            for dim, size in zip(dims, values.shape[len(leading) :], strict=True):
                coords[dim] = self._coords.get(dim, np.arange(size))
        try:
            return xr.Dataset(variables, coords=coords)
        except ValueError as error:
            raise InputError(
                f"The model's dims and coords do not fit its variables ({error}). After changing "
                "the size of data, pass the new `coords` to `pm.set_data`."
            ) from error

    def arranged(self, draws: xr.Dataset) -> xr.Dataset:
        """Return `draws` in the model's order, for a library that reads them by position."""
        variables = {
            name: self._arranged(array, array.ndim - len(SAMPLE_DIMS), SAMPLE_DIMS)
            for name, array in draws.data_vars.items()
            if set(SAMPLE_DIMS) <= set(array.dims)
        }
        return xr.Dataset(variables, attrs=draws.attrs)

    def read(self, array: xr.DataArray, ndim: int, leading: Sequence[str] = SAMPLE_DIMS) -> Array:
        """Return the values of a trace's variable, with axes and labels in the model's order."""
        return self._arranged(array, ndim, leading).to_numpy()

    def _arranged(self, array: xr.DataArray, ndim: int, leading: Sequence[str]) -> xr.DataArray:
        dims = self.dims(str(array.name), ndim)
        array = array.transpose(*leading, *(dims if {*leading, *dims} == {*array.dims} else [...]))
        for dim in set(array.indexes) - set(leading):
            have = array.indexes[dim]
            wanted = pd.Index(self._coords.get(dim, range(len(have))))
            if have.is_unique and len(have) == len(wanted) and not have.equals(wanted):
                order = have.get_indexer(wanted)
                array = array.isel({dim: order}) if (order >= 0).all() else array
        return array

    def read_draws(self, posterior: xr.Dataset, slots: Sequence[Slot]) -> Array:
        """Return the variables of `slots` as one array ``(chain, draw, size)``."""
        if missing := [slot.name for slot in slots if slot.name not in posterior]:
            raise InputError(
                f"The model's free variables {missing} are not in the trace, which has "
                f"{list(posterior.data_vars)}. {MISMATCH} Keep every free variable in the trace."
            )
        parts = []
        for slot in slots:
            array = posterior[slot.name]
            values = np.empty(0)
            if set(SAMPLE_DIMS) <= set(array.dims):
                values = self.read(array, len(slot.shape))
            if values.ndim < 2 or _squeezed(values.shape[2:]) != _squeezed(slot.shape):
                raise InputError(
                    f"`{slot.name}` has shape {slot.shape} in the model, but dims "
                    f"{dict(array.sizes)} in the trace. {MISMATCH}"
                )
            parts.append(values.reshape(*values.shape[:2], -1))
        return np.concatenate(parts, axis=-1, dtype=np.float64)


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _index(values: Sequence[Any]) -> Any:
    """Return coordinate values as an array that xarray can index and store."""
    if any(isinstance(value, tuple) for value in values):
        return np.array([str(value) for value in values])
    array = np.array(values)
    return pd.Index(list(values)) if array.dtype == object else array
