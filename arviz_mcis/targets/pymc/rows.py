"""A graph of one point as a function of many, checked against PyTensor as it runs."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from arviz_mcis.aliases import Array
from arviz_mcis.errors import SamplingError, warn
from arviz_mcis.targets.cancellation import is_noise
from arviz_mcis.targets.pymc import reference
from arviz_mcis.targets.pymc.program import (
    Call,
    is_black_box,
    needs_compiler,
    numpy_function,
    operations,
)
from arviz_mcis.targets.pymc.rewrites import opened, quietly, specialize

#: Numbers in the largest array of a chunk, so that the work stays in the cache.
_CACHED = 2**15
#: Matrix products want this many rows in a chunk, unless its arrays would pass `_LARGEST` numbers.
_MIN_ROWS, _LARGEST = 8, 2**21
#: Rows between checks, once a run is under way. Fewer find a local gap sooner, and cost time.
_CHECK_EVERY = 2000
#: This far below the highest log density a row has no weight, and overflow may differ freely.
_WEIGHTLESS = 100

GAP = (
    "The quick NumPy code for this model differs from PyTensor's own function, so PyTensor "
    "evaluates it, which is slower."
)
LATE_GAP = (
    "The quick NumPy code for this model was found to differ from PyTensor's own function only "
    "after it had been used, so earlier values may be wrong. Run the call again with `cores=1`, "
    "and PyTensor will evaluate all points."
)


class _Vectorized(NamedTuple):
    """The graphs of many rows, their NumPy code, and how many rows it takes at once."""

    rows: Variable
    outputs: list[Variable]
    function: Call
    chunk_size: int


class RowFunction:
    """Evaluates graphs of a vector at each row of a matrix. It builds what it needs on first use.

    Our NumPy code does the work. Some of the rows that it is given are also evaluated by PyTensor:
    at the first call, at growing intervals, and whenever the log density rises. After a gap,
    PyTensor does all the work.

    Parameters
    ----------
    row : Variable
        The float64 vector that the graphs depend on.
    outputs : sequence of Variable
    example : array
        A typical value of `row`.
    is_density : bool
        Whether the first output is a log density, which tells the rows that matter.

    Attributes
    ----------
    gap : str
        Empty, `GAP` or `LATE_GAP`.
    """

    def __init__(
        self, row: Variable, outputs: Sequence[Variable], example: Array, is_density: bool = False
    ) -> None:
        self._row = row
        self._outputs = list(outputs)
        self._example = example
        self._is_density = is_density
        found = operations(self._outputs)
        self.black_box = any(map(is_black_box, found))
        self._needs_compiler = any(map(needs_compiler, found))
        self._arguments, self._results = reference.black_box_edges(self._outputs)
        self.gap = ""
        self._is_copy = False
        self._rows_done = self._next_check = 0
        self._highest = -np.inf

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if not hasattr(RowFunction, key)}
        return state | {"_is_copy": True}

    @property
    def batched(self) -> bool:
        """Whether rows are evaluated together."""
        return self._many is not None

    @property
    def is_small(self) -> bool:
        """Whether a few rows together cost little more than one."""
        return self._many is not None and self._many.chunk_size > _MIN_ROWS

    def __call__(self, rows: Array, together: bool = True, compiled: bool = False) -> list[Array]:
        """Return each output at all `rows`, of which there is at least one, as ``(n, ...)``.

        `together` asks for the vectorised graph, and `compiled` for numba's code of it.
        """
        rows = np.array(rows, np.float64)
        with np.errstate(all="ignore"):
            if self._needs_compiler or self.gap:
                return self._stack(self._each(self._pytensor, rows))
            if together and self._many is not None:
                values = self._in_chunks(self._numba if compiled else self._many.function, rows)
                singles = None
            else:
                singles = self._each(self._one, rows)
                values = self._stack(singles)
            for at in self._rows_to_check(values[0]):
                found = singles[at] if singles else [value[at] for value in values]
                if not self._confirmed(rows[at], found):
                    self._give_up()
                    return self(rows)
        self._rows_done += len(rows)
        return values

    def _each(self, function: Call, rows: Array) -> list[list[Any]]:
        results = []
        for row in rows:
            try:
                # A user's Op may return the same buffer each time.
                results.append(list(map(copy.copy, function(row.copy()))))
            except np.linalg.LinAlgError:
                if self.black_box:
                    raise
                results.append([np.full(np.shape(x), np.nan) for x in function(self._example)])
        return results

    def _stack(self, results: list[list[Any]]) -> list[Array]:
        return [np.array([result[at] for result in results]) for at in range(len(self._outputs))]

    def _in_chunks(self, function: Call, rows: Array) -> list[Array]:
        assert self._many is not None
        parts = []
        for start in range(0, len(rows), self._many.chunk_size):
            chunk = rows[start : start + self._many.chunk_size]
            try:
                parts.append(self._stretch(function(chunk.copy()), len(chunk)))
            except (ValueError, IndexError, ArithmeticError, AssertionError):
                parts.append(self._stack(self._each(self._one, chunk)))  # One row may be to blame.
        return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))

    def _stretch(self, values: list[Array], count: int) -> list[Array]:
        """Give the batch axis to outputs that do not depend on the row."""
        return [
            value
            if value.ndim > output.ndim and len(value) == count
            else np.broadcast_to(value, (count, *value.shape[value.ndim - output.ndim :]))
            for value, output in zip(values, self._outputs, strict=True)
        ]

    def _rows_to_check(self, first_output: Array) -> set[int]:
        """Return the highest row if it is a record, and when a check is due some others too."""
        chosen = set()
        if is_due := self._rows_done >= self._next_check:
            self._next_check = self._rows_done + min(self._rows_done + 1, _CHECK_EVERY)
            chosen = {0, len(first_output) - 1}
        if self._is_density:
            log_density = np.where(np.isfinite(first_output), first_output, -np.inf)
            top = int(log_density.argmax())
            if is_due or log_density[top] > self._highest + 1:
                self._highest = max(self._highest, log_density[top])
                chosen |= {top, int(log_density.argmin())}
        return chosen

    def _confirmed(self, row: Array, found: list[Any]) -> bool:
        """Whether PyTensor gets what we `found`, given the same results of black boxes."""
        known = len(self._outputs) + len(self._arguments)
        results = map(copy.copy, found[known:])
        given = [np.asarray(x) if np.isscalar(x) else x for x in results]
        # Without its rewrites PyTensor may lose digits, so its finished function has the last word.
        for name in ("_plain", "_finished"):
            try:
                expected = getattr(self, name)(row.copy(), *given)
            except ValueError:  # SciPy refuses singular matrices and NaN, where we give NaN.
                return not all(np.isfinite(value).all() for value in found[:known])
            if self._is_density:
                top = np.fmax(found[0], expected[0])
                if not top > self._highest - _WEIGHTLESS:
                    return True
            if reference.agree(found[:known], expected, self._tolerance):
                return True
        # Two sound codes may differ freely where all digits have cancelled.
        return self._is_density and not self.black_box and is_noise(self._first_output, row)

    def _first_output(self, rows: Array) -> Array:
        return self._stack(self._each(self._one, rows))[0]

    def _give_up(self) -> None:
        if self._rows_done and self._is_copy:  # A worker has no other way to reach the user.
            raise SamplingError(LATE_GAP)
        self.gap = LATE_GAP if self._rows_done else GAP
        warn(self.gap)

    @cached_property
    def _tolerance(self) -> float:
        return reference.rounding(self._outputs)

    @cached_property
    def _around_black_boxes(self) -> tuple[list[Variable], list[Variable]]:
        return reference.with_inputs([self._row, *self._results], self._outputs + self._arguments)

    @cached_property
    def _plain(self) -> Call:
        with quietly():
            return reference.pytensor_function(*self._around_black_boxes, reference.PLAIN)

    @cached_property
    def _finished(self) -> Call:
        if not self.black_box:
            return self._pytensor
        return reference.pytensor_function(*self._around_black_boxes)

    @cached_property
    def _pytensor(self) -> Call:
        return reference.pytensor_function([self._row], self._outputs)

    @cached_property
    def _numba(self) -> Call:
        assert self._many is not None
        try:
            function = reference.pytensor_function([self._many.rows], self._many.outputs, "NUMBA")
            function(self._example[None].copy())
        except Exception as error:  # numba has errors of its own, and lacks some Ops.
            warn(f"This long run is not compiled, as numba failed with {type(error).__name__}.")
            return self._many.function
        return function

    @cached_property
    def _one(self) -> Call:
        with quietly():
            graphs = self._outputs + self._arguments + self._results
            return numpy_function([self._row], specialize(graphs))

    @cached_property
    def _many(self) -> _Vectorized | None:
        """The vectorised graph, or None if rows must go one by one."""
        if self.black_box or self._needs_compiler:
            return None
        rows = pt.tensor("rows", shape=(None, len(self._example)), dtype="float64")
        tests = np.tile(self._example, (2, 1))
        sizes = [1]

        def measure(*values: Any) -> None:
            sizes.extend(value.size for value in values if getattr(value, "shape", ())[:1] == (2,))

        try:
            with quietly(), np.errstate(all="ignore"):
                outputs = vectorize_graph(opened(self._outputs), {self._row: rows})
                quick = specialize(outputs)
                self._stretch(numpy_function([rows], quick, measure)(tests), 2)
                function = numpy_function([rows], quick)
        except (
            NotImplementedError,
            TypeError,
            ValueError,
            LookupError,
            AttributeError,
            AssertionError,
        ):
            return None  # PyTensor cannot vectorise every graph.
        # Once glibc has freed a block this large, it keeps smaller ones instead of unmapping them.
        np.empty(_LARGEST)
        width = max(sizes) / 2
        chunk_size = max(_CACHED / width, min(_MIN_ROWS, _LARGEST / width), 1)
        return _Vectorized(rows, outputs, function, int(chunk_size))
