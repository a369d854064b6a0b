"""Find the model that a call refers to."""

import sys
from typing import Any

from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.function import Target


def find_model(model: Any) -> Any:
    """Return `model`, or else the PyMC model in context, or else None."""
    if model is None and "pymc" in sys.modules:
        return sys.modules["pymc"].Model.get_context(error_if_none=False)
    return model


def as_density(model: Any) -> Density:
    """Return the density of a `Target`, a PyMC or Bambi model, or the PyMC model in context."""
    model = find_model(model)
    if model is None:
        raise InputError(
            "No model to evaluate. Call this inside `with model:`, or pass `model=` a PyMC model "
            "or an `mcis.Target(log_density, initial_point)`."
        )
    if isinstance(model, Density):
        return model
    if isinstance(model, Target):
        return model._density()
    if "pymc" in sys.modules and isinstance(model, sys.modules["pymc"].Model):
        from arviz_mcis.targets.pymc import pymc_density

        return pymc_density(model)
    if "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model):
        from arviz_mcis.targets.pymc import bambi_density

        return bambi_density(model)
    raise InputTypeError(
        f"`model` must be a PyMC model or an `mcis.Target`, got {type(model).__name__}. Wrap a "
        "plain function as `mcis.Target(log_density, initial_point)`."
    )
