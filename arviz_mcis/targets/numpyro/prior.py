"""A NumPyro model's prior: draws from it, and whether it integrates to one."""

from collections.abc import Iterator
from functools import cached_property
from itertools import takewhile
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.targets.numpyro.rows import RowFunction, as_key, random_keys, tracing
from arviz_mcis.targets.numpyro.sites import Site, Sites, is_factor, layers

#: Prior draws on which the model is probed. More would find smaller gaps, and take longer.
_PROBES = 2048
#: The share of the prior that may be invalid, which is also the most that the log evidence loses.
#: Less would flag rounding in the far tails of vague priors.
_MAX_INVALID = 0.005


class Prior:
    """The joint distribution of a model's latent sites."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._checked = sites.free + sites.discrete + sites.observed
        self._factors = [name for name in sites.observed if is_factor(sites.example[name])]
        self._forward = RowFunction(self._draw)

    def _draw(self, key: Any) -> tuple[Any, Any, Any]:
        """Return a point, whether each site's distribution is valid there, and the factors."""
        trace = self._sites.run(as_key(key))
        valid = [_has_valid_parameters(trace[name]["fn"]) for name in self._checked]
        factors = [trace[name]["fn"].log_prob(trace[name]["value"]).sum() for name in self._factors]
        return self._sites.point_of(trace), jnp.array(valid), jnp.array(factors)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw unconstrained points ``(count, d)``."""
        return self._forward(random_keys(count, rng))[0]

    @cached_property
    def _probes(self) -> list[Array] | None:
        """The results of `_draw` on fixed keys, or None if the prior cannot be drawn from."""
        if self._improper:
            return None
        try:
            return self._forward(random_keys(_PROBES, np.random.default_rng(0)))
        except NotImplementedError:
            return None

    @cached_property
    def _improper(self) -> list[str]:
        latent = self._sites.free + self._sites.discrete
        return [name for name in latent if _is_improper(self._sites.example[name])]

    @cached_property
    def _scaled(self) -> list[str]:
        scales = {name: self._sites.example[name]["scale"] for name in self._checked}
        return [name for name, x in scales.items() if x is not None and (np.asarray(x) != 1).any()]

    @property
    def can_be_drawn(self) -> bool:
        """Whether `sample` gives points whose density is that of the latent sites."""
        if self._probes is None or set(self._scaled) - set(self._sites.observed):
            return False
        latent = len(self._sites.free) + len(self._sites.discrete)
        return bool(self._probes[1][:, :latent].all(axis=1).mean() >= 1 - _MAX_INVALID)

    def normalization(self) -> Normalization:
        """Say what keeps the model's integral from being its evidence."""
        return Normalization(problems=tuple(self._problems()), notes=tuple(self._notes()))

    def _problems(self) -> Iterator[str]:
        if self._improper:
            yield (
                f"The prior of {_listed(self._improper)} is flat (`ImproperUniform`, or masked) "
                "and not normalised, so the evidence has an arbitrary constant. Use a proper prior."
            )
        if self._scaled:
            yield (
                f"The log density of {_listed(self._scaled)} is scaled, so it is not that of a "
                "distribution, and the integral is no marginal likelihood. Remove `handlers.scale`."
            )
        if self._probes is None:
            return
        _, valid, factors = self._probes
        if (share := 1 - valid.all(axis=1).mean()) > _MAX_INVALID:
            names = [name for name, ok in zip(self._checked, valid.T, strict=True) if not ok.all()]
            yield (
                f"On about {share:.0%} of the prior, {_listed(names)} has invalid parameters, so "
                "the rest is not normalised. Give priors that keep them valid, such as truncated "
                "ones."
            )
        for name, values in zip(self._factors, factors.T, strict=True):
            allowed = values[np.isfinite(values)]
            share = 1 - allowed.size / values.size
            # A likelihood may underflow to -inf, but then it varies elsewhere.
            if share > _MAX_INVALID and np.unique(allowed).size <= 1:
                yield (
                    f"The factor `{name}` cuts off about {share:.0%} of the prior, and the rest is "
                    "not normalised. State the constraint in the prior, as by a truncated "
                    "distribution."
                )

    def _notes(self) -> Iterator[str]:
        sites = self._sites
        if terms := [name for name in sites.observed if name not in sites.data]:
            yield (
                f"The evidence counts {_listed(terms)} (a factor, or an `obs` that depends on the "
                "parameters) as likelihood, with whatever constant it has. Include all normalising "
                "constants before you compare models."
            )
        if custom := [name for name in self._checked if _is_custom(sites.example[name])]:
            yield (
                f"The distribution of {_listed(custom)} is not one of NumPyro's. The evidence "
                "holds only if its `log_prob` includes the normalising constant."
            )


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _is_improper(site: Site) -> bool:
    """Whether a latent site is flat, in whole or in part."""
    for layer in layers(site["fn"]):
        if isinstance(layer, distributions.ImproperUniform):
            return True
        # A mask is private, but shows in the log density, which it sets to zero.
        if isinstance(layer, distributions.MaskedDistribution):
            with tracing():
                return bool((np.asarray(site["fn"].log_prob(site["value"])) == 0).any())
    return False


def _is_custom(site: Site) -> bool:
    return any(not type(x).__module__.startswith("numpyro.") for x in layers(site["fn"]))


def _has_valid_parameters(distribution: Any) -> Any:
    """Whether the parameters meet their constraints, or miss them only by over- or underflow."""
    valid = jnp.array(True)
    masked = distributions.MaskedDistribution
    for layer in takewhile(lambda x: not isinstance(x, masked), layers(distribution)):
        for name, constraint in layer.arg_constraints.items():
            value = vars(layer).get(name)
            if value is None or distributions.constraints.is_dependent(constraint):
                continue
            if isinstance(layer, distributions.Unit) or not hasattr(value, "shape"):
                continue
            if constraint.event_dim:
                valid &= jnp.all(constraint(value)) | jnp.isinf(value).any()
            else:
                valid &= jnp.all(constraint(value) | jnp.isinf(value) | (value == 0))
    return valid
