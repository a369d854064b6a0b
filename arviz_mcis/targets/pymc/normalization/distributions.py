"""What is known of PyMC's distributions: which are proper, and where their support lies."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.graph import is_circular
from arviz_mcis.targets.pymc.normalization.finding import ROUNDING, UnknownError, UnnormalizedError
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.program import operations

_IMPROPER = {
    "FlatRV": "is improper (Flat). Use a proper distribution, such as a wide Normal",
    "HalfFlatRV": "is improper (HalfFlat). Use a proper distribution, such as a wide HalfNormal",
    "ICARRV": "is not normalised (ICAR). Use `pm.CAR`, or an `MvNormal`",
}
#: Distributions with point masses, which no continuous sampler lands on.
_ATOMS = {"CensoredRV", "DimCensoredRV", "DiracDeltaRV", "_HurdleRV"}
#: Distributions whose density may lack a constant.
NEEDS_CONSTANT = {"CARRV", "LKJCorrRV", "_LKJCholeskyCovRV"}
#: Ops with which a generative `CustomDist` is a smooth one-to-one map of its random variables.
_SMOOTH = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Exp", "Log", "Sigmoid", "Cast", "Second"}
#: Transforms that map each element one to one onto an interval. Of a circle, one turn is used.
MONOTONE = {
    *("LogTransform", "LogOddsTransform", "LogExpM1"),
    *("IntervalTransform", "Interval", "CircularTransform"),
}
#: Ops of `pymc.dims` that only name or order the axes of a random variable.
_NAMING = {"XTensorFromTensor", "Transpose"}


def kind(value: Any) -> str:
    """Return the class name of an Op or a transform of PyMC's own, and "" for any other."""
    module = type(value).__module__
    return type(value).__name__ if module.startswith(("pymc.", "pytensor.")) else ""


def core_op(rv: Variable) -> Any:
    """Return the Op of a random variable, also of one from `pymc.dims`."""
    if kind(rv.owner.op) in _NAMING:
        inner = rv.owner.inputs[0]
        while inner.owner and getattr(inner.owner.op, "is_transpose", False):
            inner = inner.owner.inputs[0]
        if inner.owner and (kind(rv.owner.op) != "Transpose" or inner.name is None):
            return core_op(inner)
    return getattr(rv.owner.op, "core_op", rv.owner.op)


def is_distribution(op: Any) -> bool:
    """Whether `op` draws a random variable."""
    return isinstance(op, RandomVariable | SymbolicRandomVariable) or kind(op) == "DimCensoredRV"


def components(rv: Variable, probes: Probes) -> list[Variable]:
    """Return the distributions that `rv` is built from, such as an `init_dist`."""
    named = {*probes.graph.free, *probes.graph.observed}
    return [
        x
        for x in ancestors(rv.owner.inputs, blockers=named)
        if x not in named and x.owner and hasattr(x, "dtype") and is_distribution(core_op(x))
    ]


def check_proper(rv: Variable, probes: Probes, is_prior: bool) -> None:
    """Raise unless `rv` and its components are distributions known to integrate to one."""
    parts = [rv, *components(rv, probes)]
    ops = [core_op(part) for part in parts]
    for op in list(ops):
        inner = operations(getattr(op, "inner_outputs", [])) if _is_custom(op) else []
        ops += filter(is_distribution, [getattr(op, "base_rv_op", None), *inner])
    for op in ops:
        if kind(op) in _IMPROPER:
            place = "" if op is ops[0] else "has a part that "
            raise UnnormalizedError(place + _IMPROPER[kind(op)])
    discrete = any(not part.dtype.startswith("float") for part in parts)
    if is_prior and (discrete or _ATOMS & set(map(kind, ops))):
        raise UnnormalizedError(
            "has point masses, which a continuous sampler misses. Use `pm.Truncated`, or compare "
            "models with and without each point mass"
        )
    if any(kind(op) in NEEDS_CONSTANT and op is not ops[0] for op in ops):
        raise UnnormalizedError("has a CAR or LKJ part that lacks a constant. Use it on its own")
    for op in ops:
        if _is_custom(op) and not _is_derived(op, is_prior):
            raise UnknownError("has a custom density")
        if not _is_custom(op) and not (kind(op) and is_distribution(op)):
            raise UnknownError("is not one of PyMC's distributions")


def _is_custom(op: Any) -> bool:
    return any(base.__name__.startswith("Custom") for base in type(op).__mro__[1:])


def _is_derived(op: Any, is_prior: bool) -> bool:
    """Whether PyMC derives the density of a `CustomDist` from its `dist` function."""
    if not isinstance(op, SymbolicRandomVariable) or type(op) in _logprob.registry:
        return False
    random = [
        x
        for x in ancestors(op.inner_outputs)
        if x.owner and any(is_distribution(y.owner.op) for y in ancestors([x]) if y.owner)
    ]
    return not is_prior or all(
        kind(getattr(x.owner.op, "scalar_op", None)) in _SMOOTH
        or kind(x.owner.op) == "DimShuffle"
        or (is_distribution(x.owner.op) and not getattr(x, "dtype", "").startswith("int"))
        for x in random
    )


def default_transform(rv: Variable) -> Any:
    """Return the transform that PyMC gives the distribution."""
    return _default_transform(rv.owner.op, rv)


def backward(steps: list[Any], value: Variable, rv: Variable) -> Variable:
    """Map an unconstrained `value` through a chain of transforms."""
    for step in reversed(steps):
        value = step.backward(value, *rv.owner.inputs)
    return value


def image(steps: list[Any], rv: Variable) -> tuple[Variable, Variable]:
    """Return the ends of the interval onto which monotone transforms map each element."""
    steps, end = (steps[:-1], np.pi) if is_circular(steps) else (steps, np.inf)
    low, high = (backward(steps, pt.constant(np.float64(x)), rv) for x in (-end, end))
    return pt.minimum(low, high), pt.maximum(low, high)


def support(rv: Variable) -> tuple[Any, Any]:
    """Return bounds that hold the support of each element of a scalar distribution."""
    if "Mixture" in kind(rv.owner.op):
        lows, highs = zip(*map(support, rv.owner.inputs[2:]), strict=True)
        return pt.min([pt.min(x) for x in lows]), pt.max([pt.max(x) for x in highs])
    transform = default_transform(rv)
    return image([transform] if kind(transform) in MONOTONE else [], rv)


def log_share(rv: Variable, shape: tuple[int, ...], low: Any, high: Any, probes: Probes) -> float:
    """Return the log probability that all elements of `rv` lie between `low` and `high`."""
    first, last = support(rv)
    if probes.values([pt.all(low <= first) & pt.all(high >= last)])[0].all():
        return 0.0
    try:
        ends = [pt.broadcast_to(end, shape).astype(rv.dtype) for end in (low, high)]
        graphs = [pm.logcdf(rv, end, warn_rvs=False) for end in ends]
    except NotImplementedError as error:
        raise UnknownError("has a transform that cuts off a part of its support") from error
    lows, highs, below, above = probes.values([*ends, *graphs])
    below = np.where(lows == -np.inf, -np.inf, below)
    above = np.where(highs == np.inf, 0, above)
    totals: Array = (above + np.log(-np.expm1(below - above))).reshape(len(lows), -1).sum(axis=1)
    totals = totals[~np.isnan(totals)]
    if not np.isfinite(totals).all() or np.ptp(totals) > ROUNDING:
        raise UnnormalizedError(
            "has a transform that cuts off a part of its support, and how much depends on other "
            "variables. Use `pm.Truncated` with the default transform"
        )
    return float(totals[0])
