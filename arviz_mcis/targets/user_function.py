"""Call a user's function at many points, and check what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from arviz_mcis.aliases import Array
from arviz_mcis.data.alignment import in_order_of
from arviz_mcis.errors import InputError
from arviz_mcis.validation import masked_entries, unmasked


@dataclass(frozen=True)
class UserFunction:
    """A function of one point, or if `vectorized` of many, whose value at a point has `shape`.

    `name` is the argument that it was given as. A masked log density is -inf, and a masked gradient
    is NaN. A gradient that is labelled by the `var_names` may list them in any order.
    """

    function: Callable[[Any], Any]
    name: str
    vectorized: bool
    shape: tuple[int, ...] = ()
    var_names: tuple[str, ...] | None = None

    def __call__(self, points: Array) -> Array:
        """Return the values ``(n, *shape)`` at `points` ``(n, d)``."""
        points = points.copy()  # The function may write to its argument.
        values = np.empty((len(points), *self.shape))
        if not self.vectorized:
            for row, point in enumerate(points):
                values[row] = self._checked(self.function(point), self.shape, point)
        elif len(points):
            values[:] = self._checked(self.function(points), values.shape, points)
        return values

    def _checked(self, returned: Any, shape: tuple[int, ...], given: Array) -> Any:
        if isinstance(returned, float) and not shape:
            return returned
        value = returned if self.shape else _without_blobs(returned, shape)
        value = in_order_of(self.var_names, value)
        # A table that was made from the points numbers them, and may have been sorted since.
        is_table = self.vectorized and isinstance(value, pd.Series | pd.DataFrame)
        if is_table and set(value.index) == set(range(len(given))):
            value = value.sort_index()
        try:
            # The sum refuses None, which NumPy would turn into NaN.
            values = (np.asarray(unmasked(value)) + 0.0).astype(np.float64, casting="same_kind")
            lengths = np.squeeze(values).shape
            if len(shape) == len(lengths) == 2 and lengths != shape:
                raise ValueError("its axes are swapped")
            if not self.shape and np.any(mask := masked_entries(value)):
                values = np.where(mask, -np.inf, values)
            return values.reshape(shape)
        except (TypeError, ValueError) as error:
            got = getattr(returned, "shape", type(returned).__name__)
            raise InputError(
                f"`{self.name}` must return numbers of shape {shape} for an input of shape "
                f"{given.shape}, but returned {got}. Check the function and "
                f"`vectorized={self.vectorized}`."
            ) from error


def _without_blobs(returned: Any, shape: tuple[int, ...]) -> Any:
    """Drop what a function written for emcee returns in a tuple after the log density."""
    if isinstance(returned, tuple) and returned and np.shape(returned[0]) == shape:
        return returned[0]
    if shape and isinstance(returned, list):
        return [_without_blobs(each, ()) for each in returned]
    return returned
