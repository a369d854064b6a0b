"""The checks of a nested sampler's run."""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.data.weights import Check

NESTED_RUN = Rule(
    "nested_run",
    measures="Evidence that lies beyond the last point of a nested run, as a share of that found",
    when="Fails above {limit:.0%}, if the run saw only one value of the likelihood, or if the "
    "sampler itself reports a fault.",
    ok="The run went on until little evidence was left. The evidence is the sampler's own.",
    problem="The run ended while at least {value:.0%} more evidence lay ahead.",
    remedy="Run it to the end, and add the last live points to the result.",
    # About a quarter of the error of a typical run, so what is missing does not show in it.
    limit=0.02,
    vouches=True,
)
_REPORTED = replace(NESTED_RUN, problem="{doubt}", remedy="")
_FLAT = replace(
    NESTED_RUN,
    problem="The run saw only one value of the likelihood, so it has found no peak, and its points "
    "are draws from the prior.",
    remedy="Unless the likelihood is constant, run it with more live points or a narrower prior.",
)
RULES = (NESTED_RUN,)
#: Log likelihoods this close count as one value. Users add less noise than this to break ties.
_SAME_VALUE = 1e-3


def nested_run_check(
    weight: Array, log_likelihood: Array, shrinkage: Array | None, doubt: str | None
) -> Check:
    """Judge whether a run came to its end.

    Parameters
    ----------
    weight : (n,) array
        Normalised.
    log_likelihood : array
        The values that the sampler saw.
    shrinkage : (n,) array or None
        As in `ErrorModel`.
    doubt : str or None
        What the sampler itself holds against the run.
    """
    if doubt is not None:
        return _REPORTED.failed(doubt=doubt)
    if log_likelihood.min() >= log_likelihood.max() - _SAME_VALUE:
        return _FLAT.failed()
    if shrinkage is None:
        return NESTED_RUN.passed()
    # Most live points lay on a plateau, and were used up: only the gap after the last is left.
    ties = np.count_nonzero(log_likelihood == log_likelihood.max())
    if ties * shrinkage[0] > 1 / 2 and shrinkage[-1] > 1 / 2:
        return NESTED_RUN.passed(0)
    # Each point that is still alive has at least the likelihood of the last one.
    ahead = weight[-1] / shrinkage[-1]
    return NESTED_RUN.require(ahead <= NESTED_RUN.limit, ahead)
