"""The checks of a nested sampler's run."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.data.weights import Check

NESTED_RUN = Rule(
    "nested_run",
    measures="Evidence that lies beyond the last point of a nested run, as a share of that found",
    when="Fails above {limit:.0%}, or if the sampler itself reports a fault.",
    ok="The run went on until little evidence was left. The evidence is the sampler's own.",
    problem="The run ended while at least {value:.0%} more evidence lay ahead.",
    remedy="Run it to the end, and add the last live points to the result.",
    # About a quarter of the error of a typical run, so what is missing does not show in it.
    limit=0.02,
    vouches=True,
)
_REPORTED = replace(NESTED_RUN, problem="{doubt}", remedy="")
RULES = (NESTED_RUN,)


def nested_run_check(weight: Array, shrinkage: Array | None, doubt: str | None) -> Check:
    """Judge whether a run came to its end.

    Parameters
    ----------
    weight : (n,) array
        Normalised.
    shrinkage : (n,) array or None
        As in `ErrorModel`.
    doubt : str or None
        What the sampler itself holds against the run.
    """
    if doubt is not None:
        return _REPORTED.failed(doubt=doubt)
    if shrinkage is None:
        return NESTED_RUN.passed()
    # Each point that is still alive has at least the likelihood of the last one.
    ahead = weight[-1] / shrinkage[-1]
    return NESTED_RUN.require(ahead <= NESTED_RUN.limit, ahead)
