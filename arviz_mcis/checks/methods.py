"""The checks that one way of weighting recorded proposals needs."""

from dataclasses import replace

from arviz_mcis.checks.rule import Rule
from arviz_mcis.checks.weights import BETTER_POINTS, BETTER_POINTS_BY_ROUTE
from arviz_mcis.data.weights import Check

_MOVES = "The bias correction moves the log evidence by {value:.2g}"
#: A larger shift of the log evidence is bias that a user would mind.
_MAX_BIAS = 0.05

CORRECTION = Rule(
    "correction",
    measures="Shift of the log evidence by the [bias correction](methods.md#the-bias-correction)",
    when=f"Fails above {{limit}}, or if the mass that may be unseen exceeds {_MAX_BIAS}. If the "
    "correction is switched off, all of the shift remains.",
    ok=_MOVES + ", and the error bars allow for what remains.",
    problem=_MOVES + ": the steps are too short to cover the posterior.",
    remedy=BETTER_POINTS,
    remedies=BETTER_POINTS_BY_ROUTE,
    limit=0.5,
)
_UNSEEN_MASS = replace(
    CORRECTION,
    problem="About {unseen:.0%} of the mass may lie where no proposal went: the steps are too "
    "short, or their tails too light.",
)
UNCORRECTED = replace(
    CORRECTION,
    problem=_MOVES + ", and it is off.",
    remedy="Use `correction=True`.",
    limit=_MAX_BIAS,
)
CONTROL_VARIATE = Rule(
    "control_variate",
    measures="None",
    when='Always fails with `control_variate="log"`, which is biased.',
    problem='With `control_variate="log"` the mixture density is too low, by an amount that does '
    "not shrink with more draws and that the error bars leave out.",
    remedy="Leave `control_variate` out, except for comparison.",
)
UNSEEN_WEIGHTS = Rule(
    "unseen_weights",
    measures='For `"single"`: the mean square weight that distant states predict, over that seen',
    when="Fails above {limit}. It fails the evidence if the record does not let it look.",
    ok="The steps reach across the posterior.",
    problem="The steps are too short for single weights: the largest weights have not yet "
    "occurred, so error bars are too small.",
    remedy='Use `method="mcis"`, or much wider steps.',
    limit=10,
)
UNSEEN_UNKNOWN = replace(
    UNSEEN_WEIGHTS,
    problem="The record does not show whether the steps are long enough for single weights.",
    remedy='Use `method="mcis"`.',
    scope="evidence",
)
KDE_ISOLATED = Rule(
    "kde_isolated",
    measures='For `"kde"`: the share of a variance that comes from isolated points',
    when="Fails above {limit:.1%}.",
    ok="The weighted points have neighbours.",
    problem="{value:.0%} of a parameter's variance comes from points with hardly a neighbour, "
    "where the density estimate is poor.",
    remedy='Draw more points, or use `method="mcis"`.',
    limit=0.025,
    vouches=True,
)
UNADJUSTED = Rule(
    "unadjusted",
    measures="None",
    when="Fails if a chain with no accept step is read without weights.",
    problem="This chain has no accept step, so its draws are biased.",
    remedy="Call `reweight` without `method`, which weights its proposals.",
)
RULES = (UNADJUSTED, CONTROL_VARIATE, UNSEEN_WEIGHTS, KDE_ISOLATED, CORRECTION)


def correction_check(shift: float, unseen: float) -> Check:
    """Judge the `shift` of the log evidence, and the share of the mass that may be `unseen`."""
    if shift <= CORRECTION.limit and not unseen <= _MAX_BIAS:
        return _UNSEEN_MASS.failed(shift, unseen=unseen)
    return CORRECTION.require(shift <= CORRECTION.limit, shift)
