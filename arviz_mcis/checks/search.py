"""Whether the posterior has modes that the result leaves out."""

import math
from dataclasses import replace

from arviz_mcis.checks.rule import Rule
from arviz_mcis.data.weights import RELABELLED, Check
from arviz_mcis.fitting.labels.symmetry import Symmetry
from arviz_mcis.fitting.search import MAX_DIMENSION, Search
from arviz_mcis.targets.density import Density

SEARCH = Rule(
    "search",
    measures="Modes with real mass that the search from the prior found",
    when="Fails if modes were still appearing when the evaluations ran out. A note if no search "
    "was made, or if it was cut short and saw no rival mode.",
    ok="A search from the prior found no sign of further modes.",
    problem="The search for modes had not settled when its {spent} evaluations ran out: it had "
    "seen {modes} modes, and others may hold mass.",
    remedy="Call `mcis.sample` without `tune` or `max_evaluations`, or narrow the prior.",
    footnote=True,
)
SHORT_SEARCH = replace(
    SEARCH,
    problem="The search for modes was cut short after {spent} evaluations, so another mode may "
    "have been missed.",
    remedy="Allow more evaluations if there could be one.",
)
UNVISITED_MODES = replace(
    SEARCH,
    problem="The search found {value:.0f} modes, and {chains} chains of this kernel cannot visit "
    "them all.",
    remedy='Use `proposal="auto"`.',
)
NO_SEARCH = replace(SEARCH, problem="No search for other modes was made, since {why}.", remedy="")
SEARCH_ERRORS = Rule(
    "search_errors",
    measures="Points of the search at which the model raised an exception",
    when="A note.",
    problem="The model raised {error!r} at {value:.0f} points of the search for modes, which count "
    "as impossible.",
    remedy="Return -inf where the model cannot be evaluated.",
    footnote=True,
)
MISSED_MASS = Rule(
    "missed_mass",
    measures="Share of the posterior in modes that the draws missed",
    when="From {limit} on, fresh points add it, with a note. It fails unless the search settled.",
    problem="The draws missed about {value:.1%} of the posterior, the most of it near {where}. "
    "Fresh points have added it, but the search for modes had not settled, so more may be missing.",
    remedy="Call `mcis.sample` with its defaults, which searches for longer.",
    limit=0.002,
    footnote=True,
)
ADDED_MASS = replace(
    MISSED_MASS,
    problem="The draws missed about {value:.1%} of the posterior, the most of it near {where}. "
    "Fresh points have added it.",
    remedy="Use the weighted summaries, since `az.summary` still reads the draws alone.",
)
LABELS = Rule(
    "label_switching",
    measures="Number of labellings",
    when="A note that the model's components are exchangeable.",
    problem="The model is the same under any relabelling of the {count} components of {names}. The "
    "evidence counts all {value:,.0f} labellings, and the summaries describe one of them.",
    footnote=True,
)
RELABELLED_DRAWS = Rule(
    RELABELLED,
    measures="None",
    when="A note that the draws lay in several labellings.",
    problem="The `posterior` group still mixes several labellings.",
    remedy="Use the weighted summaries, not those of `az.summary`.",
)
RULES = (MISSED_MASS, SEARCH, SEARCH_ERRORS, LABELS, RELABELLED_DRAWS)


def label_check(symmetry: Symmetry) -> Check:
    """Return the note that a result lies in one labelling of `symmetry`."""
    names = ", ".join(f"`{name}`" for name in symmetry.candidate.names)
    return LABELS.noted(math.factorial(symmetry.components), count=symmetry.components, names=names)


def reason_not_to_search(density: Density, wanted: bool | None, budget: int) -> Check | None:
    """Return the note that no search is made, or None if one should be.

    `wanted` is the user's argument `search`, and `budget` the evaluations that it could take.
    """
    if wanted is not None and not wanted:
        return NO_SEARCH.noted(why="`search=False` was given")
    if wanted is None and density.dim > MAX_DIMENSION:
        return NO_SEARCH.noted(why=f"the model has over {MAX_DIMENSION} dimensions")
    if not density.has_prior:
        return NO_SEARCH.noted(why="the model has no proper prior to draw from")
    if budget < Search.least_budget(density.dim):
        return NO_SEARCH.noted(why=f"{budget} evaluations are too few for one")
    return None


def search_checks(search: Search, tolerated: int = 1) -> tuple[Check, ...]:
    """Judge a finished `search`. Unsettled, it fails if it saw more modes than are `tolerated`."""
    details = {"spent": search.spent, "modes": len(search.modes)}
    count = len(search.modes.real())
    if search.settled:
        verdict = SEARCH.passed(count)
    elif len(search.modes) <= tolerated:
        verdict = SHORT_SEARCH.noted(count, **details)
    else:
        verdict = SEARCH.failed(count, **details)
    if not search.failures:
        return (verdict,)
    return verdict, SEARCH_ERRORS.noted(search.failures, error=search.engine.error)
