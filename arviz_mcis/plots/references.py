"""Values that the user marks in a plot: `ref_val`, `rope` and their like."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.plots.elements import Element
from arviz_mcis.validation import as_floats


def for_each(
    argument: str, given: Any, elements: Sequence[Element], shape: tuple[int, ...] = ()
) -> list[Array | None]:
    """Return the value of shape `shape` that `given` holds for each scalar, or None.

    `given` is one value for all, a list with one for each, or a mapping from names or labels. A
    mapping's entries are values, arrays over the variable's elements, or ArviZ's lists of dicts
    such as ``[{"school": "Choate", "ref_val": 3}]``.
    """
    if given is None:
        return [None] * len(elements)
    if isinstance(given, Mapping):
        found = [_look_up(argument, given, element, shape) for element in elements]
        if given and all(value is None for value in found):
            raise InputError(
                f"`{argument}` names {list(given)}, and matches nothing that is drawn. The "
                f"variables are {list(dict.fromkeys(each.scalar.name for each in elements))}."
            )
    elif (values := as_floats(argument, given)).shape == (len(elements), *shape):
        found = list(values)
    else:
        found = [values] * len(elements)
    return [None if value is None else _checked(argument, value, shape) for value in found]


def _look_up(argument: str, given: Mapping[Any, Any], element: Element, shape: Any) -> Any:
    scalar = element.scalar
    if scalar.name not in given:
        coordinates = ", ".join(map(str, scalar.selection.values()))
        keys = (
            element.label,
            element.title,
            f"{scalar.name}[{coordinates}]",
            f"{scalar.name} {coordinates}",
        )
        return next((given[key] for key in keys if key in given), None)
    entry = given[scalar.name]
    if isinstance(entry, xr.DataArray):
        return entry.sel({dim: at for dim, at in scalar.selection.items() if dim in entry.dims})
    if (
        isinstance(entry, list | tuple)
        and entry
        and all(isinstance(item, Mapping) for item in entry)
    ):
        for item in entry:
            where = {dim: at for dim, at in item.items() if dim != argument}
            if all(scalar.selection.get(dim) == at for dim, at in where.items()):
                return item.get(argument)
        return None
    values = as_floats(argument, entry)
    each = values.shape == (*element.shape, *shape)
    return values[tuple(scalar.position.values())] if each else values


def _checked(argument: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = as_floats(argument, value)
    if array.shape != shape or not np.isfinite(array).all() or (shape and array[0] > array[1]):
        what = "finite pair (low, high)" if shape else "finite number"
        raise InputError(
            f"`{argument}` must be one {what}, a list with one for each variable drawn, or a dict "
            f"of them by name. Got {array.tolist()}."
        )
    return array
