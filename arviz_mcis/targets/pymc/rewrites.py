"""Prepare a model's graph for evaluation."""

import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.features import Feature
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import AdvancedIncSubtensor
from pytensor.tensor.variable import TensorConstant

#: Rewrites that suit compiled loops and not NumPy, and one that can go on for ever in a gradient.
_LEFT_OUT = ("fusion", "inplace", "cxx_only", "BlasOpt", "numba", "jax", "local_zero_div")
#: Flags and warning filters are global, so threads that overlap would restore them wrongly.
SETTINGS_LOCK = threading.RLock()
#: The module of PyTensor's virtual machine in C, which the user's own functions run on.
_C_MACHINE = "pytensor.link.c.cvm"


@contextmanager
def quietly() -> Iterator[None]:
    """Build graphs without starting a C compiler to fold their constants, and without its noise."""
    # A rewrite that fails is skipped either way.
    flags = {"cxx": "", "on_opt_error": "ignore"}
    with SETTINGS_LOCK, pytensor.config.change_flags(**flags), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        was_loaded = _C_MACHINE in sys.modules
        try:
            yield
        finally:
            if not was_loaded:  # Loaded without a compiler it is empty, and would stay so.
                sys.modules.pop(_C_MACHINE, None)


def opened(outputs: Sequence[Variable], *rewrites: Any) -> list[Variable]:
    """Return graphs of plain tensors, with PyTensor's inner graphs written out."""
    # Asking for this tag before it is registered would break a later `import pymc.dims`.
    if "pytensor.xtensor" in sys.modules:
        outputs = _rewrite(outputs, ("lower_xtensor",))
    return _rewrite(outputs, ("merge",), in2out(_inline, *rewrites))


def stabilize(outputs: Sequence[Variable]) -> list[Variable]:
    """Return stable graphs in which an invalid parameter gives -inf and raises nothing."""
    outputs = opened(outputs, _mask_to_indices, local_check_parameter_to_ninf_switch)
    return _rewrite(outputs, ("canonicalize", "stabilize", "merge"))


def specialize(outputs: Sequence[Variable]) -> list[Variable]:
    """Return graphs that are quick to run with NumPy."""
    last = in2out(_inline, _share_branches, _sigmoid_bounds)
    return _rewrite(outputs, ("fast_run",), last)


class _EndlessError(BaseException):
    """Rewriting does not settle. PyTensor would catch an ordinary exception and go on."""


class _Budget(Feature):
    """Stops rewrites that undo each other for ever, as some do on PyTensor 2."""

    def __init__(self, nodes: int) -> None:
        self.left = 1000 + 50 * nodes

    def on_import(self, *_: Any, **__: Any) -> None:
        self.left -= 1
        if self.left < 0:
            raise _EndlessError

    on_change_input = on_import


def _rewrite(outputs: Sequence[Variable], tags: Sequence[str], last: Any = None) -> list[Variable]:
    """Return a rewritten copy of `outputs` that has the same inputs."""
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
    graph.attach_feature(_Budget(len(graph.apply_nodes)))
    try:
        rewrite_graph(graph, include=tags, exclude=_LEFT_OUT, custom_rewrite=last)
    except _EndlessError:
        return _rewrite(outputs, (), last) if tags else list(outputs)
    return list(graph.outputs)


def inner_graph(op: Any) -> FunctionGraph:
    """Return the graph inside `op`, in a form that can be copied."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph


def scalar_name(variable: Variable) -> str | None:
    """Return the class name of the elementwise Op that gives `variable`, if there is one."""
    op = variable.owner.op if variable.owner else None
    return type(op.scalar_op).__name__ if isinstance(op, Elemwise) else None


@node_rewriter([OpFromGraph])
def _inline(_: Any, node: Apply) -> list[Variable] | None:
    """Open an inner graph, which could otherwise be vectorised only by a loop."""
    op = node.op
    if type(op) is OpFromGraph or not type(op).__module__.startswith("pytensor."):
        return None  # A user's may carry a gradient of its own.
    inner = inner_graph(op)
    return list(clone_replace(inner.outputs, dict(zip(inner.inputs, node.inputs, strict=True))))


@node_rewriter([Elemwise])
def _share_branches(_: Any, node: Apply) -> list[Variable] | None:
    """Turn ``switch(c, f(a), f(b))`` into ``f(switch(c, a, b))``, since NumPy computes both."""
    if scalar_name(node.outputs[0]) != "Switch":
        return None
    condition, first, second = node.inputs
    shared = []
    while (
        scalar_name(first) in ("Neg", "Softplus", "Log")
        and scalar_name(first) == scalar_name(second)
        and first.owner.inputs[0].dtype == second.owner.inputs[0].dtype
    ):
        shared.append(first.owner.op)
        first, second = first.owner.inputs[0], second.owner.inputs[0]
    result = pt.switch(condition, first, second)
    for op in reversed(shared):
        result = op(result)
    return [result] if shared and result.type == node.outputs[0].type else None


@node_rewriter([Elemwise])
def _sigmoid_bounds(_: Any, node: Apply) -> list[Variable] | None:
    """Check that a sigmoid lies in [0, 1] without computing it. Only NaN fails."""
    bound = {"GE": 0, "LE": 1}.get(scalar_name(node.outputs[0]) or "")
    if bound is None or scalar_name(node.inputs[0]) != "Sigmoid":
        return None
    limit, argument = getattr(node.inputs[1], "data", None), node.inputs[0].owner.inputs[0]
    if limit is None or limit.size != 1 or limit.item() != bound:
        return None
    return [pt.eq(argument, argument)]


@node_rewriter([AdvancedIncSubtensor])
def _mask_to_indices(_: Any, node: Apply) -> list[Variable] | None:
    """Fill in imputed data by position, since a mask could be vectorised only by a loop."""
    target, values, *indices = node.inputs
    if len(indices) != 1 or not isinstance(mask := indices[0], TensorConstant):
        return None
    if mask.dtype != "bool" or mask.ndim != target.ndim or not node.op.set_instead_of_inc:
        return None
    return [target[mask.data.nonzero()].set(values)]
