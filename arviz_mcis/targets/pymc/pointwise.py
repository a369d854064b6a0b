"""Log likelihoods and predictions of PyMC and Bambi models."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import Groups, from_groups, take_draws, to_groups
from arviz_mcis.targets.blocks import Blockwise
from arviz_mcis.targets.labels import Labels, Mismatch
from arviz_mcis.targets.pymc import bambi_density
from arviz_mcis.targets.pymc.labels import model_labels
from arviz_mcis.targets.pymc.likelihood import Likelihood
from arviz_mcis.targets.pymc.predictive import predictor

#: Bambi's dim of the rows of the data.
_ROWS = "__obs__"


@dataclass(frozen=True)
class PyMCLibrary:
    """A PyMC model, and the `groups` of its trace, which tell what has changed since."""

    model: Any
    groups: Groups

    @cached_property
    def labels(self) -> Labels:
        """The model's names and data."""
        return model_labels(self.model)

    @property
    def observed(self) -> list[str]:
        """The names of the observed variables."""
        return [rv.name for rv in self.model.observed_RVs]

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.labels)

    def log_likelihood(self, points: xr.Dataset, used: Array, names: Sequence[str]) -> Blockwise:
        """Return the log likelihood of each observation of the variables `names`."""
        # A large Deterministic is computed when it is read, so none is passed on.
        free = {rv.name for rv in self.model.free_RVs}
        points = points.drop_vars(set(points.data_vars) - free)
        return Blockwise(self._likelihood.scorer(names), points, used)

    def unscored(self, points: xr.Dataset) -> list[str]:
        """Return the Potentials that vary over `points`."""
        return self._likelihood.varying_potentials(points)

    def predict(
        self,
        points: xr.Dataset,
        used: Array,
        names: Sequence[str] | None,
        rng: np.random.Generator,
        **options: Any,
    ) -> Blockwise:
        """Return one draw of the variables `names` for each point. `options` are PyMC's."""
        function, kept = predictor(self.model, self.groups, points, names, rng, options)
        return Blockwise(function, points.drop_vars(set(points.data_vars) - set(kept)), used)


class BambiLibrary:
    """A Bambi model, which reads draws in the form that it reports them."""

    def __init__(self, model: Any) -> None:
        if not model.built:
            model.build()
        self._model = model
        self._backend = PyMCLibrary(model.backend.model, {})
        self.labels = self._backend.labels
        self.observed = self._backend.observed

    def log_likelihood(self, points: xr.Dataset, used: Array, names: Sequence[str]) -> Blockwise:
        """Return the log likelihood that was sampled.

        Bambi's own function builds the response anew, without censoring, truncation or weights.
        """
        density: Any = bambi_density(self._model)
        restored = density.restored(points.drop_dims(_ROWS, errors="ignore"))
        return self._backend.log_likelihood(restored, used, names)

    def unscored(self, points: xr.Dataset) -> list[str]:
        """Return the Potentials that vary over `points`, which `log_likelihood` has restored."""
        return self._backend.unscored(points)

    def predict(
        self,
        points: xr.Dataset,
        used: Array,
        names: Sequence[str] | None,
        rng: np.random.Generator,
        **options: Any,
    ) -> Blockwise:
        """Return one draw of the response for each point. `options`, as `data`, go to Bambi."""
        points = points.drop_dims(_ROWS, errors="ignore")
        shapes = {str(name): array.shape[2:] for name, array in points.items()}
        if conflicts := self.labels.conflicts(points, shapes):
            raise Mismatch(f"the parameters differ: {conflicts[0]}")

        def draw(block: xr.Dataset) -> xr.Dataset:
            # As two chains, since a truncated response of a single one is drawn in a wrong shape.
            rows = np.arange(block.sizes["draw"])
            halves = take_draws(block, np.resize(rows, (2, (rows.size + 1) // 2)))
            trace = from_groups({"posterior": self.labels.arranged(halves)})
            self._model.predict(trace, kind="response", random_seed=rng, **options)
            return take_draws(to_groups(trace)["posterior_predictive"], rows[None])

        return Blockwise(draw, points, used)
