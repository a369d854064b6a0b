"""Hold our version of a model to what NumPyro computes from the user's own arguments."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError, MCISError
from arviz_mcis.targets.numpyro.handlers import FixedKey
from arviz_mcis.targets.numpyro.rows import RowFunction, tracing
from arviz_mcis.targets.numpyro.run import SampledModel
from arviz_mcis.targets.numpyro.sites import Sites, by_name, listed
from arviz_mcis.targets.numpyro.widen import WideSites, wide_arguments

Model = Callable[[], Any]

#: The points at which two versions are compared.
_COMPARED_POINTS = 4
#: The relative gap that a thousand roundings in float32 explain.
_FLOAT32_RTOL = 1e-4
#: A gap is no rounding if it is this many times the largest one that rounding was seen to cause.
_SAFETY_FACTOR = 4


class Version(NamedTuple):
    """A way to run a model: in which precision, and with which numbers widened to 64 bits."""

    double: bool
    wide_sites: bool = False
    wide_arguments: bool = False

    def sites(self, model: Model) -> Sites:
        """Run `model` in this way."""
        with tracing(self.double):
            model = wide_arguments(model) if self.wide_arguments else model
            return Sites(WideSites(model) if self.wide_sites else model, self.double)


def faithful_version(model: Model) -> tuple[Version, Sites]:
    """Return the most precise version of `model` that has NumPyro's log density.

    The last resort is the model as it is, in the user's precision.
    """
    own = Version(double=bool(jax.config.jax_enable_x64))
    for version in (Version(True, True, True), Version(True, True)):
        try:
            sites = version.sites(model)
            if sites.is_random or _agrees(model, sites, own.double):
                return version, sites
        except MCISError:
            raise
        except Exception:  # Types may clash in 64 bits.
            # Any other error must end it now. The next version reads the user's own arrays, and
            # after a failed trace JAX would take them for 64-bit ones for good.
            _as_it_is(model, own)
    return own, _as_it_is(model, own)


def _as_it_is(model: Model, own: Version) -> Sites:
    """Run `model` in the user's `own` way, and refuse one that NumPyro cannot compile."""
    try:
        sites = own.sites(model)
        with tracing(own.double):
            jax.eval_shape(partial(_log_density, model, sites), np.zeros(sites.dim))
    except MCISError:
        raise
    except Exception as error:
        raise InputError(
            f"NumPyro cannot compile the model's log density: {error!r}. Make the model run under "
            "`numpyro.infer.NUTS` first. Data must be plain arrays, as from `np.asarray`."
        ) from error
    return sites


def _agrees(model: Model, sites: Sites, double: bool) -> bool:
    """Whether `sites` give the log density of `model`, which the user runs in `double` or not."""
    points = np.random.default_rng(0).uniform(-1, 1, (_COMPARED_POINTS, sites.dim))
    function = partial(_log_density, sites.model, sites)
    if not double and _draws_numbers(function, points[0]):
        return False
    (found,) = RowFunction(lambda point: [function(point)], sites.double)(points)
    if _is_close(found, _one_by_one(model, sites, points, double)):
        return True
    # The fault may be that of float32, as in the Cholesky factor of a Gaussian process.
    return not double and _is_close(found, _one_by_one(model, sites, points, double=True))


def _log_density(model: Model, sites: Sites, point: Any) -> Any:
    """Return NumPyro's log density, with the discrete sites at the values of the example."""
    # Through NumPy, they take the precision of this run.
    labels = {x: jnp.asarray(np.asarray(sites.example[x]["value"])) for x in sites.discrete}
    model = FixedKey(handlers.substitute(model, data=labels))
    return -potential_energy(model, (), {}, by_name(sites.slots, point))


def _one_by_one(model: Model, sites: Sites, points: Array, double: bool) -> Array:
    with tracing(double):
        function = jax.jit(partial(_log_density, model, sites))
        return np.array([function(point) for point in points], dtype=np.float64)


def _draws_numbers(function: Callable[[Any], Any], point: Array) -> bool:
    """Whether a function uses `jax.random`, which gives other numbers in another precision."""
    with tracing(double=True):
        return "random_bits" in str(jax.make_jaxpr(function)(point))


def _is_close(found: Array, expected: Array) -> bool:
    found, expected = (np.where(np.isfinite(x), x, -np.inf) for x in (found, expected))
    return np.allclose(found, expected, rtol=_FLOAT32_RTOL, atol=_FLOAT32_RTOL)


def rounding(model: Model, sites: Sites, points: Array) -> float:
    """Return a bound on the error of NumPyro's log density near `points`, in float32."""
    with suppress(TypeError):  # The model runs only in float64.
        precise = _one_by_one(sites.model, sites, points, sites.double)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(_one_by_one(model, sites, points, double=False) - precise)
        return _SAFETY_FACTOR * float(gaps[np.isfinite(gaps)].max(initial=0))
    return 0.0


def check_run(model: Model, sites: Sites, evaluate: RowFunction) -> None:
    """Raise unless the run that `model` came from, if any, ended in a state of this density."""
    last = model.last if isinstance(model, SampledModel) else None
    if last is None or set(last.unconstrained) != set(sites.free):
        return
    chains = len(last.log_density)
    parts = [last.unconstrained[name].reshape(chains, -1) for name in sites.free]
    points = np.concatenate(parts, axis=1, dtype=np.float64)
    if points.shape[1] != sites.dim:
        return  # The comparison with the draws names the site whose shape changed.
    gap = np.abs(evaluate(points)[0] - last.log_density).max()
    tolerance = _FLOAT32_RTOL * (1 + np.abs(last.log_density).max())
    if gap > tolerance and last.log_density.dtype == np.float32:
        nearby = np.resize(points, (_COMPARED_POINTS**2, sites.dim))
        nearby *= np.random.default_rng(0).normal(1, _FLOAT32_RTOL, nearby.shape)
        tolerance += rounding(model, sites, nearby)
    if gap > tolerance:
        raise InputError(
            f"The model does not match the `MCMC`: at the last draw its log density differs from "
            f"the run's by {gap:.2g}, so an argument or a global has changed since. Restore it, "
            "or, if you mean the changed model, pass `model=functools.partial(model, *args)`."
        )


def check_stored_draws(model: Model, sites: Sites, posterior: xr.Dataset) -> None:
    """Refuse draws that NumPyro has mapped to the bounds that it saw at the start of its run.

    It maps each draw to its own bounds only if the model has a deterministic site, or a bound of
    a kind that it knows to vary. An upper bound alone is none, nor is one behind `to_event`.
    """
    is_numpyros = posterior.attrs.get("inference_library") == "numpyro"
    if not (is_numpyros and set(posterior) <= set(sites.free) and sites.with_moving_bounds):
        return
    from numpyro.infer.util import _transforms_from_trace  # Private, so only where it is needed.

    with tracing(sites.double):
        known = _transforms_from_trace(sites.example, raise_warnings=False)
    if not (known.dynamic_support or known.has_deterministic) or _ends_elsewhere(model, sites):
        raise InputError(
            f"NumPyro stored other draws of {listed(sites.with_moving_bounds)} than it sampled: "
            "the bounds depend on another site, and it used those of its starting point. Add any "
            "`numpyro.deterministic` site to the model, which makes it follow them, and sample "
            "again. Or use `mcis.sample`."
        )


def _ends_elsewhere(model: Model, sites: Sites) -> bool:
    """Whether a run's last stored draw is not its last state. Plain floats as starts cause that."""
    last = model.last if isinstance(model, SampledModel) else None
    if last is None or not set(last.unconstrained) == set(sites.free) <= set(last.stored):
        return False
    state = {name: values[0] for name, values in last.unconstrained.items()}
    with tracing(sites.double):
        values = constrain_fn(sites.model, (), {}, state)
    for name in sites.with_moving_bounds:
        draws = last.stored[name][0]
        if np.abs(values[name] - draws[-1]).max() > _FLOAT32_RTOL * np.abs(draws).max():
            return True
    return False
