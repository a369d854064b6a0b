"""The compiled inner loops of the mixture density.

Coordinates are whitened and scaled so that a component's term is ``2**(bias - |y - c|**2)``.
`LANES` points form a tile, one in each vector lane. Components come in chunks of `CHUNK`, whose
exponents stay in the first-level cache between the pass that makes them and the pass that sums
them. All functions take float32 or float64 coordinates.
"""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.jit import jit
from arviz_mcis.core.mixture.simd import (
    LANES,
    add_exp2,
    fma,
    load,
    maximum,
    minimum,
    splat,
    store,
    where_positive,
)

CHUNK = 96
#: Tiles that visit a chunk before the next is fetched.
_BLOCK = 8


@jit
def _products(tile: Array, centers: Array, bias: Array, out: Array) -> None:
    """Write ``bias + y . c``, the matrix-product form. Six accumulators fill the FMA pipes."""
    for j in range(0, CHUNK, 6):
        a0, a1, a2 = splat(out, bias[j]), splat(out, bias[j + 1]), splat(out, bias[j + 2])
        a3, a4, a5 = splat(out, bias[j + 3]), splat(out, bias[j + 4]), splat(out, bias[j + 5])
        for k in range(len(tile)):
            y = load(tile, k * LANES)
            a0 = fma(y, splat(out, centers[k, j]), a0)
            a1 = fma(y, splat(out, centers[k, j + 1]), a1)
            a2 = fma(y, splat(out, centers[k, j + 2]), a2)
            a3 = fma(y, splat(out, centers[k, j + 3]), a3)
            a4 = fma(y, splat(out, centers[k, j + 4]), a4)
            a5 = fma(y, splat(out, centers[k, j + 5]), a5)
        store(out, j * LANES, a0)
        store(out, (j + 1) * LANES, a1)
        store(out, (j + 2) * LANES, a2)
        store(out, (j + 3) * LANES, a3)
        store(out, (j + 4) * LANES, a4)
        store(out, (j + 5) * LANES, a5)


@jit
def _differences(tile: Array, centers: Array, bias: Array, out: Array) -> None:
    """Write ``bias - |y - c|**2``, which does not cancel however far the origin is."""
    for j in range(0, CHUNK, 4):
        a0 = a1 = a2 = a3 = splat(out, 0.0)
        for k in range(len(tile)):
            y = load(tile, k * LANES)
            gap = y - splat(out, centers[k, j])
            a0 = fma(gap, gap, a0)
            gap = y - splat(out, centers[k, j + 1])
            a1 = fma(gap, gap, a1)
            gap = y - splat(out, centers[k, j + 2])
            a2 = fma(gap, gap, a2)
            gap = y - splat(out, centers[k, j + 3])
            a3 = fma(gap, gap, a3)
        store(out, j * LANES, splat(out, bias[j]) - a0)
        store(out, (j + 1) * LANES, splat(out, bias[j + 1]) - a1)
        store(out, (j + 2) * LANES, splat(out, bias[j + 2]) - a2)
        store(out, (j + 3) * LANES, splat(out, bias[j + 3]) - a3)


@jit
def _sum_far(exponents: Array, top: Array, total: Array, at: int) -> None:
    """Write a chunk's largest exponent, and the sum of its terms relative to that."""
    even, odd = load(exponents, 0), load(exponents, LANES)
    for j in range(2, CHUNK, 2):
        even = maximum(load(exponents, j * LANES), even)
        odd = maximum(load(exponents, (j + 1) * LANES), odd)
    largest = maximum(even, odd)
    first = second = splat(total, 0.0)
    for j in range(0, CHUNK, 2):
        first = add_exp2(first, load(exponents, j * LANES) - largest)
        second = add_exp2(second, load(exponents, (j + 1) * LANES) - largest)
    store(top, at, largest)
    store(total, at, first + second)


@jit
def _sum_near(
    exponents: Array, spans: Array, times: Array, window: int, top: Array, sums: Array, at: int
) -> None:
    """Like `_sum_far` without the states that follow each point; also sum those before it.

    Component ``j`` merges the states at times ``spans[j, 0] <= t < spans[j, 1]``.
    """
    shares = np.empty((2, CHUNK, LANES), np.float32)
    now = load((times - times[0]).astype(np.float32), 0)
    zero, one, width = splat(shares, 0.0), splat(shares, 1.0), splat(shares, window)
    largest = nothing = splat(exponents, -np.inf)
    for j in range(CHUNK):
        first = splat(shares, spans[j, 0] - times[0]) - now
        count = splat(shares, spans[j, 1] - spans[j, 0])
        following = maximum(minimum(first + count, width + one) - maximum(first, one), zero)
        preceding = maximum(minimum(first + count, zero) - maximum(first, zero - width), zero)
        each = splat(shares, 1 / (spans[j, 1] - spans[j, 0]))
        store(shares, j * LANES, (count - following) * each)
        store(shares, (CHUNK + j) * LANES, preceding * each)
        kept = where_positive(count - following, load(exponents, j * LANES), nothing)
        store(exponents, j * LANES, kept)
        largest = maximum(kept, largest)
    total = past = zero
    for j in range(CHUNK):
        term = add_exp2(zero, load(exponents, j * LANES) - largest)
        total = fma(term, load(shares, j * LANES), total)
        past = fma(term, load(shares, (CHUNK + j) * LANES), past)
    store(top, at, largest)
    store(sums[0], at, total)
    store(sums[1], at, past)


@jit
def _is_near(spans: Array, chunk: int, earliest: int, latest: int, window: int) -> bool:
    return spans[chunk, 0, 0] <= latest + window and spans[chunk, -1, 1] > earliest - window


@jit
def _pick(cumulative: Array, uniform: float) -> tuple[int, float]:
    """Return the index that `uniform` falls on, and what is left of it as a new uniform."""
    mark = uniform * cumulative[-1]
    index = min(int(np.searchsorted(cumulative, mark, side="right")), len(cumulative) - 1)
    below = cumulative[index - 1] if index else 0.0
    rest = (mark - below) / (cumulative[index] - below)
    return index, rest if 0 <= rest < 1 else 0.0


@jit
def _point_terms(
    point: Array, centers: Array, log_weight: Array, work: Array, terms: Array
) -> None:
    """Write the terms of one point in one chunk, relative to the largest."""
    for j in range(0, CHUNK, LANES):
        square = splat(work, 0.0)
        for k in range(len(point)):
            gap = splat(work, point[k]) - load(centers, k * CHUNK + j)
            square = fma(gap, gap, square)
        store(work, j, load(log_weight, j) - square)
    largest = work[0]
    for j in range(1, CHUNK):
        largest = work[j] if work[j] > largest else largest
    for j in range(0, CHUNK, LANES):
        store(terms, j, add_exp2(splat(terms, 0.0), load(work, j) - splat(work, largest)))


@jit
def sum_terms(
    tiles: Array,
    times: Array,
    centers: Array,
    log_weight: Array,
    bias: Array,
    spans: Array,
    window: int,
    products: bool,
    uniform: Array,
) -> tuple[Array, Array]:
    """Sum the mixture's terms at every point.

    Parameters
    ----------
    tiles : (tile, d, LANES) array
    times : (tile, LANES) int array
    centers : (chunk, d, CHUNK) array
    log_weight, bias : (chunk, CHUNK) arrays
        `bias` is `log_weight`, less ``|c|**2`` in the product form.
    spans : (chunk, CHUNK, 2) int array
    window : int
        States this long after a point are left out.
    products : bool
        Use the product form: `tiles` hold ``2 y``, and the results lack the factor ``2**-|y|**2``.
    uniform : (tile, LANES, m) array

    Returns
    -------
    log_sums : (2, tile, LANES) array
        Base-2 logs of the sum, and of the sum with the `window` states before the point doubled.
    picked : (tile, LANES, m) int array
        Times of states drawn in proportion to their terms, from chunks clear of the window, or -1.
    """
    chunks = len(centers)
    log_sums = np.empty((2, len(tiles), LANES))
    picked = np.full(uniform.shape, -1, np.int64)
    exponents = np.empty(CHUNK * LANES, tiles.dtype)
    top = np.empty((_BLOCK, chunks, LANES), tiles.dtype)
    sums = np.empty((2, _BLOCK, chunks, LANES), np.float32)
    totals = sums[0]
    largest = np.empty(LANES, tiles.dtype)
    point = np.empty(tiles.shape[1], tiles.dtype)
    terms = np.empty(CHUNK, np.float32)
    by_chunk, by_state = np.empty(chunks), np.empty(CHUNK)
    for start in range(0, len(tiles), _BLOCK):
        count = min(_BLOCK, len(tiles) - start)
        sums[1] = 0
        for chunk in range(chunks):
            for slot in range(count):
                tile, at = start + slot, (slot * chunks + chunk) * LANES
                if products:
                    _products(tiles[tile], centers[chunk], bias[chunk], exponents)
                else:
                    _differences(tiles[tile], centers[chunk], bias[chunk], exponents)
                if window and _is_near(spans, chunk, times[tile, 0], times[tile, -1], window):
                    _sum_near(exponents, spans[chunk], times[tile], window, top, sums, at)
                else:
                    _sum_far(exponents, top, totals, at)
        for slot in range(count):
            tile = start + slot
            _rescale(top[slot], sums[0, slot], sums[1, slot], largest)
            for lane in range(LANES):
                total = past = far = 0.0
                time = times[tile, lane]
                for chunk in range(chunks):
                    total += sums[0, slot, chunk, lane]
                    past += sums[1, slot, chunk, lane]
                    if not _is_near(spans, chunk, time, time, window):
                        far += sums[0, slot, chunk, lane]
                    by_chunk[chunk] = far
                log_sums[0, tile, lane] = largest[lane] + np.log2(total)
                log_sums[1, tile, lane] = largest[lane] + np.log2(total + past)
                for k in range(len(point) if uniform.size else 0):
                    point[k] = tiles[tile, k, lane] / (2 if products else 1)
                for draw in range(uniform.shape[2] if far > 0 else 0):
                    chunk, rest = _pick(by_chunk, uniform[tile, lane, draw])
                    _point_terms(point, centers[chunk], log_weight[chunk], exponents, terms)
                    running = 0.0
                    for j in range(CHUNK):
                        running += terms[j]
                        by_state[j] = running
                    j, rest = _pick(by_state, rest)
                    first, end = spans[chunk, j, 0], spans[chunk, j, 1]
                    picked[tile, lane, draw] = first + int(rest * (end - first))
    return log_sums, picked


@jit
def _rescale(top: Array, total: Array, past: Array, largest: Array) -> None:
    """Make the sums of all chunks relative to the largest exponent of all."""
    overall = load(top, 0)
    for chunk in range(1, len(top)):
        overall = maximum(load(top, chunk * LANES), overall)
    store(largest, 0, overall)
    for chunk in range(len(top)):
        at = chunk * LANES
        factor = add_exp2(splat(total, 0.0), load(top, at) - overall)
        store(total, at, load(total, at) * factor)
        store(past, at, load(past, at) * factor)
