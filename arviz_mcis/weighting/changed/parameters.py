"""Read an old model's draws as points of a new one."""

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.run import numeric_names, scalars
from arviz_mcis.core.dependence import explained
from arviz_mcis.data.container import take_draws
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density

_SAME = "Both must have the same parameters. Fit the new model, and use `compare`."
#: A variable counts as derived if the parameters explain this share of its variance. Mistaking a
#: parameter for one only costs an error message: the result is still the new model's.
_DERIVED = 0.7
#: Draws that are tried one by one where some lie outside the new support. Each costs milliseconds.
_SINGLE_DRAWS = 100


def check_parameters(density: Density, draws: xr.Dataset, old_dim: int | None) -> None:
    """Raise unless `draws` hold the parameters of `density`, and no others.

    `old_dim` is the number of the old model's free values, if it is known.
    """
    points, evaluation = density.initial_points(1, np.random.default_rng(0))
    new = density.to_dataset(points[None], evaluation.outputs[None])
    free = [name for name in density.blocks if name in new]
    old = numeric_names(draws)
    if free == ["x"] and "x" not in old and len(scalars(draws, limit=10**6)) == density.dim:
        return  # A function of an unnamed vector takes all variables.
    causes = [
        f"`{name}` has shape {new[name].shape[2:]} in the new model and {draws[name].shape[2:]} in "
        "the trace"
        for name in free
        if name in old and new[name][0, 0].size != draws[name][0, 0].size
    ]
    if added := [name for name in free if name not in old]:
        causes.append(f"only the new model has {added}")
    left = [name for name in old if name not in (new if old_dim is None else free)]
    if left and (added or old_dim != density.dim):
        shared = [name for name in free if name in old]
        dropped = [name for name in left if not _is_derived(draws, name, shared)]
        if dropped := dropped or (
            left if old_dim not in (None, density.dim) and not causes else []
        ):
            unless = "" if old_dim else " (drop any that is derived from the others)"
            causes.append(f"only the trace has {dropped}{unless}")
    if causes:
        raise InputError(f"The models' parameters differ: {'; '.join(causes)}. {_SAME}")


def _is_derived(draws: xr.Dataset, name: str, parameters: list[str]) -> bool:
    shares = explained(scalars(draws, [name], 10), scalars(draws, parameters))
    return bool(np.median(shares) > _DERIVED)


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
