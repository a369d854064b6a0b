"""The sites of a NumPyro model: which are parameters, which data, and how they are labelled."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import Unit, biject_to

from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.targets.labels import Labels, Slot, lay_out
from arviz_mcis.targets.numpyro.rows import tracing

Site = dict[str, Any]


class Sites:
    """What two runs of a model show of it. Methods must be called under `tracing`.

    Attributes
    ----------
    example : dict
        The trace of one run.
    free, discrete : list of str
        The latent sites that are continuous, and those that are summed out.
    observed : list of str
        The sites that have a value, with the factors.
    data : dict
        The observed values that do not depend on the parameters.
    slots : list of Slot
        Where the free sites lie in an unconstrained point.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        with tracing():
            self.model = _widened(model)
            self.example = _run_anywhere(self.model, seed=0)
            # Samplers hold these fixed, though they may be initialised at random.
            fixed = {name: self.example[name]["value"] for name in self.names("param")}
            self.model = handlers.substitute(self.model, data=fixed)
            other = _run_anywhere(self.model, seed=1)
            sampled = {name: self.example[name] for name in self.names("sample")}
            self.observed = [name for name, site in sampled.items() if site["is_observed"]]
            latent = [name for name in sampled if name not in self.observed]
            self.discrete = [name for name in latent if sampled[name]["fn"].support.is_discrete]
            self.free = [name for name in latent if name not in self.discrete]
            self._check_usable()
            self.slots = lay_out(
                (name, _unconstrained(sampled[name]).shape, "float64") for name in self.free
            )
        self.data = {
            name: np.atleast_1d(np.asarray(sampled[name]["value"]))
            for name in self.observed
            if not is_factor(sampled[name])
            and np.array_equal(sampled[name]["value"], other[name]["value"], equal_nan=True)
        }

    def names(self, kind: str) -> list[str]:
        """Return the names of the sites of one type."""
        return [name for name, site in self.example.items() if site["type"] == kind]

    def _check_usable(self) -> None:
        if not self.free:
            raise InputTypeError(
                "`model` was run as a NumPyro model, but has no continuous `numpyro.sample` site "
                "without `obs`. Wrap a plain function as `mcis.Target(log_density, initial_point)`."
            )
        for name in self.names("plate"):
            size, subsample_size = self.example[name]["args"]
            if subsample_size not in (None, size):
                raise InputError(
                    f"The plate `{name}` subsamples the data, so the model's log density is "
                    "random. Pass the model without `subsample_size`."
                )

    def labels(self) -> Labels:
        """Return labels in which each plate names its dimension."""
        kept = self.names("sample") + self.names("deterministic")
        dims = {name: _plate_dims(self.example[name]) for name in kept}
        return Labels(dims, {}, {"observed_data": self.data})

    def plate_nesting(self) -> int:
        """Return how many dimensions the plates take up."""
        frames = (self.example[name]["cond_indep_stack"] for name in self.names("sample"))
        return max((-frame.dim for stack in frames for frame in stack if frame.dim), default=0)

    def run(self, key: Any, values: Mapping[str, Any] | None = None) -> dict[str, Site]:
        """Return the trace of a run, in which latent sites without `values` are drawn."""
        model = handlers.substitute(handlers.seed(self.model, key), data=dict(values or {}))
        return handlers.trace(model).get_trace()

    def point_of(self, trace: Mapping[str, Site]) -> Any:
        """Return the unconstrained point ``(d,)`` of a run."""
        return jnp.concatenate([_unconstrained(trace[name]).ravel() for name in self.free])


def by_name(slots: Iterable[Slot], flat: Any) -> dict[str, Any]:
    """Return the variables that lie in a vector."""
    return {slot.name: slot.read(flat) for slot in slots}


def layers(distribution: Any) -> Iterator[Any]:
    """Yield a distribution, and those that it expands, masks or transforms."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def is_factor(site: Site) -> bool:
    """Whether `numpyro.factor` made this site."""
    return any(isinstance(layer, Unit) for layer in layers(site["fn"]))


def _unconstrained(site: Site) -> Any:
    return jnp.asarray(biject_to(site["fn"].support).inv(site["value"]))


def _run_anywhere(model: Callable[[], Any], seed: int) -> dict[str, Site]:
    """Trace a run at a random point. The prior may be improper, and the point invalid."""
    rng = np.random.default_rng(seed)

    def start(site: Site) -> Any:
        if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
            return None
        transform = biject_to(site["fn"].support)
        shape = (*site["kwargs"]["sample_shape"], *transform.inverse_shape(site["fn"].shape()))
        return transform(jnp.asarray(rng.uniform(-1, 1, shape)))

    with numpyro.validation_enabled(False):
        started = handlers.substitute(handlers.seed(model, seed), substitute_fn=start)
        return handlers.trace(started).get_trace()


def _plate_dims(site: Site) -> list[str | None]:
    """Return for each axis of a site's value the name of its plate, or None."""
    shape = np.shape(site["value"]) if hasattr(site["value"], "shape") else ()
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    dims: list[str | None] = [None] * len(shape)
    for frame in site["cond_indep_stack"]:
        if frame.dim and -frame.dim <= batch and shape[batch + frame.dim] == frame.size:
            dims[batch + frame.dim] = frame.name
    return dims


def _widened(model: Callable[[], Any]) -> Callable[[], Any]:
    """Return `model` with its arguments and observations in 64 bits.

    Terms of the data alone, such as the log factorial of a count, are otherwise rounded.
    """
    if isinstance(model, partial):
        args, keywords = jax.tree.map(_widen, (model.args, model.keywords))
        model = partial(model.func, *args, **keywords)
    return handlers.substitute(model, substitute_fn=_widened_observation)


def _widened_observation(site: Site) -> Any:
    return _widen(site["value"]) if site["type"] == "sample" and site["is_observed"] else None


def _widen(value: Any) -> Any:
    if isinstance(value, np.ndarray | jax.Array):
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value.astype(np.float64)
        if jnp.issubdtype(value.dtype, jnp.signedinteger):
            return value.astype(np.int64)
    return value
