"""The log likelihood of each observation of a PyMC model, at constrained points.

PyMC derives each term. Its ``compute_log_likelihood`` is not used, since it refuses a model with an
`initval`, compiles anew at each call, and scores the imputed cells of a vector.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, sample_coords
from arviz_mcis.data.defaults import rc_param
from arviz_mcis.errors import InputError
from arviz_mcis.targets.blocks import Function
from arviz_mcis.targets.labels import Labels
from arviz_mcis.targets.pymc.graph import is_random, lay_out, plain, shared_data, unflatten
from arviz_mcis.targets.pymc.parameters import free_shapes
from arviz_mcis.targets.pymc.rewrites import quietly, stabilize
from arviz_mcis.targets.pymc.rows import RowFunction

_USE_FUNC = "call `mcis.compute_log_likelihood` with `func=`, a function of the Dataset of points"


def labelled_as_by_pymc(
    arrays: dict[str, Array], dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Label `arrays` ``(chain, draw, ...)``. A dim without coords counts from ArviZ's origin."""
    grid = sample_coords(*next(iter(arrays.values())).shape[:2])
    dataset = Labels(dims, coords, {}).dataset(arrays, grid)
    counted = [str(dim) for dim in dataset.dims if dim not in grid and coords.get(str(dim)) is None]
    origin = rc_param("data.index_origin", 0)
    return dataset.assign_coords({dim: dataset[dim].to_numpy() + origin for dim in counted})


class Likelihood:
    """The terms of a model that are not its priors, for the data that it has now."""

    def __init__(self, model: Any, labels: Labels) -> None:
        self._model = model
        self._labels = labels
        self._slots = lay_out(model.free_RVs, free_shapes(model).values())
        # The model's own value variables are transformed, and a trace's draws are not.
        self._free = {rv: rv.type(rv.name) for rv in model.free_RVs}
        self._values = model.rvs_to_values | self._free

    def scorer(self, names: Sequence[str]) -> Function:
        """Return the function that gives the log likelihood of the observed variables `names`."""
        rvs = [self._model.named_vars[name] for name in names]
        with quietly():
            terms = transformed_conditional_logp(
                rvs, rvs_to_values=self._values, rvs_to_transforms={}
            )
            terms = [self._of_observed_cells(*pair) for pair in zip(rvs, terms, strict=True)]
        if random := [name for name, x in zip(names, terms, strict=True) if is_random([x])]:
            raise InputError(
                f"The log likelihood of {random} is random, as with `pm.Minibatch` or "
                f"`pm.Simulator`. Pass a model of all the data, or {_USE_FUNC}."
            )
        dims = {name: self._dims(name, term) for name, term in zip(names, terms, strict=True)}
        coords = self._model.coords
        evaluate = self._evaluator([plain(x, dims[k]) for k, x in zip(names, terms, strict=True)])

        def score(points: xr.Dataset) -> xr.Dataset:
            grid = [points.sizes[dim] for dim in SAMPLE_DIMS]
            arrays = [x.reshape(*grid, *x.shape[1:]) for x in evaluate(points)]
            return labelled_as_by_pymc(dict(zip(names, arrays, strict=True)), dims, coords)

        return score

    def varying_potentials(self, points: xr.Dataset) -> list[str]:
        """Return the Potentials that differ between `points`, as a mere constraint does not."""
        potentials = self._model.potentials
        if not potentials:
            return []
        with quietly():
            terms = replace_rvs_by_values(potentials, rvs_to_values=self._values)
        totals = self._evaluator([plain(term).sum() for term in terms])(points)
        return [x.name for x, total in zip(potentials, totals, strict=True) if np.ptp(total)]

    def _dims(self, name: str, term: Variable) -> list[str | None]:
        """Return the dims of a variable's term, which lacks those within one observation."""
        dims = self._model.named_vars_to_dims.get(name, ())
        return [dim for dim in dims if dim in getattr(term.type, "dims", dims)]

    def _evaluator(self, graphs: list[Variable]) -> Callable[[xr.Dataset], list[Array]]:
        flat, parts = unflatten(list(self._free.values()), self._slots)
        data = {x: x.type.make_constant(x.get_value()) for x in shared_data(self._model)}
        with quietly():
            graphs = stabilize(clone_replace(clone_replace(graphs, parts), data))
        function: RowFunction | None = None

        def evaluate(points: xr.Dataset) -> list[Array]:
            nonlocal function
            rows = np.concatenate(self._labels.read_draws(points, self._slots))
            function = function or RowFunction(flat, graphs, rows[0])
            return function(rows)

        return evaluate

    def _of_observed_cells(self, rv: Variable, term: Variable) -> Variable:
        """Return `term` with the imputed cells of each vector integrated out.

        A vector with no observed cell is dropped, as PyMC drops a missing scalar.
        """
        if not isinstance(rv.owner.op, PartialObservedRV) or not rv.owner.op.ndim_supp:
            return term
        distribution, mask = rv.owner.inputs[0], rv.owner.inputs[1].data
        missing = mask.reshape(-1, np.prod(mask.shape[-rv.owner.op.ndim_supp :]))
        has_data = ~missing.all(axis=1)
        if (partial := np.flatnonzero(missing.any(axis=1) & has_data)).size:
            op = distribution.owner.op
            if not issubclass(type(op), (pm.MvNormal, pm.MvStudentT)):
                raise InputError(
                    f"{partial.size} of the vectors in `{rv.name}` are partly missing, and PyMC "
                    "scores their imputed cells too. Those can be integrated out only of an "
                    f"`MvNormal` or `MvStudentT`. Fit the complete vectors alone, or {_USE_FUNC}."
                )
            parameters = op.dist_params(distribution.owner)
            *nu, mean, scale = replace_rvs_by_values(parameters, rvs_to_values=self._values)
            data = np.zeros(mask.shape)
            data[~mask] = self._values[rv].data
            batch, size = mask.shape[:-1], mask.shape[-1]

            def rows(parameter: Variable, *core: int) -> Variable:
                return pt.broadcast_to(parameter, (*batch, *core)).reshape((-1, *core))[partial]

            residual = rows(data - mean, size)
            marginal = _marginal(
                residual, rows(scale, size, size), missing[partial], *map(rows, nu)
            )
            term = term[partial].set(marginal)
        return term[np.flatnonzero(has_data)]


def _marginal(
    residual: Variable, scale: Variable, missing: Array, nu: Variable | None = None
) -> Variable:
    """Return the log density of the observed cells of normal vectors, or Student's with `nu`.

    A missing cell gets unit variance, no covariance and no residual. It then adds nothing to the
    determinant or to the distance, so all vectors keep one shape.
    """
    count = (~missing).sum(axis=1)
    scale = pt.where(missing[:, :, None] | missing[:, None, :], np.eye(missing.shape[1]), scale)
    factor = pt.linalg.cholesky(scale)
    whitened = pt.linalg.solve_triangular(factor, residual * ~missing, lower=True, b_ndim=1)
    distance = (whitened**2).sum(axis=1)
    log_scale = pt.log(pt.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    if nu is None:
        return -(distance + count * np.log(2 * np.pi)) / 2 - log_scale
    constant = pt.gammaln((nu + count) / 2) - pt.gammaln(nu / 2) - count * pt.log(nu * np.pi) / 2
    return constant - log_scale - (nu + count) / 2 * pt.log1p(distance / nu)
