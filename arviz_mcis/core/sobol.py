"""Scrambled Sobol points (Owen 1995), and the error of sums over them.

Each point is uniform on the unit cube, so estimates stay unbiased. The points of one scramble are
spread evenly, and scrambles are independent, so their spread shows the error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from arviz_mcis.aliases import Array

#: A sample has from this many scrambles to twice as many. More give steadier error bars, and fewer
#: give smaller errors. examples/benchmarks/calibration.py and efficiency.py show the two.
_SCRAMBLES = 16
#: Fewer scrambles than this, as in a sliver of a run, say too little about the error.
_FEWEST_SCRAMBLES = 8
#: Coordinates beyond these are independent: spreading them takes memory and gains next to nothing.
_MAX_DIMENSION = 256
#: Keeps points off the faces of the cube, where quantile functions are infinite.
_MARGIN = np.finfo(float).eps


class Scrambled(NamedTuple):
    """Points ``(n, d)`` of the unit cube, and the `scramble` ``(n,)`` that each belongs to."""

    uniform: Array
    scramble: Array


def sobol_points(count: int, dim: int, rng: np.random.Generator) -> Scrambled:
    """Draw `count` points in random order, so that any part of them is a fair sample too.

    Every scramble but the last has the same number of points, a power of two.
    """
    digits = max(count // _SCRAMBLES, 1).bit_length() - 1
    size = 2**digits
    scrambles = math.ceil(count / size)
    spread = min(dim, _MAX_DIMENSION)
    cells = (qmc.Sobol(spread, scramble=False).random_base2(digits) * size).astype(int)
    scramble, row = np.divmod(rng.permutation(count), size)
    uniform = rng.random((count, dim))
    for column in range(spread):
        moved = _nested_permutations(scrambles, digits, rng)[scramble, cells[row, column]]
        uniform[:, column] = (moved + uniform[:, column]) / size
    return Scrambled(uniform.clip(_MARGIN, 1 - _MARGIN), scramble)


def _nested_permutations(count: int, digits: int, rng: np.random.Generator) -> Array:
    """Permute ``2**digits`` cells `count` times: swap the halves by chance, and so on within each.

    SciPy's scramble is linear. It has the same variance, but most of that lies in rare large
    errors, which a few scrambles do not show.
    """
    cells = np.zeros((count, 1), np.int32)
    for _ in range(digits):
        first = 2 * cells + rng.integers(2, size=cells.shape, dtype=np.int32)
        cells = np.stack([first, first ^ 1], axis=2).reshape(count, -1)
    return cells


def scramble_variance(terms: Array, scramble: Array) -> Array:
    """Return the variance of the sum of centred `terms`, whose last axes are those of `scramble`.

    It is the variance of Student's t, which allows for the noise of a few scrambles.
    """
    leading = terms.shape[: terms.ndim - scramble.ndim]
    rows = terms.reshape(-1, scramble.size)
    squares = np.einsum("kn,kn->k", rows, rows)
    count = np.count_nonzero(np.bincount(scramble.ravel()))
    if count < _FEWEST_SCRAMBLES:
        return (squares * scramble.size / max(scramble.size - 1, 1)).reshape(leading)
    between = np.array([np.sum(np.bincount(scramble.ravel(), row) ** 2) for row in rows])
    # At a jump all scrambles may agree by chance, so the error of one point is added.
    return (between * count / (count - 3) + squares / scramble.size).reshape(leading)
