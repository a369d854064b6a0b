"""Find the integral of each variable's density, given the variables it depends on."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.graph import Slot, steps_of
from arviz_mcis.targets.pymc.normalization import distributions as known
from arviz_mcis.targets.pymc.normalization import quadrature
from arviz_mcis.targets.pymc.normalization.constants import log_constant
from arviz_mcis.targets.pymc.normalization.distributions import kind
from arviz_mcis.targets.pymc.normalization.finding import (
    ROUNDING,
    Finding,
    UnknownError,
    UnnormalizedError,
)
from arviz_mcis.targets.pymc.normalization.named import judge_named
from arviz_mcis.targets.pymc.normalization.ordered import log_ordered_share
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.rows import RowFunction

#: The most elements of a variable that are integrated numerically.
_MAX_ELEMENTS = 30
#: Distributions on a set of lower dimension, which their default transform alone reaches.
_ON_A_SURFACE = {"WishartRV", "DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV"}
#: A log integral within this of 0 passes. A smaller value would flag the quadrature's own error.
_QUADRATURE_ERROR = 2e-3
_OWN = "Normalise it, or use PyMC's own distributions with their default transforms."
_CONSTANT_OFF = "PyMC's constant for it is off"


def judge_free(rv: Variable, probes: Probes) -> Finding:
    """Return what is known of the integral of a free variable's density."""
    subject = f"The prior of `{rv.name}`"
    try:
        return _by_rule(rv, probes)
    except UnknownError as error:
        cause = str(error)
    except UnnormalizedError as error:
        return Finding(problem=f"{subject} {error}.")
    except Exception as error:  # A model that the rules do not foresee must still be sampled.
        cause = f"could not be analysed ({type(error).__name__})"
    try:
        masses = _by_quadrature(rv, probes)
        worst = masses[np.abs(masses).argmax()]
    except Exception as error:  # The same: it becomes a problem that the user reads.
        return Finding(problem=f"{subject} {cause}, and quadrature failed ({error!r}). {_OWN}")
    if abs(worst) < _QUADRATURE_ERROR:
        return Finding()
    outcome = f"integrates to about {np.exp(worst):.3g}"
    if not np.isfinite(worst):
        outcome = "may not integrate to 1"
    return Finding(problem=f"{subject} {cause}, and {outcome}. {_OWN}")


def judge_observed(rv: Variable, probes: Probes) -> Finding:
    """Return what is known of the constant of a likelihood."""
    try:
        known.check_proper(rv, probes, is_prior=False)
        if kind(rv.owner.op) not in known.NEEDS_CONSTANT:
            return Finding()
    except UnknownError:
        return Finding(
            note=f"The likelihood of `{rv.name}` is a custom one, and its constant counts in the "
            "evidence. Include all normalising constants before you compare models."
        )
    except UnnormalizedError as error:
        return Finding(problem=f"The likelihood of `{rv.name}` {error}.")
    try:
        shape = probes.values([rv], probes.points[:1])[0].shape[1:]
        return _corrected(rv, log_constant(rv, shape, probes), _CONSTANT_OFF)
    except UnnormalizedError:
        return Finding(problem=f"The likelihood of `{rv.name}` lacks a constant. Use `MvNormal`.")


def _by_rule(rv: Variable, probes: Probes) -> Finding:
    graph = probes.graph
    shape = graph.output_slots[graph.free.index(rv)].shape
    steps = steps_of(graph.transforms[rv])
    names = list(map(kind, steps))
    op = known.core_op(rv)
    known.check_proper(rv, probes, is_prior=True)
    if "CircularTransform" in names[:-1]:
        raise UnnormalizedError("has another transform on top of `circular`. Keep one of them")
    if op is not rv.owner.op:
        return judge_named(rv, op, steps, probes)
    if kind(op) == "PartialObservedRV" or op.ndim_supp:
        return _multivariate(rv, shape, steps, probes)
    order = steps.pop() if names[-1:] == ["Ordered"] else None
    steps += [pm.distributions.transforms.log] if getattr(order, "positive", False) else []
    if not set(map(kind, steps)) <= known.MONOTONE:
        raise UnknownError("has a transform that may not match its support")
    share = 0.0
    if steps and not (len(steps) == 1 and _is_default(steps[0], rv)):
        share = known.log_share(rv, shape, *known.image(steps, rv), probes)
    restricted = share < -ROUNDING
    if order is None:
        reason = "its transform cuts off a part of its support"
        return _corrected(rv, share, reason)._replace(restricted=restricted)
    ordered, sort = log_ordered_share(rv, shape, steps, getattr(order, "ascending", True), probes)
    finding = _corrected(rv, share + ordered, "its transform keeps only ordered values")
    return finding._replace(restricted=restricted or not sort, sort=sort)


def _is_default(transform: Any, rv: Variable) -> bool:
    default = known.default_transform(rv)
    if "Mixture" in kind(rv.owner.op) and hasattr(default, "args_fn"):
        return False  # PyMC takes the first component's bounds.
    if type(transform) is not type(default):
        return False
    if hasattr(default, "args_fn"):
        return transform.args_fn.__code__ is default.args_fn.__code__ and (
            kind(default) != "Interval" or _closure(transform) == _closure(default)
        )
    return getattr(transform, "zerosum_axes", None) == getattr(default, "zerosum_axes", None)


def _closure(transform: Any) -> list[Any]:
    return [cell.cell_contents for cell in transform.args_fn.__closure__ or ()]


def _multivariate(
    rv: Variable, shape: tuple[int, ...], steps: list[Any], probes: Probes
) -> Finding:
    name = kind(rv.owner.op)
    inner = {kind(known.core_op(part)) for part in known.components(rv, probes)}
    if name == "DirichletRV" and list(map(kind, steps)) == ["SumTo1"]:
        return Finding()
    if not steps and _ON_A_SURFACE & {name, *inner}:
        raise UnnormalizedError(
            "lives on a surface that an untransformed variable never lands on. Keep its default "
            "transform, or for a covariance use `pm.LKJCholeskyCov`"
        )
    default = known.default_transform(rv)
    if len(steps) != (default is not None) or (steps and not _is_default(steps[0], rv)):
        raise UnnormalizedError(
            "is multivariate, and its transform may not match its support. Keep the default "
            "transform, and constrain it through a Deterministic"
        )
    if name not in known.NEEDS_CONSTANT:
        return Finding()
    scaled = name == "_LKJCholeskyCovRV"
    reason = _CONSTANT_OFF + (", or its `sd_dist` can be negative" if scaled else "")
    return _corrected(rv, log_constant(rv, shape, probes), reason)._replace(restricted=scaled)


def _corrected(rv: Variable, log_mass: float, reason: str) -> Finding:
    if abs(log_mass) < ROUNDING:
        return Finding()
    return Finding(
        log_mass,
        note=f"The density of `{rv.name}` integrates to {np.exp(log_mass):.4g}, because {reason}. "
        f"The log evidence is corrected for that by {-log_mass:+.4f}.",
    )


def _by_quadrature(rv: Variable, probes: Probes) -> Array:
    """Return the log integral at several values of the parents, if the elements are independent."""
    graph = probes.graph
    slot = graph.slots[graph.free.index(rv)]
    function = RowFunction(graph.point, [graph.terms[rv.name]], graph.example)
    if function.black_box or slot.size > _MAX_ELEMENTS:
        return np.array([np.nan])
    masses = []
    for point in probes.points[[0, 4, 5, 8, 9] if probes.varies(rv.owner.inputs) else [0]]:
        base = point.copy()
        base[slot.columns] = graph.example[slot.columns]
        masses.append(_log_integral(function, base, slot))
    return np.array(masses)


def _log_integral(function: RowFunction, base: Array, slot: Slot) -> float:
    def moved(column: int, values: Array) -> Array:
        rows = np.tile(base, (len(values), 1))
        rows[:, column] = values
        return function(rows)[0][:, None] - at_base

    rng = np.random.default_rng(0)
    at_base = function(base[None])[0][0]
    total = float(at_base)
    # The elements are independent if, at random trials, their separate effects add up.
    trials = np.tile(base, (20, 1))
    apart = np.full(len(trials), at_base)
    for column in range(slot.columns.start, slot.columns.stop):
        grid, values = quadrature.tabulate(partial(moved, column), base[column])
        total += quadrature.log_integrals(grid, values).item()
        picks = rng.choice(np.flatnonzero(values > values.max() - 10), len(trials))
        trials[:, column] = grid[picks]
        apart += values[picks, 0]
    return total if np.allclose(function(trials)[0], apart, ROUNDING, ROUNDING) else np.nan
