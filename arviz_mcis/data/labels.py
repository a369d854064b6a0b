"""Names for points that come as plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, sample_coords
from arviz_mcis.errors import InputError, InputTypeError


def as_names(var_names: Any, dim: int) -> tuple[str, ...] | None:
    """Return `var_names` as one distinct name for each of `dim` scalars."""
    if var_names is None:
        return None
    names = tuple(np.atleast_1d(np.asarray(var_names, dtype=object)))
    if not all(isinstance(name, str) for name in names):
        raise InputTypeError(f"`var_names` must be a list of strings, got {var_names!r}.")
    if len(names) != dim or len(set(names)) != dim:
        raise InputError(
            f"`var_names` must hold {dim} distinct names, one for each dimension, got {var_names}."
        )
    if taken := set(names) & set(SAMPLE_DIMS):
        raise InputError(f"ArviZ uses {sorted(taken)} as dimensions. Choose other `var_names`.")
    return tuple(map(str, names))


def label_points(points: Array, names: Sequence[str] | None) -> xr.Dataset:
    """Return `points` ``(chain, draw, d)`` as one vector ``x``, or as named scalars."""
    coords = sample_coords(*points.shape[:2])
    if names is None:
        coords["x_dim_0"] = np.arange(points.shape[2])
        return xr.Dataset({"x": ((*SAMPLE_DIMS, "x_dim_0"), points)}, coords=coords)
    return xr.Dataset(
        {name: (SAMPLE_DIMS, points[..., index]) for index, name in enumerate(names)}, coords=coords
    )


def label_arrays(draws: Any, sample_shape: tuple[int, ...], var_names: Any) -> xr.Dataset:
    """Return a dict of arrays, or one array, whose first axes are ``(draw)`` or ``(chain, draw)``.

    `var_names` names the columns of a single array.
    """
    grid = (1, *sample_shape)[-2:]
    if isinstance(draws, np.ndarray) and draws.dtype.names:
        draws = {name: draws[name] for name in draws.dtype.names}
    named = isinstance(draws, Mapping)
    variables = {}
    coords = sample_coords(*grid)
    for name, value in (draws if named else {"x": draws}).items():
        label = f"`draws[{name!r}]`" if named else "`draws`"
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise InputTypeError(f"{label} must be a rectangular array: {error}") from error
        if array.dtype.kind not in "biuf":
            array = _as_numbers(array, label, strict=not named)
        if array.shape[: len(sample_shape)] != sample_shape:
            raise InputError(
                f"{label} has shape {array.shape}, which must start with the shape of the weights, "
                f"{sample_shape}. Give one weight for each draw, with chains and draws first."
            )
        array = array.reshape(*grid, *array.shape[len(sample_shape) :])
        if not named and var_names is not None:
            array = array.reshape(*grid, -1)
            return label_points(array, as_names(var_names, array.shape[2]))
        if str(name) in variables:
            raise InputError(f"Two keys of `draws` are written {str(name)!r}. Rename one of them.")
        dims = [f"{name}_dim_{axis}" for axis in range(array.ndim - 2)]
        coords.update(zip(dims, map(np.arange, array.shape[2:]), strict=True))
        variables[str(name)] = ((*SAMPLE_DIMS, *dims), array)
    if taken := sorted(set(variables) & set(coords)):
        raise InputError(f"{taken} are the names of dimensions. Rename those variables.")
    return xr.Dataset(variables, coords=coords)


def _as_numbers(array: Array, label: str, strict: bool) -> Array:
    """Return an array of Python objects as floats. Text stays text, unless `strict`."""
    try:
        if array.dtype.kind != "O":
            raise TypeError(f"it holds {array.dtype}")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        if strict or array.dtype.kind == "c":
            raise InputTypeError(f"{label} must hold real numbers: {error}.") from error
        return array.astype(str) if array.dtype.kind == "O" else array
