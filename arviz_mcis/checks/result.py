"""The rows that say how a result came about, and sum it up."""

from dataclasses import replace

from arviz_mcis.checks.rule import Rule
from arviz_mcis.checks.weights import BETTER_POINTS, BETTER_POINTS_BY_ROUTE
from arviz_mcis.data import weights as stored

CHOICE = Rule(
    "choice",
    measures="Effective sample size of the weights over the chain's",
    when="A note if summaries come from the plain chain.",
    ok="The weights give {value:.3g} times the chain's effective draws.",
    problem="Summaries come from the plain chain, because the weights {why}.",
)
EQUAL_WEIGHTS = "The plain chain has equal weights, so there is nothing to judge."
STICKING = Rule(
    "sticking",
    measures="As `choice`",
    when="Fails the summaries of a chain whose independent proposals failed their checks.",
    problem="The chain sticks wherever the weights are large, so it shares their doubts.",
    remedy=BETTER_POINTS,
    remedies=BETTER_POINTS_BY_ROUTE,
    scope="summaries",
)
SMOOTHING = Rule(
    "smoothing",
    measures="Number of weights changed",
    when="A note after `smooth=True`.",
    problem="The largest weights were Pareto-smoothed.",
)
# These two are made while a trace is read, one layer down.
SOURCE = Rule(stored.SOURCE, "None", "Fails if the draws are a resample of weights that failed.")
EDITED = Rule(stored.EDITED, "None", "A note that the trace was sliced or changed afterwards.")
EVIDENCE = Rule(
    "evidence",
    measures="The log evidence",
    when="Fails if a check that bears on it does, or if the "
    "[prior is not normalised](normalization.md).",
    ok="The log evidence passed every check.",
    problem="{warnings}",
)
VARIABLE_PARETO_K = Rule(
    "pareto_k: name",
    measures="Tail index of that variable's weighted values",
    when="Fails above the limit of `pareto_k`, for that variable alone and without a warning.",
    ok="Its mean rests on many points.",
    problem="The mean and sd of {label} rest on a few far points, and may not exist.",
    remedy="Report its quantiles or intervals instead.",
    scope="summaries",
)
RULES = (SOURCE, STICKING, CHOICE, SMOOTHING, EDITED, EVIDENCE, VARIABLE_PARETO_K)


def variable_rule(name: object) -> Rule:
    """Return the rule for the tail of the variable `name`."""
    return replace(VARIABLE_PARETO_K, name=f"pareto_k: {name}")
