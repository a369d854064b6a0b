"""Metropolis-Hastings moves of many walkers at once, between a reference and the target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import whiten
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel
from arviz_mcis.targets.engine import States


class Walkers(NamedTuple):
    """The fields of `States`, and a reference density at the same points."""

    point: Array
    log_density: Array
    outputs: Array
    gradient: Array | None
    log_reference: Array
    reference_gradient: Array | None

    @property
    def states(self) -> States:
        """The points with the target's values."""
        return States(self.point, self.log_density, self.outputs)

    @property
    def log_ratio(self) -> Array:
        """The log of the target over the reference; -inf where either is zero."""
        with np.errstate(invalid="ignore"):
            ratio = self.log_density - self.log_reference
        return np.where(np.isfinite(ratio), ratio, -np.inf)

    def take(self, rows: Array) -> "Walkers":
        """Return the walkers at `rows`."""
        return Walkers._make(None if field is None else field[rows] for field in self)

    def updated(self, where: Array, other: "Walkers") -> "Walkers":
        """Return these walkers, with those of `other` where the mask says so."""
        return Walkers._make(
            None if old is None or new is None else np.where(where, new.T, old.T).T
            for old, new in zip(self, other, strict=True)
        )


def metropolis_step(
    kernel: Kernel,
    power: float,
    here: Walkers,
    evaluate: Callable[[Array], Walkers],
    rng: np.random.Generator,
) -> tuple[Walkers, float]:
    """Move once under ``target**power * reference**(1 - power)``.

    Returns the new walkers and their mean acceptance probability.
    """
    noise = rng.standard_normal(here.point.shape)
    there = evaluate(_center(kernel, power, here) + noise @ kernel.scale.T)
    with np.errstate(invalid="ignore", over="ignore"):
        back = whiten(here.point, _center(kernel, power, there), kernel.scale)
        log_ratio = (
            _blend(power, there.log_density, there.log_reference)
            - _blend(power, here.log_density, here.log_reference)
            + ((noise**2).sum(axis=1) - (back**2).sum(axis=1)) / 2
        )
    probability = np.exp(np.minimum(np.fmax(log_ratio, -np.inf), 0.0))
    accepted = rng.random(len(probability)) < probability
    return here.updated(accepted, there), float(probability.mean())


def adapted_width(family: Family, dim: int, width: float, rate: float, gain: float) -> float:
    """Return `width` moved towards the family's acceptance rate."""
    assert family.acceptance is not None
    return float(min(width * np.exp(gain * (rate - family.acceptance(dim))), family.max_width))


def _blend(power: float, target: Array, reference: Array) -> Array:
    if power in (0, 1):
        return target if power else reference
    return power * target + (1 - power) * reference


def _center(kernel: Kernel, power: float, walkers: Walkers) -> Array:
    center = kernel.anchor + kernel.persistence * (walkers.point - kernel.anchor)
    if kernel.drift is None:
        return center
    assert walkers.gradient is not None and walkers.reference_gradient is not None
    slope = _blend(power, walkers.gradient, walkers.reference_gradient)
    # Any drift that depends on the point alone is valid, so an overflow may count as none.
    return center + np.where(np.abs(slope) < 1e100, slope, 0.0) @ kernel.drift
