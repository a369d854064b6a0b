"""Meet before a run whatever would otherwise fail at its end, when the evaluations are spent."""

import numpy as np

from arviz_mcis.data.container import from_groups
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.targets.density import Density

#: Numbers in memory at the peak of a run, for each point and for each of its coordinates. They are
#: measured for the leanest kernel, so that nothing is refused that would fit.
CHAIN = (7, 5)
WEIGHTED = (30, 6)
ANNEALED = (12, 3)


def check_room(density: Density, points: int, footprint: tuple[int, int], remedy: str) -> None:
    """Refuse to hold `points` that are past the stated limits, or more than the memory can take."""
    each = footprint[0] + footprint[1] * density.dim + 2 * density.output_size
    check_memory(points * each, f"{points:,} points in {density.dim:,} dimensions", remedy)
    density.check_size(points)


def rehearse(density: Density) -> None:
    """Make a trace of one point, which shows whether the model's names and coords can form one."""
    with np.errstate(all="ignore"):
        draws = density.to_dataset(
            np.zeros((1, 1, density.dim)), np.zeros((1, 1, density.output_size))
        )
    for name, variable in draws.data_vars.variables.items():
        if not isinstance(name, str):
            raise InputTypeError(f"The variable {name!r} needs a string as its name. Rename it.")
        if len(set(variable.dims)) < variable.ndim:
            raise InputError(
                f"`{name}` has the dims {variable.dims[2:]}, and xarray cannot work with one that "
                "is repeated. Give each axis a dim of its own."
            )
    from_groups({"posterior": draws, **density.data_groups()})
