"""Find regions of the prior that a Potential or an invalid parameter rules out."""

from collections.abc import Callable, Iterator

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.normalization.distributions import kind
from arviz_mcis.targets.pymc.normalization.finding import Finding
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.program import operations
from arviz_mcis.targets.pymc.rewrites import scalar_name
from arviz_mcis.targets.pymc.rows import RowFunction, is_black_box, needs_compiler

#: Draws of the prior, and the share of them that may be ruled out.
_DRAWS, _TOLERATED = 2000, 0.002
#: A Potential at or below this stands for -inf.
_FORBIDDEN = -1e3
_WRAPPERS = {"All", "MakeVector", "DimShuffle", "ScalarFromTensor", "TensorFromScalar", "Alloc"}

_INVALID = (
    "The parameters of `{name}` are invalid for {share} of the prior, which so integrates to less "
    "than 1. Give them priors on their valid range, such as a HalfNormal for a scale."
)
_TRUNCATES = (
    "The Potential `{name}` rules out {share} of the prior, which so integrates to less than 1. "
    "State the constraint with `pm.Truncated`, bounded priors or the `ordered` transform."
)


def excluded_regions(
    probes: Probes, draw: Callable[[int, np.random.Generator], Array]
) -> list[Finding]:
    """Return a problem for each term that rules out a noticeable share of the prior's draws."""
    graph = probes.graph
    potentials = {potential.name for potential in graph.potentials}
    suspects = []
    for name, term in graph.raw_terms.items():
        variables = [x for x in ancestors([term]) if x.owner]
        if tests := _usable([t for x in variables for t in _invalid_parameters(x)], probes):
            suspects.append((name, _INVALID, tests))
        if name in potentials and (tests := _usable(list(_cuts(variables)), probes)):
            suspects.append((name, _TRUNCATES, tests))
    if not suspects:
        return []
    try:
        events = [pt.any([pt.any(test) for test in tests]) for *_, tests in suspects]
        # Most parameters are valid everywhere, which a few far points show at less cost.
        seen = probes.values(events)
        kept = [i for i, hits in enumerate(seen) if hits.any() or suspects[i][1] is _TRUNCATES]
        suspects = [suspects[index] for index in kept]
        if not suspects:
            return []
        function = RowFunction(
            graph.point, graph.of_point([events[i] for i in kept]), graph.example
        )
        shares = [hits.mean() for hits in function(draw(_DRAWS, np.random.default_rng(0)))]
    except Exception:  # Drawing fails where the parameters of a prior are invalid.
        shares = [np.float64(np.nan)] * len(suspects)
    return [
        Finding(problem=text.format(name=name, share=f"{share:.1%}" if share > 0 else "a part"))
        for (name, text, _), share in zip(suspects, shares, strict=True)
        if not share <= _TOLERATED
    ]


def _usable(tests: list[Variable], probes: Probes) -> list[Variable]:
    """Return the tests that depend on free variables, and are cheap to run."""
    return [
        test
        for test in tests
        if probes.varies([test])
        and not any(is_black_box(op) or needs_compiler(op) for op in _tensor_operations(test))
    ]


def _tensor_operations(test: Variable) -> list[object]:
    return [op for op in operations([test]) if "xtensor" not in type(op).__module__]


def _invalid_parameters(variable: Variable) -> Iterator[Variable]:
    """Yield tests that a parameter is clearly out of range, and not just rounded onto its end."""
    stack = (
        list(variable.owner.inputs[1:]) if type(variable.owner.op) is CheckParameterValue else []
    )
    while stack:
        condition = stack.pop()
        name = scalar_name(condition)
        if name in ("GT", "GE", "LT", "LE"):
            large, small = condition.owner.inputs[:: 1 if name[0] == "G" else -1]
            yield large < small - 1e-6 * (abs(large) + abs(small)) - 1e-12
        elif name in ("AND", "Cast") or (condition.owner and kind(condition.owner.op) in _WRAPPERS):
            stack += condition.owner.inputs


def _cuts(variables: list[Variable]) -> Iterator[Variable]:
    """Yield tests that a Potential takes a branch of -inf, or the log of an indicator of 0."""
    for variable in variables:
        name, inputs = scalar_name(variable), variable.owner.inputs
        if name == "Switch" or kind(variable.owner.op) == "IfElse":
            if _constant(inputs[1]) <= _FORBIDDEN:
                yield pt.neq(inputs[0], 0)
            if _constant(inputs[2]) <= _FORBIDDEN:
                yield pt.eq(inputs[0], 0)
        elif name == "Log" and _is_indicator(inputs[0]):
            yield pt.eq(inputs[0], 0)
        elif name == "Mul" and any(abs(_constant(x)) >= -_FORBIDDEN for x in inputs):
            yield from (pt.neq(x, 0) for x in inputs if _is_indicator(x))


def _constant(variable: Variable) -> float:
    """Return the value of a scalar constant, or NaN for anything else."""
    name = scalar_name(variable)
    if name in ("Neg", "Cast") or (variable.owner and kind(variable.owner.op) == "DimShuffle"):
        return (-1 if name == "Neg" else 1) * _constant(variable.owner.inputs[0])
    data = getattr(variable, "data", np.empty(0))
    return float(data.item()) if data.size == 1 else np.nan


def _is_indicator(variable: Variable) -> bool:
    """Whether `variable` is exactly 0 where some condition holds or fails."""
    name = scalar_name(variable)
    if name == "Switch":
        return any(_constant(branch) == 0 for branch in variable.owner.inputs[1:])
    if name in ("Cast", "Mul") or (variable.owner and kind(variable.owner.op) == "DimShuffle"):
        return any(map(_is_indicator, variable.owner.inputs))
    return bool(variable.dtype == "bool")
