"""A few points of a trace with the log density that it stores for them."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from pandas.errors import InvalidIndexError

from arviz_mcis.aliases import Array
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, take_draws
from arviz_mcis.data.edits import edited_points
from arviz_mcis.data.evaluated import checksum, read_evaluated

#: The library that traces of our own samplers name.
OURS = "arviz_mcis"
#: Statistics of PyMC's other steps. Beside them, `lp` is that of a half-updated draw.
_OTHER_STEPS = {"accept", "scaling", "nstep_in", "p_jump", "lambda"}
#: The share of our own points that is passed over as lying far out, where rounding takes over.
_FAR_OUT = 0.25


class Witness(NamedTuple):
    """What a trace says of its model at ``n`` points.

    Attributes
    ----------
    draws : Dataset
        The points, as one chain.
    log_density : (n,) array
    sampler : str or None
        The library that stored it. Another's than ours may have any sign and constant.
    checksum : (n,) array or None
        Of the unconstrained points, where we evaluated the model ourselves.
    dim : int or None
        The number of their coordinates.
    points : (n, dim) array or None
        Those points, if they were recorded.
    unedited : Dataset or None
        Our `draws` as they were made, before any edits of `posterior` were carried over.
    """

    draws: xr.Dataset
    log_density: Array
    sampler: str | None = OURS
    checksum: Array | None = None
    dim: int | None = None
    points: Array | None = None
    unedited: xr.Dataset | None = None


def some_draws(draws: xr.Dataset, rows: Array) -> xr.Dataset:
    """Return the draws at flat `rows` as one chain. No others are read, or computed."""
    chain, draw = np.divmod(rows, draws.sizes["draw"])
    needed, draw = np.unique(draw, return_inverse=True)
    picked = take_draws(draws.isel(draw=needed), (chain * needed.size + draw)[None])
    return picked.assign_attrs(draws.attrs)


def own_witness(groups: Groups, count: int) -> Witness | None:
    """Return at most `count` recorded proposals or weighted points, if we evaluated any."""
    if fmt.PROPOSAL_STATS in groups:
        group = fmt.PROPOSAL_STATS
        stored = fmt.open_group(groups, group, ("proposal", "log_density"))
        points = fmt.read_array(stored, group, "proposal", (*SAMPLE_DIMS, "parameter"))
        values = fmt.read_array(stored, group, "log_density", SAMPLE_DIMS)
        rows = _typical_rows(values.ravel(), count)
        if (witness := _witness(groups, fmt.PROPOSALS, stored, rows, values)) is not None:
            points = np.concatenate(points)[rows]
            return witness._replace(checksum=checksum(points), dim=points.shape[1], points=points)
    for group in (name for name in (fmt.WEIGHTS, fmt.SET_ASIDE) if name in groups):
        stored = fmt.open_group(groups, group, attrs=("source",))
        if (evaluated := read_evaluated(stored, group)) is None:
            continue
        source, values = str(stored.attrs["source"]), evaluated.log_density
        rows = _typical_rows(values.ravel(), count)
        if (witness := _witness(groups, source, stored, rows, values)) is not None:
            return witness._replace(checksum=evaluated.checksum.ravel()[rows], dim=evaluated.dim)
    return None


def samplers_witness(groups: Groups, count: int) -> Witness | None:
    """Return at most `count` posterior draws, if the sampler stored their log density."""
    stats = groups.get("sample_stats", xr.Dataset())
    name = next((key for key in ("lp", "logp") if key in stats), None)
    if name is None or _OTHER_STEPS & set(stats) or "posterior" not in groups:
        return None
    posterior = draws_of(groups, "posterior")
    stored = stats[name] if "chain" in stats[name].dims else stats[name].expand_dims("chain")
    if set(stored.dims) != set(SAMPLE_DIMS) or fmt.RESAMPLED_ATTR in posterior.attrs:
        return None
    for dim in SAMPLE_DIMS:
        if not np.array_equal(stored[dim], posterior[dim]):
            try:
                stored = stored.sel({dim: posterior[dim].to_numpy()})
            except (KeyError, ValueError, InvalidIndexError):  # Relabelled, or joined apart.
                return None
    values = stored.transpose(*SAMPLE_DIMS).to_numpy().astype(np.float64).ravel()
    if not (rows := _spaced(np.flatnonzero(np.isfinite(values)), count)).size:
        return None
    sampler = stats.attrs.get("inference_library")
    return Witness(some_draws(posterior, rows), values[rows], sampler)


def _typical_rows(log_density: Array, count: int) -> Array:
    rows = np.flatnonzero(np.isfinite(log_density))
    if rows.size:
        rows = rows[log_density[rows] >= np.quantile(log_density[rows], _FAR_OUT)]
    return _spaced(rows, count)


def _spaced(rows: Array, count: int) -> Array:
    count = min(count, rows.size)
    return rows[((np.arange(count) + 1 / 2) * rows.size / max(count, 1)).astype(int)]


def _witness(
    groups: Groups, source: str, stored: xr.Dataset, rows: Array, log_density: Array
) -> Witness | None:
    """Return `rows` of the group `source`, unless it was sliced apart from `stored`."""
    if source not in groups or not rows.size:
        return None
    draws = draws_of(groups, source)
    if not all(np.array_equal(draws[dim], stored[dim]) for dim in SAMPLE_DIMS):
        return None
    witness = Witness(made := some_draws(draws, rows), log_density.ravel()[rows], unedited=made)
    if fmt.WEIGHTS not in groups:
        return witness
    return witness._replace(draws=some_draws(edited_points(groups, source)[0], rows))
