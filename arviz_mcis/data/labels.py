"""Names for points that come as plain arrays."""

from collections.abc import Sequence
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
