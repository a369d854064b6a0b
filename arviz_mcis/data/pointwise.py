"""Groups with a value for each weighted point, such as predictions and log likelihoods.

ArviZ's own groups belong to the draws in `posterior`. Where other points carry the weights, their
values lie in a group of the same name after ``importance_``. That group repeats one scalar of its
points, so that it is never taken for the values of points that were drawn later.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import (
    SAMPLE_DIMS,
    Groups,
    draws_of,
    fixed_groups,
    numeric_rows,
    take_draws,
)
from arviz_mcis.data.weights import WeightedSample

PREFIX = "importance_"
#: The coordinate that repeats a scalar of the points; NaN where a point was not evaluated.
_WITNESS = "mcis_point"


def pointwise_names(groups: Groups) -> list[str]:
    """Return the names, without the prefix, of the groups that hold a value for each point."""
    fixed = fixed_groups(groups)
    names = [
        name
        for name in groups
        if name not in (*fixed, "posterior") and not is_own(name) and "warmup" not in name
    ]
    names += [name.removeprefix(PREFIX) for name in groups if _WITNESS in groups[name].coords]
    return list(dict.fromkeys(names))


def is_own(name: str) -> bool:
    """Whether the group `name` is one that this package adds to a trace."""
    return name.startswith(PREFIX) or name in (fmt.PROPOSALS, fmt.PROPOSAL_STATS)


def usable_points(points: xr.Dataset, used: Array) -> xr.Dataset:
    """Return `points` with those that are not `used` ``(chain, draw)`` replaced by one that is.

    A point of weight zero may lie outside the support, where a model raises an error.
    """
    if used.all():
        return points.copy(deep=True)  # A user's function may write to it.
    positions = np.where(used, np.arange(used.size).reshape(used.shape), used.argmax())
    return on_draws_of(take_draws(points, positions), points)


def on_draws_of(values: xr.Dataset, points: xr.Dataset) -> xr.Dataset:
    """Return `values` under the chain and draw labels of `points`."""
    return values.assign_coords({dim: points[dim].to_numpy() for dim in SAMPLE_DIMS})


def tied_to(values: xr.Dataset, points: xr.Dataset, used: Array) -> xr.Dataset:
    """Return the stored form of `values`, which were computed at the `used` ones of `points`."""
    name, element = _varying_scalar(points, used)
    witness = np.where(used, numeric_rows(points[name])[element], np.nan)
    attrs = {"variable": name, "element": element}
    return fmt.stamp(values.assign_coords({_WITNESS: (SAMPLE_DIMS, witness, attrs)}))


def moved_with(groups: Groups, points: xr.Dataset) -> Groups:
    """Return the groups of a posterior, tied to the weighted `points` that its draws become."""
    used = np.ones([points.sizes[dim] for dim in SAMPLE_DIMS], dtype=bool)
    return {
        PREFIX + name: tied_to(values, points, used)
        for name in pointwise_names(groups)
        if name != "sample_stats" and (values := beside(groups, name, points)) is not None
    }


def _varying_scalar(points: xr.Dataset, used: Array) -> tuple[str, int]:
    """Return the variable and the flat index of a scalar that tells the points apart."""
    names = [
        str(name)
        for name, array in points.data_vars.items()
        if array.dtype.kind in "biuf" and array.size and set(SAMPLE_DIMS) <= set(array.dims)
    ]
    for name in names:
        for element, row in enumerate(numeric_rows(points[name])):
            if np.isfinite(row[used]).all() and (row[used] != row[used][0]).any():
                return name, element
    return names[0], 0


def at_points(groups: Groups, name: str, sample: WeightedSample) -> xr.Dataset | None:
    """Return the group `name` at the weighted points, or None if the trace does not have it."""
    if _WITNESS in groups.get(PREFIX + name, xr.Dataset()).coords:
        stored = fmt.open_group(groups, PREFIX + name)
        # The values still hold after the user has renamed a variable, or changed its units.
        unedited = replace(sample, draws=draws_of(groups, sample.weights.source))
        if same_draws(stored, sample.draws) and any(
            _witnesses(stored[_WITNESS], version) for version in (sample, unedited)
        ):
            return stored.drop_vars(_WITNESS).drop_attrs(deep=False)
    return beside(groups, name, sample.draws) if sample.weights.source == "posterior" else None


def _witnesses(witness: xr.DataArray, sample: WeightedSample) -> bool:
    """Whether `witness` agrees with the sample at every point that has weight."""
    name = witness.attrs.get("variable")
    element = witness.attrs.get("element", 0)
    if name not in sample.draws or element >= len(rows := numeric_rows(sample.draws[name])):
        return False
    agrees = witness.transpose(*SAMPLE_DIMS).to_numpy() == rows[element]
    return bool(agrees[sample.weight > 0].all())


def beside(groups: Groups, name: str, draws: xr.Dataset | None) -> xr.Dataset | None:
    """Return the group `name` if it has the chains and draws of `draws`."""
    if draws is None or name not in groups or "draw" not in groups[name].dims:
        return None
    group = draws_of(groups, name)
    return group if same_draws(group, draws) else None


def same_draws(first: xr.Dataset | xr.DataArray, second: xr.Dataset | xr.DataArray) -> bool:
    """Whether both hold the same chains and draws."""
    return all(np.array_equal(first[dim], second[dim]) for dim in SAMPLE_DIMS)
