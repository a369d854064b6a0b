"""Antithetic Markov chain sampling (Neufeld, Bowling & Schuurmans 2015)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.samplers.weighted.antithetic import Integrand, trajectories
from arviz_mcis.samplers.weighted.antithetic_pilot import Options
from arviz_mcis.samplers.weighted.initial import as_initial
from arviz_mcis.samplers.weighted.run import (
    Block,
    block_sizes,
    check_function,
    gather,
    independent_trace,
    session,
)
from arviz_mcis.targets.rehearsal import ANNEALED, check_room
from arviz_mcis.targets.resolve import as_density
from arviz_mcis.validation import MIN_POINTS, as_count, as_generator

#: The first block is small, so that trajectories without end are noticed cheaply.
_FIRST_BLOCK, _BLOCK = 100, 20_000


def amcs(
    draws: int = 20_000,
    *,
    model: Any = None,
    initial: Any = None,
    kernel: str = "linear",
    acceptance: str | Sequence[str] | None = None,
    integrand: Callable[[xr.Dataset], xr.DataArray] | None = None,
    step_size: float | None = None,
    direction: ArrayLike | None = None,
    noise: float | None = None,
    log_threshold: float | None = None,
    quantile: float = 0.96,
    log_margin: float | None = None,
    pilot: int = 2000,
    max_steps: int = 1000,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Draw independent points, and send two chains in opposite directions from the promising ones.

    Each draw's weight is averaged along its trajectory. The evidence stays unbiased, and its
    variance falls where the posterior has narrow peaks in few dimensions.

    Parameters
    ----------
    draws : int, default 20000
        Independent starts. The result also holds the other points of their trajectories.
    model : model or Target, optional
        Of PyMC, Bambi, NumPyro or PyStan. By default the PyMC model in context.
    initial : frozen SciPy distribution, optional
        Where the starts come from, as in `importance_sample`. By default the model's prior.
    kernel : {"linear", "langevin"}, default "linear"
        Step along one direction, or along the target's normalised gradient.
    acceptance : str or sequence of str, optional
        The acceptance functions to multiply. "threshold" stops where the integrand is small,
        "monotonic" where it stops rising or falling, and "symmetrizing" makes Langevin kernels
        jointly symmetric. By default "threshold" for "linear", and all three for "langevin".
    integrand : callable, optional
        A function ``h`` from the Dataset of draws to a DataArray. Acceptance then looks at ``|h|``
        times the target, which spends the steps on ``expectation(idata, h)``.
    step_size : float, optional
        The length of a step in unconstrained space. By default steps follow the shape of the
        highest peak that the pilot finds.
    direction : array_like, optional
        For "linear". By default the one in which the pilot's best points spread furthest.
    noise : float, optional
        The kernel's standard deviation as a share of the step. By default 0.02 for "linear" and
        0.35 for "langevin".
    log_threshold : float, optional
        The log of the integrand below which no chain moves.
    quantile : float, default 0.96
        The share of the pilot that lies below the default threshold.
    log_margin : float, optional
        The log of the least change in the integrand that "monotonic" accepts. By default any
        change will do, but without "threshold" it must reach the pilot's quantile.
    pilot : int, default 2000
        Extra draws that choose whatever was not given. Half as many again may go on the peak.
    max_steps : int, default 1000
        A chain that has not ended after this many steps is an error.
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

    Raises
    ------
    SamplingError
        If a trajectory does not end, since cutting it short would bias the estimate.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * (x**2).sum(axis=1), [0.0, 0.0], vectorized=True)
    >>> idata = mcis.amcs(50_000, model=target, initial=stats.norm(0, 30), random_seed=1)
    >>> result = mcis.evidence(idata)
    >>> bool(abs(result.log_evidence - np.log(2 * np.pi)) < 4 * result.mcse)
    True
    """
    draws, pilot = as_count("draws", draws, MIN_POINTS), as_count("pilot", pilot, MIN_POINTS)
    max_steps, rng = as_count("max_steps", max_steps), as_generator(random_seed)
    check_function("integrand", integrand)
    density = as_density(model)
    check_room(density, max(draws, pilot), ANNEALED, "Lower `draws` or `pilot`.")
    options = Options.check(
        density,
        kernel,
        acceptance,
        step_size=step_size,
        direction=direction,
        noise=noise,
        log_threshold=log_threshold,
        quantile=quantile,
        log_margin=log_margin,
    )
    source = as_initial(initial, density)

    def blocks(surface: Integrand) -> Iterator[Block]:
        rule, first = options.rule(surface, pilot, rng), min(draws, _FIRST_BLOCK)
        for count in [first, *block_sizes(draws - first, _BLOCK)]:
            yield trajectories(surface, rule, count, max_steps, rng)

    with session(density, 2 * draws + pilot, cores, executor, progressbar) as engine:
        return gather(
            blocks(Integrand(engine, source, integrand)),
            lambda done: independent_trace("amcs", engine, source, done, rng),
        )
