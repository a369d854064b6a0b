"""A model's variables and data, read without compiling or evaluating it."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.data.container import SAMPLE_DIMS
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.labels import Labels
from arviz_mcis.targets.rehearsal import blank_draw
from arviz_mcis.targets.resolve import is_pymc_model


class Parameters(NamedTuple):
    """What a trace of a model must hold, and may.

    Attributes
    ----------
    shapes : dict
        Of each free variable. Empty for a function that takes whatever variables the trace has.
    names : collection of str
        All that the model names: also derived variables, data, and what it sums out.
    labels : Labels
    behind : callable
        Maps some of the `names` to the free variables that they may depend on.
    """

    shapes: dict[str, tuple[int, ...]]
    names: Collection[str]
    labels: Labels
    behind: Callable[[Collection[str]], set[str]]

    def missing(self, draws: xr.Dataset) -> list[str]:
        """Return the free variables that `draws` lack."""
        return [name for name in self.shapes if name not in draws]

    def unknown(self, draws: xr.Dataset) -> list[str]:
        """Return the numeric variables of `draws` that the model does not name."""
        return [
            str(name)
            for name, array in draws.data_vars.items()
            if array.dtype.kind in "biuf" and set(SAMPLE_DIMS) <= set(array.dims)
            if name not in self.names
        ]

    def reshaped(self, draws: xr.Dataset) -> list[str]:
        """Return the free variables that have another number of elements in `draws`."""
        return [
            name
            for name, shape in self.shapes.items()
            if name in draws and np.prod(draws[name].shape[2:]) != np.prod(shape)
        ]


def parameters_of(model: Any, draws: xr.Dataset) -> Parameters:
    """Describe a `Density`, or a PyMC or Bambi model, which may have discrete variables."""
    if isinstance(model, Density):
        return _of_density(model, draws)
    from arviz_mcis.targets.pymc.parameters import bambi_parameters, pymc_parameters

    return pymc_parameters(model) if is_pymc_model(model) else bambi_parameters(model, draws)


def _of_density(density: Density, draws: xr.Dataset) -> Parameters:
    blank = blank_draw(density)
    shapes = {name: blank[name].shape[2:] for name in density.blocks if name in blank}
    labels = density.labels or Labels({}, {}, {})
    names = list(dict.fromkeys([*labels.names, *map(str, blank.data_vars)]))
    if density.labels is None and list(shapes) == ["x"] and "x" not in draws:
        size = sum(np.prod(array.shape[2:]) for array in draws.data_vars.values())
        if size == density.dim:
            shapes, names = {}, list(map(str, draws.data_vars))
    return Parameters(shapes, names, labels, partial(_earlier, names, shapes))


def _earlier(names: list[str], free: Collection[str], later: Collection[str]) -> set[str]:
    """Return the `free` variables that a run of the model reaches before the last of `later`."""
    last = max((at for at, name in enumerate(names) if name in later), default=0)
    return set(names[:last]) & set(free)
