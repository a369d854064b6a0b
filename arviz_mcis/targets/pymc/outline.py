"""The outline of a PyMC model: the family and parameters of each prior, and the censored data."""

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.type import RandomType

from arviz_mcis.aliases import Array
from arviz_mcis.data.outline import UNKNOWN, Outline, parameter_text, positions
from arviz_mcis.targets.pymc.graph import is_random
from arviz_mcis.targets.pymc.normalization.distributions import core_op, is_distribution, kind
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.program import numpy_function
from arviz_mcis.targets.pymc.rewrites import quietly


def model_outline(probes: Probes) -> Outline:
    """Return the outline of the model that `probes` evaluate."""
    graph = probes.graph
    with quietly(), np.errstate(all="ignore"):
        priors = {rv.name: _prior(rv, probes) for rv in graph.free}
        censored = {rv.name: _is_censored(rv, probes) for rv in graph.observed}
    return Outline(priors, positions(censored), terms=[term.name for term in graph.potentials])


def _prior(rv: Variable, probes: Probes) -> list[str]:
    try:
        family, *parameters = _distribution(rv, probes)
    except Exception:  # A model that cannot be described must still be sampled.
        return []
    return [f"pymc.{family}", *parameters]


def _distribution(rv: Variable, probes: Probes) -> list[str]:
    """Return the family and the parameters, among which those of inner distributions are listed."""
    while kind(rv.owner.op) == "XTensorFromTensor":
        rv = rv.owner.inputs[0]
    op = rv.owner.op
    texts = [type(core_op(rv)).__name__.removesuffix("RV").strip("_")]
    if hasattr(op, "base_rv_op"):  # What is truncated.
        texts.append(type(op.base_rv_op).__name__.removesuffix("RV"))
    named = {*probes.graph.free, *probes.graph.observed}
    for x in _parameters(rv):
        if x.owner and x not in named and is_distribution(core_op(x)):
            texts += _distribution(x, probes)
        else:
            texts.append(UNKNOWN if is_random([x]) else parameter_text(_value(x, probes)))
    return texts


def _parameters(rv: Variable) -> list[Variable]:
    try:
        return list(rv.owner.op.dist_params(rv.owner))
    except (AttributeError, ValueError):  # The Op does not list them. They follow the size.
        _, *rest = (x for x in rv.owner.inputs if not isinstance(x.type, RandomType))
        return [x for x in rest if hasattr(x, "dtype")]


def _value(parameter: Variable, probes: Probes) -> Array:
    if isinstance(parameter, Constant):
        return parameter.data
    return numpy_function([], probes.graph.freeze([parameter], {}))()[0]


def _is_censored(rv: Variable, probes: Probes) -> Array | bool:
    if kind(rv.owner.op) != "CensoredRV":
        return False
    try:
        values, lower, upper = probes.values([rv, *rv.owner.inputs[1:3]], probes.points[:1])
    except Exception:  # A model that cannot be described must still be sampled.
        return False
    return (values[0] == lower[0]) | (values[0] == upper[0])
