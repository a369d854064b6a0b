"""Judge the variables of `pymc.dims`, whose transforms are classes of their own."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from arviz_mcis.targets.pymc.normalization.distributions import NEEDS_CONSTANT, kind
from arviz_mcis.targets.pymc.normalization.finding import Finding, UnknownError
from arviz_mcis.targets.pymc.normalization.probes import Probes

#: A value just outside a bound lies this share of the bound away, or of the interval if less.
_MARGIN = 1e-6
_RANGES = {"LogTransform": (0.0, np.inf), "LogOddsTransform": (0.0, 1.0)}


def judge_named(rv: Variable, op: Any, steps: list[Any], probes: Probes) -> Finding:
    """Pass `rv`, which `op` draws, if its transform reaches all of its support."""
    default = kind(_default_transform(op, None))
    is_sound = list(map(kind, steps)) == ([default] if default else [])
    if op.ndim_supp and is_sound and steps:
        constrained = getattr(steps[0], "dims", None) or [steps[0].core_dim]
        is_sound = set(constrained) == set(rv.dims) - set(_log_density(rv, rv.type(), probes).dims)
    elif not op.ndim_supp and not is_sound:
        is_sound = not steps or (len(steps) == 1 and _holds_support(steps[0], rv, probes))
    if kind(op) in NEEDS_CONSTANT or not is_sound:
        raise UnknownError("has a transform that may not match its support")
    return Finding()


def _holds_support(transform: Any, rv: Variable, probes: Probes) -> bool:
    """Whether the density is 0 just outside the range of `transform`."""
    from pytensor.xtensor import as_xtensor, math

    if kind(transform) == "IntervalTransform":
        ends = transform.lower, transform.upper
    elif kind(transform) in _RANGES:
        ends = _RANGES[kind(transform)]
    else:
        return False
    low, high = (as_xtensor(end).astype("float64") for end in ends)
    tests = []
    for end, side in ((low, -1), (high, 1)):
        size = math.maximum(math.minimum(abs(end), high - low), np.finfo(np.float32).tiny)
        outside = math.where(math.isinf(end), end, end + side * _MARGIN * size)
        tests.append(pt.any(_log_density(rv, outside, probes).values > -np.inf))
    return not np.any(probes.values(tests))


def _log_density(rv: Variable, value: Variable, probes: Probes) -> Any:
    """Return `pm.logp` as a graph of the parents of `rv`, which PyMC would replace by copies."""
    named = {*probes.graph.free, *probes.graph.observed} - {rv}
    stand_ins = {parent: parent.type() for parent in ancestors([rv], named) if parent in named}
    log_density = pm.logp(graph_replace(rv, stand_ins, strict=False), value, warn_rvs=False)
    return graph_replace(log_density, {new: old for old, new in stand_ins.items()}, strict=False)
