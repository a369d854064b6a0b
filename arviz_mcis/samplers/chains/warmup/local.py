"""Tune a kernel that depends on the state, by running it."""

from dataclasses import replace

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import whiten
from arviz_mcis.errors import InputError
from arviz_mcis.fitting.adaptive import AdaptiveFit
from arviz_mcis.samplers.chains.chain import run_chains
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel
from arviz_mcis.targets.engine import Engine, States

#: Steps between changes of the width. Fewer adapt sooner, and more noisily.
_BLOCK = 25
#: The shape is fitted again after these shares of the steps.
_REFITS = (0.15, 0.35, 0.7)
#: The chains' states replace the importance weights' fit only with at least this ESS.
_MIN_ESS = 8


def tune_local(
    engine: Engine,
    family: Family,
    fit: AdaptiveFit,
    state: States,
    steps: int,
    rng: np.random.Generator,
    noise: float = 0.0,
) -> tuple[Kernel, States]:
    """Adapt the width to the family's acceptance rate, and `fit` to the visited states.

    Each chain makes `steps` steps from `state`. Returns the kernel and the last states.
    `noise` is the standard deviation of the log density at one point.
    """
    # Noise rejects even the shortest step, so shortening cannot mend that.
    highest_rate = max(special.erfc(noise / 2), np.finfo(float).tiny)
    dim = engine.density.dim
    width = family.width(dim)
    refits = [share * steps for share in _REFITS]
    visited = []
    crossings = 0
    was_too_long = None
    for done in range(0, steps, _BLOCK):
        kernel = replace(family.around(fit.modes, width), exact=True)
        run = run_chains(engine, kernel, state, min(_BLOCK, steps - done), rng)
        if run.error is not None:
            raise run.error
        state = run.end
        rate = min(float(run.steps.acceptance_probability.mean()) / highest_rate, 1.0)
        # Kesten's rule: the gain falls only once the width hovers about its goal.
        is_too_long = family.miss(dim, rate) < 0
        crossings += was_too_long not in (None, is_too_long)
        was_too_long = is_too_long
        width = family.adapted(dim, width, rate, crossings)
        visited.append(run.visited().point[:, 1:])
        if refits and done + _BLOCK >= refits[0]:
            refits.pop(0)
            if _refit(fit, np.concatenate(visited[len(visited) // 4 :], axis=1), kernel.scale):
                crossings = 0
                width = min(np.sqrt(width * family.width(dim)), family.max_width)
    return family.around(fit.modes, width), state


def _refit(fit: AdaptiveFit, states: Array, shape: Array) -> bool:
    """Fit to `states` ``(chain, step, d)`` if they know more than the importance weights did."""
    chains, steps, dim = states.shape
    white = whiten(states.reshape(-1, dim), states[0, 0], shape).reshape(states.shape)
    if steps < 4 or not (spread := white.var(axis=1).mean()) > 0:
        return False
    # A diffusion's autocorrelation time, from its mean square jump.
    time = max(4 * spread / np.mean(np.diff(white, axis=1) ** 2) - 1, 1.0)
    if chains * steps / time < max(fit.ess, _MIN_ESS):
        return False
    fit.restart(states.reshape(-1, dim), time)
    return True


def with_gradient(engine: Engine, family: Family, state: States) -> States:
    """Return `state` with the gradient, if kernels of `family` need it."""
    if not family.needs_gradient:
        return state
    state = engine.evaluate(state.point, gradient=True)
    if state.gradient is None or not np.isfinite(state.gradient).all():
        raise InputError(
            "The gradient is not finite where the chains start. Check it, start elsewhere, or use "
            '`proposal="random_walk"`.'
        )
    return state
