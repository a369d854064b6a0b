"""Turn a run into a trace, and tell of whatever went wrong in it."""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import IData
from arviz_mcis.checks.failures import warn_of_nan
from arviz_mcis.checks.rounding import likelihood_rounding_checks
from arviz_mcis.data.container import Groups
from arviz_mcis.data.record import Record, recorded_groups
from arviz_mcis.errors import InputError, SamplingError, explain_stop, warn
from arviz_mcis.samplers.chains.chain import Run
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.warmup import Found
from arviz_mcis.targets.engine import Engine

RESUME = " The same call resumes from the checkpoint."


def run_groups(engine: Engine, found: Found, tune: int, kernel: Kernel, run: Run) -> Groups:
    """Return the groups of the trace of `run`, with the checks of what the search `found`."""
    density = engine.density
    steps, visited = run.steps, run.visited()
    chains = len(steps.proposal)
    normalization = density.normalization()
    doubts = density.doubts(visited.point.reshape(-1, density.dim))
    equal = np.zeros(visited.log_density.shape)
    rounding = likelihood_rounding_checks(density, visited.point, visited.log_density, equal)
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
        checks=found.checks_for(kernel, chains) + run.checks + rounding,
        scramble=run.scramble,
    )
    groups = recorded_groups(
        record,
        posterior=density.to_dataset(visited.point[:, 1:], visited.outputs[:, 1:]),
        proposals=density.to_dataset(steps.proposal.copy(), steps.outputs),
        log_density=visited.log_density[:, 1:],
        attrs={"tuning_steps": tune, "n_evaluations": engine.used + chains},
    )
    return {**groups, **density.data_groups()}


def report(run: Run, idata: IData, draws: int | None, is_saved: bool) -> None:
    """Raise or warn about whatever went wrong. The run was to make `draws`, if that is given."""
    error = run.error
    kept = run.length
    resume = RESUME * is_saved
    if isinstance(error, KeyboardInterrupt) and kept:
        share = f"{kept} of {draws}" if draws else kept
        warn(f"Interrupted after {share} draws for each chain, which are returned.{resume}")
    elif isinstance(error, KeyboardInterrupt) or (isinstance(error, InputError) and not kept):
        raise error
    elif error is not None:
        cause = explain_stop(error, "Sampling")
        raise SamplingError(
            f"{cause} This error's `idata` attribute holds the {kept} draws of each chain so far."
            + resume,
            idata,
        ) from error
    warn_of_nan(run.checks)
