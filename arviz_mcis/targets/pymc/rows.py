"""A graph of one point as a function of many."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.program import Call, numpy_function, operations
from arviz_mcis.targets.pymc.rewrites import SETTINGS_LOCK, quietly, specialize

#: Numbers in the largest array of a chunk, so that the work stays in the cache.
_CACHED = 2**15
#: Matrix products want this many rows in a chunk, unless its arrays would pass `_LARGEST` numbers.
_MIN_ROWS, _LARGEST = 8, 2**21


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


class RowFunction:
    """Evaluates graphs of a vector at each row of a matrix. It builds what it needs on first use.

    Parameters
    ----------
    row : Variable
        The float64 vector that the graphs depend on.
    outputs : sequence of Variable
    example : array
        A typical value of `row`, near which the vectorised graph is tested.
    """

    def __init__(self, row: Variable, outputs: Sequence[Variable], example: Array) -> None:
        self._row, self._outputs, self._example = row, list(outputs), example
        found = operations(self._outputs)
        self.black_box = any(map(is_black_box, found))
        self._compiled = any(map(needs_compiler, found))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_one", "_many")}

    @property
    def batched(self) -> bool:
        """Whether rows are evaluated together."""
        return self._many is not None

    @property
    def is_small(self) -> bool:
        """Whether a few rows together cost little more than one."""
        return self._many is not None and self._many[1] > _MIN_ROWS

    def one(self, row: Array) -> list[Array]:
        """Return the outputs at one row."""
        with np.errstate(all="ignore"):
            values: list[Array] = self._one(np.array(row, np.float64))
        return values

    def __call__(self, rows: Array, together: bool = True) -> list[Array]:
        """Return each output at all `rows`, of which there is at least one, as ``(n, ...)``."""
        if not together or self._many is None:
            return self._loop(rows)
        function, size = self._many
        parts = []
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), size):
                chunk = np.array(rows[start : start + size], np.float64)
                try:
                    parts.append(self._stretch(function(chunk), len(chunk)))
                except Exception:  # One row may be to blame.
                    parts.append(self._loop(chunk))
        return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))

    def _loop(self, rows: Array) -> list[Array]:
        results: list[Any] = []
        for row in rows:
            try:
                # A user's Op may return the same buffer each time.
                results.append([np.array(value) for value in self.one(row)])
            except np.linalg.LinAlgError:
                if self.black_box:
                    raise
                results.append([np.full(np.shape(x), np.nan) for x in self.one(self._example)])
        return list(map(np.array, zip(*results, strict=True)))

    def _stretch(self, values: list[Array], count: int) -> list[Array]:
        """Give the batch axis to outputs that do not depend on the row."""
        return [
            value
            if value.ndim > output.ndim and len(value) == count
            else np.broadcast_to(value, (count, *value.shape[value.ndim - output.ndim :]))
            for value, output in zip(values, self._outputs, strict=True)
        ]

    @cached_property
    def _one(self) -> Call:
        if not self._compiled:
            with quietly():
                return numpy_function([self._row], specialize(self._outputs))
        with SETTINGS_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            function: Call = compile_graph(
                [self._row], self._outputs, on_unused_input="ignore", trust_input=True
            )
        return function

    @cached_property
    def _many(self) -> tuple[Call, int] | None:
        """The vectorised function and its chunk size, or None if rows must go one by one."""
        if self.black_box or self._compiled:
            return None
        rows = pt.tensor("rows", shape=(None, len(self._example)), dtype="float64")
        tests = self._example * (1 + np.array([[0.0], [1e-3]])) + np.array([[0.0], [1e-3]])
        sizes = [1]

        def measure(*values: Any) -> None:
            sizes.extend(value.size for value in values if getattr(value, "shape", ())[:1] == (2,))

        try:
            with quietly(), np.errstate(all="ignore"):
                outputs = specialize(vectorize_graph(self._outputs, {self._row: rows}))
                found = self._stretch(numpy_function([rows], outputs, measure)(tests), 2)
                plain = numpy_function([self._row], self._outputs)
                expected = map(np.array, zip(*map(plain, tests), strict=True))
                if not all(map(_agree, found, expected)):
                    return None
                function = numpy_function([rows], outputs)
        except Exception:  # PyTensor cannot vectorise every graph.
            return None
        # Once glibc has freed a block this large, it keeps smaller ones instead of unmapping them.
        np.empty(_LARGEST)
        width = max(sizes) / 2
        return function, int(max(_CACHED / width, min(_MIN_ROWS, _LARGEST / width), 1))


def _agree(found: Array, expected: Array) -> bool:
    tolerance = 1e-3 if expected.dtype == np.float32 else 1e-5
    return found.shape == expected.shape and np.allclose(
        found, expected, tolerance, tolerance, equal_nan=True
    )
