"""Evaluate a function of labelled points a block at a time, so that its memory is bounded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, take_draws
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.validation import MAX_VALUES, MIN_POINTS

#: Values in a block, 128 MB as float64.
BLOCK_VALUES = 2**24
#: Arrays of a block's size that a library holds at once.
_COPIES = 4
FEWER_POINTS = "Use fewer points: pass `mcis.resample(idata, draws=1000)` in place of `idata`."

#: Maps a Dataset of points to a Dataset with the same `chain` and `draw`.
Function = Callable[[xr.Dataset], xr.Dataset]


def in_blocks(positions: Array, width: int) -> list[Array]:
    """Split `positions` evenly, into blocks of points that have `width` values each."""
    count = -(-len(positions) * width // BLOCK_VALUES)
    return np.array_split(positions, np.clip(count, 1, len(positions)))


@dataclass(frozen=True)
class Blockwise:
    """A `function` of `points`, which is only ever given those that are `used` ``(chain, draw)``.

    A point of weight zero may lie outside the support, where a model raises an error.
    """

    function: Function
    points: xr.Dataset
    used: Array

    @cached_property
    def some_points(self) -> xr.Dataset:
        """A few of the used points, from all over the sample."""
        positions = np.flatnonzero(self.used)
        spread = np.linspace(0, len(positions) - 1, MIN_POINTS).astype(int)
        return take_draws(self.points, positions[None, spread])

    @cached_property
    def example(self) -> xr.Dataset:
        """The result at `some_points`, which tells its labels and its size."""
        return self.function(self.some_points).transpose(*SAMPLE_DIMS, ...)

    @property
    def width(self) -> int:
        """The number of values at one point."""
        return sum(array.size for array in self.example.values()) // MIN_POINTS

    def blocks(self, positions: Array) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Yield each block of flat `positions`, and its values ``(point, ...)`` by name."""
        for block in in_blocks(positions, self.width):
            result = self.function(take_draws(self.points, block[None]))
            arrays = {str(name): x.transpose(*SAMPLE_DIMS, ...) for name, x in result.items()}
            yield block, {name: array.to_numpy()[0] for name, array in arrays.items()}

    def whole(self, advance: Callable[[int], None], remedy: str = FEWER_POINTS) -> xr.Dataset:
        """Return the result at all points, or refuse at once if it cannot be held.

        Unused points repeat the values of a used one. `advance` is told of the points just done.
        """
        arrays = self._allocate(remedy)
        unused = ~self.used.ravel()
        for block, values in self.blocks(np.flatnonzero(self.used)):
            for name, array in arrays.items():
                array[block] = values[name]
            advance(len(block))
        variables = {}
        for name, array in arrays.items():
            array[unused] = array[self.used.argmax()].copy()
            like = self.example[name]
            variables[name] = like.dims, array.reshape(self.used.shape + like.shape[2:]), like.attrs
        coords = self.example.drop_dims(SAMPLE_DIMS).coords
        return xr.Dataset(variables, coords, self.example.attrs).assign_coords(
            {dim: self.points[dim].to_numpy() for dim in SAMPLE_DIMS}
        )

    def _allocate(self, remedy: str) -> dict[str, Array]:
        count = self.used.size
        what = f"{self.width:,} values at each of {count:,} points"
        if count * self.width >= MAX_VALUES:
            raise InputError(f"{what} reach the limit of {MAX_VALUES:,} values. {remedy}")
        working = _COPIES * min(count * self.width, BLOCK_VALUES)
        check_memory(count * self.width + working, what, remedy)
        return {
            str(name): np.empty((count, *array.shape[2:]), array.dtype)
            for name, array in self.example.items()
        }
