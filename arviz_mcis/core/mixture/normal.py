"""The density of a mixture of normals with one covariance, to within 1e-4 in its logarithm."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from arviz_mcis.aliases import Array
from arviz_mcis.core.jit import require_compiler
from arviz_mcis.core.mixture.kernel import CHUNK, LANES, sum_terms
from arviz_mcis.core.student import normal_log_constant
from arviz_mcis.runtime.threads import map_threads, serial_blas

#: In whitened coordinates times this, ``exp(-|x|**2 / 2)`` is ``2**-|x|**2``.
_TO_BASE_2 = np.sqrt(0.5 / np.log(2))
#: Float32 errs by at most about 2.3e-8 times the magnitude that `_is_accurate` computes. At this
#: bound, 1e-4 is more than five such errors away.
_MAX_MAGNITUDE = 760.0
_TASK_POINTS = 2560


class Sums(NamedTuple):
    """Log sums of weighted component densities at ``n`` points.

    Attributes
    ----------
    dropped : (n,) array
        Without the states in the window after each point.
    doubled : (n,) array
        The same, with the states in the window before each point counted twice.
    picked : (n, m) int array
        Times of distant states, drawn in proportion to their densities at the point, or -1.
    """

    dropped: Array
    doubled: Array
    picked: Array


class NormalMixture:
    """Components ``N(center, scale scale')``, laid out for the compiled kernel.

    Parameters
    ----------
    centers : (m, d) array
    scale : (d, d) array
        A lower Cholesky factor.
    log_weight : (m,) array
    spans : (m, 2) int array, optional
        Each component merges the states at times ``first <= t < end``, in ascending order.
    """

    def __init__(
        self, centers: Array, scale: Array, log_weight: Array, spans: Array | None = None
    ) -> None:
        require_compiler()
        count, dim = centers.shape
        if spans is None:
            spans = np.arange(count)[:, None] + np.arange(2)
        self.origin = np.median(centers[:: max(1, count // 400)], axis=0)
        self.whitener = linalg.solve_triangular(scale, np.eye(dim), lower=True).T * _TO_BASE_2
        self.log_constant = float(normal_log_constant(scale) + log_weight.max())
        rows = np.minimum(np.arange(-(-count // CHUNK) * CHUNK), count - 1)
        with serial_blas():
            white = ((centers - self.origin) @ self.whitener)[rows]
        squares = np.einsum("md,md->m", white, white).reshape(-1, CHUNK)
        self.radius = float(np.sqrt(squares.max()))
        self.spans = spans[rows].reshape(-1, CHUNK, 2).astype(np.int64)
        weight = (log_weight[rows] - log_weight.max()) / np.log(2)
        weight[count:] = -np.inf
        weight = weight.reshape(-1, CHUNK)
        chunks = white.reshape(-1, CHUNK, dim).transpose(0, 2, 1)
        exact = np.ascontiguousarray(chunks), weight, weight
        with np.errstate(over="ignore"):
            single = tuple(array.astype(np.float32) for array in exact)
            product = (*single[:2], (weight - squares).astype(np.float32))
        #: From fastest to most accurate: float32 products, float32 and float64 differences.
        self.forms = (product, single, exact)

    def sums(self, points: Array, times: Array, window: int, uniform: Array) -> Sums:
        """Sum over the components, each point in the fastest form that is accurate for it.

        `times` ``(n,)`` ascend, and `uniform` ``(n, m)`` drives the picks.
        """
        white = (points - self.origin) @ self.whitener
        square = np.einsum("nd,nd->n", white, white)
        log_sums, picked = np.empty((2, len(points))), np.empty(uniform.shape, np.int64)
        # Squared distance to the components that matter: guessed at first, then measured.
        reach = np.full(len(points), white.shape[1] * _TO_BASE_2**2 + 10)
        pending = np.ones(len(points), dtype=bool)
        for form in range(3):
            accurate = partial(self._is_accurate, form, square)
            rows = np.flatnonzero(pending & accurate(reach))
            if rows.size:
                found, picked[rows] = self._run(
                    form, white[rows], times[rows], window, uniform[rows]
                )
                log_sums[:, rows] = found - square[rows] if form == 0 else found
                reach[rows] = np.maximum(-log_sums[0, rows], 0.0) + 10
                pending[rows] = ~accurate(reach)[rows]
        dropped, doubled = self.log_constant + np.log(2) * log_sums
        return Sums(dropped, doubled, picked)

    def _is_accurate(self, form: int, square: Array, reach: Array) -> Array:
        """Judge rounding by the size of the partial sums and the number of additions."""
        if form == 2:
            return np.ones(len(square), dtype=bool)
        dim = len(self.origin)
        additions = np.sqrt(dim / 3 + 4)
        with np.errstate(invalid="ignore", over="ignore"):
            norm = np.sqrt(square)
            if form == 0:
                radius = np.minimum(self.radius, norm + np.sqrt(reach))
                partial_sums = (radius**2, np.abs(square - reach), 2 * norm * radius / np.sqrt(dim))
                magnitude = additions * np.maximum.reduce(partial_sums)
            else:
                magnitude = np.hypot(additions * reach, 6 * norm * np.sqrt(reach / dim + 1))
        return magnitude * np.log(2) <= _MAX_MAGNITUDE

    def _run(
        self, form: int, white: Array, times: Array, window: int, uniform: Array
    ) -> tuple[Array, Array]:
        count, dim = white.shape
        rows = np.minimum(np.arange(-(-count // LANES) * LANES), count - 1).reshape(-1, LANES)
        centers, log_weight, bias = self.forms[form]
        tiles = np.empty((len(rows), dim, LANES), centers.dtype)
        tiles[...] = white[rows].transpose(0, 2, 1)
        if form == 0:
            tiles *= 2
        log_sums, picked = sum_terms(
            tiles,
            times[rows].astype(np.int64),
            centers,
            log_weight,
            bias,
            self.spans,
            int(window),
            form == 0,
            uniform[rows],
        )
        return log_sums.reshape(2, -1)[:, :count], picked.reshape(rows.size, uniform.shape[1])[
            :count
        ]


#: ``mapper(shared, function, tasks)`` gives ``function(shared, task)`` for each task, in order.
Mapper = Callable[[Any, Callable[[Any, Any], Any], Sequence[Any]], Iterable[Any]]


def mixture_sums(
    mixture: NormalMixture, points: Array, times: Array, window: int, uniform: Array, mapper: Mapper
) -> Sums:
    """Return `NormalMixture.sums`, computed in blocks that do not depend on the workers."""
    blocks = [np.s_[start : start + _TASK_POINTS] for start in range(0, len(points), _TASK_POINTS)]
    tasks = [(points[rows], times[rows], window, uniform[rows]) for rows in blocks]
    parts = mapper(mixture, _sum_block, tasks)
    return Sums(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _sum_block(mixture: NormalMixture, task: tuple[Array, Array, int, Array]) -> Sums:
    return mixture.sums(*task)


def mixture_log_density(
    points: Array,
    centers: Array,
    scale: Array,
    log_weight: Array | None = None,
    cores: int | None = None,
) -> Array:
    """Return the log of the weighted mean of ``N(center, scale scale')`` at `points` ``(n, d)``."""
    log_weight = np.zeros(len(centers)) if log_weight is None else log_weight
    mixture = NormalMixture(centers, scale, log_weight - np.logaddexp.reduce(log_weight))
    times, uniform = np.zeros(len(points), np.int64), np.empty((len(points), 0))
    return mixture_sums(mixture, points, times, 0, uniform, partial(map_threads, cores)).dropped
