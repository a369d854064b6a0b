"""The priors of a NumPyro model's single sites, and what each site and factor depends on."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from numpyro import distributions
from numpyro.infer.util import constrain_fn

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.targets.numpyro.density import NumPyroDensity
from arviz_mcis.targets.numpyro.rows import RowFunction, tracing
from arviz_mcis.targets.numpyro.sites import Sites, Trace, by_name, site_log_density
from arviz_mcis.targets.numpyro.tails import with_stable_tails
from arviz_mcis.targets.terms import Structure, Term, holds_data


class OwnPrior:
    """The factor of the density that fixing some values removes, as a function of points.

    Parameters
    ----------
    density : NumPyroDensity
        It has no discrete sites.
    columns : (k,) int array
        The values, as columns of a point: whole sites, or elements that have a prior each.
    """

    def __init__(self, density: NumPyroDensity, columns: Array) -> None:
        self._density = density
        self._columns = columns

    def __getstate__(self) -> dict[str, Any]:
        return {"_density": self._density, "_columns": self._columns}

    def __call__(self, points: Array) -> Array:
        """Return the log of the factor at `points` ``(n, d)``, with the Jacobian."""
        return self._function(points)[0]

    def _elements(self) -> dict[str, Array]:
        """Return for each site that has tested elements a mask of them."""
        is_tested = np.isin(np.arange(self._density.dim), self._columns)
        masks = by_name(self._density.sites.slots, is_tested)
        return {name: mask for name, mask in masks.items() if mask.any()}

    @property
    def exists(self) -> bool:
        """Whether the columns have a factor of their own, as part of a joint prior has not."""
        example = self._density.sites.example
        return all(
            mask.all() or not _ungrouped(example[name]["fn"]).event_dim
            for name, mask in self._elements().items()
        )

    @cached_property
    def _function(self) -> RowFunction:
        return RowFunction(self._log_factor, self._density.sites.double)

    def _log_factor(self, point: Any) -> tuple[Any]:
        sites = self._density.sites
        trace, free = _trace_at(sites, point), by_name(sites.slots, point)
        total = 0.0
        for name, mask in self._elements().items():
            prior, value = with_stable_tails(_ungrouped(trace[name]["fn"])), trace[name]["value"]
            transform = distributions.biject_to(prior.support)
            terms = prior.log_prob(value) + transform.log_abs_det_jacobian(free[name], value)
            total += terms.sum() if mask.all() else jnp.where(mask, terms, 0).sum()
        return (total,)

    def unshared(self) -> Normalization:
        """Return what is wrong with the normalisation, but for flat priors that cancel."""
        prior, tested = self._density.prior, self._elements().keys()
        if not any(prior.problems()):
            return Normalization()
        found = structure(self._density.sites)
        shared = [name for name in found.parents if not found.lineage([name]) & tested]
        return Normalization(problems=tuple(prior.problems(cancelling=shared)))


def stated_prior(sites: Sites) -> Callable[[Array], Array]:
    """Return the log prior, with no Jacobian, as a function of points ``(n, d)``."""

    def log_prior(point: Any) -> tuple[Any]:
        trace = _trace_at(sites, point)
        return (sum(site_log_density(trace[name]).sum() for name in sites.free),)

    function = RowFunction(log_prior, sites.double)
    return lambda points: function(points)[0]


def structure(sites: Sites) -> Structure:
    """Return the factors and the like, and the parents of each latent site."""
    names = sites.free + sites.terms

    def log_densities(*values: Any) -> list[Any]:
        trace = sites.run(0, dict(zip(sites.free, values, strict=True)))
        return [site_log_density(trace[name]) for name in names]

    with tracing(sites.double):
        values = [sites.example[name]["value"] for name in sites.free]
        program = jax.make_jaxpr(log_densities)(*values).jaxpr
    inputs = dict(zip(program.invars, sites.free, strict=True))
    terms, parents = [], {}
    for name, output in zip(names, program.outvars, strict=True):
        read, constants = _read_by(output, program)
        variables = frozenset(inputs[x] for x in read & inputs.keys())
        if name in sites.free:
            parents[name] = variables - {name}
            continue
        shapes = [x.aval.shape for x in read & inputs.keys()]
        is_hidden = any("callback" in e.primitive.name for e in program.eqns if read & {*e.outvars})
        has_data = is_hidden or holds_data(output.aval.shape, constants, shapes)
        terms.append(Term(name, variables, has_data))
    return Structure(terms, parents, bool(sites.data))


def _read_by(output: Any, program: Any) -> tuple[set[Any], list[tuple[int, ...]]]:
    """Return the variables of a JAX `program` behind `output`, and the shapes of its constants."""
    read = set() if isinstance(output, Literal) else {output}
    literals = []
    for equation in reversed(program.eqns):
        if not read.isdisjoint(equation.outvars):
            read |= {x for x in equation.invars if not isinstance(x, Literal)}
            literals += [x for x in equation.invars if isinstance(x, Literal)]
    return read, [x.aval.shape for x in (*literals, *(read & set(program.constvars)))]


def _trace_at(sites: Sites, point: Any) -> Trace:
    return sites.run(0, constrain_fn(sites.model, (), {}, by_name(sites.slots, point)))


def _ungrouped(distribution: Any) -> Any:
    """Return the distribution inside those that only repeat it or group its elements."""
    while isinstance(distribution, distributions.Independent | distributions.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution
