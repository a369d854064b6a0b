"""The table of all checks. A new topic is a module with `RULES`, and one line in `TOPICS`."""

from collections.abc import Iterable
from dataclasses import replace

from arviz_mcis.checks import (
    changed,
    failures,
    gradients,
    methods,
    nested,
    origin,
    result,
    run,
    samplers,
    saved,
    search,
    trace,
    weights,
)
from arviz_mcis.checks.rule import Route
from arviz_mcis.data.weights import Check, Weights

#: Causes come before their symptoms: the first failure in this order gives the next step.
TOPICS = {
    "Where the weights come from": origin.RULES,
    "Points at which the model failed": failures.RULES,
    "The search for modes": search.RULES,
    "Particular weighting methods": methods.RULES,
    "Weighted samplers and your own weights": samplers.RULES,
    "Nested sampling": nested.RULES,
    "Saved draws with no model": saved.RULES,
    "A changed model, and nulls": changed.RULES,
    "The weights": weights.RULES,
    "The run": run.RULES,
    "Fresh points around a trace": trace.RULES,
    "Weights from gradients": gradients.RULES,
    "The result": result.RULES,
}
RULES = {rule.name: rule for rules in TOPICS.values() for rule in rules}


def is_vouched_for(checks: Iterable[Check]) -> bool:
    """Whether one of `checks` gives a positive reason to take the weights for an evidence."""
    return any(c.verdict == "ok" and c.name in RULES and RULES[c.name].vouches for c in checks)


def footnotes(checks: Iterable[Check]) -> tuple[str, ...]:
    """Return the notes among `checks` that a reader of the evidence should see."""
    noted = (check for check in checks if check.verdict == "note" and check.name in RULES)
    return tuple(check.advice for check in noted if RULES[check.name].footnote)


def for_route(check: Check, route: Route) -> Check:
    """Return `check` with the remedy that suits `route`."""
    rule = RULES.get(check.name)
    if rule is None or route not in rule.remedies:
        return check
    return replace(check, advice=check.advice.replace(rule.remedy, rule.remedies[route]))


def current_checks(made: Weights) -> tuple[Check, ...]:
    """Return the stored checks, made again where the trace was edited since."""
    if result.EDITED.find(made.checks) is None:
        return made.checks
    found = weights.sample_checks(made, run.CHAIN_ESS.find(made.checks))
    again = (for_route(check, Route.SLICED) for check in found)
    return tuple({check.name: check for check in (*made.checks, *again)}.values())


def by_cause(checks: Iterable[Check]) -> list[Check]:
    """Return `checks` in the table's order. Those of a later release come last."""
    rank = {name: position for position, name in enumerate(RULES)}
    return sorted(checks, key=lambda check: rank.get(check.name, len(rank)))


def manual() -> str:
    """Return the tables of docs/diagnostics.md."""
    lines = []
    for title, rules in TOPICS.items():
        lines += [f"### {title}", "", "| Check | Value | Verdict |", "|---|---|---|"]
        for rule in rules:
            when = rule.when.format(limit=rule.limit)
            lines.append(f"| `{rule.name}` | {rule.measures} | {when} |")
        lines.append("")
    return "\n".join(lines)
