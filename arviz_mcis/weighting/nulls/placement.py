"""Place a null in a model's unconstrained space.

A null is a box there if each tested value is a function of its own coordinate alone. The bounds of
other parameters may depend on it, so their coordinates are never asked for at the null.
"""

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.restricted import Box
from arviz_mcis.targets.terms import is_pymc
from arviz_mcis.weighting.nulls.hypothesis import Element, with_values

#: A null moves so many posterior sds towards the mean, so that one on a bound has a place.
NUDGE = 1e-9
#: Values that differ by less than these shares of their sd and their size differ by rounding.
_TOLERANCE_IN_SDS, _RELATIVE_TOLERANCE = 1e-4, 1e-6
#: A map must be monotone over ``mean + sd * sinh(t)`` for t up to this.
_REACH = 15.0


def point_box(
    elements: list[Element], density: Density, draws: xr.Dataset, nudges: float = 1
) -> Box:
    """Return the coordinates of a point null after some `nudges`, given a few posterior `draws`."""
    if derived := sorted({element.name for element in elements} - set(density.blocks)):
        raise InputError(
            f"{derived} are derived from the parameters {list(density.blocks)}, and only those can "
            "be fixed. Test an interval, or make the tested quantity a parameter."
        )
    points = density.unconstrain(draws)[0]
    is_held = _held(elements, density, draws, points)
    columns: list[int] = []
    for name in dict.fromkeys(element.name for element in elements):
        block = _block(name, density)
        tested, size = sum(element.name == name for element in elements), draws[name][0, 0].size
        is_whole = tested == size and is_held[block].all()
        if not (is_whole or (len(block) == size and is_held[block].sum() == tested)):
            raise InputError(
                f"`{name}` cannot be fixed in this way, since its constraint or its centring "
                "depends on other free values. Test an interval, or fit the null model and use "
                "`compare`."
            )
        columns += list(block[is_held[block]])
    point = points[0].copy()
    # A model may hold its bounds in single precision, and so a little off the user's value.
    for precision in (np.float64, np.float32):
        values = [e.low + nudges * _nudge(e, draws, precision) for e in elements]
        point[columns] = _moved(elements, values, density, draws, points)[0, columns]
        if np.isfinite(point).all() and _is_reached(elements, values, density, point, draws):
            return Box(np.array(columns), point[columns], point[columns])
    raise _outside(elements)


def _nudge(element: Element, draws: xr.Dataset, precision: type[np.floating]) -> float:
    """Return a negligible step from the null towards the `draws`, which `precision` resolves."""
    values = element.values(draws)
    least = np.finfo(precision).eps * abs(element.low)
    return float(np.copysign(max(NUDGE * values.std(), least), values.mean() - element.low))


def interval_box(elements: list[Element], density: Density, draws: xr.Dataset) -> Box | None:
    """Return the coordinates of an interval null, or None if it is no box in them."""
    points = density.unconstrain(draws)[0]
    limits = []
    for element in elements:
        if (column := _own_column(element, density, draws, points)) is None:
            return None
        if (ends := _ends(element, column, density, draws, points)) is None:
            return None
        if ends[0] == ends[1]:
            raise _outside([element])
        if np.isfinite(ends).any():
            limits.append((column, min(ends), max(ends)))
    if not limits:
        raise InputError("The null holds the whole support, which leaves no alternative.")
    return Box(*map(np.array, zip(*limits, strict=True)))


def plain_column(
    element: Element, density: Density, draws: xr.Dataset, points: Array
) -> int | None:
    """Return the column of `points` that holds `element` itself, if no transform changes it."""
    block, values = _block(element.name, density), element.values(draws)[0]
    gap = np.abs(points[:, block] - values[:, None]).max(axis=0)
    found = block[gap <= NUDGE * values.std()]
    return int(found[0]) if found.size else None


def _block(name: str, density: Density) -> Array:
    return np.arange(density.dim)[density.blocks.get(name, slice(0))]


def _moved(
    elements: list[Element], values: list, density: Density, draws: xr.Dataset, points: Array
) -> Array:
    """Return the `points` of `draws` after `elements` are set to `values`.

    Coordinates of values that then lie outside their support are not finite.
    """
    changed = with_values(draws, elements, values)
    options = {"strict": False} if is_pymc(density) else {}
    try:
        with np.errstate(all="ignore"):
            moved = density.unconstrain(changed, **options)[0]
    except InputError:  # The variables were read before, so only their values can be at fault.
        moved = np.full(points.shape, np.nan)
    moved = moved.copy()
    for element, value in zip(elements, values, strict=True):
        if (column := plain_column(element, density, draws, points)) is not None:
            moved[:, column] = value
    return moved


def _held(elements: list[Element], density: Density, draws: xr.Dataset, points: Array) -> Array:
    """Return which columns are the same in all draws, once they agree on `elements`."""
    values = [element.values(draws)[0, 0] for element in elements]
    with np.errstate(invalid="ignore"):
        spread = np.ptp(_moved(elements, values, density, draws, points), axis=0)
    return spread <= _TOLERANCE_IN_SDS * points.std(axis=0)


def _own_column(element: Element, density: Density, draws: xr.Dataset, points: Array) -> int | None:
    """Return the column that depends on `element` alone, if there is one."""
    block = _block(element.name, density)
    if len(block) != draws[element.name][0, 0].size:
        return None
    found = block[_held([element], density, draws, points)[block]]
    return int(found[0]) if found.size == 1 else None


def _ends(
    element: Element, column: int, density: Density, draws: xr.Dataset, points: Array
) -> Array | None:
    """Return the coordinates of an interval's ends, which are infinite beyond the support.

    There are none if the map is not monotone, as that of an angle is not.
    """

    def coordinates(values: Array | float) -> Array:
        return _moved([element], [values], density, draws, points)[:, column]

    def place(end: float) -> float:
        outward = end - values.mean()
        found = coordinates(end + NUDGE * outward)[0] if np.isfinite(end) else np.nan
        return float(found if np.isfinite(found) else np.copysign(np.inf, sign * outward))

    values = element.values(draws)[0]
    sign = np.sign(points[values.argmax(), column] - points[values.argmin(), column])
    grid = values.mean() + values.std() * np.sinh(np.linspace(-_REACH, _REACH, len(points)))
    along = coordinates(grid)
    if (sign * np.diff(along[np.isfinite(along)]) < 0).any():
        return None
    return np.array([place(element.low), place(element.high)])


def _is_reached(
    elements: list[Element], values: list, density: Density, point: Array, draws: xr.Dataset
) -> bool:
    """Whether `point` has the `values`. A simplex maps them to others unless they sum to 1."""
    with np.errstate(all="ignore"):
        outputs = density.evaluate(point[None]).outputs
        again = density.to_dataset(point[None, None], outputs[None])
    found = [element.values(again).item() for element in elements]
    tolerance = [_TOLERANCE_IN_SDS * element.values(draws).std() for element in elements]
    return bool(np.allclose(found, values, _RELATIVE_TOLERANCE, tolerance))


def _outside(elements: list[Element]) -> InputError:
    names = ", ".join(dict.fromkeys(f"`{element.name}`" for element in elements))
    return InputError(
        f"The null of {names} lies outside the support. Test a value that the prior allows, or one "
        "on its boundary."
    )
