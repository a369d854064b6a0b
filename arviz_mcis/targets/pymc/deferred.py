"""A large Deterministic as an array that is computed when it is read, as if it lay in a file."""

import pickle
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray

from arviz_mcis.aliases import Array
from arviz_mcis.errors import warn
from arviz_mcis.targets.labels import Slot

#: Numbers computed at once. More save calls, and take memory when only a few of them are wanted.
_BLOCK = 2**20
#: xarray's guide to back ends uses this module, but its names are not public.
_INDEXING = "xarray.core.indexing"

Rows = Callable[[Array], Sequence[Array]]


def deferred_array(function: Rows, slot: Slot, draws: Array) -> Any:
    """Return the data of an xarray variable: `function` at each of `draws` ``(chain, draw, n)``."""
    computed = _Computed(function, slot, draws)
    if _can_defer():
        return computed.lazily()
    warn(
        f"With xarray {xr.__version__}, `{slot.name}` cannot wait until it is read, and is "
        "computed at every point now. If memory runs short, take this Deterministic out of the "
        "model."
    )
    return computed.whole()


def _can_defer() -> bool:
    """Try on a small array whether this xarray indexes and pickles deferred values rightly."""
    draws = np.arange(6.0).reshape(1, 3, 2)
    computed = _Computed(lambda rows: [rows], Slot("trial", (2,), "float64", slice(0, 2)), draws)
    try:
        trial = xr.Variable(("chain", "draw", "element"), computed.lazily())
        copies = (trial, pickle.loads(pickle.dumps(trial)))
        return all(np.array_equal(copy[0, [2, 0]], draws[0, [2, 0]]) for copy in copies)
    except (ImportError, AttributeError, TypeError, ValueError, NotImplementedError):
        return False


class _Computed(BackendArray):
    """Follows xarray's guide to back ends with lazy loading."""

    def __init__(self, function: Rows, slot: Slot, draws: Array) -> None:
        self._function = function
        self._slot = slot
        self._draws = draws
        self.shape = (*draws.shape[:2], *slot.shape)
        self.dtype = np.dtype(slot.dtype)

    def lazily(self) -> Any:
        """Return the values as xarray holds those of an open file."""
        indexing = import_module(_INDEXING)
        return indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(self))

    def whole(self) -> Array:
        """Compute all values."""
        return self._read((np.s_[:],) * len(self.shape))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled trace then opens without the model's graph.
        return import_module(_INDEXING).as_indexable, (self.whole(),)

    def __getitem__(self, key: Any) -> Any:
        indexing = import_module(_INDEXING)
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        axes = list(map(np.atleast_1d, picks))
        rows = self._draws[np.ix_(*axes[:2])].reshape(-1, self._draws.shape[2])
        elements = np.ravel_multi_index(np.ix_(*axes[2:]), self._slot.shape).ravel()
        values = np.empty((len(rows), len(elements)), self.dtype)
        count = max(_BLOCK // self._slot.size, 1)
        for start in range(0, len(rows), count):
            [block] = self._function(rows[start : start + count])
            values[start : start + count] = block.reshape(len(block), -1).take(elements, axis=1)
        return values.reshape([len(pick) for pick in picks if pick.ndim])
