"""Read an old model's draws as points of a new one."""

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import take_draws
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density

#: Draws that are tried one by one where some lie outside the new support. Each costs milliseconds.
_SINGLE_DRAWS = 100


def points_of(density: Density, draws: xr.Dataset) -> Array | None:
    """Return `draws` as points ``(n, d)``, or None if some lie outside the support."""
    try:
        with np.errstate(all="ignore"):
            points = density.unconstrain(draws).reshape(-1, density.dim)
    except InputError:  # The variables were checked, so only their values can be at fault.
        return None
    return None if np.isnan(points).any() else points


def points_inside(density: Density, draws: xr.Dataset, rows: Array) -> Array:
    """Return as points ``(n, d)`` the draws at flat `rows`, or a few that the support holds."""
    if (points := points_of(density, take_draws(draws, rows[None]))) is not None:
        return points
    single = (
        points_of(density, take_draws(draws, row)) for row in rows[:_SINGLE_DRAWS, None, None]
    )
    return np.concatenate([np.empty((0, density.dim)), *(p for p in single if p is not None)])
