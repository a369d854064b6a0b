"""PyTensor's own functions of a graph, which are the reference for our NumPy code."""

import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.link.basic import PerformLinker
from pytensor.tensor.type import TensorType

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.program import Call, is_black_box, operations_of
from arviz_mcis.targets.pymc.rewrites import SETTINGS_LOCK

#: Each Op's own Python implementation, on the graph as it is. It needs no compiler.
PLAIN = Mode(PerformLinker(), None)
#: Gaps that rounding explains, for each precision. Smaller ones distrust sound linear algebra.
_ROUNDING = {"float64": 1e-6, "float32": 1e-3, "float16": 1e-2}


def pytensor_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], mode: Any = None
) -> Call:
    """Return PyTensor's function, by default from the user's back end. Threads may share it."""
    with SETTINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        function = pytensor.function(
            list(inputs), list(outputs), mode=mode, on_unused_input="ignore", accept_inplace=True
        )
    function.trust_input = True
    lock = threading.Lock()

    def call(*values: Any) -> Any:
        with lock:
            return function(*values)

    return call


def black_box_edges(outputs: Sequence[Variable]) -> tuple[list[Variable], list[Variable]]:
    """Return the arrays that go into the black boxes behind `outputs`, and what comes out."""
    nodes = dict.fromkeys(variable.owner for variable in ancestors(outputs) if variable.owner)
    boxes = [node for node in nodes if any(map(is_black_box, operations_of(node)))]
    arguments = [
        variable
        for node in boxes
        for variable in node.inputs
        if type(variable.type) is TensorType and not isinstance(variable, Constant)
    ]
    return arguments, [variable for node in boxes for variable in node.outputs]


def with_inputs(
    given: Sequence[Variable], graphs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """Return new inputs that stand for the variables `given`, and `graphs` in terms of them."""
    inputs = [variable.type() for variable in given]
    return inputs, list(clone_replace(list(graphs), dict(zip(given, inputs, strict=True))))


def rounding(outputs: Sequence[Variable]) -> float:
    """Return the relative gap that the lowest precision behind `outputs` explains."""
    dtypes = {getattr(variable, "dtype", "") for variable in ancestors(outputs) if variable.owner}
    return max(_ROUNDING.get(dtype, 0) for dtype in {"float64", *dtypes})


def agree(found: Sequence[Any], expected: Sequence[Any], tolerance: float) -> bool:
    """Whether two lists of arrays are equal to a relative `tolerance`, or equally undefined."""
    pairs = zip(found, expected, strict=True)
    return all(_close(np.asarray(ours), np.asarray(theirs), tolerance) for ours, theirs in pairs)


def _close(found: Array, expected: Array, tolerance: float) -> bool:
    finite = np.isfinite(expected)
    if found.shape != expected.shape or (np.isfinite(found) != finite).any():
        return False
    size = np.abs(expected[finite]).max(initial=1)
    return np.allclose(found[finite], expected[finite], 0, tolerance * size)
