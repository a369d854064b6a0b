"""Carry what a chain has once, such as its kernel, in statistics that PyMC stores at every draw.

A step method has no other way to reach the trace, and a whole kernel at each draw would take
d**2 numbers. So the message is cut into pieces of about 4 d numbers, and the draws take turns. The
number of pieces is a prime, so that a thinned trace still holds them all.
"""

import itertools
import json
import math
import zlib
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError

#: Columns ahead of a piece: its index, the number of pieces, and the bytes of text.
_HEAD = 3
#: A trace may be thinned by any step below this. More pieces need a longer run.
_LEAST_PIECES = 7


def strip_width(dim: int) -> int:
    """Return the numbers that each draw carries."""
    return _HEAD + 64 + 4 * dim


def cut(text: dict[str, Any], arrays: dict[str, Array], dim: int) -> Array:
    """Return the message as rows of `strip_width` numbers."""
    shapes = {name: array.shape for name, array in arrays.items()}
    encoded = zlib.compress(json.dumps([text, shapes]).encode())
    # Two bytes in each number survive float32.
    words = np.frombuffer(encoded + b"\0" * (len(encoded) % 2), "<u2")
    numbers = np.concatenate([words, *(array.ravel() for array in arrays.values())])
    width = strip_width(dim) - _HEAD
    least = max(math.ceil(len(numbers) / width), _LEAST_PIECES)
    count = next(n for n in itertools.count(least) if all(n % k for k in range(2, n)))
    head = np.c_[np.arange(count), np.full((count, 2), (count, len(encoded)))]
    return np.c_[head, np.resize(numbers, (count, width))]


def join(rows: Array) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the message that the `rows` of one chain carry."""
    indices, first, inverse = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    if not np.array_equal(rows, rows[first][inverse]) or np.ptp(rows[:, 1:_HEAD], axis=0).any():
        raise InputError(
            "The kernel of `mcis.Metropolis` changes within a chain, so runs were joined along "
            '`draw`, or warm-up was kept. Join them with dim="chain", and leave warm-up out.'
        )
    count, size = map(int, rows[0, 1:_HEAD])
    if not np.array_equal(indices, np.arange(count)):
        raise InputError(
            f"`mcis.Metropolis` stores its kernel over {count} successive draws, and the trace "
            "lacks some. Sample for longer, and call `mcis.from_pymc` before you slice the trace."
        )
    numbers = rows[first, _HEAD:].ravel().astype(np.float64)
    start = math.ceil(size / 2)
    text, shapes = json.loads(zlib.decompress(numbers[:start].astype("<u2").tobytes()[:size]))
    arrays = {}
    for name, shape in shapes.items():
        stop = start + int(np.prod(shape))
        arrays[name] = numbers[start:stop].reshape(shape)
        start = stop
    return text, arrays
