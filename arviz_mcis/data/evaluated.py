"""What the model said at the weighted points, so that another model can take its place."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS
from arviz_mcis.data.evidence import Normalization


class Evaluated(NamedTuple):
    """A model's density at the weighted points, and the coordinates that it is a density in.

    Attributes
    ----------
    log_density : (chain, draw) array
        With the Jacobian, and corrected for the prior's mass as the evidence is.
    checksum : (chain, draw) array
        Of the unconstrained points. Two models whose transforms differ give different ones.
    dim : int
        The model's free values.
    """

    log_density: Array
    checksum: Array
    dim: int

    @classmethod
    def at(cls, points: Array, log_density: Array, normalization: Normalization) -> "Evaluated":
        """Describe unconstrained `points` ``(chain, draw, d)`` with their `log_density`."""
        corrected = np.fmax(log_density, -np.inf) + normalization.log_correction
        return cls(corrected, checksum(points), points.shape[-1])


def checksum(points: Array) -> Array:
    """Return a number for each of `points` ``(..., d)`` that ignores the order of coordinates."""
    return np.log1p(np.abs(points)).sum(axis=-1)


def with_evaluated(stored: xr.Dataset, evaluated: Evaluated | None) -> xr.Dataset:
    """Return a group of weights with what is known of the model at its points."""
    if evaluated is None:
        return stored
    return stored.assign(
        log_density=(SAMPLE_DIMS, evaluated.log_density), checksum=(SAMPLE_DIMS, evaluated.checksum)
    ).assign_attrs(n_parameters=evaluated.dim)


def read_evaluated(stored: xr.Dataset, group: str) -> Evaluated | None:
    """Undo `with_evaluated`."""
    if "checksum" not in stored:
        return None
    return Evaluated(
        fmt.read_array(stored, group, "log_density", SAMPLE_DIMS),
        fmt.read_array(stored, group, "checksum", SAMPLE_DIMS),
        int(fmt.read_number(stored, group, "n_parameters", 1)),
    )
