"""Tune a kernel that depends on the state, by running it."""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, triangular, whiten
from arviz_mcis.fitting.adaptive import Approximation
from arviz_mcis.samplers.chains.chain import run_chains
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel
from arviz_mcis.targets.engine import Engine, States

_BLOCK = 25
#: The shape is fitted again after these shares of the steps.
_REFITS = (0.15, 0.35, 0.7)
#: A pCN kernel whose Gaussian is narrower than the target sticks in the tails.
_INFLATION = 1.1


def tune_local(
    engine: Engine,
    family: Family,
    approximation: Approximation,
    state: States,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Kernel, States]:
    """Adapt the width to the family's acceptance rate, and the shape to the visited states."""
    assert family.acceptance is not None
    dim = engine.density.dim
    width, goal = family.width(dim), family.acceptance(dim)
    mean, shape = _gaussian(approximation.base)
    refits, window, crossings, missed = [share * steps for share in _REFITS], [], 0, 0.0
    for done in range(0, steps, _BLOCK):
        kernel = replace(family.build(mean, shape, width), exact=True)
        run = run_chains(engine, kernel, state, min(_BLOCK, steps - done), rng)
        if run.error is not None:
            raise run.error
        state, rate = run.end, run.steps.acceptance_probability.mean()
        miss = np.log((rate + 0.01) / (goal + 0.01) * (1.01 - goal) / (1.01 - rate))
        crossings, missed = crossings + (miss * missed < 0), miss
        # Kesten's rule: the gain falls only once the width hovers about its goal.
        width = min(width * np.exp(0.4 * miss / (1 + crossings) ** 0.7), family.max_width)
        window.append(run.visited().point[:, 1:])
        if refits and done + _BLOCK >= refits[0]:
            refits.pop(0)
            if _refit(approximation, np.concatenate(window[len(window) // 4 :], axis=1), shape):
                (mean, shape), crossings = _gaussian(approximation.base), 0
                width = min(np.sqrt(width * family.width(dim)), family.max_width)
    return family.build(mean, shape, width), state


def _gaussian(base: StudentMixture) -> tuple[Array, Array]:
    """Return the mean, and a Cholesky factor of the covariance within peaks."""
    size = np.sqrt(base.weight / (1 - 2 / np.maximum(base.df, 4)))
    within = triangular(np.hstack(list(base.scale * size[:, None, None])))
    return base.weight @ base.location, _INFLATION * within


def _refit(approximation: Approximation, states: Array, shape: Array) -> bool:
    """Fit to `states` ``(chain, step, d)`` if they know more than the importance weights did."""
    chains, steps, dim = states.shape
    white = whiten(states.reshape(-1, dim), states[0, 0], shape).reshape(states.shape)
    if steps < 4 or not (spread := white.var(axis=1).mean()) > 0:
        return False
    # A diffusion's autocorrelation time, from its mean square jump.
    time = max(4 * spread / np.mean(np.diff(white, axis=1) ** 2) - 1, 1.0)
    if chains * steps / time < max(approximation.ess, 8):
        return False
    approximation.restart(
        states.reshape(-1, dim), np.full(chains * steps, 1 / (chains * steps)), time
    )
    return True
