"""The share of a prior that the `ordered` transform keeps."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.normalization import quadrature
from arviz_mcis.targets.pymc.normalization.distributions import backward
from arviz_mcis.targets.pymc.normalization.finding import UnnormalizedError
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.program import numpy_function
from arviz_mcis.targets.pymc.rows import RowFunction

#: Unconstrained values at which the elements' priors are compared, from one tail to the other.
_PLACES = np.array([[-30.0], [-3.1], [-0.6], [0.3], [1.7], [20.0]])
#: The relative gap within which those priors are the same, as they are up to rounding.
_SAME = 1e-10
#: How far the log share may move when the grid is halved. It bounds the error of the correction.
_GRID_ERROR = 1e-3
_REMEDY = "Give all its elements the same prior, or build it from positive increments"


def log_ordered_share(
    rv: Variable, shape: tuple[int, ...], steps: list[Any], ascending: bool, probes: Probes
) -> tuple[float, int]:
    """Return the log probability of the order, given the range of the elementwise `steps`.

    The second value is the direction in which to sort draws, or 0 if the elements differ.
    """
    row = pt.tensor("row", shape=(1,), dtype="float64")
    value = pt.broadcast_to(row[0], shape).astype(rv.dtype)
    log_density = pm.logp(rv, backward(steps, value, rv), warn_rvs=False)
    for index, step in enumerate(steps):
        inner = backward(steps[index + 1 :], value, rv)
        log_density += step.log_jac_det(inner, *rv.owner.inputs)
    graphs = probes.graph.of_point([log_density, backward(steps, value, rv)])
    size = shape[-1]
    function = numpy_function([probes.graph.point, row], graphs)
    rows = [function(at, place) for at in probes.points for place in _PLACES]
    densities, values = (np.array(part).reshape(-1, size) for part in zip(*rows, strict=True))
    if _all_equal(values) and _all_equal(densities):
        rising = values[0, 0] < values[len(values) // len(probes.points) - 1, 0]
        share = -special.gammaln(size + 1) * np.prod(shape[:-1])
        return float(share), 1 if rising == ascending else -1
    if not _all_equal(values) or probes.varies(rv.owner.inputs):
        raise UnnormalizedError(
            "is ordered, and the share of it that is in order depends on its bounds or on other "
            f"variables. {_REMEDY}"
        )
    tabled = RowFunction(row, graphs[:1], np.zeros(1))
    grid, table = quadrature.tabulate(lambda x: tabled(x[:, None])[0].reshape(len(x), -1), 0.0)
    table = (table - quadrature.log_integrals(grid, table)).reshape(len(grid), -1, size)
    table = table if ascending else table[..., ::-1]
    fine, coarse = (
        sum(quadrature.log_increasing(grid[::k], part[::k]) for part in table.swapaxes(0, 1))
        for k in (1, 2)
    )
    if not abs(fine - coarse) < _GRID_ERROR:
        raise UnnormalizedError(f"is ordered against what its elements' priors say. {_REMEDY}")
    return fine, 0


def _all_equal(rows: Array) -> bool:
    return np.allclose(rows, rows[:, :1], rtol=_SAME, atol=0, equal_nan=True)
