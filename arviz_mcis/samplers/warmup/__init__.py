"""Warm-up: find the target, and choose and tune the kernel, within a budget of evaluations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.samplers.chain import run_chains
from arviz_mcis.samplers.engine import Engine, States
from arviz_mcis.samplers.kernels import FAMILIES, independent
from arviz_mcis.samplers.kernels.base import Family, Kernel
from arviz_mcis.samplers.warmup.climb import find_peaks
from arviz_mcis.samplers.warmup.importance import Approximation
from arviz_mcis.samplers.warmup.local import tune_local
from arviz_mcis.targets.density import Density
from arviz_mcis.validation import as_cholesky, as_floats, as_positive, check_choice

_CLIMB_SHARE = 0.45
#: Each stage of importance sampling: its share of what the climb left, and the ESS per point
#: below which "auto" turns to a local kernel afterwards.
_STAGES = ((0.1, 0.0), (0.15, 0.0), (0.2, 0.008), (0.25, 0.025), (0.3, 0.0))
#: Local kernels learn their shape from the first stages.
_SHAPE_STAGES = 3


@dataclass(frozen=True)
class Settings:
    """The user's checked choice of kernel. With `scale`, nothing is adapted."""

    proposal: str
    scale: Array | None = None
    width: float = 1.0

    @classmethod
    def check(cls, density: Density, proposal: str, step_size: Any, cov: Any) -> "Settings":
        """Return the settings for these arguments of `sample`, or say what is wrong with them."""
        check_choice("proposal", proposal, ["auto", *FAMILIES])
        if proposal != "auto" and FAMILIES[proposal].needs_gradient and not density.has_gradient:
            raise InputError(
                f'`proposal="{proposal}"` needs a gradient, and the model has none. Pass `grad=` '
                'to the `Target`, or use `proposal="auto"`, which needs no gradient.'
            )
        if step_size is None and cov is None:
            return cls(proposal)
        width = 1.0 if step_size is None else as_positive("step_size", step_size)
        if proposal == "pcn" and width > 1:
            raise InputError(
                f"A pCN `step_size` is at most 1, got {width}. Give the target's rough covariance "
                "as `cov`, or leave both out to adapt them."
            )
        matrix = np.eye(density.dim) if cov is None else as_floats("cov", cov)
        if matrix.shape != (density.dim, density.dim):
            raise InputError(
                f"`cov` must have shape ({density.dim}, {density.dim}), a row for each "
                f"unconstrained dimension of the model, got {matrix.shape}."
            )
        name = "random_walk" if proposal == "auto" else proposal
        return cls(name, as_cholesky("cov", matrix), width)


def warm_up(
    engine: Engine, settings: Settings, start: States, tune: int, rng: np.random.Generator
) -> tuple[Kernel, States]:
    """Return the frozen kernel and the chains' states, for at most `tune` evaluations a chain.

    A Langevin kernel with ``tune=0`` takes one more, for the gradient at the start.
    """
    if settings.scale is None:
        return _adapt(engine, settings.proposal, start, tune, rng)
    family = FAMILIES[settings.proposal]
    kernel = family.build(start.point.mean(axis=0), settings.scale, settings.width)
    start = _with_gradient(engine, family, start)
    run = run_chains(engine, kernel, start, max(tune - family.needs_gradient, 0), rng)
    if run.error is not None:
        raise run.error
    return kernel, run.end


def _adapt(
    engine: Engine, proposal: str, start: States, tune: int, rng: np.random.Generator
) -> tuple[Kernel, States]:
    chains, dim = start.point.shape
    stop = engine.used + chains * tune
    peaks, homes = find_peaks(engine, start, int(_CLIMB_SHARE * chains * tune))
    approximation, left = Approximation(peaks), stop - engine.used
    local = proposal not in ("auto", "independent")
    keeps_up = left >= 200 + 10 * dim
    for share, bar in _STAGES[: _SHAPE_STAGES if local else None] if keeps_up else ():
        # What is left after each stage divides among the chains, and nothing after the last.
        after = max(int(stop - engine.used - share * left) // chains * chains, 0)
        approximation.learn(engine, stop - engine.used - after, rng)
        if proposal == "auto" and approximation.efficiency < bar:
            keeps_up = False
            break
    state = approximation.draw_states(peaks, homes, rng) if tune else start
    if proposal == "independent" or (proposal == "auto" and keeps_up):
        return independent.from_mixture(approximation.proposal()), state
    family = FAMILIES[proposal if local else _local_choice(engine.density)]
    state = _with_gradient(engine, family, state)
    steps = max(stop - engine.used, 0) // chains
    kernel, state = tune_local(engine, family, approximation, state, steps, rng)
    if proposal == "auto" and approximation.ess:
        # Global moves let the chains change peaks, and keep the evidence within reach.
        kernel = replace(kernel, global_part=approximation.proposal().scaled(0.25))
    return kernel, state


def _local_choice(density: Density) -> str:
    return "mala" if density.has_gradient else "random_walk"


def _with_gradient(engine: Engine, family: Family, state: States) -> States:
    if not family.needs_gradient:
        return state
    state = engine.evaluate(state.point, gradient=True)
    if state.gradient is None or not np.isfinite(state.gradient).all():
        raise InputError(
            "The gradient is not finite where the chains start. Check it, start elsewhere, or use "
            '`proposal="random_walk"`.'
        )
    return state
