"""Warm-up: find the target, and choose and tune the kernel, within a budget of evaluations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.fitting.adaptive import Approximation
from arviz_mcis.fitting.climb import find_peaks
from arviz_mcis.samplers.chains.chain import run_chains
from arviz_mcis.samplers.chains.kernels import FAMILIES, independent
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel
from arviz_mcis.samplers.chains.warmup.local import tune_local
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.validation import as_cholesky, as_floats, as_positive, check_choice

#: The most of the budget that the climb may take. It seldom needs a tenth.
_CLIMB_SHARE = 0.6
#: Kish's ESS per point below which importance sampling needs a Markov chain's help to go on.
_LOST = 0.01
#: The same, below which a local kernel gives better estimates, without and with a gradient.
_OUTDONE = (0.04, 0.1)
#: The share of global moves in a local kernel that "auto" chose.
_JUMPS = 0.25


@dataclass(frozen=True)
class Settings:
    """The user's checked choice of kernel. With `scale`, nothing is adapted."""

    proposal: str
    scale: Array | None = None
    width: float = 1.0
    #: Whether the kernel may be opaque, so more than a Student-t mixture.
    bends: bool = False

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
        return _adapt(engine, settings, start, tune, rng)
    family = FAMILIES[settings.proposal]
    kernel = family.build(start.point.mean(axis=0), settings.scale, settings.width)
    start = _with_gradient(engine, family, start)
    run = run_chains(engine, kernel, start, max(tune - family.needs_gradient, 0), rng)
    if run.error is not None:
        raise run.error
    return kernel, run.end


def _adapt(
    engine: Engine, settings: Settings, start: States, tune: int, rng: np.random.Generator
) -> tuple[Kernel, States]:
    (chains, dim), proposal = start.point.shape, settings.proposal
    stop = engine.used + chains * tune
    peaks, homes = find_peaks(engine, start, int(_CLIMB_SHARE * chains * tune))
    local, budget = proposal not in ("auto", "independent"), stop - engine.used
    approximation = Approximation(peaks, settings.bends and not local)
    walked: States | None = None

    def weigh(until: float) -> None:
        # What is left after a stage divides among the chains.
        left = int((1 - until) * budget) // chains * chains
        if stop - engine.used > left:
            approximation.learn(engine, stop - engine.used - left, rng)

    def states() -> States:
        if walked is not None and approximation.efficiency < _OUTDONE[0]:
            return walked
        return approximation.draw_states(peaks, homes, rng) if tune else start

    def walk(until: float) -> tuple[Kernel, States]:
        family = FAMILIES[proposal if local else _local_choice(engine.density, len(peaks))]
        state = _with_gradient(engine, family, states())
        steps = max(stop - engine.used - int((1 - until) * budget), 0) // chains
        return tune_local(engine, family, approximation, state, steps, rng)

    if budget >= 200 + 10 * dim:
        weigh(0.1)
        weigh(0.25)
        lost = approximation.efficiency < _LOST
        if local:
            weigh(0.25 if lost else 0.45)
            return walk(1.0)
        if lost:
            walked = walk(0.55)[1]
        else:
            weigh(0.45)
        weigh(0.7)
        if proposal == "independent" or not _is_outdone(approximation, engine.density):
            weigh(1.0)
            return independent.from_fit(approximation.mixture(), approximation.proposal()), states()
        kernel, state = walk(1.0)
        # Global moves let the chains change peaks, and keep the evidence within reach.
        return replace(kernel, global_part=approximation.mixture().scaled(_JUMPS)), state
    if proposal == "independent":
        return independent.from_fit(approximation.mixture(), approximation.proposal()), states()
    return walk(1.0)


def _is_outdone(approximation: Approximation, density: Density) -> bool:
    efficiency = approximation.efficiency
    return efficiency < _OUTDONE[0] or (efficiency < _OUTDONE[1] and density.has_gradient)


def _local_choice(density: Density, peaks: int) -> str:
    if density.has_gradient:
        return "mala"
    # pCN's steps shrink less with the dimension, but it pulls towards one centre.
    return "pcn" if peaks == 1 else "random_walk"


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
