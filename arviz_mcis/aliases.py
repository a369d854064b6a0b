"""Type aliases shared by the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: ``arviz.InferenceData`` on ArviZ 0.23, ``xarray.DataTree`` on ArviZ 1.x.
IData: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
