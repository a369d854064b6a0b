"""The checks of fresh points, and of the trace that they were drawn around."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.checks.weights import MORE_FRESH, NUTS_INSTEAD, is_bounded
from arviz_mcis.core.pareto import fit_tail
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data.weights import Check

_GAP = "The fresh points alone give a log evidence {value:+.2g} from the bridge's"
_DROPS_BRIDGE = "A note, and the bridge is dropped,"
#: Nothing bounds a mean weight, so it is judged more strictly than weighted summaries are.
MIN_EFFICIENCY, MAX_K, MAX_K_IF_EVEN = 0.05, 0.6, 0.7

MODEL_MATCH = Rule(
    "model_match",
    measures="Distance of the draws from the model's posterior, in standard deviations",
    when="Where `balance` objects: a note above 1, and fails the evidence above {limit} or if the "
    "sampler stored other log densities.",
    ok="Nothing suggests another model.",
    problem="The trace does not match the model: it lies {value:.2g} sd off. If the draws are only "
    "approximate, as variational ones are, prefer the weighted summaries.",
    remedy="Pass the model and data that were sampled.",
    limit=3,
    scope="evidence",
)
STORED_DENSITY = replace(
    MODEL_MATCH,
    problem="The trace may not match the model: the log density that the sampler stored differs "
    "from the model's, by {value:.2g} from draw to draw. The same model in other coordinates, as "
    "in Stan, is harmless.",
    limit=0.05,
)
TRACE = Rule(
    "trace",
    measures="None",
    when="A note that says why the bridge was dropped. With `bridge=True` it fails the evidence.",
    problem="{doubt} So the evidence comes from the fresh points alone, without the bridge.",
    scope="evidence",
)
FORCED_BRIDGE = replace(
    TRACE, problem="{doubt}", remedy="Leave `bridge=True` out: the bridge relies on the draws."
)
BRIDGE = Rule(
    "bridge",
    measures="Effective points that the bridge rests on",
    when="Fails the evidence under {limit}.",
    ok="The draws and the fresh points overlap well.",
    problem="The bridge rests on only about {value:.0f} effective points.",
    remedy=MORE_FRESH,
    remedies=NUTS_INSTEAD,
    limit=40,
    scope="evidence",
    vouches=True,
)
MEAN_WEIGHT = Rule(
    "mean_weight",
    measures="Effective fresh points, where there is no bridge",
    when=f"Fails the evidence under {{limit}} or under {MIN_EFFICIENCY:.0%} of the points, or with "
    f"a Pareto k above {MAX_K} ({MAX_K_IF_EVEN} for even weights).",
    ok="The fresh points cover the posterior.",
    problem="The fresh points alone cover the posterior too poorly for an evidence (Pareto k "
    "{k:.2f}, {value:.0f} effective points).",
    remedy=MORE_FRESH,
    remedies=NUTS_INSTEAD,
    limit=150,
    scope="evidence",
    vouches=True,
)
BALANCE = Rule(
    "balance",
    measures="Largest difference between the draws and the fresh points, in standard errors",
    when=_DROPS_BRIDGE + " at a significance level of {limit:.2%}.",
    ok="The draws agree with the fresh points.",
    problem="The draws do not follow the model: they differ from the fresh points by {value:.0f} "
    "standard errors.",
    limit=5e-4,
    scope="evidence",
)
BRIDGE_GAP = Rule(
    "bridge_gap",
    measures="Log evidence of the fresh points alone, less the bridge's",
    when=_DROPS_BRIDGE + " beyond {limit} standard errors.",
    ok=_GAP + ", which {cause} can explain.",
    problem=_GAP + ", which noise does not explain.",
    limit=4,
    scope="evidence",
)
REACH = Rule(
    "reach",
    measures="Share of the mass that lies beyond every draw",
    when=_DROPS_BRIDGE + " above {limit:.1%} and half the bridge's error.",
    ok="The draws reach into the tails.",
    problem="At least {value:.1%} of the mass lies beyond every draw, as in a funnel's neck.",
    limit=0.003,
    scope="evidence",
)
EVALUATIONS = Rule(
    "evaluations",
    measures="Evaluations of the model",
    when="Never fails.",
    ok="The model was evaluated at {fresh} fresh points, and again at {repeated} draws.",
)
RULES = (MODEL_MATCH, TRACE, BRIDGE, MEAN_WEIGHT, BALANCE, BRIDGE_GAP, REACH, EVALUATIONS)


def mean_weight_check(log_weight: Array) -> Check:
    """Judge an evidence that rests on the fresh points alone."""
    weight = normalize(log_weight)
    k = fit_tail(weight).k
    ess = kish_ess(weight)
    is_heavy = k > (MAX_K_IF_EVEN if ess > weight.size / 2 else MAX_K) and not is_bounded(weight)
    is_enough = ess >= max(MEAN_WEIGHT.limit, MIN_EFFICIENCY * weight.size)
    return MEAN_WEIGHT.require(is_enough and not is_heavy, ess, k=k)
