"""The checks of weights from gradients."""

from dataclasses import replace

from arviz_mcis.checks.rule import Rule

_UNUSED = "So gradients cannot sharpen the summaries."
_GIVES_UP = "A note, and gradients are not used,"

DIVERGENCES = Rule(
    "divergences",
    measures="Divergent transitions",
    when=_GIVES_UP + " above {limit:.1%} of the draws, or at any if there is no model to probe. "
    "Fewer widen the error bars.",
    ok="The sampler diverged {value:.0f} times, which the error bars allow for.",
    problem="The sampler diverged {value:.0f} times, and may have missed a region. " + _UNUSED,
    remedy="Raise `target_accept`, or reparameterise the model.",
    limit=0.001,
    scope="summaries",
)
WALL = Rule(
    "wall",
    measures="None",
    when=_GIVES_UP + " if the log density or its gradient is not finite near the draws.",
    ok="The log density is finite well beyond the draws.",
    problem="The log density or its gradient is infinite or NaN near the draws, as at a bound. "
    + _UNUSED,
    remedy="Transform bounded parameters to the whole real line.",
    scope="summaries",
)
GRADIENT = Rule(
    "gradient",
    measures="Error of the gradient, over a step of one standard deviation",
    when=_GIVES_UP + " above {limit}. A smaller error widens the error bars.",
    ok="The gradient matches the log density.",
    problem="The gradient does not match the log density: it is off by {value:.2g} over a step of "
    "one sd. " + _UNUSED,
    remedy="Correct the gradient, or tighten the tolerance of the solver behind it.",
    limit=0.003,
    scope="summaries",
)
GRADIENT_FAILED = replace(
    GRADIENT, problem="Evaluating the gradient failed with {error}. " + _UNUSED, remedy=""
)
JUMP = Rule(
    "jump",
    measures="Change of the log density that its gradient does not explain",
    when=_GIVES_UP + " at a jump of over {limit}, or a very sharp bend.",
    ok="The log density has no jump.",
    problem="The log density jumps, or bends very sharply, near the draws. " + _UNUSED,
    remedy="Replace hard switches on a parameter by smooth ones.",
    limit=0.001,
    scope="summaries",
)
STEIN_IDENTITY = Rule(
    "stein_identity",
    measures="Largest distance of a control variate's plain mean from zero, in standard errors",
    when=_GIVES_UP + " above {limit}.",
    ok="The draws agree with the gradient.",
    problem="The draws do not agree with the gradient: a mean that must be zero is {value:.0f} "
    "standard errors from it. The density may have a bound or a jump, or the draws may not follow "
    "it. " + _UNUSED,
    limit=5,
    scope="summaries",
)
STEIN = Rule(
    "stein",
    measures="Typical gain in effective draws over means, standard deviations and quantiles",
    when="A note if some estimate has over {limit} times the chain's variance on held-out draws, "
    'or if no weights were found. `"auto"` then does without gradients.',
    ok="{count} control variates ({terms}) typically give {value:.3g} times the effective draws.",
    problem="With {count} control variates ({terms}), some estimates are less precise than the "
    "plain chain's.",
    remedy="Sample for longer.",
    limit=1.3,
    scope="summaries",
)
NO_WEIGHTS = replace(
    STEIN, problem="{size} draws are too few to balance the gradients of {dim} parameters."
)
UNPROBED = Rule(
    "unprobed",
    measures="None",
    when="A note where the gradient is the sampler's stored one.",
    problem="The model was not probed, so a small jump in its density, or a bound that few draws "
    "come near, would go unnoticed and make the error bars too small.",
    remedy="Pass `model=`.",
    scope="summaries",
)
#: Opens the warning when these weights were asked for by name, and given up.
FELL_BACK = "Summaries come from the plain chain."
RULES = (DIVERGENCES, WALL, GRADIENT, JUMP, STEIN_IDENTITY, STEIN, UNPROBED)
