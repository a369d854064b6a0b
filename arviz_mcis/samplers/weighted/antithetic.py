"""Antithetic kernels, their acceptance functions, and the trajectories that they make."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import normal_log_density
from arviz_mcis.errors import SamplingError
from arviz_mcis.samplers.weighted.initial import Initial
from arviz_mcis.samplers.weighted.run import Block, function_values
from arviz_mcis.targets.engine import Engine, States, join
from arviz_mcis.validation import check_size


class Sites(NamedTuple):
    """Points ``(n, d)`` with the log of the integrand's size, and the target's gradient."""

    point: Array
    level: Array
    gradient: Array | None = None


@dataclass(frozen=True)
class Rule:
    """A pair of kernels and acceptance functions. `sign` is +1 or -1 for each point.

    Attributes
    ----------
    scale : (d, d) array
        A lower Cholesky factor. One step is a unit vector in its frame.
    direction : (d,) array or None
        That unit vector, or None to follow the gradient.
    noise : float
        The kernel's standard deviation, in steps.
    log_threshold : float
        Both ends of a move must lie above it.
    symmetrizing : bool
    log_margin : float or None
        If given, the integrand must rise by this much on a positive move, and fall on a negative.
    """

    scale: Array
    direction: Array | None
    noise: float
    log_threshold: float
    symmetrizing: bool
    log_margin: float | None

    def center(self, sites: Sites, sign: Array) -> Array:
        """Return the mean of the kernel."""
        direction = self.direction
        if direction is None:
            assert sites.gradient is not None
            with np.errstate(all="ignore"):
                slope = sites.gradient @ self.scale
                direction = slope / np.linalg.norm(slope, axis=1, keepdims=True)
            direction = np.where(np.isfinite(direction), direction, 0.0)
        return sites.point + sign[:, None] * (direction @ self.scale.T)

    def propose(self, sites: Sites, sign: Array, rng: np.random.Generator) -> Array:
        """Draw from the kernel."""
        noise = self.noise * rng.standard_normal(sites.point.shape)
        return self.center(sites, sign) + noise @ self.scale.T

    def log_kernel(self, here: Sites, there: Sites, sign: Array) -> Array:
        """Return the log density of proposing `there` from `here`."""
        return normal_log_density(there.point, self.center(here, sign), self.noise * self.scale)

    def log_acceptance(self, here: Sites, there: Sites, sign: Array) -> Array:
        """Return the log of the product of the acceptance functions."""
        allowed = np.minimum(here.level, there.level) > self.log_threshold
        if self.log_margin is not None:
            low, high = np.where(sign > 0, [here.level, there.level], [there.level, here.level])
            allowed &= np.logaddexp(low, self.log_margin) < high
        log_ratio = np.zeros(len(sign))
        if self.symmetrizing:
            # The denominator is the forward density; the paper prints its arguments swapped.
            log_ratio = self.log_kernel(there, here, -sign) - self.log_kernel(here, there, sign)
        return np.where(allowed, np.minimum(log_ratio, 0.0), -np.inf)


@dataclass(frozen=True)
class Integrand:
    """The target times the user's function, where the initial distribution reaches."""

    engine: Engine
    initial: Initial
    function: Callable | None

    def evaluate(self, points: Array, gradient: bool = False) -> tuple[States, Sites]:
        """Return the target at `points`, and what the acceptance functions see of them."""
        states = self.engine.evaluate(points, gradient)
        # The symmetry argument needs every point of a trajectory to be a possible start.
        level = np.where(self.initial.excludes(points), -np.inf, states.log_density)
        if self.function is not None:
            values = function_values("integrand", self.function, self.engine.density, states)
            with np.errstate(divide="ignore"):
                level = level + np.log(np.linalg.norm(values, axis=1))
        return states._replace(gradient=None), Sites(points, level, states.gradient)


def trajectories(
    integrand: Integrand, rule: Rule, count: int, max_steps: int, rng: np.random.Generator
) -> Block:
    """Run both chains from `count` starts, all together (Neufeld et al. 2015, Algorithm 2)."""
    points, log_initial = integrand.initial.draw(count, rng)
    states, here = integrand.evaluate(points)
    kept, owners, stored = [states], [np.arange(count)], count
    owner, langevin = np.flatnonzero(here.level > rule.log_threshold), rule.direction is None
    here = _take(here, owner)
    if langevin and owner.size:
        here = here._replace(gradient=integrand.engine.evaluate(here.point, True).gradient)
    twice = np.tile(np.arange(owner.size), 2)
    here, sign, owner = _take(here, twice), np.repeat([1.0, -1.0], owner.size), owner[twice]
    while owner.size:
        if len(kept) > max_steps:
            raise SamplingError(
                f"{np.unique(owner).size} trajectories had not ended after {max_steps} steps, and "
                'cutting them short would bias the estimate. Add "threshold" to `acceptance`, or '
                "raise the threshold, `step_size` or `max_steps`. An improper target has this "
                "effect too."
            )
        states, there = integrand.evaluate(rule.propose(here, sign, rng), langevin)
        going = rng.random(owner.size) < np.exp(rule.log_acceptance(here, there, sign))
        here, sign, owner = _take(there, going), sign[going], owner[going]
        kept.append(states.take(going))
        owners.append(owner)
        stored += owner.size
        check_size(stored, points.shape[1])
    owner = np.concatenate(owners)
    states, size = join(kept).take(np.argsort(owner, kind="stable")), np.bincount(owner)
    return Block(states, states.log_density - np.repeat(log_initial + np.log(size), size), size)


def _take(sites: Sites, rows: Array) -> Sites:
    gradient = None if sites.gradient is None else sites.gradient[rows]
    return Sites(sites.point[rows], sites.level[rows], gradient)
