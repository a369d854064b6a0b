"""PyMC and Bambi models as densities, built once for each state of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from arviz_mcis.targets.pymc.density import PyMCDensity

__all__ = ["bambi_density", "pymc_density"]


class _Entry(NamedTuple):
    """A density, and the objects that its model was made of."""

    parts: list[Any]
    density: PyMCDensity


_CACHE: WeakKeyDictionary[Any, dict[str, _Entry]] = WeakKeyDictionary()


def pymc_density(model: Any, defer: bool = True) -> PyMCDensity:
    """Return the density of a PyMC model as it is now. `defer` is that of `ModelGraph`."""
    density = _cached(model, "pymc", lambda: PyMCDensity(model))
    if defer or not density.graph.deferred:
        return density
    return _cached(model, "whole", lambda: PyMCDensity(model, defer=False))


def bambi_density(model: Any) -> PyMCDensity:
    """Return the density of a Bambi model, which is built first if it has not been."""
    from arviz_mcis.targets.pymc.bambi import BambiDensity

    if not model.built:
        model.build()
    return _cached(model.backend.model, "bambi", lambda: BambiDensity(model))


def _cached(model: Any, kind: str, build: Callable[[], PyMCDensity]) -> PyMCDensity:
    tables = (
        model.named_vars,
        model.named_vars_to_dims,
        model.coords,
        model.rvs_to_values,
        model.rvs_to_transforms,
        model.rvs_to_initial_values,
    )
    parts = [part for table in tables for part in table.values()]
    entries = _CACHE.setdefault(model, {})
    entry = entries.get(kind)
    if (
        entry is None
        or list(map(id, entry.parts)) != list(map(id, parts))
        or not all(
            _same(x.get_value(borrow=True), old) for x, old in entry.density.graph.data.items()
        )
    ):
        entry = entries[kind] = _Entry(parts, build())
    entry.density.start_afresh()
    return entry.density


def _same(first: Any, second: Any) -> bool:
    if hasattr(first, "toarray"):
        return bool(first.shape == second.shape and not (first != second).nnz)
    return np.array_equal(first, second, equal_nan=True)
