"""Run Markov chains and record every proposal."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.data.container import from_groups
from arviz_mcis.data.record import Record, recorded_groups
from arviz_mcis.data.weights import Check
from arviz_mcis.errors import InputError, SamplingError, explain_stop, warn
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.threads import serial_blas
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.samplers.chains.chain import Run, run_chains
from arviz_mcis.samplers.chains.initvals import starting_points
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.pymc_arguments import pymc_arguments, trace_extender, warn_of_bias
from arviz_mcis.samplers.chains.warmup import Settings, explore, warm_up
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.targets.resolve import as_density
from arviz_mcis.validation import as_count, as_generator, check_choice


class _Default(int):
    """A number that the caller did not give."""


#: Unless `tune` is given, warm-up takes the first for each chain, and the search up to the second.
_TUNE = _Default(2000)
_SEARCH_BUDGET = 30_000
#: The most of a given `tune` that the search may take.
_SEARCH_SHARE = 0.5


@pymc_arguments
def sample(
    draws: int = 5000,
    *,
    model: Any = None,
    tune: int | None = _TUNE,
    chains: int = 4,
    proposal: str = "auto",
    step_size: float | None = None,
    cov: ArrayLike | None = None,
    search: bool | None = None,
    initvals: Any = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Sample a model, and keep every proposal, accepted or not, for `reweight`.

    With `tune` given, the run costs ``chains * (tune + draws)`` evaluations of the model, and one
    for each start.

    Parameters
    ----------
    draws : int, default 5000
        Proposals for each chain, after warm-up.
    model : pymc.Model or Target, optional
        By default the PyMC model in context. All its free variables must be continuous.
    tune : int, optional
        Evaluations for each chain that warm-up spends on finding the posterior and fitting the
        kernel. They are not stored. By default 2000, and the search takes what it needs on top, up
        to 30,000 in all.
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
    draws, chains = as_count("draws", draws), as_count("chains", chains)
    is_budgeted = not (tune is None or isinstance(tune, _Default))
    tune = as_count("tune", _TUNE if tune is None else tune, minimum=0)
    check_choice("search", search, (None, True, False))
    rng = as_generator(random_seed)
    extend = trace_extender(idata_kwargs, model, progressbar)
    density = as_density(model)
    density.check_size(chains * draws)
    settings = replace(Settings.check(density, proposal, step_size, cov), curved=True)
    total = chains * (tune + draws)
    with (
        serial_blas(),
        Workers(density, cores, executor) as workers,
        progress("Sampling", total, progressbar) as advance,
    ):
        points, evaluation = starting_points(density, initvals, chains, rng)
        start = States(points, *evaluation)
        engine = Engine(workers, total, advance)
        try:
            advance.phase("Searching for modes")
            budget = int(_SEARCH_SHARE * chains * tune) if is_budgeted else _SEARCH_BUDGET
            found = explore(engine, settings, start, search, budget, rng)
            left = max(chains * tune - is_budgeted * engine.used, 0)
            advance.phase("Warming up", engine.used + left + chains * draws)
            kernel, start = warm_up(engine, settings, start, left, rng, found)
        except (InputError, SamplingError):
            raise
        except Exception as error:  # Raised again, with the remedy.
            raise SamplingError(explain_stop(error, "Warm-up")) from error
        advance.phase("Sampling")
        run = run_chains(engine, kernel, start, draws, rng)
        kept = run.steps.accepted.shape[1]
        checks = found.checks_for(kernel, chains)
        idata = (
            _trace(engine.density, kernel, run, checks, tune, engine.used + chains)
            if kept
            else None
        )
    _report(run, idata, draws)
    if not kernel.exact:
        warn_of_bias()
    return extend(idata)


def _trace(
    density: Density,
    kernel: Kernel,
    run: Run,
    checks: tuple[Check, ...],
    tune: int,
    evaluations: int,
) -> IData:
    steps, visited = run.steps, run.visited()
    chains = len(steps.proposal)
    normalization = density.normalization()
    doubts = density.doubts(visited.point.reshape(-1, density.dim))
    record = Record(
        proposal=steps.proposal,
        log_density=steps.log_density,
        log_proposal=steps.log_proposal,
        state=visited.point[:, :-1].copy(),
        accepted=steps.accepted,
        acceptance_probability=steps.acceptance_probability,
        center=np.array(steps.center),
        scale=np.tile(kernel.scale, (chains, 1, 1)),
        global_part=(kernel.global_part,) * chains,
        kernel=kernel.name,
        exact=kernel.exact,
        kernel_omitted=kernel.fitted is not None,
        normalization=replace(normalization, problems=normalization.problems + doubts),
        checks=checks,
    )
    groups = recorded_groups(
        record,
        posterior=density.to_dataset(visited.point[:, 1:], visited.outputs[:, 1:]),
        proposals=density.to_dataset(steps.proposal.copy(), steps.outputs),
        log_density=visited.log_density[:, 1:],
        attrs={"tuning_steps": tune, "n_evaluations": evaluations},
    )
    return from_groups({**groups, **density.data_groups()})


def _report(run: Run, idata: IData, draws: int) -> None:
    """Raise or warn about whatever went wrong."""
    error, kept = run.error, run.steps.accepted.shape[1]
    if isinstance(error, KeyboardInterrupt) and kept:
        warn(f"Interrupted after {kept} of {draws} draws for each chain, which are returned.")
    elif isinstance(error, KeyboardInterrupt) or (isinstance(error, InputError) and not kept):
        raise error
    elif error is not None:
        cause = explain_stop(error, "Sampling")
        raise SamplingError(
            f"{cause} This error's `idata` attribute holds the {kept} draws of each chain so far.",
            idata,
        ) from error
    if failed := int(np.isnan(run.steps.log_density).sum()):
        warn(
            f"The log density was NaN at {failed} of {run.steps.log_density.size} proposals. They "
            "were rejected and get weight 0. If those points are possible, the results leave them "
            "out: fix the model. If not, return -inf there."
        )
