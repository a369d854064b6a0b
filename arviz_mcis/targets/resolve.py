"""Find the model that a call refers to."""

import inspect
import sys
from typing import Any

import xarray as xr

from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.function import Target

_MODELS = (
    "a PyMC, Bambi or PyStan model, a finished NumPyro `MCMC`, a NumPyro model with its arguments "
    "as `functools.partial(model, *args)`, or an `mcis.Target(log_density, initial_point)`"
)


def is_instance(value: Any, module: str, name: str) -> bool:
    """Whether `value` is of a class of an optional library, which is not imported to find out."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_pymc_model(value: Any) -> bool:
    """Whether `value` is a PyMC model. From PyMC 6, a frozen one is no `Model`."""
    return any(is_instance(value, "pymc.model.core", name) for name in ("Model", "FrozenModel"))


def is_bambi_model(value: Any) -> bool:
    """Whether `value` is a Bambi model."""
    return is_instance(value, "bambi", "Model")


def is_numpyro_run(value: Any) -> bool:
    """Whether `value` is NumPyro's `MCMC`."""
    return is_instance(value, "numpyro.infer.mcmc", "MCMC")


def find_model(model: Any, result: Any = None) -> Any:
    """Return `model`, or else the one in a sampler's `result`, or else the PyMC model in context.

    Returns None if there is none.
    """
    if model is not None:
        return model
    if is_numpyro_run(result):
        return None if getattr(result.sampler, "model", None) is None else result
    if "pymc" in sys.modules:
        return sys.modules["pymc"].Model.get_context(error_if_none=False)
    return None


def as_density(model: Any, like: xr.Dataset | None = None) -> Density:
    """Return the density of `model`, or of the PyMC model in context.

    Its points get the dims and coords of the draws `like`.
    """
    model = find_model(model)
    if model is None:
        raise InputError(
            f"No model to evaluate. Call this inside `with model:`, or pass as `model=` {_MODELS}."
        )
    if isinstance(model, Density):
        return model
    if isinstance(model, Target):
        return _labelled(model._density(), like)
    if is_pymc_model(model):
        from arviz_mcis.targets.pymc import pymc_density

        return _labelled(pymc_density(model), like)
    if is_bambi_model(model):
        from arviz_mcis.targets.pymc import bambi_density

        return _labelled(bambi_density(model), like)
    if is_instance(model, "stan.model", "Model"):
        from arviz_mcis.targets.stan.density import StanDensity

        return StanDensity(model, like)
    if is_numpyro_run(model):
        from arviz_mcis.targets.numpyro.run import sampled_model

        model = sampled_model(model)
    if "numpyro.primitives" in sys.modules and _needs_no_arguments(model):
        from arviz_mcis.targets.numpyro.density import NumPyroDensity

        return NumPyroDensity(model, like)
    raise InputTypeError(
        f"`model` must be {_MODELS}. Got {type(model).__name__}. Wrap a plain function in a "
        "`Target`."
    )


def _labelled(density: Density, like: xr.Dataset | None) -> Density:
    return density if like is None else density.labelled_like(like)


def _needs_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True
