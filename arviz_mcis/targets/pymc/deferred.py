"""A large Deterministic as an array that is computed when it is read, as if it lay in a file."""

from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from arviz_mcis.aliases import Array
from arviz_mcis.targets.labels import Slot
from arviz_mcis.targets.pymc.rows import RowFunction

#: Numbers computed at once. More save calls, and take memory when only a few of them are wanted.
_BLOCK = 2**20


def deferred_array(function: RowFunction, slot: Slot, draws: Array) -> Any:
    """Return the data of an xarray variable: `function` at each of `draws` ``(chain, draw, n)``."""
    lazy: Any = indexing.LazilyIndexedArray(_Computed(function, slot, draws))
    return indexing.CopyOnWriteArray(lazy)


class _Computed(BackendArray):
    """Follows xarray's guide to back ends with lazy loading."""

    def __init__(self, function: RowFunction, slot: Slot, draws: Array) -> None:
        self._function = function
        self._slot = slot
        self._draws = draws
        self.shape = (*draws.shape[:2], *slot.shape)
        self.dtype = np.dtype(slot.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled trace then opens without the model's graph.
        return indexing.as_indexable, (self._read((np.s_[:],) * len(self.shape)),)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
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
