"""Run a PyTensor graph as a generated sequence of NumPy calls.

PyTensor's back ends take seconds to compile a graph, or else run it several times slower than this
(examples/benchmarks/speed_backends.py). Only the Ops listed here and in `stacked` are ours, and
only on real numbers. Every other node runs PyTensor's own Python implementation. The generated
function keeps no state, so threads may share it.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor
from pytensor.tensor.type import TensorType
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.rewrites import inner_graph, scalar_name
from arviz_mcis.targets.pymc.stacked import STACKED_NODES, STACKED_OPS

Call = Callable[..., Any]

#: Arrays past `_LARGE` numbers repay a test for a shortcut. Axes up to `_SHORT` are unrolled.
_LARGE, _SHORT = 500, 8


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _switch(condition: Array, chosen: Array, other: Array) -> Array:
    # Most switches guard a support, and pass every value through.
    if chosen.size > _LARGE and chosen.shape == np.broadcast(condition, chosen, other).shape:
        return chosen if condition.all() else np.where(condition, chosen, other)
    return np.where(condition, chosen, other)


def _reduce(ufunc: np.ufunc, axis: Any, dtype: str, x: Array) -> Array:
    # NumPy is slow along a short last axis, such as that of a mixture's components.
    if axis in ((x.ndim - 1,), (-1,)) and 1 < x.shape[-1] <= _SHORT < _LARGE < x.size:
        return reduce(ufunc, np.moveaxis(x.astype(dtype, copy=False), -1, 0))
    return ufunc.reduce(x, axis=axis, dtype=dtype)


#: Scalar Ops, by class name, that are the NumPy or SciPy function named in their `nfunc_spec`.
_AS_DECLARED = {
    *("Sub", "TrueDiv", "Neg", "Abs", "Sign", "Sqr", "Sqrt", "Pow", "Floor", "Ceil"),
    *("Exp", "Expm1", "Log", "Log1p", "Sigmoid", "Sin", "Cos", "Tanh", "ArcTan2"),
    *("GammaLn", "Erf", "Erfc", "LT", "LE", "GT", "GE", "EQ", "NEQ", "IsNan", "IsInf", "Invert"),
}
#: Scalar Ops whose `nfunc_spec` is missing or does not say what they compute.
_ELEMENTWISE: dict[str, Call] = {
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Switch": _switch,
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1],
    "Identity": np.asarray,
    "Cast": np.asarray,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Reciprocal": np.reciprocal,
    "Psi": special.psi,
    "TriGamma": partial(special.polygamma, 1),
    "Erfcx": special.erfcx,
    "Erfinv": special.erfinv,
    "Erfcinv": special.erfcinv,
}
#: Scalar Ops that take any number of arguments, and that reductions are made of.
_ASSOCIATIVE = {
    "Add": np.add,
    "Mul": np.multiply,
    "AND": np.bitwise_and,
    "OR": np.bitwise_or,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "ScalarMaximum": np.maximum,
    "ScalarMinimum": np.minimum,
}


def operations(outputs: Sequence[Variable]) -> list[Any]:
    """Return the Ops behind `outputs`, with those inside wrappers and inner graphs."""
    nodes = {variable.owner for variable in ancestors(outputs) if variable.owner}
    return [op for node in nodes for op in operations_of(node)]


def operations_of(node: Apply) -> list[Any]:
    """Return the Op of `node`, and those inside it."""
    op = getattr(node.op, "core_op", node.op)
    return [op, getattr(op, "scalar_op", op), *operations(getattr(op, "inner_outputs", []))]


def is_black_box(op: Any) -> bool:
    """Whether `op` runs a user's code, which may be slow and may count its calls."""
    kind = type(op)
    wraps = kind.__name__ in ("FromFunctionOp", "JAXOp", "DifferentialEquation")
    return wraps or not kind.__module__.startswith(("pytensor.", "pymc."))


def needs_compiler(op: Any) -> bool:
    """Whether `op` is a loop, which Python runs too slowly, or has no Python implementation."""
    if not hasattr(op, "perform") or type(op).perform is Op.perform:
        return True
    names = [base.__name__ for base in type(op).__mro__]
    return any(name in ("Scan", "ScalarLoop") or name.startswith("_NoPython") for name in names)


def numpy_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], probe: Call | None = None
) -> Call:
    """Return a function from the values of `inputs` to the list of the values of `outputs`.

    Results may be views of the inputs or of constants. `probe` is shown every value computed.
    """
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    names = {variable: f"x{index}" for index, variable in enumerate(graph.inputs)}
    scope: dict[str, Any] = {"probe": probe}
    lines = [f"def program({', '.join(names.values())}):"]

    def name(variable: Variable, dtype: str | None = None) -> str:
        converts = dtype is not None and variable.dtype != dtype
        if isinstance(variable, Constant):
            key = f"c{len(scope)}"
            scope[key] = np.asarray(variable.data, dtype) if converts else variable.data
            return key
        return f"{names[variable]}.astype({dtype!r})" if converts else names[variable]

    nodes = graph.toposort()
    last_use = {variable: node for node in nodes for variable in node.inputs}
    for index, node in enumerate(nodes):
        scope[f"f{index}"] = _implementation(node)
        call = f"f{index}({', '.join(map(name, node.inputs, _argument_types(node)))})"
        if scalar_name(node.outputs[0]) == "Cast":
            call += f".astype({node.outputs[0].dtype!r})"
        names.update({out: f"v{index}_{at}" for at, out in enumerate(node.outputs)})
        results = ", ".join(names[out] for out in node.outputs)
        lines.append(f"    {results} = {call}")
        if probe is not None:
            lines.append(f"    probe({results})")
        # Memory that is freed early is used again while it is still in the cache.
        lines += [
            f"    del {names[variable]}"
            for variable in dict.fromkeys(node.inputs)
            if variable.owner and last_use[variable] is node and variable not in graph.outputs
        ]
    lines.append(f"    return [{', '.join(map(name, graph.outputs))}]")
    exec("\n".join(lines), scope)
    program: Call = scope["program"]
    return program


def _argument_types(node: Apply) -> list[str | None]:
    """Return the dtypes to convert to first, since NumPy's promotion rules are not PyTensor's."""
    types: list[str | None] = [None] * len(node.inputs)
    if isinstance(node.op, Elemwise) and _elementwise(node) is not None:
        dtype = node.outputs[0].dtype
        kind = type(node.op.scalar_op).__name__
        if kind == "Switch":
            return [None, dtype, dtype]
        if kind != "Cast" and (dtype.startswith("float") or kind in _ASSOCIATIVE):
            return [dtype] * len(types)
    return types


def _is_listable(node: Apply) -> bool:
    """Whether `node` is an Op of PyTensor's own on dense real arrays."""
    types = [variable.type for variable in (*node.inputs, *node.outputs)]
    return not any(
        getattr(kind, "dtype", "").startswith("complex") or hasattr(kind, "format")
        for kind in types
    ) and not any(map(is_black_box, operations_of(node)))


def _implementation(node: Apply) -> Call:
    op = node.op
    if _is_listable(node) and (function := _listed(node)) is not None:
        return function
    if isinstance(op, Blockwise):
        depth = op.batch_ndim(node)
        core_node = op.core_op.make_node(
            *(x.type.clone(shape=x.type.shape[depth:])() for x in node.inputs)
        )
        types = [out.dtype for out in node.outputs]
        return np.vectorize(_implementation(core_node), types, signature=op.signature)
    if isinstance(op, OpFromGraph):
        graph = inner_graph(op)
        inner = numpy_function(graph.inputs, graph.outputs)
        return lambda *values: _unpack(inner(*values))
    if hasattr(op, "prepare_node"):
        op.prepare_node(node, None, None, "py")
    return partial(_perform, node)


def _listed(node: Apply) -> Call | None:
    op = node.op
    core = getattr(op, "core_op", op)
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, CAReduce) and type(op.scalar_op).__name__ in _ASSOCIATIVE:
        ufunc = _ASSOCIATIVE[type(op.scalar_op).__name__]
        return partial(_reduce, ufunc, op.axis, node.outputs[0].dtype)
    if isinstance(op, DimShuffle):
        order = (*(axis for axis in op.new_order if axis != "x"), *op.drop)
        key = (*(None if axis == "x" else np.s_[:] for axis in op.new_order), *[0] * len(op.drop))
        return lambda x: x.transpose(order)[key]
    if isinstance(op, Subtensor) and all(isinstance(x, Constant) for x in node.inputs[1:]):
        index = tuple(indices_from_subtensor([x.data for x in node.inputs[1:]], op.idx_list))
        return lambda x, *_: x[index]
    if type(op).__name__ == "SpecifyShape":
        return lambda x, *_: x
    if type(core).__name__ in STACKED_OPS:
        return partial(STACKED_OPS[type(core).__name__], core)
    if isinstance(op, Blockwise) and type(core).__name__ in STACKED_NODES:
        return partial(STACKED_NODES[type(core).__name__], node)
    return None


def _elementwise(node: Apply) -> Call | None:
    scalar_op = node.op.scalar_op
    kind = type(scalar_op).__name__
    if not _is_listable(node):
        return None
    if kind in _ASSOCIATIVE:
        ufunc = _ASSOCIATIVE[kind]
        return ufunc if len(node.inputs) == 2 else lambda *values: reduce(ufunc, values)
    if kind in _ELEMENTWISE:
        return _ELEMENTWISE[kind]
    if kind not in _AS_DECLARED or not getattr(scalar_op, "nfunc_spec", None):
        return None
    module, _, function = scalar_op.nfunc_spec[0].rpartition(".")
    return getattr(special if module == "scipy.special" else np, function, None)


def _perform(node: Apply, *values: Any) -> Any:
    """Call an Op's own Python implementation."""
    arguments = [
        np.asarray(value) if type(variable.type) is TensorType else value
        for value, variable in zip(values, node.inputs, strict=True)
    ]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, arguments, storage)
    # A user's Op may give a Python number or a list.
    return _unpack([np.asarray(x) if isinstance(x, int | float | list) else x for (x,) in storage])


def _unpack(results: list[Any]) -> Any:
    return results[0] if len(results) == 1 else tuple(results)
