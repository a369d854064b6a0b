"""The prior of a PyMC model as it is written: on the variables' own scale, with no Jacobian."""

from collections.abc import Callable

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.density import PyMCDensity
from arviz_mcis.targets.pymc.rows import RowFunction


def stated_prior(density: PyMCDensity) -> Callable[[Array], Array]:
    """Return the log prior as a function of points ``(n, d)``. Imputed data are no part of it."""
    graph = density.graph
    free = [rv for rv in graph.free if not rv.name.endswith("_unobserved")]
    total = graph.log_density(free) - graph.log_jacobian(free)
    function = RowFunction(graph.point, [total], graph.example)
    angles = density.angles
    return lambda points: function(angles.to_values(points) if angles.columns.size else points)[0]
