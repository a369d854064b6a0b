"""Read the weighted results of other libraries: one module for each, with a function `read`.

A result's class tells its library, so none is imported here.
"""

import importlib
from collections.abc import Mapping
from typing import Any

from arviz_mcis.adapters.readers.records import NestedRun, WeightedChains

LIBRARIES = ("anesthetic", "dynesty", "getdist", "nautilus", "ultranest")


def library_of(result: Any) -> str | None:
    """Return the library that made `result`, if it is one of `LIBRARIES`."""
    if isinstance(result, Mapping) and "logz" in result and "maximum_likelihood" in result:
        return "ultranest"
    if isinstance(result, Mapping) and "weighted_samples" in result:
        return "ultranest"
    packages = (kind.__module__.partition(".")[0] for kind in type(result).__mro__)
    return next((package for package in packages if package in LIBRARIES), None)


def read(result: Any) -> NestedRun | WeightedChains | None:
    """Return the points and weights of `result`, or None if it is nothing that we know."""
    library = library_of(result)
    if library is None:
        return None
    found: NestedRun | WeightedChains | None
    found = importlib.import_module(f"{__name__}.{library}").read(result)
    return found
