"""Metropolis-Hastings moves of many walkers at once, between a reference and the target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.steps import Steps, pack, step
from arviz_mcis.targets.engine import States

_MAX_SLOPE = 1e100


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
    count, dim = here.point.shape
    moves, is_global = kernel.draw_moves(count, rng)
    steps = Steps.ahead(moves[:, None], output_size=0)
    state = (here.point.copy(), *_tempered(power, here))
    fixed = pack(kernel), state, steps, is_global[:, None].copy(), rng.random((count, 1))
    step(*fixed, 0, np.empty(count), np.empty((count, dim)))
    there = evaluate(steps.proposal[:, 0])
    step(*fixed, 1, *_tempered(power, there))
    return here.updated(steps.accepted[:, 0], there), float(steps.acceptance_probability.mean())


def _tempered(power: float, walkers: Walkers) -> tuple[Array, Array]:
    """Return the log density that `power` stands for, and its gradient or else zeros."""
    log_density = np.array(_blend(power, walkers.log_density, walkers.log_reference))
    if walkers.gradient is None or walkers.reference_gradient is None:
        return log_density, np.zeros(walkers.point.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        slope = _blend(power, walkers.gradient, walkers.reference_gradient)
    # Any drift that depends on the point alone is valid, so an overflow may count as none.
    return log_density, np.ascontiguousarray(np.where(np.abs(slope) < _MAX_SLOPE, slope, 0.0))


def _blend(power: float, target: Array, reference: Array) -> Array:
    if power in (0, 1):
        return target if power else reference
    return power * target + (1 - power) * reference
