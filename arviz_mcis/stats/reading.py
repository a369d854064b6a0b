"""Read a weighted sample for a statistic, and lay the results out under the user's labels."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.run import numeric_names
from arviz_mcis.checks.table import current_checks
from arviz_mcis.core.circular import CircularEstimates
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.data.container import SAMPLE_DIMS, arrays_of, to_groups
from arviz_mcis.data.edits import is_sliced_alone
from arviz_mcis.data.weights import (
    WeightedSample,
    advice,
    failures,
    read_weighted,
)
from arviz_mcis.errors import InputError, warn
from arviz_mcis.stats.groups import in_group, unweighted_group
from arviz_mcis.stats.selection import Coords, VarNames, listed, scalars_of, select, select_names


def read_judged(idata: IData) -> WeightedSample:
    """Return the weighted sample of `idata`, with its weights judged again if it was edited."""
    sample = read_weighted(idata)
    return replace(sample, weights=replace(sample.weights, checks=current_checks(sample.weights)))


def read_checked(idata: IData, group: str | None = "posterior") -> WeightedSample:
    """Return the weighted sample of `idata` in `group`, and warn if its checks failed."""
    groups = to_groups(idata)
    if (unweighted := unweighted_group(groups, group)) is not None:
        return unweighted
    sample = read_judged(idata)
    if is_sliced_alone(groups, source := sample.weights.source):
        warn(
            f"`posterior` was sliced or extended, but these numbers use all of `{source}`. Slice "
            "the whole trace, with `idata.sel(...)`, then call `reweight` again."
        )
    if doubts := failures(sample.weights.checks, "summaries"):
        warn(f"These numbers are doubtful. {advice(doubts)}")
    return in_group(sample, groups, group)


def read_selected(
    idata: IData, var_names: VarNames, filter_vars: str | None, coords: Coords, group: str | None
) -> WeightedSample:
    """Return `read_checked` with the chosen draws, and the same part of the chain."""
    sample = read_checked(idata, group)
    chain = sample.chain
    draws = select_draws(sample, var_names, filter_vars, coords)
    if chain is not None:
        names = [name for name in draws.data_vars if name in chain.data_vars]
        chain = chain[names]
        at = {dim: labels for dim, labels in (coords or {}).items() if dim in chain.dims}
        chain = select(chain, coords=at) if names else None
    return replace(sample, draws=draws, chain=chain)


def select_draws(
    sample: WeightedSample,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
) -> xr.Dataset:
    """Return the chosen part of the points, out of the variables that `posterior` lists."""
    dropped, absent, _ = sample.unlisted
    if not (dropped or absent):
        return select(sample.draws, var_names, filter_vars, coords)
    if isinstance(var_names, Iterable):
        var_names = [var_names] if isinstance(var_names, str) else list(var_names)
    named = var_names if isinstance(var_names, list) and not filter_vars else []
    names = [name for name in numeric_names(sample.draws) if name not in dropped or name in named]
    names = select_names([*names, *absent], var_names, filter_vars)
    present = [name for name in names if name not in absent]
    if wanted := [name for name in absent if name in named or (name in names and not present)]:
        raise InputError(explain_absence(sample, wanted))
    warn_of_added(sample, names)
    return select(sample.draws, present, None, coords)


def warn_of_added(sample: WeightedSample, names: Collection[str]) -> None:
    """Say which of `names` are left out, since the user added them to `posterior` alone."""
    if added := [name for name in sample.unlisted.added if name in names]:
        warn(f"Some variables are left out. {explain_absence(sample, added)}")


def explain_absence(sample: WeightedSample, names: list[str]) -> str:
    """Return why variables of `posterior` are not known at the weighted points, and the remedy."""
    source = sample.weights.source
    return (
        f"The weighted points are in `{source}`; only `posterior` has {listed(names)}. "
        f'Compute it from `idata["{source}"]` and add it there too, or use `expectation`.'
    )


def read_as(estimates: Estimates, skipna: bool = False, circular: bool = False) -> Estimates:
    """Return `estimates` without the points that are NaN, or of angles, as ArviZ's flags ask."""
    if skipna:
        estimates = estimates.given(~np.isnan(estimates.values)) or estimates
    return CircularEstimates.of(estimates) if circular else estimates


def each_scalar(
    sample: WeightedSample, array: xr.DataArray, statistic: Callable[[Estimates], Any]
) -> list[Any]:
    """Return `statistic` of each element of `array`. Only one is in work at a time."""
    with np.errstate(all="ignore"):
        return [
            statistic(Estimates(scalar.values, sample.weight, sample.errors))
            for scalar in scalars_of(array)
        ]


def labelled(
    array: xr.DataArray, results: Any, reduced: Collection[str] = SAMPLE_DIMS, /, **extra: Array
) -> xr.DataArray:
    """Return `results` on the dims of `array` that are not `reduced`, and then the `extra` ones."""
    dims = [dim for dim in array.dims if dim not in reduced]
    shape = [*(array.sizes[dim] for dim in dims), *map(len, extra.values())]
    coords = {
        name: coord.variable
        for name, coord in array.coords.items()
        if name not in reduced and not set(reduced) & set(coord.dims)
    }
    values = np.asarray(results, dtype=np.float64).reshape(shape)
    return xr.DataArray(values, dims=[*dims, *extra], coords={**coords, **extra})


def free_name(name: str, taken: Iterable[Any]) -> str:
    """Return `name` for a new dim, with underscores added while the user has one like it."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name


def names_in(draws: xr.Dataset) -> set[Any]:
    """Return the names of all variables, coordinates and dims."""
    return {*draws.variables, *draws.dims}


def reduce_draws(
    sample: WeightedSample,
    statistic: Callable[[Estimates], Any],
    along: tuple[str, Any] | None = None,
) -> xr.Dataset:
    """Return `statistic` of every scalar.

    `along` is the name and the labels of the last dim, if the statistic has several values. A
    scalar label adds no dim.
    """
    extra: dict[str, Array] = {}
    scalar: dict[str, Array] = {}
    if along is not None:
        name, labels = free_name(along[0], names_in(sample.draws)), np.asarray(along[1])
        extra, scalar = ({name: labels}, {}) if labels.ndim else ({}, {name: labels})
    reduced = {
        key: labelled(array, each_scalar(sample, array, statistic), **extra)
        for key, array in arrays_of(sample.draws)
    }
    return xr.Dataset(reduced).assign_coords(scalar)
