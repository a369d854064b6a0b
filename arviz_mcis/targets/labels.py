"""A model's names, dims and coords."""

import copy
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, sample_coords
from arviz_mcis.errors import InputError

MISMATCH = "Pass the model that the trace was sampled from, with the data it had then."


class Mismatch(InputError):
    """A model is not that of a trace."""

    def __init__(self, cause: str, subject: str = "The model", remedy: str = MISMATCH) -> None:
        super().__init__(cause, subject, remedy)
        self.cause, self.subject, self.remedy = cause, subject, remedy

    @property
    def finding(self) -> str:
        """The message without its remedy, for a caller that goes on in another way."""
        return f"{self.subject} does not match the trace: {self.cause}."

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


class OtherDensity(Mismatch):
    """A model fits the data and the parameters that a trace shows, but not its other values."""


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
        #: The dense arrays of each group of data.
        self.data = {
            group: {name: np.array(x) for name, x in arrays.items() if not hasattr(x, "toarray")}
            for group, arrays in data.items()
        }
        #: Where a trace has the model's axes or labels in another order: its dims and its indexes.
        self._axes: dict[str, Sequence[str]] = {}
        self._orders: dict[str, Array] = {}

    @property
    def names(self) -> list[str]:
        """The variables whose dims were given, in that order."""
        return list(self._dims)

    def following(self, posterior: xr.Dataset | None, slots: Sequence[Slot]) -> "Labels":
        """Return labels in which the variables of `slots` are labelled as in `posterior`.

        Elements are matched by their labels where both have the same, and otherwise by position.
        """
        new = copy.copy(self)
        new._dims, new._coords = dict(self._dims), dict(self._coords)
        new._axes, new._orders = {}, {}
        for slot in slots:
            if posterior is None or slot.name not in posterior:
                continue
            array = posterior[slot.name]
            theirs = [str(dim) for dim in array.dims if dim not in SAMPLE_DIMS]
            ours = self.dims(slot.name, len(slot.shape))
            dims = _paired(ours, theirs)
            if tuple(array.sizes[dim] for dim in dims) != slot.shape:
                continue
            new._dims[slot.name] = dims
            if dims != theirs:
                new._axes[slot.name] = theirs
            for own, dim in zip(ours, dims, strict=True):
                labels = _index(array[dim].to_numpy())
                own_labels = self._own_labels(own, dim, labels)
                if (order := _order(own_labels, labels)) is None:
                    new._coords[dim] = labels
                else:
                    new._coords[dim], new._orders[dim] = own_labels, order
        return new

    def conflicts(
        self, draws: xr.Dataset, shapes: Mapping[str, Sequence[int]], in_order: bool = False
    ) -> list[str]:
        """Describe the dims on which `draws` have some of the model's labels, but not all alike.

        The same labels in another order count only `in_order`. All new ones are a renaming.
        """
        found = {}
        for name in (name for name in shapes if name in draws):
            for dim in set(self.dims(name, len(shapes[name]))) & set(draws[name].indexes):
                if dim not in self._coords:
                    continue
                ours, theirs = self._coords[dim].tolist(), _index(draws[dim].to_numpy()).tolist()
                shared = set(ours) & set(theirs)
                differs = shared and any(a != b for a, b in zip(ours, theirs, strict=False))
                if differs and (in_order or set(ours) != set(theirs)):
                    found[dim] = (
                        f"`{dim}` has the labels {reprlib.repr(ours)} in the model and "
                        f"{reprlib.repr(theirs)} in the trace"
                    )
        return list(found.values())

    def dims(self, name: str, ndim: int) -> tuple[str, ...]:
        """Return the dims of a variable, without `chain` and `draw`."""
        given = (*self._dims.get(name, ()), *[None] * ndim)
        return tuple(given[axis] or f"{name}_dim_{axis}" for axis in range(ndim))

    def data_groups(self) -> Groups:
        """Return `observed_data` and `constant_data`."""
        return {
            group: self.dataset(copy.deepcopy(arrays), {})
            for group, arrays in self.data.items()
            if arrays
        }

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
        if taken := [name for name in variables if name in coords]:
            raise InputError(f"{taken} are the names of dimensions. Rename those variables.")
        try:
            dataset = xr.Dataset(variables, coords=coords)
        except ValueError as error:
            raise InputError(
                f"The model's dims and coords do not fit its variables ({error}). After changing "
                "the size of data, pass the new `coords` to `pm.set_data`."
            ) from error
        axes = {name: self._axes[name] for name in arrays if name in self._axes}
        dataset = dataset.assign({x: dataset[x].transpose(*leading, *axes[x]) for x in axes})
        return dataset.isel(self._orders, missing_dims="ignore")

    def arranged(self, draws: xr.Dataset) -> xr.Dataset:
        """Return `draws` in the model's order, for a library that reads them by position."""
        arranged = draws.copy()
        orders: dict[Any, Array] = {}
        for name, array in draws.data_vars.items():
            if set(SAMPLE_DIMS) <= set(array.dims):
                dims = self.dims(str(name), array.ndim - len(SAMPLE_DIMS))
                arranged[name] = _transposed(array, dims, SAMPLE_DIMS)
                orders |= self._own_orders(arranged[name], dims)
        return arranged.isel(orders)

    def read(self, array: xr.DataArray, ndim: int, leading: Sequence[str] = SAMPLE_DIMS) -> Array:
        """Return the values of a trace's variable, with axes and labels in the model's order."""
        dims = self.dims(str(array.name), ndim)
        array = _transposed(array, dims, leading)
        return array.isel(self._own_orders(array, dims)).to_numpy()

    def _own_orders(self, array: xr.DataArray, dims: Sequence[str]) -> dict[Any, Array]:
        """Return the indexes that put the last axes of `array` in the order of the `dims`."""
        orders = {}
        for own, dim in zip(reversed(dims), reversed(array.dims), strict=False):
            if dim in array.indexes and dim not in SAMPLE_DIMS:
                labels = _index(array[dim].to_numpy())
                if (order := _order(labels, self._own_labels(own, str(dim), labels))) is not None:
                    orders[dim] = order
        return orders

    def _own_labels(self, own: str, dim: str, labels: Any) -> Any:
        """Return the model's labels on its dim `own`, where a trace has `labels` on `dim`."""
        # Numbers on a dim that the model does not know are labels, not positions.
        return self._coords.get(own, np.arange(len(labels)) if own == dim else labels)

    def read_draws(self, posterior: xr.Dataset, slots: Sequence[Slot]) -> Array:
        """Return the variables of `slots` as one array ``(chain, draw, size)``."""
        if missing := [slot.name for slot in slots if slot.name not in posterior]:
            raise Mismatch(
                f"its free variables {missing} are not in the trace, which has "
                f"{list(posterior.data_vars)}",
                remedy=f"{MISMATCH} Keep every free variable in the trace.",
            )
        parts = []
        for slot in slots:
            array = posterior[slot.name]
            values = np.empty(0)
            if set(SAMPLE_DIMS) <= set(array.dims):
                values = self.read(array, len(slot.shape))
            if values.ndim < 2 or _squeezed(values.shape[2:]) != _squeezed(slot.shape):
                raise Mismatch(
                    f"`{slot.name}` has shape {slot.shape} in the model, but dims "
                    f"{dict(array.sizes)} in the trace"
                )
            parts.append(values.reshape(*values.shape[:2], -1))
        return np.concatenate(parts, axis=-1, dtype=np.float64)


def _paired(ours: Sequence[str], theirs: Sequence[str]) -> list[str]:
    """Return `theirs` in the order of `ours`: by name where they share it, and else in turn."""
    if len(ours) != len(theirs) or len(set(ours)) < len(ours):
        return list(theirs)
    others = (dim for dim in theirs if dim not in ours)
    return [dim if dim in theirs else next(others) for dim in ours]


def _transposed(array: xr.DataArray, dims: Sequence[str], leading: Sequence[str]) -> xr.DataArray:
    theirs = [str(dim) for dim in array.dims if dim not in leading]
    return array.transpose(*leading, *_paired(dims, theirs))


def _order(have: Any, wanted: Any) -> Array | None:
    """Return the indexes that turn `have` into `wanted`, if it is those labels in another order."""
    have, wanted = pd.Index(have), pd.Index(wanted)
    if len(have) != len(wanted) or not (have.is_unique and wanted.is_unique) or have.equals(wanted):
        return None
    order = have.get_indexer(wanted)
    return order if (order >= 0).all() else None


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _index(values: Sequence[Any] | Array) -> Any:
    """Return coordinate values as an array that xarray can index and store."""
    if any(isinstance(value, tuple) for value in values):
        return np.array([str(value) for value in values])
    array = np.array(values)
    return pd.Index(list(values)) if array.dtype == object else array
