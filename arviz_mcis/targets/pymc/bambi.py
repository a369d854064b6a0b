"""A Bambi model as a density, with draws in the form that Bambi reports them."""

from typing import Any, NamedTuple

import xarray as xr
from bambi.utils import get_aliased_name
from pytensor.graph.traversal import ancestors

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS
from arviz_mcis.targets.pymc.density import PyMCDensity


class _Centring(NamedTuple):
    """An intercept that Bambi samples at the predictors' `means`, and reports at zero."""

    intercept: str
    coefficients: list[str]
    means: Array


class BambiDensity(PyMCDensity):
    """Bambi uncentres intercepts, and drops offsets and the parameters of the response."""

    def __init__(self, model: Any) -> None:
        backend = model.backend
        super().__init__(backend.model, leave_out=set(model.family.likelihood.params))
        self._centrings = [
            _Centring(
                get_aliased_name(part.component.intercept_term),
                [get_aliased_name(term) for term in part.component.common_terms.values()],
                part.design_matrix_without_intercept.mean(axis=0),
            )
            for part in backend.distributional_components.values()
            if part.component.intercept_term and part.component.common_terms
            if model.center_predictors
        ]
        free = backend.model.free_RVs
        #: For each offset, the effect that is its product with a scale, and that scale.
        self._offsets: dict[str, tuple[str, str]] = {}
        for effect in backend.model.deterministics:
            parents = {x.name for x in ancestors([effect], blockers=free) if x in free}
            if (offset := f"{effect.name}_offset") in parents and len(parents) == 2:
                self._offsets[offset] = effect.name, (parents - {offset}).pop()

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the outputs as `bambi.Model.fit` would."""
        return self._shift(super().to_dataset(points, outputs), -1).drop_vars(list(self._offsets))

    def unconstrain(self, posterior: xr.Dataset, strict: bool = True) -> Array:
        """Restore what Bambi changed, then apply the transforms."""
        return super().unconstrain(self.restored(posterior), strict)

    def restored(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return draws as Bambi's PyMC model has them: with centred intercepts, and offsets."""
        posterior = self._shift(posterior, 1)
        posterior.attrs = {}
        for offset, (effect, scale) in self._offsets.items():
            if offset not in posterior and effect in posterior and scale in posterior:
                posterior[offset] = posterior[effect] / posterior[scale]
        return posterior

    def _shift(self, draws: xr.Dataset, sign: int) -> xr.Dataset:
        draws = draws.copy()
        slots = {slot.name: slot for slot in self.graph.output_slots}
        for name, coefficients, means in self._centrings:
            intercept = self.labels.read_draws(draws, [slots[name]])
            slopes = self.labels.read_draws(draws, [slots[key] for key in coefficients])
            # A response with several levels has an intercept, and a column of slopes, for each.
            shift = means @ slopes.reshape(*intercept.shape[:2], len(means), intercept.shape[2])
            labelled = self.labels.draws(
                [slots[name]._replace(columns=slice(None))], intercept + sign * shift
            )[name]
            draws[name] = labelled.assign_coords({dim: draws[dim] for dim in SAMPLE_DIMS})
        return draws
