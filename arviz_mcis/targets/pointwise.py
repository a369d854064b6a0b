"""Pointwise log likelihoods and predictive draws, from each kind of model that has them."""

import sys
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from arviz_mcis.data.container import Groups
from arviz_mcis.errors import InputError
from arviz_mcis.targets.labels import Labels
from arviz_mcis.targets.resolve import as_density, find_model


@runtime_checkable
class Observer(Protocol):
    """A model that knows its observations. `draws` are labelled points inside its support."""

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log likelihood of each observation at each point."""

    def predict(self, draws: xr.Dataset, rng: np.random.Generator, **options: Any) -> xr.Dataset:
        """Return one predictive draw for each point."""

    @property
    def labels(self) -> Labels:
        """The model's names and data."""


def as_observer(model: Any, groups: Groups, progressbar: bool, var_names: Any = None) -> Observer:
    """Return `model`, or the PyMC model in context, as an `Observer`.

    Parameters
    ----------
    model : object or None
    groups : dict of Dataset
        The trace, from which PyMC tells which data have changed since.
    progressbar : bool
    var_names : str or list of str, optional
        What PyMC is to predict, if not the observed variables.
    """
    model = find_model(model)
    remedy = "pass `func=`, a function of the Dataset of points"
    if model is None:
        raise InputError(
            f"No model to evaluate. Pass `model=`, work in `with model:`, or {remedy}."
        )
    # These two are not made densities first, which would refuse discrete variables.
    if "pymc" in sys.modules and isinstance(model, sys.modules["pymc"].Model):
        from arviz_mcis.targets.pymc.pointwise import PyMCObserver

        return PyMCObserver(model, groups, progressbar, var_names)
    if "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model):
        from arviz_mcis.targets.pymc.pointwise import BambiObserver

        return BambiObserver(model)
    density = as_density(model)
    if not isinstance(density, Observer):
        raise InputError(
            f"A `{type(model).__name__}` gives one log density, and does not know its single "
            f"observations. In place of the model, {remedy}, to `mcis.compute_log_likelihood` or "
            "`mcis.sample_posterior_predictive`."
        )
    return density
