"""Log likelihoods and predictions of a NumPyro model's observations."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError, warn
from arviz_mcis.targets.labels import Labels, Slot, lay_out
from arviz_mcis.targets.numpyro.rows import RowFunction, as_key, random_keys
from arviz_mcis.targets.numpyro.sites import (
    Site,
    Sites,
    by_name,
    is_scaled,
    listed,
    site_log_density,
)


class Pointwise:
    """A model's single observations, at labelled draws of the variables `free`."""

    def __init__(self, sites: Sites, labels: Labels, free: Sequence[Slot]) -> None:
        self._sites = sites
        self._labels = labels
        self._free = free
        self._score_data = RowFunction(partial(self._score, list(sites.data)), sites.double)
        self._score_terms = RowFunction(partial(self._score, sites.terms), sites.double)
        self._predictors: dict[tuple[str, ...], RowFunction] = {}

    def _score(self, names: list[str], row: Any) -> list[Any]:
        trace = self._sites.run(0, by_name(self._free, row))
        return [site_log_density(trace[name]) for name in names]

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the log density of each observation, and NaN for each that is missing."""
        missing = self._missing
        scores = self._score_data(_rows(self._labels, draws, self._free))
        values = {
            name: np.where(missing[name], np.nan, score)
            for name, score in zip(missing, scores, strict=True)
        }
        return _labelled(self._labels, draws, values)

    @cached_property
    def _missing(self) -> dict[str, Array]:
        """For each observed site, the events with no observed cell. Raises if none has a score."""
        sites = self._sites
        sites.check_has_density()
        if sites.discrete:
            raise InputError(
                f"The sites {sites.discrete} are summed out, which leaves no log likelihood "
                "for each observation. Write that sum into the model, as with `MixtureSameFamily`."
            )
        if not sites.data:
            raise InputError(
                "The model has no observations to score. A factor is none, nor is an `obs` that "
                "is computed from the parameters, or a vector with some imputed elements (here: "
                f"{listed(sites.terms) or 'none'}). Pass the data themselves as `obs`."
            )
        if scaled := [name for name in sites.data if is_scaled(sites.example[name])]:
            warn(
                f"The log likelihood of {listed(scaled)} includes the weights of `handlers.scale`, "
                "as the posterior does. Compare it only with models that have the same weights."
            )
        return {
            name: gaps.all(axis=tuple(range(-sites.example[name]["fn"].event_dim, 0)))
            for name, gaps in sites.missing.items()
        }

    def unscored(self, draws: xr.Dataset) -> list[str]:
        """Return the terms of the likelihood that vary over `draws`, and are no observations."""
        terms = self._sites.terms
        if not terms:
            return []
        scores = self._score_terms(_rows(self._labels, draws, self._free))
        return [name for name, x in zip(terms, scores, strict=True) if (x != x[0]).any()]

    def predict(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Draw the observed sites, and the latent ones that `draws` lack, once for each draw."""
        sites = self._sites
        known = lay_out(slot[:3] for slot in self._free if slot.name in draws) or self._free
        rows = _rows(self._labels, draws, known)
        unknown = tuple(x for x in sites.latent if x not in {slot.name for slot in known})
        if unknown not in self._predictors:
            self._warn_of_prior()
            function = partial(self._predict, known, unknown)
            self._predictors[unknown] = RowFunction(function, sites.double)
        values = self._predictors[unknown](rows, random_keys(len(rows), rng))
        names = [*sites.data, *unknown]
        return _labelled(self._labels, draws, dict(zip(names, values, strict=True)))

    def _predict(
        self, known: Sequence[Slot], unknown: Sequence[str], row: Any, key: Any
    ) -> list[Any]:
        sites = self._sites
        first, *keys = jax.random.split(as_key(key), 1 + len(sites.data))
        trace = sites.run(first, by_name(known, row))
        again = [_redraw(trace[name], own) for name, own in zip(sites.data, keys, strict=True)]
        return again + [trace[name]["value"] for name in unknown]

    def _warn_of_prior(self) -> None:
        """Warn of discrete sites that the data inform, and that predictions draw anew."""
        sites = self._sites
        if not sites.data:
            return
        order = list(sites.example)
        earlier = order[: max(map(order.index, sites.data))]
        # A label for each observation, as in a mixture, is part of that observation's noise.
        sizes = {int(np.prod(sites.example[name]["fn"].batch_shape)) for name in sites.data}
        sizes |= {values.size for values in sites.data.values()}
        sizes -= {1}
        shared = [x for x in sites.discrete if np.size(sites.example[x]["value"]) not in sizes]
        if names := [name for name in shared if name in earlier]:
            warn(
                f"The predictions draw {listed(names)} from the prior, whatever the data say, as "
                "the weighted points hold no discrete values. Draw them with NumPyro's "
                "`Predictive(infer_discrete=True)`, from the draws of `mcis.resample`."
            )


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
