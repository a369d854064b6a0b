"""The variables of a PyMC or Bambi model, read from its graph."""

from collections.abc import Collection
from typing import Any

import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from arviz_mcis.targets.parameters import Parameters
from arviz_mcis.targets.pymc.labels import model_labels
from arviz_mcis.targets.pymc.rewrites import quietly


def pymc_parameters(model: Any) -> Parameters:
    """Describe a PyMC model."""

    def behind(names: Collection[str]) -> set[str]:
        roots = [variable for name, variable in model.named_vars.items() if name in names]
        parents = set(ancestors([x for root in roots if root.owner for x in root.owner.inputs]))
        return {rv.name for rv in model.free_RVs if rv in parents}

    return Parameters(free_shapes(model), set(model.named_vars), model_labels(model), behind)


def bambi_parameters(model: Any, draws: xr.Dataset) -> Parameters:
    """Describe a Bambi model. Its traces hold group effects in place of their offsets."""
    if not model.built:
        model.build()
    found = pymc_parameters(model.backend.model)

    def stored(name: str) -> str:
        effect = name.removesuffix("_offset")
        return effect if name not in draws and effect in found.names else name

    return found._replace(
        shapes={stored(name): shape for name, shape in found.shapes.items()},
        behind=lambda names: set(map(stored, found.behind(names))),
    )


def free_shapes(model: Any) -> dict[str, tuple[int, ...]]:
    """Return the shape of each free variable, for the data that the model has now."""
    shapes = {rv.name: rv.type.shape for rv in model.free_RVs}
    if unknown := [rv for rv in model.free_RVs if None in rv.type.shape]:
        with quietly():
            graphs = [pt.as_tensor(rv.shape) for rv in unknown]
            values = pytensor.function([], graphs, mode="FAST_COMPILE")()
        shapes |= {rv.name: tuple(x.tolist()) for rv, x in zip(unknown, values, strict=True)}
    return shapes
