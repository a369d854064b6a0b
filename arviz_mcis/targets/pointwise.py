"""Pointwise log likelihoods and predictive draws, from each kind of model that has them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data import observations
from arviz_mcis.data.arguments import answering
from arviz_mcis.data.container import SAMPLE_DIMS, Groups
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.progress import progress
from arviz_mcis.targets.blocks import FEWER_POINTS, Blockwise
from arviz_mcis.targets.labels import Labels
from arviz_mcis.targets.resolve import as_density, find_model, is_bambi_model, is_pymc_model

_LOO_NEEDS_NONE = "`mcis.loo(idata, model=model)` needs no stored log likelihood."


class Library(Protocol):
    """A model that knows its observations. Only the `used` ones of `points` lie in its support."""

    @property
    def labels(self) -> Labels:
        """The model's names and data."""

    @property
    def observed(self) -> list[str]:
        """The names of the observed variables."""

    def log_likelihood(self, points: xr.Dataset, used: Array, names: Sequence[str]) -> Blockwise:
        """Return the log likelihood of each observation of the variables `names`."""

    def unscored(self, points: xr.Dataset) -> list[str]:
        """Return the terms, such as Potentials, that vary over `points` and are no observations."""

    def predict(
        self,
        points: xr.Dataset,
        used: Array,
        names: Sequence[str] | None,
        rng: np.random.Generator,
        **options: Any,
    ) -> Blockwise:
        """Return one draw of the variables `names` for each point."""


@dataclass(frozen=True)
class Observer:
    """Computes groups with a value for each point, from the model of any `library`.

    `model` is the model as it was passed, or its density if that was built. Passing it on saves
    building another.
    """

    library: Library
    model: Any
    progressbar: bool

    @property
    def labels(self) -> Labels:
        """The model's names and data."""
        return self.library.labels

    @property
    def observed(self) -> list[str]:
        """The names of the observed variables, of which there must be some."""
        if not (names := self.library.observed):
            raise InputError(
                "The model has no observed variable. If a Potential or a factor holds the "
                "likelihood, call `mcis.compute_log_likelihood` with `func=`, a function of the "
                "Dataset of points."
            )
        return names

    def scores(self, points: xr.Dataset, used: Array, names: Sequence[str]) -> Blockwise:
        """Return the log likelihood, not yet computed. Its example bears the marks for `loo`."""
        scores = self.library.log_likelihood(points, used, names)
        unscored = observations.unscored_attrs(self.library.unscored(scores.some_points))
        data = self.labels.data_groups()
        for array in scores.example.data_vars.values():
            array.attrs.update(unscored | {observations.ORIGIN: observations.FROM_MODEL})
            is_nan = np.isnan(observations.by_point(array)).all(axis=0)
            if is_nan.any() and observations.missing_share(array, data)[is_nan].all():
                array.attrs[observations.NAN_IS_MISSING] = 1
        return scores

    def log_likelihood(
        self, points: xr.Dataset, used: Array | None = None, names: Sequence[str] | None = None
    ) -> xr.Dataset:
        """Return the log likelihood of each observation at each point."""
        if used is None:
            used = np.ones([points.sizes[dim] for dim in SAMPLE_DIMS], dtype=bool)
        scores = self.scores(points, used, names or self.observed)
        with progress("Log likelihood", int(used.sum()), self.progressbar) as bar:
            return scores.whole(bar, f"{FEWER_POINTS} {_LOO_NEEDS_NONE}")

    def predict(
        self,
        points: xr.Dataset,
        used: Array,
        names: Sequence[str] | None,
        rng: np.random.Generator,
        **options: Any,
    ) -> xr.Dataset:
        """Return one predictive draw for each point."""
        draws = self.library.predict(points, used, names, rng, **options)
        if not draws.example.data_vars:
            return xr.Dataset()
        with progress("Predicting", int(used.sum()), self.progressbar) as bar:
            return draws.whole(bar)


@runtime_checkable
class ObservingDensity(Protocol):
    """A density that knows its observations, as NumPyro's does."""

    labels: Labels

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log likelihood of each observation, NaN for a masked or imputed one."""

    def unscored(self, draws: xr.Dataset) -> list[str]:
        """Return the terms that vary over `draws` and are no observations."""

    def predict(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Return one predictive draw for each point."""


@dataclass(frozen=True)
class _DensityLibrary:
    density: ObservingDensity

    @property
    def labels(self) -> Labels:
        return self.density.labels

    @property
    def observed(self) -> list[str]:
        return list(self.labels.data.get("observed_data", ()))

    def log_likelihood(self, points: xr.Dataset, used: Array, names: Sequence[str]) -> Blockwise:
        return Blockwise(lambda x: self.density.log_likelihood(x)[list(names)], points, used)

    def unscored(self, points: xr.Dataset) -> list[str]:
        return self.density.unscored(points)

    def predict(
        self,
        points: xr.Dataset,
        used: Array,
        names: Sequence[str] | None,
        rng: np.random.Generator,
        **options: Any,
    ) -> Blockwise:
        predict = answering({})(self.density.predict)
        return Blockwise(lambda block: predict(block, rng, **options), points, used)


def as_observer(model: Any, groups: Groups, progressbar: bool) -> Observer:
    """Return `model`, or the PyMC model in context, as an `Observer` for the trace `groups`."""
    library = _library(find_model(model), groups)
    built = library.density if isinstance(library, _DensityLibrary) else model
    return Observer(library, built, progressbar)


def _library(model: Any, groups: Groups) -> Library:
    remedy = "pass `func=`, a function of the Dataset of points"
    if model is None:
        raise InputError(
            f"No model to evaluate. Pass `model=`, work in `with model:`, or {remedy}."
        )
    # These two are not made densities first, which would refuse discrete variables.
    if is_pymc_model(model):
        from arviz_mcis.targets.pymc.pointwise import PyMCLibrary

        return PyMCLibrary(model, groups)
    if is_bambi_model(model):
        from arviz_mcis.targets.pymc.pointwise import BambiLibrary

        return BambiLibrary(model)
    density = as_density(model, like=groups.get("posterior"))
    if not isinstance(density, ObservingDensity):
        raise InputError(
            f"A `{type(model).__name__}` gives one log density, and does not know its single "
            f"observations. In place of the model, {remedy}, to `mcis.compute_log_likelihood` or "
            "`mcis.sample_posterior_predictive`."
        )
    return _DensityLibrary(density)
