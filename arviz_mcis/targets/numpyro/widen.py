"""Give a model its numbers in 64 bits.

Terms of the data alone, such as the log factorial of a count, are otherwise rounded.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from arviz_mcis.targets.numpyro.run import SampledModel


def wide_arguments(model: Callable[[], Any]) -> Callable[[], Any]:
    """Return `model` with the arrays among its bound arguments in 64 bits."""
    if isinstance(model, SampledModel):
        return replace(model, function=wide_arguments(model.function))
    if isinstance(model, partial):
        return partial(model.func, *_widen(model.args), **_widen(model.keywords))
    return model


class WideSites(Messenger):  # type: ignore[misc]
    """Widens observations, the parameters of distributions, and the carry of `scan`."""

    def process_message(self, msg: dict[str, Any]) -> None:  # noqa: D102
        if msg["type"] == "sample":
            msg["fn"] = _widen(msg["fn"])
            if msg["is_observed"]:
                msg["value"] = _widen(msg["value"])
        elif msg["type"] == "control_flow" and msg["fn"] is scan_wrapper:
            step, carry, *rest = msg["args"]
            msg["args"] = partial(_wide_step, step), jax.tree.map(_widen, carry), *rest


def _wide_step(step: Callable[..., Any], carry: Any, row: Any) -> tuple[Any, Any]:
    carry, result = step(carry, row)
    return jax.tree.map(_widen, carry), result


def _widen(value: Any) -> Any:
    """Return a wide copy. Unlike `jax.tree.map`, this keeps the order of a dict.

    An array that is wide already is copied too. JAX remembers the precision in which it has seen
    an array, and would afterwards fail on the user's own in single precision.
    """
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value.astype(np.float64)
        # Random keys may be arrays of uint32.
        if jnp.issubdtype(value.dtype, jnp.integer) and value.dtype not in (np.uint32, np.uint64):
            return value.astype(np.int64)
    elif type(value) in (list, tuple):
        return type(value)(map(_widen, value))
    elif isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(_widen, value))
    elif type(value) is dict:
        return {key: _widen(item) for key, item in value.items()}
    elif isinstance(value, Distribution):
        wide = copy.copy(value)
        vars(wide).update(_widen(vars(value)))
        return wide
    return value
