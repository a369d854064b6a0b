"""Log likelihoods and predictions of PyMC and Bambi models, by those libraries' own functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from arviz_mcis.data.container import Groups, from_groups, to_groups
from arviz_mcis.errors import InputError
from arviz_mcis.targets.labels import MISMATCH, Labels
from arviz_mcis.targets.pymc.labels import model_labels


@dataclass(frozen=True)
class PyMCObserver:
    """A PyMC model, the `groups` of its trace, and the variables to predict."""

    model: Any
    groups: Groups
    progressbar: bool
    var_names: Any

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log likelihood of each observation at each point."""
        if missing := [rv.name for rv in self.model.free_RVs if rv.name not in draws]:
            raise InputError(
                f"The model's free variables {missing} are not in the trace. {MISMATCH}"
            )
        if not self.model.observed_RVs:
            raise InputError(
                "The model has no observed variable. If a Potential holds the likelihood, call "
                "`mcis.compute_log_likelihood` with `func=`, a function of the Dataset of points."
            )
        values: xr.Dataset = pm.compute_log_likelihood(
            from_groups({"posterior": draws}),
            model=self.model,
            extend_inferencedata=False,
            progressbar=self.progressbar,
        )
        return values

    def predict(self, draws: xr.Dataset, rng: np.random.Generator, **options: Any) -> xr.Dataset:
        """Return one predictive draw for each point. `options` go to PyMC."""
        # PyMC draws what the trace lacks from the prior, which suits only a model that adds to it.
        if not any(rv.name in draws for rv in self.model.free_RVs):
            raise InputError(f"None of the model's free variables is in the trace. {MISMATCH}")
        names = [self.var_names] if isinstance(self.var_names, str) else self.var_names
        if unknown := [name for name in names or () if name not in self.model.named_vars]:
            raise InputError(f"The model has no {unknown}, only {list(self.model.named_vars)}.")
        data = {name: group for name, group in self.groups.items() if name == "constant_data"}
        trace = pm.sample_posterior_predictive(
            from_groups({"posterior": draws, **data}),
            model=self.model,
            var_names=names,
            random_seed=rng,
            progressbar=self.progressbar,
            **options,
        )
        return to_groups(trace).get("posterior_predictive", xr.Dataset())

    @property
    def labels(self) -> Labels:
        """The model's names and data."""
        return model_labels(self.model)


@dataclass(frozen=True)
class BambiObserver:
    """A Bambi model, which reads draws in the form that it reports them."""

    model: Any

    def __post_init__(self) -> None:
        if not self.model.built:
            self.model.build()

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log likelihood of each observation at each point."""
        trace = self.model.compute_log_likelihood(from_groups({"posterior": draws}), inplace=False)
        return to_groups(trace)["log_likelihood"]

    def predict(self, draws: xr.Dataset, rng: np.random.Generator, **options: Any) -> xr.Dataset:
        """Return one predictive draw for each point. `options`, such as `data`, go to Bambi."""
        trace = self.model.predict(
            from_groups({"posterior": draws}),
            kind="response",
            inplace=False,
            random_seed=rng,
            **options,
        )
        return to_groups(trace)["posterior_predictive"]

    @property
    def labels(self) -> Labels:
        """The model's names and data."""
        return model_labels(self.model.backend.model)
