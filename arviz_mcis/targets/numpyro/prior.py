"""A NumPyro model's prior: draws from it, and whether it integrates to one."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import transforms

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.targets.numpyro.outline import model_outline
from arviz_mcis.targets.numpyro.parts import (
    elementwise,
    is_factor,
    is_real,
    layers,
    masked_out,
    parts,
)
from arviz_mcis.targets.numpyro.rows import RowFunction, as_key, random_keys, tracing
from arviz_mcis.targets.numpyro.sites import Site, Sites, Trace, is_scaled, listed
from arviz_mcis.targets.numpyro.validity import UNDEFINED, VALID, overflows, parameter_state

#: Prior draws on which the model is probed. More would find smaller gaps, and take longer.
_PROBES = 2048
#: The share of the prior that may be invalid, which is also the most that the log evidence loses.
#: Less would flag rounding in the far tails of vague priors.
_MAX_INVALID = 0.005


class Prior:
    """The joint distribution of a model's latent sites."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._checked = sites.latent + sites.observed
        self._factors = [name for name in sites.observed if is_factor(sites.example[name])]
        self._forward = RowFunction(self._draw, sites.double)

    def _draw(self, key: Any) -> tuple[Any, ...]:
        """Return a point, the state of each site's parameters, the factors, and latent values."""
        trace = self._sites.run(as_key(key))
        factors = [trace[name]["fn"].log_prob(trace[name]["value"]).sum() for name in self._factors]
        values = [trace[name]["value"] for name in self._sites.latent]
        return self._sites.point_of(trace), self._states(trace), jnp.array(factors), *values

    def _states(self, trace: Trace) -> Any:
        return jnp.array([parameter_state(trace[name]["fn"]) for name in self._checked])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw unconstrained points ``(count, d)``."""
        return self._forward(random_keys(count, rng))[0]

    @cached_property
    def _probes(self) -> tuple[Array, Array] | None:
        """Whether each site is valid at some draws, and the factors there. None without draws.

        Draws at which the arithmetic overflows say nothing of the model, and are left out.
        """
        if self._improper:
            return None
        try:
            _, states, factors, *values = self._forward(
                random_keys(_PROBES, np.random.default_rng(0))
            )
        except NotImplementedError:
            return None
        is_kept = np.ones(_PROBES, dtype=bool)
        undefined = np.flatnonzero(states.max(axis=1) == UNDEFINED)
        if undefined.size > _MAX_INVALID * _PROBES:
            is_kept[undefined] = ~self._overflows([each[undefined] for each in values])
        is_kept |= not is_kept.any()
        return states[is_kept] == VALID, factors[is_kept]

    def _overflows(self, values: list[Array]) -> Array:
        sites = self._sites

        def states(*row: Any) -> Any:
            return self._states(sites.run(0, dict(zip(sites.latent, row, strict=True))))

        with tracing(sites.double):
            return overflows(states, values)

    @cached_property
    def _improper(self) -> list[str]:
        return self._where(_is_improper, self._sites.latent)

    @cached_property
    def _scaled(self) -> list[str]:
        return self._where(is_scaled, self._checked)

    @cached_property
    def _distorted(self) -> list[str]:
        return self._where(_is_distorted, self._checked)

    def _where(self, test: Callable[[Site], bool], names: list[str]) -> list[str]:
        runs = self._sites.example, self._sites.other
        return [name for name in names if any(test(run[name]) for run in runs)]

    @property
    def can_be_drawn(self) -> bool:
        """Whether `sample` gives points whose density is that of the latent sites."""
        if self._probes is None or {*self._scaled, *self._distorted} & {*self._sites.latent}:
            return False
        latent = len(self._sites.latent)
        return bool(self._probes[0][:, :latent].all(axis=1).mean() >= 1 - _MAX_INVALID)

    def normalization(self) -> Normalization:
        """Say what keeps the model's integral from being its evidence."""
        sites = self._sites
        outline = model_outline(sites.example, sites.other, sites.free, sites.data)
        return Normalization(
            problems=tuple(self.problems()),
            notes=tuple(self._notes()),
            outline=replace(outline, terms=list(sites.terms)),
        )

    def problems(self, cancelling: Collection[str] = ()) -> Iterator[str]:
        """Yield why the model is not normalised. The sites that are `cancelling` may be flat."""
        if flat := [name for name in self._improper if name not in cancelling]:
            yield (
                f"The prior of {listed(flat)} is flat (`ImproperUniform`, or masked) "
                "and not normalised, so the evidence has an arbitrary constant. Use a proper prior."
            )
        if self._scaled:
            yield (
                f"The log density of {listed(self._scaled)} is scaled, so it is not that of a "
                "distribution, and the integral is no marginal likelihood. Remove `handlers.scale`."
            )
        if self._distorted:
            yield (
                f"The `TransformedDistribution` of {listed(self._distorted)} does not integrate "
                "to one: its transform is not one to one on the support of its base, or is a "
                "`SimplexToOrderedTransform` with an anchor, whose Jacobian NumPyro gets wrong. "
                "Sample the base distribution, and transform it in a `numpyro.deterministic`."
            )
        if self._probes is None:
            return
        valid, factors = self._probes
        if (share := 1 - valid.all(axis=1).mean()) > _MAX_INVALID:
            names = [name for name, ok in zip(self._checked, valid.T, strict=True) if not ok.all()]
            yield (
                f"On about {share:.0%} of the prior, {listed(names)} has invalid parameters, so "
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
        if sites.terms:
            yield (
                f"The evidence counts {listed(sites.terms)} (a factor, or an `obs` that depends on "
                "the parameters) as likelihood, with whatever constant it has. Include all "
                "normalising constants before you compare models."
            )
        if custom := self._where(_is_custom, self._checked):
            yield (
                f"The distribution of {listed(custom)} is not one of NumPyro's. The evidence "
                "holds only if its `log_prob` includes the normalising constant."
            )
        if sites.imputed:
            yield (
                f"The `obs` of {listed(sites.imputed)} holds imputed values, whose density there "
                "counts on top of their own prior. For an evidence that can be checked, draw them "
                "from the distribution of the data, and mask their rows with `handlers.mask`."
            )
        if not sites.double:
            yield (
                "The model could be evaluated only in single precision, and the error bar leaves "
                "out that rounding. Call `numpyro.enable_x64()` before you make any array."
            )


def _is_improper(site: Site) -> bool:
    """Whether a latent site is flat, in whole or in part."""
    return any(
        isinstance(part, distributions.ImproperUniform) or masked_out(part).any()
        for part in parts(site["fn"])
    )


def _is_distorted(site: Site) -> bool:
    return any(
        _changes_mass(part)
        for part in parts(site["fn"])
        if type(part) is distributions.TransformedDistribution
    )


def _changes_mass(transformed: Any) -> bool:
    """Whether the change of variables fails, which NumPyro takes on trust."""
    support = elementwise(transformed.base_dist.support)
    # Without validation, the base has a density even outside its support.
    is_guarded = any(layer._validate_args for layer in layers(transformed.base_dist))
    for step in transformed.transforms:
        is_signed = np.any(np.asarray(getattr(support, "lower_bound", -1)) < 0)
        if isinstance(step, transforms.AbsTransform | transforms.PowerTransform) and is_signed:
            return True
        if isinstance(step, transforms.SimplexToOrderedTransform) and np.any(step.anchor_point):
            return True
        if not is_guarded and is_real(step.domain) and not is_real(support):
            return True
        support = elementwise(step.codomain)
    return False


def _is_custom(site: Site) -> bool:
    pieces = [x for part in parts(site["fn"]) for x in (part, *getattr(part, "transforms", ()))]
    return any(not type(piece).__module__.startswith("numpyro.") for piece in pieces)
