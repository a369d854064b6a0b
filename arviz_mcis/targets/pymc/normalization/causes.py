"""Symbolic tests for the reasons why a term of the log density may not be finite."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from arviz_mcis.targets.pymc.normalization.distributions import kind
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.rewrites import scalar_name

#: A constant at or below this stands for -inf in a Potential.
FORBIDDEN = -1e3
#: A parameter is out of range only past this relative margin. Nearer, it was rounded onto the end.
_MARGIN = 1e-6
#: Ops that only pass conditions on.
_CONJUNCTIONS = {
    *("AND", "All", "Cast", "MakeVector", "DimShuffle", "Alloc"),
    *("ScalarFromTensor", "TensorFromScalar"),
}
#: Ops that give NaN only after overflow, underflow or an earlier NaN.
_ARITHMETIC = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Abs", "Exp", "Sqr", "Switch", "Second"}
#: Ops that may overflow, or round to a limit, at valid arguments.
_SATURATING = {"Exp", "Expm1", "Sigmoid", "Softplus", "Erf", "Erfc", "Tanh", "Softmax", "Gamma"}


def _name(variable: Variable) -> str:
    """Return the class name of the Op that gives `variable`, inside any wrapper."""
    op = variable.owner.op if variable.owner else None
    return scalar_name(variable) or kind(getattr(op, "core_op", op))


def _is_float(variable: Variable) -> bool:
    return str(getattr(variable, "dtype", "")).startswith("float")


def conditions(term: Variable) -> Iterator[Variable]:
    """Yield the single conditions that PyMC puts on the parameters of `term`."""
    checks = [
        x.owner for x in ancestors([term]) if x.owner and type(x.owner.op) is CheckParameterValue
    ]
    stack = [condition for node in checks for condition in node.inputs[1:]]
    while stack:
        condition = stack.pop()
        if _name(condition) in _CONJUNCTIONS:
            stack += condition.owner.inputs[: 1 if _name(condition) == "Alloc" else None]
        else:
            yield pt.neq(condition, 0)


def invalid_parameters(term: Variable) -> Iterator[Variable]:
    """Yield tests that a parameter is undefined or clearly out of range."""
    for holds in conditions(term):
        condition = holds.owner.inputs[0]
        if (name := _name(condition)) in ("GT", "GE", "LT", "LE"):
            large, small = condition.owner.inputs[:: 1 if name[0] == "G" else -1]
            yield large < small - _MARGIN * (abs(large) + abs(small) + _MARGIN)
        else:
            floats = [x for x in ancestors([condition]) if _is_float(x)]
            nearest = [x for x in ancestors([condition], blockers=floats) if _is_float(x)]
            yield reduce(pt.and_, (_finite(x).all() for x in nearest), ~holds)
        yield from (~holds.all() & test for test in undefined_functions(condition))


def undefined_functions(graph: Variable) -> Iterator[Variable]:
    """Yield tests that a function behind `graph` is outside its domain, perhaps harmlessly."""
    for variable in filter(_is_float, ancestors([graph])):
        if _name(variable) == "Cholesky":
            matrix = variable.owner.inputs[0]
            # With this jitter, a matrix that is singular only by rounding has a factor.
            jitter = _MARGIN * (abs(matrix).max() + _MARGIN) * pt.eye(matrix.shape[-1])
            factor = pt.linalg.cholesky(matrix + jitter, on_error="nan")
            yield _finite(matrix).all() & pt.isnan(factor)
        elif scalar_name(variable) not in (None, *_ARITHMETIC):
            yield reduce(pt.and_, map(_finite, variable.owner.inputs), pt.isnan(variable))


def loops(term: Variable) -> set[Apply]:
    """Return the nodes behind `term` whose inner graph could not be written out."""
    nodes = {variable.owner for variable in ancestors([term]) if variable.owner}
    return {node for node in nodes if hasattr(node.op, "inner_outputs")}


def overflowing_loops(term: Variable) -> Iterator[Variable]:
    """Yield tests that a loop gives a number whose square overflows."""
    for node in loops(term):
        for variable in filter(_is_float, node.outputs):
            largest = np.sqrt(np.finfo(variable.dtype).max)
            # An invalid parameter gives -inf or NaN, and never a huge number.
            yield (abs(variable) > largest / 2) & (variable > -np.inf)


def _finite(variable: Variable) -> Variable:
    return ~(pt.isnan(variable) | pt.isinf(variable))


def cuts(term: Variable, probes: Probes) -> Iterator[Variable]:
    """Yield tests that a Potential takes a forbidden branch, or the log of an exact 0."""
    for variable in ancestors([term]):
        name = _name(variable)
        if name in ("Switch", "IfElse"):
            condition, *branches = variable.owner.inputs[:3]
            for is_taken, branch in zip((pt.neq, pt.eq), branches, strict=True):
                if not probes.varies([branch]):
                    yield is_taken(condition, 0) & ~(branch > FORBIDDEN)
        elif name == "Log":
            for factor in _factors(variable.owner.inputs[0]):
                if _is_step(factor, probes):
                    yield pt.eq(factor, 0)
                elif _name(factor) in ("Switch", "Clip", "Maximum", "ScalarMaximum"):
                    limits = [x for x in factor.owner.inputs if not probes.varies([x])]
                    yield from (pt.eq(factor, 0) & pt.eq(limit, 0) for limit in limits)
        elif name == "Mul" and _is_step(variable, probes):
            yield abs(variable) >= -FORBIDDEN


def _factors(variable: Variable) -> list[Variable]:
    """Return the variables that make `variable` 0 where they are 0."""
    if _name(variable) in ("Mul", "Cast", "DimShuffle"):
        return [factor for x in variable.owner.inputs for factor in _factors(x)]
    return [variable]


def _is_step(variable: Variable, probes: Probes) -> bool:
    """Whether `variable` takes a few fixed values, as some conditions hold or fail."""
    tests = [x for x in ancestors([variable]) if getattr(x, "dtype", "") == "bool"]
    return probes.varies([variable]) and not probes.varies([variable], blockers=tests)


def may_overflow(term: Variable, probes: Probes) -> bool:
    """Whether `term` may be infinite by rounding alone, not counting the variables' transforms."""
    graph = probes.graph
    own = [x for x in ancestors([term]) if _name(x) in _SATURATING]
    values = {graph.values[rv] for rv in graph.free if graph.transforms[rv] is not None}
    return any(x.owner.inputs[0] not in values for x in own)
