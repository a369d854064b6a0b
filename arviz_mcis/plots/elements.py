"""Read a trace for a plot, as a list of labelled scalars."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.circular import mean_direction, unwrapped
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, draws_of, numeric_rows, to_groups
from arviz_mcis.data.defaults import default_labeller
from arviz_mcis.data.edits import edited_points
from arviz_mcis.data.pointwise import same_draws
from arviz_mcis.data.weights import WeightedSample, failures, read_weighted
from arviz_mcis.errors import InputError, InputTypeError, MCISError
from arviz_mcis.plots.text import as_label
from arviz_mcis.stats.groups import in_group, unweighted_group
from arviz_mcis.stats.reading import labelled, read_checked, read_judged, select_draws
from arviz_mcis.stats.selection import (
    Coords,
    Scalar,
    VarNames,
    iter_scalars,
    select,
    select_names,
)

Transform: TypeAlias = Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None
#: Identifies a scalar across groups and models.
Key: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class Element:
    """One scalar: its `values` ``(chain, draw)`` at the weighted points, and in the `plain` chain.

    `label` takes one line and `title` may take two. `heading` names the whole variable, whose
    selected part has the given `shape`.
    """

    key: Key
    scalar: Scalar
    plain: Array | None
    shape: tuple[int, ...]
    label: str
    title: str
    heading: str

    @property
    def values(self) -> Array:
        """The values at the weighted points."""
        return self.scalar.values


@dataclass(frozen=True)
class Choice:
    """Which scalars the user wants, and how they are to be transformed and labelled."""

    var_names: VarNames
    filter_vars: str | None
    coords: Coords
    labeller: Any = None
    transform: Transform = None
    centers: Mapping[Any, Any] = field(default_factory=dict)

    def draws(self, sample: WeightedSample) -> xr.Dataset:
        """Return the chosen variables of `sample`, transformed."""
        chosen = select_draws(sample, self.var_names, self.filter_vars, self.coords)
        return self._transformed(chosen)

    def elements(self, sample: WeightedSample) -> list[Element]:
        """Return the chosen scalars of `sample`."""
        return self._labelled(self.draws(sample), sample.chain)

    def of_models(self, samples: Sequence[WeightedSample]) -> list["Choice | None"]:
        """Return the choice from each sample, where a model may lack a dim or every variable."""
        if len(samples) == 1:
            return [self]
        names = list(dict.fromkeys(name for each in samples for name in select_draws(each)))
        names = select_names(names, self.var_names, self.filter_vars)
        known = {dim for each in samples for dim in (*each.draws.dims, *each.draws.xindexes)}
        if not isinstance(self.coords, Mapping) or set(self.coords) - known:
            select(samples[0].draws, coords=self.coords)  # It says what is wrong with them.
        return [self._within(each.draws, names) for each in samples]

    def with_angles(self, sample: WeightedSample, names: VarNames) -> "Choice":
        """Return the choice that shows the angles `names`, or all, in one turn about their mean."""
        draws = self.draws(sample)
        centers = {
            name: labelled(array, mean_direction(numeric_rows(array), sample.weight)).variable
            for name, array in select(draws, names).items()
        }
        return replace(self, centers=centers)

    def look_up(self, group: xr.Dataset | None, names: Sequence[Any]) -> dict[Key, Array]:
        """Return the values of the variables `names` in another group, as far as it has them."""
        part = xr.Dataset() if group is None else self.part(group, names)
        return {key: scalar.values for key, scalar in _keyed(part)}

    def part(self, group: xr.Dataset, names: Sequence[Any]) -> xr.Dataset:
        """Return the variables `names` of another group, as far as it has them."""
        choice = self._within(group, names)
        if choice is None:
            return xr.Dataset()
        return self._transformed(select(group, choice.var_names, None, choice.coords))

    def _within(self, group: xr.Dataset, names: Sequence[Any]) -> "Choice | None":
        if not (present := [name for name in dict.fromkeys(names) if name in group.data_vars]):
            return None
        known = {*group.dims, *group.xindexes}
        coords = {dim: labels for dim, labels in (self.coords or {}).items() if dim in known}
        return replace(self, var_names=present, filter_vars=None, coords=coords)

    def _transformed(self, draws: xr.Dataset) -> xr.Dataset:
        draws = self._by_user(draws)
        angles = {
            name: array.variable.copy(
                data=unwrapped(array.to_numpy(), self.centers[name].set_dims(array.sizes).values)
            )
            for name, array in draws.items()
            if name in self.centers
        }
        return draws.assign(angles)

    def _by_user(self, draws: xr.Dataset) -> xr.Dataset:
        transform = self.transform
        if transform is None:
            return draws
        with np.errstate(all="ignore"):
            if isinstance(transform, Mapping):
                changed = {name: f(draws[name]) for name, f in transform.items() if name in draws}
                result = draws.assign(changed)
            else:
                result = transform(draws) if callable(transform) else None
        if not isinstance(result, xr.Dataset) or any(
            array.sizes.get(dim) != draws.sizes[dim]
            for array in result.values()
            for dim in SAMPLE_DIMS
        ):
            raise InputTypeError(
                "`transform` must map a Dataset to a Dataset with the same chains and draws, as "
                "`np.exp` does, or be a dict of such functions by variable name."
            )
        return result

    def _labelled(self, draws: xr.Dataset, chain: xr.Dataset | None) -> list[Element]:
        labeller = self.labeller or default_labeller()
        if isinstance(labeller, type) or not hasattr(labeller, "make_label_vert"):
            raise InputTypeError(
                f"`labeller` must be an ArviZ labeller like `MapLabeller(...)`, got {labeller!r}."
            )
        plain, elements = self.look_up(chain, list(draws.data_vars)), []
        for key, scalar in _keyed(draws):
            name, selection, position, _ = scalar
            texts = (
                labeller.make_label_flat(name, selection, position),
                labeller.make_label_vert(name, selection, position),
                labeller.var_name_to_str(name),
            )
            typed = [name, *selection, *selection.values()]
            labels = (as_label(str(text or name), typed) for text in texts)
            shape = tuple(draws.sizes[dim] for dim in position)
            elements.append(Element(key, scalar, plain.get(key), shape, *labels))
        if draws and not elements:
            raise InputError("The chosen variables have no elements. Choose other `var_names`.")
        return elements


def _keyed(draws: xr.Dataset) -> Iterator[tuple[Key, Scalar]]:
    seen: Counter[Key] = Counter()  # Coordinates may repeat.
    for scalar in iter_scalars(draws):
        key = (scalar.name, frozenset((dim, str(at)) for dim, at in scalar.selection.items()))
        seen[key] += 1
        yield (*key, seen[key]), scalar


def named_traces(idata: Any, names: Sequence[str] | None) -> list[tuple[str, IData]]:
    """Return one trace, or a list or dict of them, as pairs of a model's name and its trace."""
    if isinstance(idata, dict):
        traces, names = list(idata.values()), list(idata) if names is None else names
    else:
        traces = list(idata) if isinstance(idata, list | tuple) else [idata]
    if not traces:
        raise InputError("There is no trace to plot. Pass at least one.")
    names = [f"Model {index}" for index in range(len(traces))] if names is None else names
    if isinstance(names, str) or not len(names) == len(set(names)) == len(traces):
        raise InputError(f"`model_names` must be {len(traces)} distinct names, got {names!r}.")
    return list(zip(names, traces, strict=True))


def read_result(idata: IData, plain: bool, group: str, model: str | None = None) -> WeightedSample:
    """Return what `summary` reports on. `plain` says that the plain chain is wanted too."""
    try:
        sample = read_checked(idata, group)
    except MCISError as error:
        if model is None:
            raise
        raise type(error)(f"Model {model!r}: {error}") from error
    if plain and sample.chain is None and model is None:
        raise InputError(
            "This trace has no plain Markov chain to overlay: its points came weighted, or were "
            "resampled. Leave `plain=True` out."
        )
    return sample


def read_diagnosed(idata: IData, group: str) -> tuple[WeightedSample, str]:
    """Return the weights worth diagnosing, and a note if summaries do not use them."""
    groups = to_groups(idata)
    sample = unweighted_group(groups, group) or in_group(read_judged(idata), groups, group)
    if fmt.SET_ASIDE not in groups or not is_unweighted(sample) or group != "posterior":
        return sample, doubt_note(sample)
    aside = read_weighted(idata, fmt.SET_ASIDE)
    return aside, "These weights were set aside: summaries use the plain chain."


def is_unweighted(sample: WeightedSample) -> bool:
    """Whether `sample` is the posterior with equal weights."""
    return sample.weights.source == "posterior" and not np.ptp(sample.weight)


def is_doubtful(sample: WeightedSample) -> bool:
    """Whether a check failed that bears on summaries."""
    return bool(failures(sample.weights.checks, "summaries"))


def doubt_note(sample: WeightedSample) -> str:
    """Return the note that keeps a saved figure from hiding a failed check."""
    return "Doubtful result: see mcis.diagnose" if is_doubtful(sample) else ""


def name_of(sample: WeightedSample) -> str:
    """Return the legend's name for `sample`."""
    return "equal weights" if is_unweighted(sample) else "weighted"


def recorded_proposals(idata: IData) -> tuple[xr.Dataset | None, Array | None]:
    """Return a recorded run's proposals and which were accepted, as far as the trace has them."""
    groups = to_groups(idata)
    if fmt.PROPOSAL_STATS not in groups or fmt.PROPOSALS not in groups:
        return None, None
    proposals = edited_points(groups, fmt.PROPOSALS)[0]
    return proposals, _flags(idata, fmt.PROPOSAL_STATS, "accepted", proposals)


def diverging(idata: IData, chain: xr.Dataset | None) -> Array | None:
    """Return which draws of `chain` diverged, or None if none is known to have."""
    flags = None if chain is None else _flags(idata, "sample_stats", "diverging", chain)
    return flags if flags is not None and flags.any() else None


def _flags(idata: IData, group: str, name: str, draws: xr.Dataset) -> Array | None:
    groups = to_groups(idata)
    if name not in groups.get(group, ()):
        return None
    flags = draws_of(groups, group)[name]
    return flags.to_numpy().astype(bool) if flags.ndim == 2 and same_draws(flags, draws) else None
