"""The compiled inner loops of the mixture density.

Coordinates are whitened and scaled so that a component's term is ``2**(bias - |y - c|**2)``.
`LANES` points form a tile, one in each vector lane. Components come in chunks of `CHUNK`, which
stay in the first-level cache. All functions take float32 or float64 coordinates.

The product form computes ``2 y . c``, with both factors scaled by the root of 2. In the first
`triples` sets of three coordinates it may use Winograd's (1968) identity,
``y1 c1 + y2 c2 = (y1 + c2) (y2 + c1) - y1 y2 - c1 c2``, whose last two terms the caller knows
beforehand. That trades a third of the multiplications for additions.

A stable sum takes one pass to find the largest exponent and another to add the terms. The product
form needs only the second: no term exceeds 1, so one scale serves every point not too far away.
"""

from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.jit import inlined, jit
from arviz_mcis.core.mixture.simd import (
    FLOOR,
    LANES,
    add_exp2,
    add_exp2_over,
    fma,
    load,
    maximum,
    minimum,
    splat,
    spread,
    store,
    where_positive,
)

#: Larger chunks spread the bookkeeping over more components, but pad more and leave the cache.
CHUNK = 96
#: Components whose products are summed side by side, which fills the pipes that multiply.
GROUP = 6
#: Tiles that visit a chunk before the next is fetched.
_BLOCK = 8
#: The product form scales its terms up by 2 to this power. More could overflow their sum.
HEADROOM = 96
#: It is accurate for sums above 2 to this power. Terms at the floor add at most 2**-16 of such a
#: sum, in a mixture of a million components.
LEAST_LOG_SUM = FLOOR - HEADROOM + 36


@jit
def lay_out(points: Array, rows: Array, factor: float, tiles: Array) -> None:
    """Write `factor` times the `points` ``(n, d)`` at `rows` ``(m, w)`` to ``(m, d, w)``."""
    for tile in range(len(rows)):
        for lane in range(rows.shape[1]):
            row = rows[tile, lane]
            for k in range(points.shape[1]):
                tiles[tile, k, lane] = factor * points[row, k]


@inlined
def _add_three(total: Any, y1: Any, y2: Any, y3: Any, factors: Array, at: int) -> Any:
    """Add three coordinates' products with the component at `at`, in two multiplications."""
    pair = fma(y1 + spread(factors, at + GROUP), y2 + spread(factors, at), total)
    return fma(y3, spread(factors, at + 2 * GROUP), pair)


@jit
def _products(
    tiles: Array, tile: int, factors: Array, bias: Array, chunk: int, triples: int, out: Array
) -> None:
    """Write the exponents of one tile and one chunk in the product form."""
    dim = tiles.shape[1]
    for j in range(0, CHUNK, GROUP):
        first = chunk * CHUNK + j
        a0, a1, a2 = spread(bias, first), spread(bias, first + 1), spread(bias, first + 2)
        a3, a4, a5 = spread(bias, first + 3), spread(bias, first + 4), spread(bias, first + 5)
        row = tile * dim * LANES
        at = first * dim
        for _ in range(triples):
            y1, y2, y3 = load(tiles, row), load(tiles, row + LANES), load(tiles, row + 2 * LANES)
            a0 = _add_three(a0, y1, y2, y3, factors, at)
            a1 = _add_three(a1, y1, y2, y3, factors, at + 1)
            a2 = _add_three(a2, y1, y2, y3, factors, at + 2)
            a3 = _add_three(a3, y1, y2, y3, factors, at + 3)
            a4 = _add_three(a4, y1, y2, y3, factors, at + 4)
            a5 = _add_three(a5, y1, y2, y3, factors, at + 5)
            row += 3 * LANES
            at += 3 * GROUP
        for _ in range(dim - 3 * triples):
            y = load(tiles, row)
            a0 = fma(y, spread(factors, at), a0)
            a1 = fma(y, spread(factors, at + 1), a1)
            a2 = fma(y, spread(factors, at + 2), a2)
            a3 = fma(y, spread(factors, at + 3), a3)
            a4 = fma(y, spread(factors, at + 4), a4)
            a5 = fma(y, spread(factors, at + 5), a5)
            row += LANES
            at += GROUP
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
def _sum_scaled(
    exponents: Array, scale: Any, clip: bool, top: Array, total: Array, at: int
) -> None:
    """Like `_sum_far`, relative to the exponents `scale`. Without `clip`, none may be too low."""
    first = second = splat(total, 0.0)
    if clip:
        floor = scale + splat(exponents, FLOOR)
        for j in range(0, CHUNK * LANES, 2 * LANES):
            first = add_exp2_over(first, maximum(load(exponents, j), floor), scale)
            second = add_exp2_over(second, maximum(load(exponents, j + LANES), floor), scale)
    else:
        for j in range(0, CHUNK * LANES, 2 * LANES):
            first = add_exp2_over(first, load(exponents, j), scale)
            second = add_exp2_over(second, load(exponents, j + LANES), scale)
    store(top, at, scale)
    store(total, at, first + second)


@jit
def _sum_near(
    exponents: Array, spans: Array, times: Array, window: int, top: Array, sums: Array, at: int
) -> None:
    """Like `_sum_far`, apart for the states beyond the window, before each point, and at it.

    Component ``j`` merges the states at times ``spans[j, 0] <= t < spans[j, 1]``.
    """
    shares = np.empty((3, CHUNK, LANES), np.float32)
    now = load((times - times[0]).astype(np.float32), 0)
    zero = splat(shares, 0.0)
    one = splat(shares, 1.0)
    width = splat(shares, window)
    largest = nothing = splat(exponents, -np.inf)
    for j in range(CHUNK):
        first = splat(shares, spans[j, 0] - times[0]) - now
        count = splat(shares, spans[j, 1] - spans[j, 0])
        following = maximum(minimum(first + count, width + one) - maximum(first, one), zero)
        preceding = maximum(minimum(first + count, zero) - maximum(first, zero - width), zero)
        present = maximum(minimum(first + count, one) - maximum(first, zero), zero)
        each = splat(shares, 1 / (spans[j, 1] - spans[j, 0]))
        store(shares, j * LANES, (count - following - preceding - present) * each)
        store(shares, (CHUNK + j) * LANES, preceding * each)
        store(shares, (2 * CHUNK + j) * LANES, present * each)
        kept = where_positive(count - following, load(exponents, j * LANES), nothing)
        store(exponents, j * LANES, kept)
        largest = maximum(kept, largest)
    far = past = own = zero
    for j in range(CHUNK):
        term = add_exp2(zero, load(exponents, j * LANES) - largest)
        far = fma(term, load(shares, j * LANES), far)
        past = fma(term, load(shares, (CHUNK + j) * LANES), past)
        own = fma(term, load(shares, (2 * CHUNK + j) * LANES), own)
    store(top, at, largest)
    store(sums[0], at, far)
    store(sums[1], at, past)
    store(sums[2], at, own)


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
    factors: Array,
    bias: Array,
    triples: int,
    scales: Array,
    lowest: Array,
    spans: Array,
    window: int,
    uniform: Array,
) -> tuple[Array, Array]:
    """Sum the mixture's terms at every point.

    Parameters
    ----------
    tiles : (tile, d, LANES) array
    times : (tile, LANES) int array
    centers : (chunk, d, CHUNK) array
    log_weight : (chunk, CHUNK) array
    factors : (group, d, GROUP) array
        The centres for the product form. Empty for the difference form.
    bias : (chunk, CHUNK) array
        The part of each exponent that depends on the component alone. The part that depends on the
        point alone is left out of the product form's results.
    triples : int
    scales : (tile, LANES) array
        Whole exponents, `HEADROOM` below the largest that the product form can give at each point.
    lowest : (tile,) array
        No component's exponent is lower than this at any point of the tile.
    spans : (chunk, CHUNK, 2) int array
    window : int
        States this long after a point are left out.
    uniform : (tile, LANES, m) array

    Returns
    -------
    log_sums : (3, tile, LANES) array
        Base-2 logs of the sums over the states beyond the window, over the `window` states before
        the point, and over its own. With no window the first holds every state.
    picked : (tile, LANES, m) int array
        Times of states drawn in proportion to their terms, from chunks clear of the window, or -1.
    """
    chunks = len(centers)
    log_sums = np.full((3, len(tiles), LANES), -np.inf)
    picked = np.full(uniform.shape, -1, np.int64)
    exponents = np.empty(CHUNK * LANES, tiles.dtype)
    top = np.empty((_BLOCK, chunks, LANES), tiles.dtype)
    sums = np.empty((3, _BLOCK, chunks, LANES), np.float32)
    totals = sums[0]
    largest = np.empty(LANES, tiles.dtype)
    point = np.empty(tiles.shape[1], tiles.dtype)
    terms = np.empty(CHUNK, np.float32)
    by_chunk = np.empty(chunks)
    by_state = np.empty(CHUNK)
    overall = np.empty(LANES)
    products = len(factors) > 0
    for start in range(0, len(tiles), _BLOCK):
        count = min(_BLOCK, len(tiles) - start)
        sums[1:] = 0
        for chunk in range(chunks):
            for slot in range(count):
                tile = start + slot
                at = (slot * chunks + chunk) * LANES
                if products:
                    _products(tiles, tile, factors, bias, chunk, triples, exponents)
                else:
                    _differences(tiles[tile], centers[chunk], log_weight[chunk], exponents)
                if window and _is_near(spans, chunk, times[tile, 0], times[tile, -1], window):
                    _sum_near(exponents, spans[chunk], times[tile], window, top, sums, at)
                elif products:
                    # The last chunk is padded with components of no weight.
                    clip = not lowest[tile] > FLOOR - HEADROOM or chunk == chunks - 1
                    _sum_scaled(exponents, load(scales, tile * LANES), clip, top, totals, at)
                else:
                    _sum_far(exponents, top, totals, at)
        for slot in range(count):
            tile = start + slot
            _rescale(top[slot], sums[0, slot], sums[1, slot], sums[2, slot], largest)
            for part in range(3 if window else 1):
                overall[:] = 0
                for chunk in range(chunks):
                    for lane in range(LANES):
                        overall[lane] += sums[part, slot, chunk, lane]
                for lane in range(LANES):
                    log_sums[part, tile, lane] = largest[lane] + np.log2(overall[lane])
            for lane in range(LANES if uniform.size else 0):
                far = 0.0
                time = times[tile, lane]
                for chunk in range(chunks):
                    if not _is_near(spans, chunk, time, time, window):
                        far += sums[0, slot, chunk, lane]
                    by_chunk[chunk] = far
                for k in range(len(point)):
                    point[k] = tiles[tile, k, lane] / (np.sqrt(2) if products else 1)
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
def _rescale(top: Array, total: Array, past: Array, own: Array, largest: Array) -> None:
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
        store(own, at, load(own, at) * factor)
