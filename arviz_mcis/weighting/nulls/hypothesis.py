"""Read a null hypothesis, and place it in a model's unconstrained space."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.run import numeric_names
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.restricted import Box
from arviz_mcis.validation import as_floats
from arviz_mcis.weighting.changed.parameters import points_of

#: A null moves this share of the way to the posterior mean, so that one on a bound has a place.
NUDGE = 1e-9
#: Coordinates that differ by less than this differ by rounding, which grows near a bound.
_ROUNDING = 1e-4
_COMPARE = "Fit the null model, and use `compare`."


class Element(NamedTuple):
    """One scalar of a null: its variable, its flat position there, and its limits."""

    name: str
    position: int
    low: float
    high: float

    def values(self, draws: xr.Dataset) -> Array:
        """Return its values ``(chain, draw)``."""
        array = draws[self.name].to_numpy()
        return array.reshape(*array.shape[:2], -1)[..., self.position]


def read_null(null: Any, draws: xr.Dataset) -> list[Element]:
    """Return the scalars of `draws` that the user's `null` speaks of."""
    if not isinstance(null, Mapping) or not all(isinstance(key, str) for key in null):
        raise InputTypeError(
            '`null` must be a dict such as {"delta": 0} or {"beta[1]": (-0.1, 0.1)}, got '
            f"{type(null).__name__}."
        )
    elements = [e for key, value in null.items() for e in _elements(key, value, draws)]
    if not elements:
        raise InputError("`null` restricts nothing. Give at least one value or interval.")
    if len({element[:2] for element in elements}) < len(elements):
        raise InputError("`null` names one element twice. Keep one of them.")
    if len({element.low == element.high for element in elements}) > 1:
        raise InputError("`null` mixes values and intervals. Give only one kind.")
    return elements


def _elements(key: str, value: Any, draws: xr.Dataset) -> list[Element]:
    name, positions = _positions(key, draws)
    is_interval = isinstance(value, tuple)
    if is_interval and len(value) != 2:
        raise InputError(f"The tuple for `{key}` must be (low, high). Give values as a list.")
    ends = value if is_interval else (value, value)
    if is_interval:
        ends = (-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1])
    arrays = [as_floats(f"null[{key!r}]", end) for end in ends]
    try:
        low, high = (np.broadcast_to(array, positions.shape).ravel() for array in arrays)
    except ValueError as error:
        raise InputError(
            f"`{key}` has shape {positions.shape}, but its null has shape {arrays[0].shape}. An "
            "interval is a tuple, (low, high)."
        ) from error
    is_given = ~(np.isnan(low) & np.isnan(high))
    is_valid = (low < high) & (np.isfinite(low) | np.isfinite(high))
    if not (is_valid if is_interval else np.isfinite(low))[is_given].all() or not is_given.any():
        raise InputError(
            f"The null of `{key}` must be a finite value, or an interval with low < high and a "
            f"finite end, got {value!r}."
        )
    triples = zip(positions.ravel()[is_given], low[is_given], high[is_given], strict=True)
    return [Element(name, int(at), float(a), float(b)) for at, a, b in triples]


def _positions(key: str, draws: xr.Dataset) -> tuple[str, Array]:
    """Return the variable that `key` names, and the flat positions of its chosen part."""
    names = numeric_names(draws)
    name, _, index = (key, "", "") if key in names else key.removesuffix("]").rpartition("[")
    if name not in names:
        raise InputError(f"`null` names {key!r}, but the model's variables are {names}.")
    array = draws[name]
    positions = np.arange(array[0, 0].size).reshape(array.shape[2:])
    if key in names:
        return name, positions
    labels = [index] if array.ndim == 3 else index.split(",")
    if len(labels) != array.ndim - 2:
        raise InputError(f"`{name}` has the dims {array.dims[2:]}. Give {key!r} a label for each.")
    chosen = (_place(label.strip(), array[dim]) for label, dim in zip(labels, array.dims[2:]))  # noqa: B905
    return name, np.asarray(positions[tuple(chosen)])


def _place(label: str, coordinate: xr.DataArray) -> int | slice:
    labels = [str(value) for value in coordinate.to_numpy()]
    if label in labels:
        return labels.index(label)
    if label == ":":
        return slice(None)
    raise InputError(f"`{coordinate.name}` has no label {label!r}. Choose from {labels[:30]}.")


def point_box(elements: list[Element], density: Density, draws: xr.Dataset, nudge: float) -> Box:
    """Return the coordinates of a point null. `draws` are a few posterior draws."""
    if derived := sorted({element.name for element in elements} - set(density.blocks)):
        raise InputError(
            f"{derived} are derived from the parameters {list(density.blocks)}, and only those can "
            "be fixed. Test an interval, or make the tested quantity a parameter."
        )
    values = [e.low + nudge * (float(e.values(draws).mean()) - e.low) for e in elements]
    moved = points_of(density, with_values(draws, elements, values))
    if moved is None:
        raise _outside(elements)
    columns: list[int] = []
    for name in dict.fromkeys(element.name for element in elements):
        block = np.arange(density.dim)[density.blocks[name]]
        own = [element.position for element in elements if element.name == name]
        if len(own) < (size := draws[name][0, 0].size) != len(block):
            raise _entangled(name)
        columns += list(block if len(own) == size else block[own])
        if np.ptp(moved[:, columns], axis=0).max() > _ROUNDING:
            raise _entangled(name)
    box = Box(np.array(columns), moved[0, columns], moved[0, columns])
    _check_reached(elements, density, moved[:1], draws)
    return box


def _check_reached(
    elements: list[Element], density: Density, point: Array, draws: xr.Dataset
) -> None:
    """Refuse values that a transform maps to others, as a simplex does unless they sum to one."""
    with np.errstate(all="ignore"):
        again = density.to_dataset(point[None], density.evaluate(point).outputs[None])
    for element in elements:
        if (
            abs(element.values(again).item() - element.low)
            > _ROUNDING * element.values(draws).std()
        ):
            raise _outside(elements)


def interval_box(elements: list[Element], density: Density, draws: xr.Dataset) -> Box | None:
    """Return the coordinates of an interval null, or None if it is no box in them."""
    points = points_of(density, draws)
    limits = []
    for element in elements:
        block = np.arange(density.dim)[density.blocks.get(element.name, slice(0))]
        if points is None or len(block) != draws[element.name][0, 0].size:
            return None
        column = block[element.position]
        steps = np.diff(points[np.argsort(element.values(draws).ravel()), column])
        if (steps < 0).any() and (steps > 0).any():
            return None
        sign = 1 if steps.sum() > 0 else -1
        ends = [_end(element, end, column, sign, density, draws) for end in element[2:]]
        if np.isnan(ends).any():
            return None
        if ends[0] == ends[1]:
            raise _outside([element])
        if np.isfinite(ends).any():
            limits.append((column, min(ends), max(ends)))
    if not limits:
        raise InputError("The null holds the whole support, which leaves no alternative.")
    return Box(*map(np.array, zip(*limits, strict=True)))


def _end(
    element: Element, end: float, column: int, sign: int, density: Density, draws: xr.Dataset
) -> float:
    """Return the coordinate of an `end`: infinite beyond the support, and NaN if it varies."""
    outward = end - element.values(draws).mean()
    moved = None
    if np.isfinite(end):
        moved = points_of(density, with_values(draws, [element], [end + NUDGE * outward]))
    if moved is None:
        return float(sign * np.sign(outward) * np.inf)
    return float(moved[0, column]) if np.ptp(moved[:, column]) < _ROUNDING else np.nan


def with_values(draws: xr.Dataset, elements: list[Element], values: list[float]) -> xr.Dataset:
    """Return `draws` with each of `elements` set to one of `values`."""
    arrays = {e.name: draws[e.name].to_numpy().astype(np.float64, order="C") for e in elements}
    for element, value in zip(elements, values, strict=True):
        array = arrays[element.name]
        array.reshape(*array.shape[:2], -1)[..., element.position] = value
    return draws.assign({name: draws[name].copy(data=array) for name, array in arrays.items()})


def _outside(elements: list[Element]) -> InputError:
    names = ", ".join(dict.fromkeys(f"`{element.name}`" for element in elements))
    return InputError(
        f"The null of {names} lies outside the support. Test a value that the prior allows, or one "
        "on its boundary."
    )


def _entangled(name: str) -> InputError:
    return InputError(
        f"`{name}` cannot be fixed in this way, since its constraint or its scale depends on other "
        f"free values. {_COMPARE}"
    )
