"""Run Markov chains and record every proposal."""

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.data.container import from_groups
from arviz_mcis.errors import InputError, SamplingError, explain_stop
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.samplers.chains.budget import DRAWS, TUNE, Budget
from arviz_mcis.samplers.chains.chain import Run, judged, run_chains
from arviz_mcis.samplers.chains.initvals import starting_points
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.pymc_arguments import pymc_arguments, trace_extender, warn_of_bias
from arviz_mcis.samplers.chains.result import RESUME, report, run_groups
from arviz_mcis.samplers.chains.stopping import run_until
from arviz_mcis.samplers.chains.warmup import Settings, explore, warm_up
from arviz_mcis.targets.checkpoint import open_checkpoint
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.targets.rehearsal import CHAIN, check_room, rehearse
from arviz_mcis.targets.resolve import as_density
from arviz_mcis.validation import as_generator, check_choice


@pymc_arguments
def sample(
    draws: int = DRAWS,
    *,
    model: Any = None,
    tune: int | None = TUNE,
    chains: int = 4,
    proposal: str = "auto",
    step_size: float | None = None,
    cov: ArrayLike | None = None,
    search: bool | None = None,
    target_ess: float | None = None,
    max_evaluations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    initvals: Any = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Sample a model, and keep every proposal, accepted or not, for `reweight`.

    With `tune` given and no other limit, the run costs ``chains * (tune + draws)`` evaluations of
    the model, and one for each start.

    Parameters
    ----------
    draws : int, default 5000
        Proposals for each chain, after warm-up. With `target_ess` it is a limit, if given.
    model : pymc.Model or Target, optional
        By default the PyMC model in context. All its free variables must be continuous.
    tune : int, optional
        Evaluations for each chain that warm-up spends on finding the posterior and fitting the
        kernel. They are not stored. By default warm-up takes up to 2000 and ends when the fit is
        good, and the search takes what it needs on top, up to 30,000 in all.
    chains : int, default 4
    proposal : {"auto", "random_walk", "pcn", "independent", "mala", "ula"}, default "auto"
        "auto" fits the kernel that gives the most even weights, and needs no gradient. It is an
        independent mixture of Student-t distributions where one fits, and otherwise a local kernel
        with some such jumps. "mala" and "ula" need a gradient, and the "ula" chain is biased
        until it is reweighted.
    step_size : float, optional
        The proposal's standard deviation, in unconstrained space. It switches adaptation off, and
        "auto" then means "random_walk". "pcn" and "independent" centre on the mean of the starts.
    cov : array_like, optional
        A covariance ``(d, d)`` that ``step_size**2`` multiplies. It too switches adaptation off.
    search : bool, optional
        Whether to look for modes from the prior. By default it does if the model has a proper prior
        and at most 20 dimensions, and the kernel is adapted.
    target_ess : float, optional
        Stop once `reweight` gives every variable this effective sample size: bulk, tail, and for
        the mean. The search and warm-up shrink to suit. A run that falls short warns.
    max_evaluations : int, optional
        The most evaluations of the model in all. The search and warm-up get a share of them.
    checkpoint : path-like, optional
        A file in which every evaluation is saved. After Ctrl-C, an error or a kill, the same call
        resumes and gives the result of an uninterrupted run, even with no `random_seed`. Another
        model or other arguments are refused, but `cores` and `executor` may change.
    initvals : dict or list of dict, optional
        Starts by variable name, on the scale of the trace: for all chains, or for each.
    idata_kwargs : dict, optional
        ``{"log_likelihood": True}`` stores it for the chain and the proposals, so that `loo` needs
        no model.
    cores : int, optional
        Processes that evaluate the model, which must then be picklable. By default it runs in this
        process.
    executor : Executor or pool, optional
        Where to evaluate the model instead: a `concurrent.futures.Executor`, a Dask client, or a
        pool with a `map` method. It stays open.
    random_seed : int or numpy.random.Generator, optional
        A seed gives the same result for any `cores` and `executor`.
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        The standard groups, with `proposals` and `proposal_stats`. After Ctrl-C it holds the draws
        made so far.

    Raises
    ------
    SamplingError
        If the model raised an exception or a ULA chain diverged. Its `idata` attribute holds the
        draws made so far.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, initial_point=[3.0, -3.0])
    >>> idata = mcis.sample(500, model=target, tune=300, random_seed=1)
    >>> idata["proposals"]["x"].shape
    (4, 500, 2)
    """
    budget = Budget.check(chains, draws, tune, target_ess, max_evaluations)
    check_choice("search", search, (None, True, False))
    rng = as_generator(random_seed)
    extend = trace_extender(idata_kwargs, model, budget.points, progressbar)
    density = as_density(model)
    _check_room(density, budget)
    rehearse(density)
    settings = replace(
        Settings.check(density, proposal, step_size, cov),
        curved=True,
        goal=budget.goal,
        first_draws=budget.first_draws,
        uses_every_start=target_ess is None or initvals is not None,
    )
    call = {**asdict(budget), "proposal": proposal, "search": search}
    call |= {"step_size": step_size, "cov": cov}
    with (
        serial_blas(),
        Workers(density, cores, executor) as workers,
        open_checkpoint(checkpoint, density, call, random_seed, rng) as saved,
        progress("Sampling", budget.expected, progressbar) as bar,
    ):
        rng = saved.rng if saved else rng
        points, evaluation = starting_points(density, initvals, budget.chains, rng)
        if saved:
            unsaved = Engine(workers, batch=budget.batch, most_checks=0)
            points, evaluation = saved.begin(points, evaluation, unsaved.attempt)
        engine = Engine(
            workers,
            budget.expected,
            bar,
            checkpoint=saved,
            batch=budget.batch,
            most_checks=budget.spare,
        )
        start = States(points, *evaluation)
        try:
            bar.phase("Searching for modes")
            found = explore(engine, settings, start, search, budget.for_search(), rng)
            bar.phase("Warming up", budget.total(engine.used))
            left = budget.for_warm_up(engine.used)
            settings = replace(settings, overtime=budget.overtime(engine.used))
            kernel, start = warm_up(engine, settings, start, left, rng, found)
        except (InputError, SamplingError):
            raise
        except Exception as error:  # Raised again, with the remedy.
            raise SamplingError(explain_stop(error, "Warm-up") + RESUME * bool(saved)) from error

        def run_from(kernel: Kernel, states: States, count: int) -> Run:
            bar.phase("Sampling", engine.used + budget.chains * count)
            return run_chains(engine, kernel, states, count, rng, evenly=True)

        groups_of = partial(run_groups, engine, found, budget.tuning_steps)
        most = budget.for_draws(engine.used)
        kernel, run = run_until(budget.target_ess, most, kernel, start, run_from, groups_of)
        run = judged(engine, run)
        idata = from_groups(groups_of(kernel, run)) if run.length else None
    report(run, idata, None if budget.target_ess else most, is_saved=bool(saved))
    if not kernel.exact:
        warn_of_bias()
    return extend(idata)


def _check_room(density: Density, budget: Budget) -> None:
    chains = budget.chains
    check_room(density, budget.points, CHAIN, "Lower `draws` or `chains`.")
    check_room(density, chains * (budget.tune or 0), CHAIN, "Lower `tune` or `chains`.")
    check_memory(
        2 * chains * density.dim**2, f"The kernels of {chains:,} chains", "Lower `chains`."
    )
