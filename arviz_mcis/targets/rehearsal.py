"""Meet before a run whatever would otherwise fail at its end, when the evaluations are spent."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.data.container import from_groups
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.targets.density import Density


class Footprint(NamedTuple):
    """Numbers in memory at the peak of a run, for each point and for each of its coordinates."""

    per_point: int
    per_coordinate: int


#: Measured for the leanest kernel, so that nothing is refused that would fit.
CHAIN = Footprint(7, 5)
WEIGHTED = Footprint(30, 6)
ANNEALED = Footprint(12, 3)


def check_room(density: Density, points: int, footprint: Footprint, remedy: str) -> None:
    """Refuse to hold `points` that are past the stated limits, or more than the memory can take."""
    each = footprint.per_point + footprint.per_coordinate * density.dim + 2 * density.output_size
    check_memory(points * each, f"{points:,} points in {density.dim:,} dimensions", remedy)
    density.check_size(points)


def blank_draw(density: Density) -> xr.Dataset:
    """Return one draw with the model's names, dims and coords, without evaluating the model."""
    point, outputs = np.zeros((1, 1, density.dim)), np.zeros((1, 1, density.output_size))
    with np.errstate(all="ignore"):
        return density.to_dataset(point, outputs)


def rehearse(density: Density) -> None:
    """Make a trace of one point, which shows whether the model's names and coords can form one."""
    draws = blank_draw(density)
    for name, variable in draws.data_vars.variables.items():
        if not isinstance(name, str):
            raise InputTypeError(f"The variable {name!r} needs a string as its name. Rename it.")
        if len(set(variable.dims)) < variable.ndim:
            raise InputError(
                f"`{name}` has the dims {variable.dims[2:]}, and xarray cannot work with one that "
                "is repeated. Give each axis a dim of its own."
            )
    from_groups({"posterior": draws, **density.data_groups()})
