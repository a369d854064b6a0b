"""Run a JAX function of one row on many rows: compiled, batched and in a chosen precision."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from arviz_mcis.aliases import Array

#: Rows in one call. Each size is compiled once; the small one spares a few chains the padding.
_FEW_ROWS = 4
_MANY_ROWS = 64


@contextmanager
def tracing(double: bool) -> Iterator[None]:
    """Run a model's Python code in float64 or in float32, and leave JAX's settings as they are.

    JAX remembers the precision in which it has traced a NumPy array, such as a global that holds
    the data, and then fails on it in the other one. So its caches are cleared on both sides.
    """
    if jax.config.jax_enable_x64 == double:
        yield
        return
    jax.clear_caches()
    try:
        with jax.enable_x64(double), warnings.catch_warnings():
            # We cause this where a model writes a parameter into an array of the other precision.
            warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
            yield
    finally:
        jax.clear_caches()


class RowFunction:
    """Applies `function`, which returns a sequence of arrays, to each row of its arguments."""

    def __init__(self, function: Callable[..., Sequence[Any]], double: bool) -> None:
        self._double = double
        self._function = partial(_over_rows, function)
        self._compiled: dict[int, Any] = {}

    def __call__(self, *arrays: Array) -> list[Array]:
        """Return each of the function's results, stacked along a first axis."""
        count = len(arrays[0])
        size = _FEW_ROWS if count <= _FEW_ROWS**2 else _MANY_ROWS
        calls = max(int(np.ceil(count / size)), 1)
        padded = [np.resize(rows, (calls, size, *rows.shape[1:])) for rows in arrays]
        if size not in self._compiled:
            with tracing(self._double):
                first = (rows[0] for rows in padded)
                self._compiled[size] = jax.jit(self._function).lower(*first).compile()
        with jax.enable_x64(self._double):
            parts = [self._compiled[size](*batch) for batch in zip(*padded, strict=True)]
        results = [np.concatenate(values)[:count] for values in zip(*parts, strict=True)]
        return [x.astype(np.float64, copy=False) if x.dtype.kind == "f" else x for x in results]


def random_keys(count: int, rng: np.random.Generator) -> Array:
    """Return rows that `as_key` turns into JAX's random keys."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def as_key(row: Any) -> Any:
    """Return the key of a row from `random_keys`."""
    return jax.random.wrap_key_data(row, impl="threefry2x32")


def _over_rows(function: Callable[..., Any], *arrays: Any) -> Any:
    try:
        return jax.vmap(function)(*arrays)
    except NotImplementedError:  # A callback or a primitive that has no rule for batches.
        return jax.lax.map(lambda row: function(*row), arrays)
