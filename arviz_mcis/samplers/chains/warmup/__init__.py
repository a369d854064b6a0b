"""Warm-up: find the target, and choose and tune the kernel, within a budget of evaluations."""

import numpy as np

from arviz_mcis.fitting.climb import climb_from_starts
from arviz_mcis.samplers.chains.chain import run_chains
from arviz_mcis.samplers.chains.kernels import FAMILIES
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.warmup.exploration import Found, explore
from arviz_mcis.samplers.chains.warmup.local import with_gradient
from arviz_mcis.samplers.chains.warmup.schedule import Schedule
from arviz_mcis.samplers.chains.warmup.settings import Settings
from arviz_mcis.targets.engine import Engine, States

__all__ = ["Found", "Settings", "explore", "warm_up"]

#: The most of the budget that the climb may take. It seldom needs a tenth.
_CLIMB_SHARE = 0.6


def warm_up(
    engine: Engine,
    settings: Settings,
    start: States,
    budget: int,
    rng: np.random.Generator,
    found: Found | None = None,
) -> tuple[Kernel, States]:
    """Return the frozen kernel and the chains' states, for at most `budget` evaluations in all.

    Unless peaks were `found`, it climbs from `start`. A Langevin kernel with no budget takes one
    evaluation a chain, for the gradient at the start.
    """
    if settings.scale is not None:
        return _burn_in(engine, settings, start, budget // len(start.point), rng)
    stop = engine.used + budget
    found = found or Found(*climb_from_starts(engine, start, int(_CLIMB_SHARE * budget)))
    schedule = Schedule(engine, settings, found, stop, rng)
    return schedule.run() if budget else schedule.untuned(start)


def _burn_in(
    engine: Engine, settings: Settings, start: States, tune: int, rng: np.random.Generator
) -> tuple[Kernel, States]:
    """Run the kernel that the user fixed."""
    assert settings.scale is not None
    family = FAMILIES[settings.proposal]
    kernel = family.build(start.point.mean(axis=0), settings.scale, settings.width)
    start = with_gradient(engine, family, start)
    run = run_chains(engine, kernel, start, max(tune - family.needs_gradient, 0), rng)
    if run.error is not None:
        raise run.error
    return kernel, run.end
