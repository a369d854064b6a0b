"""The checks of the weighted samplers, and of weights that a user brings."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.checks.weights import KISH_ESS, MAX_WEIGHT, PARETO_K, spread_checks
from arviz_mcis.core.weights import normalize
from arviz_mcis.data.weights import Check

SUPPORT = Rule(
    "support",
    measures="Share of the posterior's steps that leave a bounded `initial`",
    when="Fails above {limit} over the square root of `kish_ess`. It fails the evidence if the "
    "model cannot be evaluated there.",
    ok="The initial distribution covers the posterior.",
    problem="The target has mass where `initial` has none, and the results leave it out.",
    remedy="Widen `initial`, or make the log density -inf there.",
    limit=0.2,
)
SUPPORT_UNKNOWN = replace(
    SUPPORT,
    problem="The model raised {error!r} outside `initial`, so any mass there is unseen.",
    scope="evidence",
)
INDEPENDENCE = Rule(
    "independence",
    measures="None",
    when="A note that `from_weights` took the points as independent.",
    problem="The points count as independent.",
    remedy="If they are a chain, pass `independent=False`.",
)
_TRAJECTORIES = tuple(
    replace(
        rule,
        name=f"trajectory_{rule.name}",
        measures=f"`{rule.name}` of each trajectory's total weight",
        when=f"As `{rule.name}`.",
    )
    for rule in (PARETO_K, KISH_ESS, MAX_WEIGHT)
)
RULES = (SUPPORT, *_TRAJECTORIES, INDEPENDENCE)


def trajectory_checks(log_total: Array) -> tuple[Check, ...]:
    """Judge the total weight of each start, since many points can share one lucky start."""
    checks = spread_checks(normalize(log_total))
    return tuple(replace(check, name=f"trajectory_{check.name}") for check in checks)
