"""The checks of a result that was carried over to a changed model, or restricted to a null."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.checks.weights import is_bounded
from arviz_mcis.core.pareto import fit_tail
from arviz_mcis.core.weights import kish_ess
from arviz_mcis.data.weights import Check
from arviz_mcis.targets.terms import Term

# Stricter limits flag more, or draw fresh points more often; looser ones let wrong error bars
# through. examples/benchmarks/changed_model.py counts both.

#: Weights that keep this share of their effective points are as sound as they were.
_UNHARMED = 0.9
#: Other weights need so many effective points, and a tail index that gives a finite variance.
_MIN_ESS = 150
_MAX_K = 0.5

PASS_MODEL = "Pass the new model as `model=`, so that fresh points can be drawn."
COVER = Rule(
    "cover",
    measures="Effective points under the new model, over those under the old",
    when=f"Fails under {{limit}}. Under {_UNHARMED}, also with fewer than {_MIN_ESS} effective "
    f"points or a Pareto k above {_MAX_K}.",
    ok="The old points cover the new posterior.",
    problem="The old points cover the new posterior too poorly ({ess:.0f} effective points, Pareto "
    "k {k:.2f}).",
    remedy=PASS_MODEL,
    limit=0.1,
)
NEW_SUPPORT = Rule(
    "new_support",
    measures="None",
    when="Fails if `log_ratio` is infinite just beyond the draws.",
    problem="The new model allows values{of} that the old one excluded, and no old point can show "
    "their mass.",
    remedy=PASS_MODEL,
)
ALIGNMENT = Rule(
    "alignment",
    measures="Share of an array's variance that the points explain",
    when="Fails under {limit}, if the array could belong to either of two groups.",
    problem="`{name}` has the shape of both `posterior` and `{source}`, and seems to be a function "
    "of neither. It was taken to belong to `{source}`.",
    remedy="Compute it at the points of `{source}`, in their order.",
    limit=0.05,
)
RETARGET = Rule(
    "retarget",
    measures="Evaluations of the new model",
    when="A note that says what fresh points cost, or what is assumed of `log_ratio`.",
    ok="The old points were reweighted, at a cost of {value:,.0f} evaluations.",
    problem="Fresh points were drawn, since {why}. That took {value:,.0f} evaluations in all.",
    footnote=True,
)
RETARGET_BY_MODEL = (
    "A trace that was retargeted by a ratio keeps the old data. After a change of the data or the "
    "likelihood, call `retarget` with the new `model`."
)
RATIO_ALONE = replace(
    RETARGET,
    problem="`log_ratio` is taken to hold all constants, and the new model to have no mass where "
    "the old posterior has no points.",
)
COUNTED = Rule(
    "counted",
    measures="Effective points on the rarer side of an interval null",
    when="Fails the Bayes factor under {limit}, where a mass can be found only by counting.",
    ok="Enough points lie on both sides of the null.",
    problem="Only about {value:.0f} effective draws of the {of} lie on one side of the null.",
    remedy="Make the tested quantity a free parameter with a prior of its own.",
    limit=50,
    scope="evidence",
)
ONE_LABELLING = Rule(
    "one_labelling",
    measures="None",
    when="Fails a `log_ratio` or a null, where the points hold one labelling of a mixture.",
    problem="The points hold only one labelling of the components, and {what} may treat the others "
    "differently.",
    remedy="Order the components in the model, or fit both models and use `compare`.",
)
ADDED_TERM = Rule(
    "added_term",
    measures="None",
    when="Fails a null or a power of the prior, if a Potential or a factor that shows no data "
    "bears on that prior.",
    problem="The Potential or factor {terms} involves {names}, and shows no data. It was counted "
    "as likelihood, so the result is wrong if it is meant as a prior.",
    remedy="State a prior as the variable's distribution, and data as an observed variable.",
)
UNCENTRED_PRIOR = Rule(
    "uncentred_prior",
    measures="None",
    when="Fails a `log_ratio` that is made of the log prior that Bambi stores for an intercept.",
    problem="`log_ratio` holds Bambi's `log_prior` of `{name}`, which is evaluated at the reported "
    "intercept. Where predictors are centred, as by default, the prior belongs to another one.",
    remedy="Use `sensitivity(idata, prior_powers=[0.8, 1.25], model=model)`.",
)
NULL_MODES = Rule(
    "null_modes",
    measures="None",
    when="Fails a null if the search for its modes did not settle, or found {limit} standard "
    "errors more mass than lies near the draws. A note if a far null was not searched.",
    problem="The posterior has mass far from the full model's draws, and not all of it may have "
    "been found.",
    remedy="Write the null model with proper priors, fit it by `mcis.sample`, and use `compare`.",
    limit=4,
    scope="evidence",
)
UNSEARCHED_NULL = replace(
    NULL_MODES,
    problem="The null lies beyond the draws, and no search was made for other modes of its own.",
    remedy="If it sets a parameter free, as a zero amplitude does a frequency, fit the null model.",
)
RULES = (
    ADDED_TERM,
    UNCENTRED_PRIOR,
    NULL_MODES,
    ONE_LABELLING,
    NEW_SUPPORT,
    ALIGNMENT,
    COVER,
    RETARGET,
    COUNTED,
)


def added_term_checks(terms: list[Term]) -> tuple[Check, ...]:
    """Return the failure for `terms` that may be priors, if there are any."""
    if not terms:
        return ()
    variables = sorted({name for term in terms for name in term.variables})
    listed = ", ".join(f"`{term.name}`" for term in terms)
    return (ADDED_TERM.failed(terms=listed, names=", ".join(f"`{x}`" for x in variables)),)


def cover_check(old: Array, new: Array) -> Check:
    """Judge the `new` weights that a ratio makes of the `old`. Both sum to one."""
    ess = kish_ess(new)
    kept = ess / kish_ess(old)
    k = fit_tail(new).k
    is_heavy = k > _MAX_K and not is_bounded(new)
    is_enough = kept >= COVER.limit and ess >= _MIN_ESS
    return COVER.require(kept >= _UNHARMED or (is_enough and not is_heavy), kept, ess=ess, k=k)


def is_by_ratio(checks: tuple[Check, ...]) -> bool:
    """Whether weights with these `checks` were changed by a `log_ratio`, and not by a model."""
    return RATIO_ALONE.noted(0) in checks
