"""Draw in rounds until the weighted result is precise enough.

A run that stops whenever its error bars happen to look small reports bars that are too small. So
the looks are few and far apart, and what must pass the goal is the least of many effective sample
sizes. examples/benchmarks/budget.py measures the coverage.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from arviz_mcis.checks.run import scalars
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.weights import normalize
from arviz_mcis.data.container import Groups
from arviz_mcis.data.weights import failures
from arviz_mcis.errors import InputError, MCISWarning, warn
from arviz_mcis.samplers.chains.chain import Run
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.targets.engine import States
from arviz_mcis.weighting.auto import auto
from arviz_mcis.weighting.request import Request

#: The first look comes after this many points for each effective draw, within these limits. With
#: fewer points the checks see too little. Beyond the most, Sobol points may have reached any goal.
_FIRST_POINTS_EACH = 1.0
_FIRST_POINTS = (512, 4096)
#: A round lengthens the run by what it lacks, as a factor within these limits. Smaller factors
#: waste fewer evaluations, and give chance more looks.
_GROWTH = (1.25, 3.0)
#: A result that fails a check is not good enough, until the run holds this multiple of the goal.
#: By then more draws are unlikely to mend it.
_PATIENCE = 4
#: A result that has failed its checks at so many looks in a row is given up, if at its pace it
#: would not reach the goal within the limit. Fewer would give up chains that are slow to mix.
_DOUBTED_LOOKS = 3
#: Below this ESS for each point, a run has met mass that a short warm-up missed. Up to so many
#: times, its points then go to the fit, and a new run begins. Each time costs the draws so far.
_MISLED = 0.25
_REFITS = 5
#: The quantiles of the tail ESS (Vehtari et al. 2021).
_TAILS = (0.05, 0.95)


def run_until(
    target_ess: float | None,
    most: int,
    kernel: Kernel,
    start: States,
    run_from: Callable[[Kernel, States, int], Run],
    groups_of: Callable[[Kernel, Run], Groups],
) -> tuple[Kernel, Run]:
    """Return a run that holds `target_ess` effective draws, and the kernel that made it.

    Parameters
    ----------
    most : int
        The limit on the steps of each chain, those of discarded runs included.
    run_from : callable
        Makes so many steps from some states.
    groups_of : callable
        Returns the trace of a run.
    """
    if target_ess is None:
        return kernel, run_from(kernel, start, most)
    chains = len(start.point)
    first = math.ceil(np.clip(_FIRST_POINTS_EACH * target_ess, *_FIRST_POINTS) / chains)
    run = run_from(kernel, start, min(first, most))
    doubted_looks = refits = 0
    try:
        while run.error is None:
            ess, is_doubted = _precision(groups_of(kernel, run))
            if ess >= target_ess * (_PATIENCE if is_doubted else 1):
                break
            is_misled = ess < min(_MISLED * chains * run.length, target_ess / 2)
            if is_misled and kernel.refit and refits < _REFITS and most >= 2 * run.length + first:
                better = kernel.refit(run.proposals())
                most -= run.length
                refits += 1
                kernel, run = better, run_from(better, run.end, first)
                continue
            doubted_looks = (doubted_looks + 1) * is_doubted
            is_hopeless = doubted_looks >= _DOUBTED_LOOKS and ess * most < target_ess * run.length
            if run.length >= most or is_hopeless:
                if ess < target_ess:
                    _warn_of_shortfall(ess, target_ess, run.length, is_hopeless)
                break
            growth = np.clip(target_ess / max(ess, 1), *_GROWTH)
            length = min(math.ceil(growth * run.length), most)
            run = run.followed_by(run_from(kernel, run.end, length - run.length))
    except KeyboardInterrupt as error:
        run = run._replace(error=error)
    return kernel, run


def _precision(groups: Groups) -> tuple[float, bool]:
    """Return the least ESS of what `reweight` would report, and whether that fails a check."""
    request = Request(groups, np.random.default_rng(0), cores=1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", MCISWarning)
        try:
            outcome = auto(request)[0]
        except InputError:  # No point has any weight yet.
            return 0.0, True
        weights = outcome.weights
        weight = normalize(weights.log_weight)
        sizes = []
        for values in scalars(request.points(outcome)):
            estimates = Estimates(values, weight, weights.errors)
            if estimates.sd > 0:
                sizes += [estimates.ess_bulk, estimates.ess_mean, estimates.ess_tail(_TAILS)]
    least = min((size for size in sizes if size > 0), default=0.0)
    return least, bool(failures(weights.checks, "summaries"))


def _warn_of_shortfall(ess: float, target_ess: float, length: int, is_hopeless: bool) -> None:
    remedy = (
        "It keeps failing its checks, so more draws would not help: `mcis.diagnose` of the "
        "weighted trace says why. Without `target_ess`, the search and warm-up are more thorough."
        if is_hopeless
        else "It was at its limit: raise `max_evaluations` or `draws`."
    )
    warn(
        f"The run ended after {length:,} draws for each chain, with an effective sample size of "
        f"{ess:,.0f} and not the {target_ess:,.0f} asked for. {remedy}"
    )
