"""What `posterior` and the weighted points held when the weights were made.

The weights' group keeps a sketch of both, from which `data.edits` tells what was done since.
"""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.sketch import Sketch
from arviz_mcis.core.weights import normalize, systematic_indices
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, take_draws

#: A variable with more elements is sketched as a whole, and at only so many draws that they hold
#: about `_MAX_VALUES`: it may be computed on demand. Stored sketches rely on these numbers.
_MAX_ELEMENTS, _MAX_VALUES, _FEWEST_DRAWS = 1000, 2**20, 16
#: The attribute of a snapshot starts with this, and ends with the group of its points.
_ATTR = "snapshot_of_"
#: For a `posterior` that is a resample: the `position` of the point that each draw repeats.
_ORIGIN = "resample"
#: Variables in which the repeats of a resample are looked for. One may be constant.
_TRACED_VARIABLES = 10


class Seen(NamedTuple):
    """One variable: its `dims` and `shape` without `chain` and `draw`, and its `sketch`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    sketch: Sketch

    @property
    def is_pooled(self) -> bool:
        """Whether one series stands for all its elements."""
        return self.sketch.averages.shape[1] < np.prod(self.shape)

    def equals(self, other: "Seen | None") -> bool:
        """Whether both hold the same values, whatever their dims are called."""
        return other is not None and self.shape == other.shape and self.sketch.equals(other.sketch)


class View(NamedTuple):
    """One group: the labels of its `chains`, its number of `draws`, and its `variables`."""

    chains: list[str]
    draws: int
    variables: dict[str, Seen]

    def fits(self, group: xr.Dataset) -> bool:
        """Whether `group` has as many chains and draws."""
        return (len(self.chains), self.draws) == (group.sizes["chain"], group.sizes["draw"])

    def look_again(self, group: xr.Dataset, *, pooled: bool = False) -> dict[str, Seen]:
        """Return the variables of `group`, with chains, draws and dims in the order of then."""
        orders = {name: seen.dims for name, seen in self.variables.items()}
        return look(group, _all_rows(group, self.chains), orders, pooled=pooled)


class Snapshot(NamedTuple):
    """Both groups, and the variables that were `alike` in their dims and labels."""

    posterior: View
    points: View
    alike: list[str]


def own_dims(group: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """Return the dims of each numeric variable, without `chain` and `draw`."""
    return {
        name: tuple(str(dim) for dim in variable.dims if dim not in SAMPLE_DIMS)
        for name, variable in group.data_vars.variables.items()
        if isinstance(name, str) and variable.dtype.kind in "biuf" and variable.size
        if set(SAMPLE_DIMS) <= set(variable.dims)
    }


def look(
    group: xr.Dataset, rows: Array, orders: dict[str, tuple[str, ...]], *, pooled: bool = False
) -> dict[str, Seen]:
    """Sketch each variable at the flat `rows`, with its dims as in `orders` if it has those."""
    found = {}
    for name, dims in own_dims(group).items():
        dims = orders[name] if set(orders.get(name, [None])) == set(dims) else dims
        variable = group.variables[name].transpose(*SAMPLE_DIMS, *dims)
        size = int(np.prod(variable.shape[2:]))
        if size > _MAX_ELEMENTS:
            some = rows[:: max(len(rows) // max(_MAX_VALUES // size, _FEWEST_DRAWS), 1)]
            picked = take_draws(group[[name]], some[None])[name]
            values = picked.transpose(*SAMPLE_DIMS, *dims).to_numpy().reshape(-1, size)
        else:
            values = variable.to_numpy().reshape(-1, size)[rows]
        sketch = Sketch.of(values, pooled=pooled or size > _MAX_ELEMENTS)
        found[name] = Seen(dims, variable.shape[2:], sketch)
    return found


def with_snapshot(stored: xr.Dataset, groups: Groups) -> xr.Dataset:
    """Return the weights' group `stored`, with a snapshot for each group of points in use.

    Weights that are only stored again keep their snapshot, or an edit would be forgotten.
    """
    sources = {each.attrs["source"] for each in (stored, groups.get(fmt.SET_ASIDE, stored))}
    if "posterior" not in groups or sources == {"posterior"}:
        return stored
    posterior = draws_of(groups, "posterior")
    earlier = groups.get(fmt.WEIGHTS, xr.Dataset())
    for source in sorted(sources - {"posterior"}):
        snapshot = read_snapshot(earlier, source)
        if snapshot is None or not snapshot.posterior.fits(posterior):
            snapshot = _snapshot(posterior, draws_of(groups, source))
        stored = stored.assign_attrs(
            {_ATTR + source: json.dumps(snapshot, default=np.ndarray.tolist)}
        )
    pairs = _resampled_pairs(groups, draws_of(groups, fmt.WEIGHTS) if earlier else stored)
    if pairs is not None and stored.attrs["source"] == fmt.PROPOSALS:
        origin = np.full(stored["position"].shape, -1, "i4")
        origin.flat[pairs[0]] = pairs[1]
        stored = stored.assign({_ORIGIN: (SAMPLE_DIMS, origin)})
    return stored


def read_snapshot(stored: xr.Dataset, source: str) -> Snapshot | None:
    """Return the snapshot of the group `source`. Releases up to 0.2.0 stored none."""

    def view(chains: list[str], draws: int, variables: dict) -> View:
        seen = {
            name: Seen(tuple(dims), tuple(shape), Sketch(np.array(averages, float), rounding))
            for name, (dims, shape, (averages, rounding)) in variables.items()
        }
        return View(chains, draws, seen)

    if _ATTR + source not in stored.attrs:
        return None
    try:
        posterior, points, alike = json.loads(stored.attrs[_ATTR + source])
        return Snapshot(view(*posterior), view(*points), alike)
    except (AttributeError, TypeError, ValueError) as error:
        raise fmt.damaged(
            fmt.WEIGHTS, f"its attribute `{_ATTR + source}` cannot be read"
        ) from error


def shared_rows(groups: Groups, source: str) -> tuple[Array, Array] | None:
    """Return the flat rows of `posterior` and of `source` that are known to be the same points."""
    posterior = draws_of(groups, "posterior")
    if source != fmt.PROPOSALS:
        return None
    if fmt.RESAMPLED_ATTR in posterior.attrs or fmt.PROPOSAL_STATS not in groups:
        is_weighted = fmt.WEIGHTS in groups
        return _resampled_pairs(groups, draws_of(groups, fmt.WEIGHTS)) if is_weighted else None
    record = draws_of(groups, fmt.PROPOSAL_STATS)
    if "accepted" not in record or not _same_size(record, posterior):
        return None
    rows = np.flatnonzero(record["accepted"].to_numpy())
    return (_rows_like(record, posterior)[rows], rows) if rows.size else None


def _resampled_pairs(groups: Groups, stored: xr.Dataset) -> tuple[Array, Array] | None:
    """Return `shared_rows` for a `posterior` that is a resample under the weights `stored`."""
    posterior = draws_of(groups, "posterior")
    if stored.attrs.get("source") != fmt.PROPOSALS or not _same_size(stored, posterior):
        return None
    origin = stored[_ORIGIN].to_numpy() if _ORIGIN in stored else _retraced(posterior, stored)
    if origin is None:
        return None
    _, draws, points = np.intersect1d(origin, stored["position"], return_indices=True)
    # A slice may keep too few points of its own draws to tell a line from a curve.
    if len(draws) < _FEWEST_DRAWS:
        return None
    return _rows_like(stored, posterior)[draws], points


def _retraced(posterior: xr.Dataset, stored: xr.Dataset) -> Array | None:
    """Resample again, and return the points picked if `posterior` repeats where they do."""
    position = stored["position"].to_numpy().ravel()
    is_whole = np.array_equal(position, np.arange(stored.attrs["size"]))
    some = list(own_dims(posterior).items())[:_TRACED_VARIABLES]
    if fmt.RESAMPLED_ATTR not in posterior.attrs or not is_whole or not some:
        return None
    firsts = [posterior[name].isel(dict.fromkeys(dims, 0)) for name, dims in some]
    values = np.nan_to_num([first.to_numpy().ravel() for first in firsts])
    values = values[:, _rows_like(stored, posterior)]
    repeats = (values[:, 1:] == values[:, :-1]).all(axis=0)
    weight = normalize(stored["log_weight"].to_numpy()).ravel()
    is_nested = stored.attrs["method"] == "nested"
    for order in [*([shuffled_rows(weight.size)] if is_nested else []), position]:
        origin = order[systematic_indices(weight[order], weight.size, 1 / 2)]
        # No edit of a variable's values tells the copies of one point apart.
        if repeats[origin[1:] == origin[:-1]].all():
            return origin
    return None


def shuffled_rows(count: int) -> Array:
    """Return the order in which the points of a nested run are resampled."""
    return np.random.default_rng(0).permutation(count)


def _rows_like(model: xr.Dataset, group: xr.Dataset) -> Array:
    """Return the flat row of `group` for each of `model`, by label if both have the same ones."""
    orders = []
    for dim in SAMPLE_DIMS:
        wanted, labels = model[dim].to_index(), group[dim].to_index()
        order = labels.get_indexer(wanted) if labels.is_unique else np.array([-1])
        orders.append(order if (order >= 0).all() else np.arange(len(labels)))
    return (orders[0][:, None] * len(orders[1]) + orders[1]).ravel()


def _all_rows(group: xr.Dataset, chains: list[str]) -> Array:
    """Return the flat rows in the order of time, and of `chains` if the group has those labels."""
    labels = _chain_labels(group)
    has_them = sorted(labels) == sorted(set(chains))
    order = np.array([labels.index(each) for each in chains] if has_them else range(len(labels)))
    draws = np.argsort(group["draw"].to_numpy(), kind="stable")
    return (order[:, None] * len(draws) + draws).ravel()


def _snapshot(posterior: xr.Dataset, points: xr.Dataset) -> Snapshot:
    def view(group: xr.Dataset, pooled: bool) -> View:
        chains = _chain_labels(group)
        variables = look(group, _all_rows(group, chains), orders, pooled=pooled)
        return View(chains, group.sizes["draw"], variables)

    orders = own_dims(points)
    alike = [
        name
        for name, dims in own_dims(posterior).items()
        if name in orders
        and set(dims) == set(orders[name])
        and all(same_labels(posterior, points, dim) for dim in dims)
    ]
    return Snapshot(view(posterior, False), view(points, True), alike)


def same_labels(first: xr.Dataset, second: xr.Dataset, dim: str) -> bool:
    """Whether both have the same labels along `dim`, counting from 0 where there are none."""
    return first[dim].to_index().equals(second[dim].to_index())


def _same_size(first: xr.Dataset, second: xr.Dataset) -> bool:
    return all(first.sizes[dim] == second.sizes[dim] for dim in SAMPLE_DIMS)


def _chain_labels(group: xr.Dataset) -> list[str]:
    return [str(label) for label in group["chain"].to_numpy()]
