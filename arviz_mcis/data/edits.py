"""Carry the user's edits of `posterior` over to weighted points that lie in another group.

An element of `posterior` that is a copy of one that the points have, or a shift and a rescaling of
it, can be computed at the points too. That covers new names, labels and units, and any selection
or order of elements. Other edits are refused, since the points' own values would be stale.
"""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.core.sketch import Lines, find_lines
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of
from arviz_mcis.data.snapshot import (
    Seen,
    look,
    own_dims,
    read_snapshot,
    same_labels,
    shared_rows,
)
from arviz_mcis.errors import InputError


class Unlisted(NamedTuple):
    """Variables that only one of `posterior` and the weighted points has.

    Attributes
    ----------
    dropped : tuple of str
        Dropped from `posterior`, or renamed there. The points keep them, for a model to use.
    absent : tuple of str
        In `posterior` alone.
    added : tuple of str
        Those of `absent` that the user put there.
    """

    dropped: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    added: tuple[str, ...] = ()


def edited_points(groups: Groups, source: str) -> tuple[xr.Dataset, Unlisted]:
    """Return the points of the group `source`, after the edits that `posterior` has had."""
    points = draws_of(groups, source)
    if source == "posterior" or "posterior" not in groups:
        return points, Unlisted()
    both = _Comparison(groups, source)
    carried: dict[str, xr.Variable] = {}
    absent, stale = [], []
    for name in own_dims(both.posterior):
        if (variable := both.at_points(name)) is not None:
            carried[name] = variable
        elif name not in points:
            absent.append(name)
        elif not both.stands(name):
            stale.append(name)
    if stale:
        raise InputError(
            f"{', '.join(map(repr, stale))} changed in `posterior`, in a way that cannot be "
            f"carried over to the weighted points in `{source}`. Make the same change in "
            f'`idata["{source}"]`, or undo it and use `mcis.expectation`. For the draws of '
            '`posterior` alone, call `mcis.reweight(idata, method="chain")`.'
        )
    known = both.snapshot.posterior.variables if both.snapshot else None
    dropped = [name for name in points if name not in both.posterior and both.was_shared(name)]
    # Fresh points lack what their model does not compute, and that is not the user's doing.
    added = [
        name
        for name in absent
        if source == fmt.PROPOSALS or (known is not None and name not in known)
        if not name.endswith("__")  # PyMC's transformed values.
    ]
    unlisted = Unlisted(tuple(map(str, dropped)), tuple(absent), tuple(added))
    return _assembled(points, both.posterior, carried), unlisted


class _Comparison:
    """The `posterior` of a trace beside its weighted `points`."""

    def __init__(self, groups: Groups, source: str) -> None:
        self.posterior, self.points = draws_of(groups, "posterior"), draws_of(groups, source)
        self.snapshot = read_snapshot(groups.get(fmt.WEIGHTS, xr.Dataset()), source)
        self._is_whole = (
            self.snapshot is not None
            and self.snapshot.posterior.fits(self.posterior)
            and self.snapshot.points.fits(self.points)
        )
        #: What `posterior` holds, and what it would hold of each variable of the points.
        self._found: dict[str, Seen] = {}
        self._expected: dict[str, Seen] = {}
        if (rows := shared_rows(groups, source)) is not None:
            self._found = look(self.posterior, rows[0], own_dims(self.points))
            self._expected = look(self.points, rows[1], {})
        elif self.snapshot is not None and self._is_whole:
            self._found = self._posterior_now
            self._expected = {
                name: self.snapshot.posterior.variables[old]._replace(
                    dims=self._points_now[name].dims
                )
                for name, old in self._former_names.items()
                if old in self.snapshot.alike
            }
        self._has_pairs = rows is not None

    def at_points(self, name: str) -> xr.Variable | None:
        """Return the variable `name` of `posterior` at the points, if it follows from them."""
        found = self._found.get(name)
        if found is None:
            return None
        if found.equals(self._expected.get(name)):
            return self._copy(name, found)
        if self._was_edited_at_points(name):
            return None
        for other, seen in self._expected.items():
            if found.equals(seen) and found.sketch.varies:
                return self._copy(other, found)
        usable = {
            other: seen
            for other, seen in self._expected.items()
            if (seen.shape == found.shape if found.is_pooled else not seen.is_pooled)
        }
        lines = find_lines([seen.sketch for seen in usable.values()], found.sketch)
        # A new variable that the draws never see change may still do so at other points.
        if lines is None or not (name in self.points or lines.slope.any()):
            return None
        if not np.isfinite(self.posterior[name]).all():
            return None
        return self._along(lines, usable, found, self.posterior[name].dtype)

    def stands(self, name: str) -> bool:
        """Whether the points' own variable `name` holds, though it is not shown by `posterior`."""
        if name not in self._found or name not in own_dims(self.points):
            return True
        return self._was_edited_at_points(name) or (
            not self._has_pairs and self._is_as_it_was(name)
        )

    def was_shared(self, name: object) -> bool:
        """Whether `posterior` has had this variable of the points, under any name."""
        if self.snapshot is not None and name in self.snapshot.posterior.variables:
            return True
        seen = self._expected.get(str(name))
        return seen is not None and any(
            seen.equals(found) for other, found in self._found.items() if other not in self.points
        )

    def _was_edited_at_points(self, name: str) -> bool:
        """Whether the user has set the points' variable, and nothing shows that it is behind."""
        if not self._is_whole or name not in self._points_now or name in self._former_names:
            return False
        return not self._has_pairs or self._is_as_it_was(name)

    def _is_as_it_was(self, name: str) -> bool:
        assert self.snapshot is not None
        return self._posterior_now[name].equals(self.snapshot.posterior.variables.get(name))

    @cached_property
    def _posterior_now(self) -> dict[str, Seen]:
        assert self.snapshot is not None
        return self.snapshot.posterior.look_again(self.posterior)

    @cached_property
    def _points_now(self) -> dict[str, Seen]:
        assert self.snapshot is not None
        return self.snapshot.points.look_again(self.points, pooled=True)

    @cached_property
    def _former_names(self) -> dict[str, str]:
        """For each variable of the points whose values are as they were, its name at the time."""
        assert self.snapshot is not None
        then = self.snapshot.points.variables
        former = {}
        for name, seen in self._points_now.items():
            same = (old for old in (name, *then) if seen.equals(then.get(old)))
            if (old := next(same, None)) is not None:
                former[name] = old
        return former

    def _copy(self, name: str, found: Seen) -> xr.Variable:
        """Return a variable of the points under the dims of `found`, without reading its values."""
        variable = self.points.variables[name]
        if found.dims != self._expected[name].dims:
            variable = variable.transpose(*SAMPLE_DIMS, *self._expected[name].dims).copy(deep=False)
            variable.dims = (*SAMPLE_DIMS, *found.dims)
        return variable

    def _along(
        self, lines: Lines, usable: dict[str, Seen], found: Seen, dtype: np.dtype
    ) -> xr.Variable:
        """Return the values that `lines` make of the `usable` variables of the points."""
        grid = self.points.sizes["chain"], self.points.sizes["draw"]
        values = np.empty((*grid, int(np.prod(found.shape))))
        start = 0
        for name, seen in usable.items():
            index = lines.source - start
            start += (count := seen.sketch.averages.shape[1])
            if (here := (index >= 0) & (index < count)).any():
                old = self.points.variables[name].transpose(*SAMPLE_DIMS, *seen.dims).to_numpy()
                if found.is_pooled:
                    values[:] = old.reshape(*grid, -1)
                else:
                    values[..., here] = old.reshape(*grid, -1)[..., index[here]]
        with np.errstate(all="ignore"):
            values = np.where(lines.slope == 0, 0, values) * lines.slope + lines.shift
            if dtype.kind != "f":
                values = values.round().astype(dtype)
        return xr.Variable((*SAMPLE_DIMS, *found.dims), values.reshape(*grid, *found.shape))


def is_sliced_alone(groups: Groups, source: str) -> bool:
    """Whether the draws of `posterior` were selected or extended, and the points were not."""
    if source == "posterior" or "posterior" not in groups:
        return False
    posterior, points = draws_of(groups, "posterior"), draws_of(groups, source)
    if source == fmt.PROPOSALS:
        return any(posterior.sizes[dim] != points.sizes[dim] for dim in SAMPLE_DIMS)
    then = read_snapshot(groups.get(fmt.WEIGHTS, xr.Dataset()), source)
    return bool(then and then.points.fits(points) and not then.posterior.fits(posterior))


def _assembled(
    points: xr.Dataset, posterior: xr.Dataset, carried: dict[str, xr.Variable]
) -> xr.Dataset:
    """Return `points` with the `carried` variables, which take the labels of `posterior`."""
    dims = {str(dim) for variable in carried.values() for dim in variable.dims} - {*SAMPLE_DIMS}
    coords = _coords_on(posterior, dims)
    is_same = all(points.variables.get(name) is variable for name, variable in carried.items())
    if is_same and coords.equals(_coords_on(points, dims)):
        return points
    others = points.drop_vars(list(carried), errors="ignore")
    used = {dim for variable in others.data_vars.values() for dim in variable.dims}
    others = others.drop_dims(set(others.dims) - used - {*SAMPLE_DIMS})
    # The other variables keep their own labels, under another dim if those now differ.
    clashing = [dim for dim in dims & used if not same_labels(others, posterior, dim)]
    others = others.rename({dim: f"{dim}_" for dim in clashing})
    others = others.drop_vars([*coords.variables, *carried], errors="ignore")
    merged = others.assign_coords(coords.coords).assign(carried)
    return merged[[*dict.fromkeys(name for name in (*posterior, *points) if name in merged)]]


def _coords_on(group: xr.Dataset, dims: Collection[str]) -> xr.Dataset:
    """Return the coordinates of `group` that run along some of `dims`, and along no others."""
    coords = group.coords.to_dataset()
    return coords.drop_vars(
        [name for name, coord in coords.variables.items() if not {*dims} >= {*coord.dims} > set()]
    )
