"""Annealed importance sampling (Neal 2001), as a baseline for antithetic chains."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_mcis.aliases import Array, IData, Seed
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.samplers.chains.kernels import FAMILIES
from arviz_mcis.samplers.weighted.annealing import Path
from arviz_mcis.samplers.weighted.initial import as_initial
from arviz_mcis.samplers.weighted.run import Block, block_sizes, gather, independent_trace, session
from arviz_mcis.targets.rehearsal import ANNEALED, check_room
from arviz_mcis.targets.resolve import as_density
from arviz_mcis.validation import (
    MIN_POINTS,
    as_count,
    as_floats,
    as_generator,
    as_positive,
    check_choice,
)

_STEPS, _HOMOGENEOUS_STEPS = 150, 10
#: Each step keeps a kernel, of a kilobyte at the least.
_MOST_STEPS = 10_000_000
_BLOCK = 2000


def ais(
    draws: int = 1000,
    *,
    model: Any = None,
    initial: Any = None,
    schedule: str | ArrayLike = "power4",
    steps: int | None = None,
    moves: int = 3,
    proposal: str = "auto",
    step_size: float | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Carry independent draws from the prior to the posterior through tempered densities.

    The run costs ``draws * (1 + steps * moves)`` evaluations of the model. Without `step_size`, a
    pilot of at least 200 more paths first fits the kernel at each temperature.

    Parameters
    ----------
    draws : int, default 1000
        Independent paths.
    model : model or Target, optional
        Of PyMC, Bambi, NumPyro or PyStan. By default the PyMC model in context.
    initial : frozen SciPy distribution, optional
        Where the paths start, as in `importance_sample`. By default the model's prior.
    schedule : {"power4", "homogeneous"} or array_like, default "power4"
        Step ``j`` has the density ``target**b[j] * initial**(1 - b[j])``. "power4" takes
        ``b[j] = (j / steps)**4``, and an array gives ``b``, rising to 1. "homogeneous" moves under
        the target from the first step and keeps the state after every step (Neufeld et al. 2015,
        equations 6 and 7). That sharpens means; the evidence comes from the starts alone.
    steps : int, optional
        By default 150, or 10 for "homogeneous". More steps give more even weights.
    moves : int, default 3
        Metropolis-Hastings moves at each step.
    proposal : {"auto", "pcn", "random_walk", "mala"}, default "auto"
        "auto" is "pcn" about the pilot's Gaussian fit, or "random_walk" if `step_size` is given.
    step_size : float, optional
        The proposal's standard deviation at every step, in place of the pilot.
    cores : int, optional
        Processes that evaluate the model, which must then be picklable. By default it runs in this
        process.
    executor : Executor or pool, optional
        Where to evaluate the model instead: a `concurrent.futures.Executor`, a Dask client, or a
        pool with a `map` method. It stays open.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        A weighted trace with an evidence. Its `posterior` is a resample of `proposals`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * (x**2).sum(axis=1), [0.0, 0.0], vectorized=True)
    >>> idata = mcis.ais(500, model=target, initial=stats.norm(0, 10), steps=80, random_seed=1)
    >>> result = mcis.evidence(idata)
    >>> bool(abs(result.log_evidence - np.log(2 * np.pi)) < 4 * result.mcse)
    True
    """
    draws, moves = as_count("draws", draws, MIN_POINTS), as_count("moves", moves)
    density, rng = as_density(model), as_generator(random_seed)
    steps = None if steps is None else as_count("steps", steps, maximum=_MOST_STEPS)
    powers, kept = _powers(schedule, steps)
    remedy = "Lower `draws` or `steps`." if kept else "Lower `draws`."
    check_room(density, draws * (kept or 1), ANNEALED, remedy)
    check_memory(len(powers) * density.dim**2, f"{len(powers):,} kernels", "Lower `steps`.")
    width = None if step_size is None else as_positive("step_size", step_size)
    family = FAMILIES[_proposal_name(proposal, width, density.has_gradient)]
    source = as_initial(initial, density)
    pilot = 0 if width else int(np.clip(20 * density.dim, 200, 2000))
    total = draws + pilot + moves * (draws * (kept or len(powers)) + pilot * len(powers))

    def blocks(path: Path) -> Iterator[Block]:
        if width:
            fixed = family.build(np.zeros(density.dim), np.eye(density.dim), width)
            kernels = [fixed] * len(powers)
        else:
            kernels = path.tune(pilot, powers)
        for count in block_sizes(draws, _BLOCK):
            if kept:
                yield path.homogeneous(count, kept, kernels[-1])
            else:
                yield path.anneal(count, powers, kernels)

    with session(density, total, cores, executor, progressbar) as engine:
        return gather(
            blocks(Path(engine, source, family, moves, rng)),
            lambda done: independent_trace("ais", engine, source, done, rng),
        )


def _powers(schedule: Any, steps: int | None) -> tuple[Array, int | None]:
    """Return the powers of the target, and the steps of a homogeneous run if it is one."""
    if isinstance(schedule, str):
        check_choice("schedule", schedule, ("power4", "homogeneous"))
        if schedule == "homogeneous":
            # Only the pilot anneals, and briefly: this needs a posterior near the start anyway.
            return np.linspace(0, 1, 21)[1:] ** 2, steps or _HOMOGENEOUS_STEPS
        return np.linspace(0, 1, (steps or _STEPS) + 1)[1:] ** 4, None
    powers = as_floats("schedule", schedule)
    if powers.ndim == 1 and powers.size and powers[0] == 0:
        powers = powers[1:]
    if powers.ndim != 1 or not powers.size or not (np.diff(powers, prepend=0) > 0).all():
        raise InputError("`schedule` must be a list of powers of the target that rise from 0 to 1.")
    if not np.isclose(powers[-1], 1):
        raise InputError(f"`schedule` must end at the target, with power 1, not {powers[-1]}.")
    if steps not in (None, powers.size):
        raise InputError(f"`schedule` has {powers.size} steps, not {steps}. Leave `steps` out.")
    return powers / powers[-1], None


def _proposal_name(proposal: str, step_size: float | None, has_gradient: bool) -> str:
    check_choice("proposal", proposal, ("auto", "pcn", "random_walk", "mala"))
    if proposal == "mala" and not has_gradient:
        raise InputError(
            '`proposal="mala"` needs a gradient, and the model has none. Pass `grad=` to the '
            '`Target`, or use `proposal="auto"`.'
        )
    if proposal == "pcn" and step_size:
        raise InputError('`proposal="pcn"` is fitted by the pilot. Leave `step_size` out.')
    if proposal == "auto":
        return "random_walk" if step_size else "pcn"
    return proposal
