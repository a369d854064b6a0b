"""Log likelihoods and predictions of a NumPyro model's observations."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.targets.labels import Labels, Slot, lay_out
from arviz_mcis.targets.numpyro.rows import RowFunction, as_key, random_keys
from arviz_mcis.targets.numpyro.sites import Site, Sites, by_name


def log_likelihood(
    sites: Sites, labels: Labels, draws: xr.Dataset, free: Sequence[Slot]
) -> xr.Dataset:
    """Return the log density of each observation, given the variables `free` of `draws`."""

    def at(row: Any) -> list[Any]:
        trace = sites.run(0, by_name(free, row))
        return [trace[name]["fn"].log_prob(trace[name]["value"]) for name in sites.data]

    values = RowFunction(at)(_rows(labels, draws, free))
    return _labelled(labels, draws, dict(zip(sites.data, values, strict=True)))


def predict(
    sites: Sites, labels: Labels, draws: xr.Dataset, known: Sequence[Slot], rng: np.random.Generator
) -> xr.Dataset:
    """Draw the observed sites, and the latent ones that are not `known`, for each of `draws`."""
    known = lay_out(slot[:3] for slot in known)
    unknown = [x for x in sites.free + sites.discrete if x not in {slot.name for slot in known}]

    def at(row: Any, key: Any) -> list[Any]:
        first, *keys = jax.random.split(as_key(key), 1 + len(sites.data))
        trace = sites.run(first, by_name(known, row))
        again = [_redraw(trace[name], own) for name, own in zip(sites.data, keys, strict=True)]
        return again + [trace[name]["value"] for name in unknown]

    rows = _rows(labels, draws, known)
    values = RowFunction(at)(rows, random_keys(len(rows), rng))
    return _labelled(labels, draws, dict(zip([*sites.data, *unknown], values, strict=True)))


def _redraw(site: Site, key: Any) -> Any:
    """Draw once for each observation, also where no plate gave the distribution their shape."""
    distribution = site["fn"]
    shape = jnp.broadcast_shapes(jnp.shape(site["value"]), distribution.shape())
    return distribution.expand(shape[: len(shape) - distribution.event_dim]).sample(key)


def _rows(labels: Labels, draws: xr.Dataset, slots: Sequence[Slot]) -> Array:
    return np.concatenate(labels.read_draws(draws, slots))


def _labelled(labels: Labels, draws: xr.Dataset, values: dict[str, Array]) -> xr.Dataset:
    slots = lay_out((name, x.shape[1:], x.dtype.name) for name, x in values.items())
    grid = draws.sizes["chain"], draws.sizes["draw"]
    columns = [np.empty((*grid, 0)), *(x.reshape(*grid, -1) for x in values.values())]
    return labels.draws(slots, np.concatenate(columns, axis=-1))
