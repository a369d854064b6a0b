"""Tell invalid parameters of a distribution from those that only over- or underflowed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from numpyro.distributions import MaskedDistribution, Unit, constraints

from arviz_mcis.aliases import Array
from arviz_mcis.targets.numpyro.parts import children, elementwise

#: The states of a distribution's parameters, from best to worst: within their constraints, NaN,
#: or numbers outside them.
VALID, UNDEFINED, OUTSIDE = range(3)
#: Operations that are defined for all numbers, and so give NaN only as in inf - inf or 0 / 0.
_ARITHMETIC = ("add", "sub", "mul", "div", "reduce_sum", "cumsum", "dot_general", "sin", "cos")


def parameter_state(distribution: Any, counts: Any = True) -> Any:
    """Return the worst state among the parameters, in the part of the batch that `counts`."""
    if isinstance(distribution, Unit):
        return jnp.array(VALID)
    if isinstance(distribution, MaskedDistribution):
        counts = counts & distribution._mask
    states = [jnp.array(VALID)]
    for is_valid, is_undefined in _conditions(distribution):
        state = jnp.where(is_valid, VALID, jnp.where(is_undefined, UNDEFINED, OUTSIDE))
        fits = _fits(jnp.shape(state), distribution.batch_shape)
        states.append(jnp.where(counts if fits else jnp.all(counts), state, VALID))
    for child in children(distribution):
        fits = _fits(child.batch_shape, distribution.batch_shape)
        states.append(parameter_state(child, counts if fits else jnp.all(counts)))
    return jnp.array([state.max(initial=VALID) for state in states]).max()


def _fits(shape: tuple[int, ...], batch: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to `batch`."""
    pairs = zip(reversed(shape), reversed(batch), strict=False)
    return len(shape) <= len(batch) and all(size in (1, whole) for size, whole in pairs)


def _conditions(distribution: Any) -> Iterator[tuple[Any, Any]]:
    """Yield where each parameter is valid, and where it is NaN.

    Rounding may make a valid value zero, infinite, or equal to its neighbour, so those pass.
    """
    for name, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(name)
        if not hasattr(value, "shape") or constraints.is_dependent(constraint):
            continue
        constraint = elementwise(constraint)
        event = tuple(range(-constraint.event_dim, 0))
        is_valid = constraint(value) | jnp.isinf(value).any(axis=event)
        if not event:
            is_valid |= value == 0
        elif isinstance(constraint, type(constraints.ordered_vector)):
            is_valid |= (jnp.diff(value) >= 0).all(axis=-1)
        yield is_valid, jnp.isnan(value).any(axis=event)
    # NumPyro states no constraint for bounds, as each depends on the other.
    low, high = (vars(distribution).get(name) for name in ("low", "high"))
    if low is not None and high is not None:
        yield low <= high, jnp.isnan(low) | jnp.isnan(high)


def overflows(function: Callable[..., Any], arguments: Sequence[Array]) -> Array:
    """Return for each row of `arguments` whether the first NaN in `function` is an overflow's.

    The other kind is born outside a domain, as from the root of a negative number.
    """
    checked = jax.jit(checkify.checkify(function, errors=checkify.nan_checks))
    found = []
    for row in zip(*arguments, strict=True):
        # A latent value is NaN only after an earlier overflow, or an error that recurs here.
        values = [np.nan_to_num(x, nan=1, posinf=np.inf, neginf=-np.inf) for x in row]
        try:
            message = checked(*values)[0].get()
        except (NotImplementedError, TypeError, ValueError):  # JAX cannot check every loop.
            return np.zeros(len(arguments[0]), dtype=bool)
        found.append(message is None or any(f"primitive: {x}." in message for x in _ARITHMETIC))
    return np.array(found)
