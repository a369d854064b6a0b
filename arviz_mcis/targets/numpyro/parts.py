"""Look inside NumPyro's distributions, which wrap each other in any order."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    Unit,
    constraints,
)

from arviz_mcis.aliases import Array


def layers(distribution: Any) -> Iterator[Any]:
    """Yield a distribution, and those that it expands, masks or transforms."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def parts(distribution: Any) -> Iterator[Any]:
    """Yield a distribution and all that it is made of, such as the components of a mixture."""
    yield distribution
    for child in children(distribution):
        yield from parts(child)


def children(distribution: Any) -> Iterator[Any]:
    """Yield the distributions that one holds directly."""
    for value in vars(distribution).values():
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, Distribution):
                yield item


def elementwise(constraint: Any) -> Any:
    """Return the constraint that `constraint` puts on each of its independent elements."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def is_real(constraint: Any) -> bool:
    """Whether a constraint allows all real numbers."""
    return isinstance(elementwise(constraint), type(constraints.real))


def is_factor(site: Mapping[str, Any]) -> bool:
    """Whether `numpyro.factor` made this site."""
    return any(isinstance(layer, Unit) for layer in layers(site["fn"]))


def masked_out(distribution: Any) -> Array:
    """Return where a distribution's own mask, if it has one, sets the log density to zero."""
    is_masked = isinstance(distribution, MaskedDistribution)
    return ~np.asarray(distribution._mask if is_masked else True)


def masked_cells(distribution: Any) -> Array:
    """Return which cells of a value have no density, in a shape that broadcasts with it."""
    cells = np.array(False)
    for layer in layers(distribution):
        # Below any other layer, a mask need not belong to single cells.
        if not isinstance(layer, MaskedDistribution | ExpandedDistribution | Independent):
            break
        cells = cells | masked_out(layer)[(..., *[None] * layer.event_dim)]
    return cells
