"""What a finished NumPyro `MCMC` holds of its model."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import handlers

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError


class LastState(NamedTuple):
    """The last state of each chain, and all `stored` draws. Arrays have the chains first."""

    unconstrained: dict[str, Array]
    log_density: Array
    stored: dict[str, Array]


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A model with the arguments and `param` values of a run, and where that run ended."""

    function: Callable[[], Any]
    params: dict[str, Any]
    last: LastState | None

    def __call__(self) -> Any:
        """Run the model."""
        return handlers.substitute(self.function, data=self.params)()


def sampled_model(run: Any) -> SampledModel:
    """Return the model of NumPyro's `MCMC`, as its last run saw it."""
    model = getattr(run.sampler, "model", None)
    if model is None:
        raise InputError(
            "This `MCMC` has a `potential_fn` and no model. Pass the negative of that function as "
            "`model=mcis.Target(log_density, initial_point)`."
        )
    try:
        function = partial(model, *run._args, **run._kwargs)
    except AttributeError as error:
        raise InputError(
            "This `MCMC` does not hold its model's arguments. Run it first, or pass "
            "`model=functools.partial(model, *args)`."
        ) from error
    return SampledModel(function, _params(run.sampler), _last_state(run))


def _params(kernel: Any) -> dict[str, Any]:
    """Return the values at which HMC held the `param` sites, or none if they cannot be read.

    NumPyro keeps them only inside the kernel's potential. Without them, a model whose `param`
    sites start at random is refused, and any other has the same values anyway.
    """
    try:
        potential = inspect.getclosurevars(kernel._init_fn).nonlocals["potential_fn_gen"]
        model = potential().args[0]
        while not isinstance(model, handlers.substitute):
            model = model.fn
    except (AttributeError, IndexError, KeyError, TypeError):
        return {}
    is_lost = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(model.data))
    return {} if is_lost else dict(model.data)


def _last_state(run: Any) -> LastState | None:
    """Return the last state, if the kernel keeps its energy."""
    state = run.last_state
    if not hasattr(state, "potential_energy") or not isinstance(state.z, dict):
        return None

    def by_chain(values: Any) -> Array:
        return np.asarray(values)[None] if run.num_chains == 1 else np.asarray(values)

    unconstrained = {name: by_chain(values) for name, values in state.z.items()}
    stored = {name: np.asarray(x) for name, x in run.get_samples(group_by_chain=True).items()}
    return LastState(unconstrained, -by_chain(state.potential_energy), stored)
