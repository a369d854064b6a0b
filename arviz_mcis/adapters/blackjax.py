"""BlackJAX's random walk and MALA, with each proposal in the info of its step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.adapters.arrays import from_arrays
from arviz_mcis.aliases import Array, IData
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, sample_coords, to_groups
from arviz_mcis.errors import InputError, InputTypeError, require
from arviz_mcis.validation import as_count, as_floats, as_positive

require("blackjax", "blackjax")

import blackjax  # noqa: E402
import jax  # noqa: E402
from blackjax.mcmc import diffusions, random_walk  # noqa: E402
from jax.flatten_util import ravel_pytree  # noqa: E402

__all__ = ["as_trace", "mala", "normal_random_walk"]

#: Two float32 states are the same within these gaps, which rounding alone can open.
_RELATIVE_GAP = 1e-5
_LEAST_GAP = 1e-6


class RecordedInfo(NamedTuple):
    """A step's info. `proposal` is a pytree; `state` and `center` are flat vectors."""

    acceptance_rate: Any
    is_accepted: Any
    proposal: Any
    logdensity: Any
    state: Any
    center: Any


class RecordingAlgorithm(NamedTuple):
    """BlackJAX's `init` and `step`, and the covariance of the proposals."""

    init: Callable[..., Any]
    step: Callable[[Any, Any], tuple[Any, RecordedInfo]]
    cov: Array


def normal_random_walk(logdensity_fn: Callable[[Any], Any], sigma: Any) -> RecordingAlgorithm:
    """Return `blackjax.normal_random_walk`, recording. It makes the very same draws.

    Parameters
    ----------
    logdensity_fn : callable
    sigma : array_like
        One standard deviation, a vector of them, or a square root ``L`` of the covariance ``L L'``.
        For a position that is a dict, JAX orders the coordinates by their sorted keys.

    Examples
    --------
    >>> import jax
    >>> import arviz_mcis as mcis
    >>> walk = mcis.adapters.blackjax.normal_random_walk(lambda x: -0.5 * x @ x, 2.0)
    >>> state, info = walk.step(jax.random.key(1), walk.init(jax.numpy.zeros(2)))
    >>> info.proposal.shape
    (2,)
    """
    root = as_floats("sigma", sigma)

    def step(key: Any, state: Any) -> tuple[Any, RecordedInfo]:
        seen = []

        def watched(position: Any) -> Any:
            seen.append((position, logdensity_fn(position)))
            return seen[-1][1]

        after, info = random_walk.normal_random_walk(watched, sigma).step(key, state)
        [(proposal, value)] = seen
        flat = _flat(state.position)
        return after, RecordedInfo(
            info.acceptance_rate, info.is_accepted, proposal, value, flat, flat
        )

    init = random_walk.normal_random_walk(logdensity_fn, sigma).init
    return RecordingAlgorithm(init, step, root @ root.T if root.ndim == 2 else root**2)


def mala(logdensity_fn: Callable[[Any], Any], step_size: float) -> RecordingAlgorithm:
    """Return `blackjax.mala`, recording. It makes the very same draws.

    Parameters
    ----------
    logdensity_fn : callable
    step_size : float
        As in BlackJAX: the proposal's variance is ``2 * step_size``.

    Examples
    --------
    >>> import jax
    >>> import arviz_mcis as mcis
    >>> langevin = mcis.adapters.blackjax.mala(lambda x: -0.5 * x @ x, 0.8)
    >>> state, info = langevin.step(jax.random.key(1), langevin.init(jax.numpy.zeros(2)))
    >>> info.proposal.shape
    (2,)
    """
    variance = 2 * as_positive("step_size", as_floats("step_size", step_size)[()])
    propose = diffusions.overdamped_langevin(jax.value_and_grad(logdensity_fn))

    def step(key: Any, state: Any) -> tuple[Any, RecordedInfo]:
        # BlackJAX does not return its proposal. So it is made here, from the same key, and
        # BlackJAX is handed the tangent plane there in place of a second evaluation.
        proposal, value, gradient = propose(jax.random.split(key)[0], state, step_size)

        def tangent(position: Any) -> Any:
            flat = _flat(position)
            return value + jax.numpy.sum(_flat(gradient) * (flat - jax.lax.stop_gradient(flat)))

        after, info = blackjax.mala(tangent, step_size).step(key, state)
        flat = _flat(state.position)
        center = flat + step_size * _flat(state.logdensity_grad)
        return after, RecordedInfo(
            info.acceptance_rate, info.is_accepted, proposal, value, flat, center
        )

    init = blackjax.mala(logdensity_fn, step_size).init
    return RecordingAlgorithm(init, step, np.array(variance))


def _flat(position: Any) -> Any:
    return ravel_pytree(position)[0]


def as_trace(
    algorithm: RecordingAlgorithm,
    info: RecordedInfo,
    *,
    discard: int = 0,
    var_names: Sequence[str] | None = None,
) -> IData:
    """Return a run of a recording algorithm as a recorded trace.

    Parameters
    ----------
    algorithm
        What `normal_random_walk` or `mala` returned.
    info
        The infos of all its steps, stacked as ``(draw,)``, ``(chain, draw)`` or ``(draw, chain)``.
    discard : int, default 0
        Steps to drop as burn-in.
    var_names : sequence of str, optional
        Names of the d scalars. By default an array is ``x``, and a pytree's leaves keep their keys.
        JAX sorts the keys of a dict, so for such a position they can only be its keys, in the order
        in which to list them.

    Returns
    -------
    InferenceData or DataTree

    Examples
    --------
    >>> import jax
    >>> import arviz_mcis as mcis
    >>> walk = mcis.adapters.blackjax.normal_random_walk(lambda p: -0.5 * p["mu"] ** 2, 2.0)
    >>> keys = jax.random.split(jax.random.key(1), 500)
    >>> _, info = jax.lax.scan(lambda s, key: walk.step(key, s), walk.init({"mu": 0.0}), keys)
    >>> mcis.adapters.blackjax.as_trace(walk, info)["proposals"]["mu"].shape
    (1, 500)
    """
    if not isinstance(algorithm, RecordingAlgorithm) or not isinstance(info, RecordedInfo):
        raise InputTypeError(
            "Pass an algorithm of `mcis.adapters.blackjax` and the stacked infos of its steps. For "
            'other kernels, make an ArviZ trace of the draws and reweight it with `method="lais"`.'
        )
    leading = np.shape(info.is_accepted)
    if len(leading) not in (1, 2):
        raise InputError(f"`info` must be stacked over draws, and perhaps chains, got {leading}.")
    leaves = jax.tree_util.tree_flatten_with_path(info.proposal)[0]
    shapes = {_name(path): np.shape(leaf)[len(leading) :] for path, leaf in leaves}
    if len(shapes) < len(leaves):
        raise InputError(
            f"Two leaves of the position have one name, in {list(shapes)}. Rename one."
        )
    proposal = np.concatenate([np.reshape(leaf, (*leading, -1)) for _, leaf in leaves], axis=-1)
    wanted = _wanted_leaves(var_names, leaves, list(shapes))
    arrays = [
        proposal,
        *map(np.asarray, (info.state, info.is_accepted, info.center, info.logdensity)),
    ]
    arrays = _by_chain([array[None] for array in arrays] if len(leading) == 1 else arrays)
    if as_count("discard", discard, minimum=0) >= arrays[0].shape[1]:
        raise InputError(f"`discard={discard}` leaves none of the {arrays[0].shape[1]} steps.")
    proposal, state, accepted, center, log_density = (array[:, discard:] for array in arrays)
    idata = from_arrays(
        proposal,
        log_density,
        centers=center,
        cov=algorithm.cov,
        states=state,
        accepted=accepted,
        var_names=var_names if wanted is None else None,
    )
    if wanted is None:
        return idata
    groups = to_groups(idata)
    for name in ("posterior", fmt.PROPOSALS):
        labelled = _label(groups[name]["x"].to_numpy(), shapes)[wanted]
        groups[name] = labelled.assign_attrs(groups[name].attrs)
    return from_groups(groups)


def _wanted_leaves(var_names: Any, leaves: list[Any], names: list[str]) -> list[str] | None:
    """Return the leaves' `names` in the user's order, or None if `var_names` go by position."""
    if var_names is None:
        return names
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if sorted(wanted, key=str) == sorted(names):
        return wanted
    is_sorted = any(isinstance(key, jax.tree_util.DictKey) for path, _ in leaves for key in path)
    is_moved = any(new in names and new != old for new, old in zip(wanted, names, strict=False))
    if len(names) > 1 and (is_sorted or is_moved):
        raise InputError(
            f"The position has the names {names}, in JAX's order, so `var_names={wanted}` could "
            "land on other values. Leave `var_names` out, and rename the variables of the trace."
        )
    return None


def _name(path: tuple[Any, ...]) -> str:
    keys = [getattr(x, "key", getattr(x, "name", getattr(x, "idx", x))) for x in path]
    named = keys and isinstance(keys[0], str) and keys[0] not in SAMPLE_DIMS
    return "_".join(map(str, keys if named else ["x", *keys]))


def _by_chain(arrays: list[Array]) -> list[Array]:
    """Put first the axis of the chains: along the other, each step starts where the last ended."""
    for candidate in (arrays, [array.swapaxes(0, 1) for array in arrays]):
        proposal, state, accepted = candidate[:3]
        after = np.where(accepted[..., None], proposal, state)
        if after.shape[1] > 1 and np.allclose(
            after[:, :-1], state[:, 1:], _RELATIVE_GAP, _LEAST_GAP
        ):
            return candidate
    raise InputError("The steps in `info` do not follow each other. Pass them all, unthinned.")


def _label(points: Array, shapes: dict[str, tuple[int, ...]]) -> xr.Dataset:
    variables = {}
    coords = sample_coords(*points.shape[:2])
    start = 0
    for name, shape in shapes.items():
        stop = start + int(np.prod(shape))
        own = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(shape)}
        values = points[..., start:stop].reshape(*points.shape[:2], *shape)
        variables[name] = ((*SAMPLE_DIMS, *own), values)
        coords |= own
        start = stop
    return xr.Dataset(variables, coords=coords)
