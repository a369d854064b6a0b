"""The density of a mixture of normals with one covariance, to within 1e-4 in its logarithm."""

import math
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from arviz_mcis.aliases import Array
from arviz_mcis.core.jit import jit, require_compiler
from arviz_mcis.core.mixture.kernel import (
    CHUNK,
    GROUP,
    HEADROOM,
    LANES,
    LEAST_LOG_SUM,
    lay_out,
    sum_terms,
)
from arviz_mcis.core.mixture.simd import ADDS_APART
from arviz_mcis.core.student import normal_log_constant
from arviz_mcis.runtime.threads import map_threads, serial_blas

#: In whitened coordinates times this, ``exp(-|x|**2 / 2)`` is ``2**-|x|**2``.
_TO_BASE_2 = np.sqrt(0.5 / np.log(2))
#: Float32 errs by at most about 2.3e-8 times the magnitude that `_is_accurate` computes. At this
#: bound, 1e-4 is more than five such errors away.
_MAX_MAGNITUDE = 760.0
#: Points in one task. Fewer spread more evenly over threads, and pay Python's overhead more often.
_TASK_POINTS = 2560
#: Components count until their terms fall this many factors of 2 below the sum.
_REACH_MARGIN = 10
#: Centres from whose median the origin is taken. Any central point serves.
_ORIGIN_CENTERS = 400
#: In fewer dimensions the exponential keeps the adding pipes busy, and Winograd gains nothing.
_WINOGRAD_DIM = 6


class _Form(IntEnum):
    """Ways to compute the exponents, from the fastest to the most accurate."""

    PRODUCTS = 0
    SINGLE_DIFFERENCES = 1
    DOUBLE_DIFFERENCES = 2


class Sums(NamedTuple):
    """Log sums of weighted component densities at ``n`` points.

    Attributes
    ----------
    far : (n,) array
        Over the states beyond a window on either side of each point. With no window, over all.
    past : (n,) array
        Over the states in the window before each point.
    own : (n,) array
        Over the state at the point's own time.
    picked : (n, m) int array
        Times of distant states, drawn in proportion to their densities at the point, or -1.
    """

    far: Array
    past: Array
    own: Array
    picked: Array

    @property
    def dropped(self) -> Array:
        """The log sum over all states but those in the window after each point."""
        return np.logaddexp(np.logaddexp(self.far, self.past), self.own)

    @property
    def doubled(self) -> Array:
        """The same, with the states in the window before each point counted twice."""
        return np.logaddexp(self.dropped, self.past)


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
        self.origin = np.median(centers[:: max(1, count // _ORIGIN_CENTERS)], axis=0)
        self.whitener = linalg.solve_triangular(scale, np.eye(dim), lower=True).T * _TO_BASE_2
        self.log_constant = float(normal_log_constant(scale) + log_weight.max())
        rows = _padded_rows(count, CHUNK).ravel()
        with serial_blas():
            white = ((centers - self.origin) @ self.whitener)[rows]
        self.triples = dim // 3 if ADDS_APART and dim >= _WINOGRAD_DIM else 0
        square, excess = _squares(white, self.triples)
        self.radius = float(np.sqrt(square.max()))
        self.largest_bias = float(np.maximum(square, excess).max())
        self.spans = spans[rows].reshape(-1, CHUNK, 2).astype(np.int64)
        weight = (log_weight[rows] - log_weight.max()) / np.log(2)
        self.least_weight = float(weight.min())
        weight[count:] = -np.inf
        weight = weight.reshape(-1, CHUNK)
        chunks = np.ascontiguousarray(white.reshape(-1, CHUNK, dim).transpose(0, 2, 1))
        factors = np.empty((len(white) // GROUP, dim, GROUP), np.float32)
        lay_out(white, np.arange(len(white)).reshape(-1, GROUP), np.sqrt(2), factors)
        with np.errstate(over="ignore", invalid="ignore"):
            single = chunks.astype(np.float32), weight.astype(np.float32)
            bias = (weight - excess.reshape(-1, CHUNK)).astype(np.float32)
        #: What `sum_terms` takes of the components, for each `_Form`.
        self.forms = (
            (*single, factors, bias),
            (*single, factors[:0], bias[:0]),
            (chunks, weight, np.empty(factors[:0].shape), weight[:0]),
        )

    def sums(self, points: Array, times: Array, window: int, uniform: Array) -> Sums:
        """Sum over the components, each point in the fastest form that is accurate for it.

        `times` ``(n,)`` ascend, and `uniform` ``(n, m)`` drives the picks.
        """
        white = (points - self.origin) @ self.whitener
        square, excess = _squares(white, self.triples)
        log_sums = np.empty((3, len(points)))
        picked = np.empty(uniform.shape, np.int64)
        # Squared distance to the components that matter: guessed at first, then measured.
        reach = np.full(len(points), white.shape[1] * _TO_BASE_2**2 + _REACH_MARGIN)
        pending = np.ones(len(points), dtype=bool)
        for form in _Form:
            accurate = partial(self._is_accurate, form, square, excess)
            rows = np.flatnonzero(pending & accurate(reach))
            if rows.size:
                at = rows if rows.size < len(points) else np.s_[:]  # A slice copies faster.
                log_sums[:, at], picked[at] = self._run(
                    form, white, square, excess, rows, times, window, uniform
                )
                reach[at] = np.maximum(-log_sums[:, at].max(axis=0), 0) + _REACH_MARGIN
                pending[at] = ~accurate(reach)[at]
            if not pending.any():
                break
        far, past, own = self.log_constant + np.log(2) * log_sums
        return Sums(far, past, own, picked)

    def _is_accurate(self, form: _Form, square: Array, excess: Array, reach: Array) -> Array:
        """Judge rounding by the size of the partial sums and the number of additions."""
        if form is _Form.DOUBLE_DIFFERENCES:
            return np.ones(len(square), dtype=bool)
        dim = len(self.origin)
        if form is _Form.PRODUCTS:
            bounds = self.radius, self.largest_bias
            magnitude = _product_magnitude(square, excess, reach, dim, self.triples, *bounds)
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                from_inputs = 6 * np.sqrt(square) * np.sqrt(reach / dim + 1)
                magnitude = np.hypot(np.sqrt(dim / 3 + 4) * reach, from_inputs)
        return magnitude * np.log(2) <= _MAX_MAGNITUDE

    def _run(
        self,
        form: _Form,
        white: Array,
        square: Array,
        excess: Array,
        rows: Array,
        times: Array,
        window: int,
        uniform: Array,
    ) -> tuple[Array, Array]:
        """Return the base-2 log sums and the picks of the points at `rows`."""
        count = len(rows)
        rows = rows[_padded_rows(count, LANES)]
        products = form is _Form.PRODUCTS
        dtype = self.forms[form][0].dtype
        tiles = np.empty((len(rows), white.shape[1], LANES), dtype)
        lay_out(white, rows, np.sqrt(2) if products else 1.0, tiles)
        left_out = excess[rows] if products else np.zeros(rows.shape)
        log_sums, picked = sum_terms(
            tiles,
            times[rows].astype(np.int64),
            *self.forms[form],
            self.triples,
            (np.ceil(left_out) - HEADROOM).astype(dtype),
            self.least_weight - (np.sqrt(square[rows].max(axis=1)) + self.radius) ** 2,
            self.spans,
            int(window),
            uniform.take(rows, axis=0),
        )
        picked = picked.reshape(rows.size, uniform.shape[1])
        return (log_sums - left_out).reshape(3, -1)[:, :count], picked[:count]


@jit
def _squares(white: Array, triples: int) -> tuple[Array, Array]:
    """Return each row's squared length, and all that the product form must subtract for it."""
    square = np.zeros(len(white))
    excess = np.zeros(len(white))
    for row in range(len(white)):
        own = pairs = 0.0
        for k in range(white.shape[1]):
            own += white[row, k] ** 2
        for k in range(0, 3 * triples, 3):
            pairs += white[row, k] * white[row, k + 1]
        square[row] = own
        excess[row] = own + 2 * pairs
    return square, excess


@jit
def _product_magnitude(
    square: Array,
    excess: Array,
    reach: Array,
    dim: int,
    triples: int,
    largest_radius: float,
    largest_bias: float,
) -> Array:
    """Return each point's largest partial sum in the product form, times a count of roundings."""
    additions = np.sqrt((dim - triples) / 3 + 4)
    magnitude = np.full(len(square), np.inf)
    for row in range(len(square)):
        if reach[row] <= -LEAST_LOG_SUM and np.isfinite(excess[row]):
            norm = np.sqrt(square[row])
            radius = min(largest_radius, norm + np.sqrt(reach[row]))
            first = min(largest_bias, (2 if triples else 1) * radius**2)
            between = 2 / np.sqrt(dim) * norm * radius
            last = abs(excess[row] - reach[row])
            magnitude[row] = additions * max(first, between, last)
    return magnitude


def _padded_rows(count: int, width: int) -> Array:
    """Return the numbers below `count` in rows of `width`. The last number fills the last row."""
    padded = np.arange(math.ceil(count / width) * width)
    return np.minimum(padded, count - 1).reshape(-1, width)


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
    times = np.zeros(len(points), np.int64)
    uniform = np.empty((len(points), 0))
    return mixture_sums(mixture, points, times, 0, uniform, partial(map_threads, cores)).far
