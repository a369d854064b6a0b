"""Call the compiled methods of a PyStan model."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from arviz_mcis.errors import InputError


class Services(NamedTuple):
    """Stan's functions of one point. Each raises ValueError where Stan rejects the point."""

    log_prob: Callable[[Any], float]
    log_prob_grad: Callable[[Any], Any]
    write_array: Callable[..., Any]
    transform_inits: Callable[[dict[str, Any]], Any]


def services_of(model: Any) -> Services:
    """Return the functions of the compiled module, or else PyStan's, which are far slower."""
    try:
        from httpstan.models import import_services_extension_module

        module = import_services_extension_module(model.model_name)
        data = {name: np.asarray(value) for name, value in model.data.items()}
        # All models share one module object, which each import overwrites. Its functions stay.
        return Services(
            partial(module.log_prob, data, adjust_transform=True),
            partial(module.log_prob_grad, data, adjust_transform=True),
            partial(module.write_array, data),
            partial(module.transform_inits, data),
        )
    except KeyError as error:
        raise InputError(
            "This Stan model is not in this machine's cache. Call `stan.build` here first."
        ) from error
    except (AttributeError, ImportError):
        methods = model.log_prob, model.grad_log_prob, model.constrain_pars, model.unconstrain_pars
        return Services(*(partial(_through_server, method) for method in methods))


def _through_server(method: Callable[..., Any], values: Any, **options: bool) -> Any:
    if isinstance(values, dict):
        values = {name: np.asarray(value).tolist() for name, value in values.items()}
    try:
        return method(values if isinstance(values, dict) else list(map(float, values)), **options)
    except RuntimeError as error:
        if "Exception: " not in str(error):  # Stan's own messages start so.
            raise
        raise ValueError(str(error)) from error


def check_thread() -> None:
    """Refuse to go on in a thread for which Stan has no autodiff stack, as it would crash."""
    if threading.current_thread() is not threading.main_thread():
        raise InputError(
            "A PyStan model can be evaluated only in the main thread of a process. Use `cores` or "
            "a `ProcessPoolExecutor` in place of threads."
        )
