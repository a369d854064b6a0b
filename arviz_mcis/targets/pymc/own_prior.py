"""The prior of some elements of a PyMC model's free variables, given their parents."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.targets.pymc.density import PyMCDensity
from arviz_mcis.targets.pymc.normalization.distributions import kind
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.normalization.variables import judge_free
from arviz_mcis.targets.pymc.rewrites import quietly
from arviz_mcis.targets.pymc.rows import RowFunction


class OwnPrior:
    """The factor of the density that ``pm.do`` removes, as a function of points ``(n, d)``.

    Parameters
    ----------
    density : PyMCDensity
    columns : (k,) int array
        The elements, as columns of a point.
    """

    def __init__(self, density: PyMCDensity, columns: Array) -> None:
        self._density = density
        self._columns = columns

    def __getstate__(self) -> dict[str, Any]:
        return {"_density": self._density, "_columns": self._columns}

    def __call__(self, points: Array) -> Array:
        """Return the log of the factor, with the Jacobian."""
        angles = self._density.angles
        if not angles.columns.size:
            return self._function(points)[0]
        log_slopes = angles.log_slopes(points)[:, np.isin(angles.columns, self._columns)]
        return self._function(angles.to_values(points))[0] + log_slopes.sum(axis=1)

    def _elements(self) -> dict[Variable, Array]:
        """Return for each variable that has tested elements a mask of them."""
        graph = self._density.graph
        is_tested = np.isin(np.arange(self._density.dim), self._columns)
        masks = {rv: slot.read(is_tested) for rv, slot in zip(graph.free, graph.slots, strict=True)}
        return {rv: mask for rv, mask in masks.items() if mask.any()}

    @property
    def exists(self) -> bool:
        """Whether the columns have a factor of their own, as part of a joint prior has not."""
        return all(
            mask.all() or self._is_elementwise(rv, mask) or self._is_normal_vector(rv, mask)
            for rv, mask in self._elements().items()
        )

    def _is_elementwise(self, rv: Variable, mask: Array) -> bool:
        return bool(self._density.graph.raw_terms[rv.name].ndim == mask.ndim)

    def _is_normal_vector(self, rv: Variable, mask: Array) -> bool:
        """Whether any part of `rv` has a normal marginal distribution."""
        is_untransformed = self._density.graph.transforms[rv] is None
        return kind(rv.owner.op) == "MvNormalRV" and mask.ndim == 1 and is_untransformed

    @cached_property
    def _function(self) -> RowFunction:
        graph = self._density.graph
        with quietly():
            terms = [self._term(rv, mask) for rv, mask in self._elements().items()]
        return RowFunction(graph.point, [pt.add(np.float64(0), *terms)], graph.example)

    def _term(self, rv: Variable, mask: Array) -> Variable:
        graph = self._density.graph
        if mask.all():
            return graph.terms[rv.name]
        rows = np.flatnonzero(mask)
        if self._is_elementwise(rv, mask):
            return graph.of_point([graph.raw_terms[rv.name].ravel()[rows].sum()])[0]
        assert self._is_normal_vector(rv, mask)
        mean, cov = graph.of_point(rv.owner.op.dist_params(rv.owner))
        marginal = pm.MvNormal.dist(mean[rows], cov[rows][:, rows])
        return graph.prepare([pm.logp(marginal, graph.point[self._in(rv)])], {})[0]

    def _in(self, rv: Variable) -> Array:
        """Return the tested columns that belong to `rv`."""
        block = self._density.blocks[rv.name]
        return np.sort(self._columns[(self._columns >= block.start) & (self._columns < block.stop)])

    def unshared(self) -> Normalization:
        """Return what is wrong with the model's normalisation that the null model does not share.

        The correction is that of the tested variables alone, each as a whole.
        """
        graph = self._density.graph
        tested = self._elements()
        probes = Probes(graph)
        with quietly(), np.errstate(all="ignore"):
            findings = {rv: judge_free(rv, probes) for rv in graph.free}
        shared = [rv for rv in graph.free if not tested.keys() & set(ancestors([rv]))]
        cancelling = {findings[rv].problem for rv in shared}
        whole = self._density.normalization()
        problems = [problem for problem in whole.problems if problem not in cancelling]
        return Normalization(-sum(findings[rv].log_mass for rv in tested), tuple(problems))
