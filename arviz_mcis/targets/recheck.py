"""Ask a model again at points that it was evaluated at before, to see whether it has changed.

The points come as rows: the point, its log density, and its outputs.
"""

from collections.abc import Collection
from enum import Enum, auto

import numpy as np
from scipy import stats

from arviz_mcis.aliases import Array
from arviz_mcis.targets.agreement import SINGLE_ROUNDING, agrees, far_gap, roundings
from arviz_mcis.targets.density import Density

#: One row in so many is evaluated again, within these limits. More notice a more local change.
_PROBE_SPACING = 500
_FEWEST_PROBES, _MOST_PROBES = 4, 64
#: The same for a random model, twice each. More notice a change that is smaller beside the noise.
_SAMPLE_SPACING = 20
FEWEST_SAMPLED, _MOST_SAMPLED = 64, 500
#: A gap below the error of any estimate: in nats, and for outputs as a share of their size.
_NEGLIGIBLE = 1e-6
#: The chance that each test refuses a random model that has not changed.
_FALSE_ALARM = 1e-6
#: Below this p-value a sample so many times as large decides.
_DOUBT = 0.02
_SECOND_LOOK = 5
#: Rows this far below the highest, in nats and for each dimension, have no weight.
_DEPTH, _DEPTH_PER_DIMENSION = 10, 2


class Verdict(Enum):
    """How a model's values compare with the earlier ones."""

    SAME = auto()
    RANDOM = auto()  # They differ by no more than they do from call to call.
    CHANGED = auto()


def recheck(density: Density, rows: Array, sizes: Collection[int], least: int = 0) -> Verdict:
    """Compare `density` with some of `rows`, and with no fewer than `least`.

    `sizes` are those of the batches in which the rows were evaluated.
    """
    dim = density.dim
    possible = rows[np.isfinite(rows[:, dim])]
    count = max(int(np.clip(len(rows) // _PROBE_SPACING, _FEWEST_PROBES, _MOST_PROBES)), least)
    probes = possible[_telling(possible[:, :dim], possible[:, dim], count)]
    points, before = probes[:, :dim], probes[:, dim:]
    with np.errstate(all="ignore"):
        gap = _NEGLIGIBLE * np.nan_to_num(np.abs(before), posinf=0)
        gap[:, 0] = _NEGLIGIBLE + far_gap(before[:, 0], before[:, 0].max())
        now = _values(density, points)
        differs = ~agrees(before, now, gap)
        if not differs.any():
            return Verdict.SAME
        varies = ~agrees(now, _values(density, points), 0.0).all(axis=0)
        # A value that is random only in being possible or not may well repeat itself.
        if varies[0] or not np.isfinite(now[:, 0]).all():
            return _recheck_random(density, rows)
        differs &= ~varies
        excess = np.nan_to_num(np.abs(now - before) / gap, nan=np.inf) * differs
        for row in np.unique(np.nan_to_num(excess).argmax(axis=0)[differs.any(axis=0)]):
            if not np.isclose(before[row, 0], now[row, 0], SINGLE_ROUNDING, SINGLE_ROUNDING):
                return Verdict.CHANGED
            ways = np.r_[now[[row]], roundings(density, points[row], sizes)]
            is_reached = agrees(before[row], ways, gap[row] + np.ptp(ways, axis=0)).any(axis=0)
            if (differs[row] & ~is_reached).any():
                return Verdict.CHANGED
    return Verdict.SAME


def spaced(size: int, count: int) -> Array:
    """Return at most `count` evenly spaced positions among `size`, the last one first."""
    return np.linspace(size - 1, 0, min(count, size)).astype(int)


def _values(density: Density, points: Array) -> Array:
    return np.column_stack(density.evaluate_batch(points.copy())[:2])


def _telling(points: Array, log_density: Array, count: int) -> Array:
    """Return the positions of the highest point, of some all through the run, and of the outermost.

    A bound that was moved into the posterior shows at the least or largest value of a coordinate.
    """
    depth = _DEPTH + _DEPTH_PER_DIMENSION * points.shape[1]
    bulk = np.flatnonzero(log_density >= log_density.max() - depth)
    outermost = bulk[np.c_[points[bulk].argmin(axis=0), points[bulk].argmax(axis=0)]].ravel()
    chosen = np.r_[log_density.argmax(), outermost[: max(count // 2, count - _FEWEST_PROBES)]]
    return np.union1d(chosen, spaced(len(points), count - len(chosen)))


def _recheck_random(density: Density, rows: Array) -> Verdict:
    """Test a sample of `rows`, and a larger one if that leaves a doubt."""
    rows = rows[rows[:, density.dim] < np.inf]
    count = int(np.clip(len(rows) // _SAMPLE_SPACING, FEWEST_SAMPLED, _MOST_SAMPLED))
    chance = _exchangeability(density, rows[spaced(len(rows), count)])
    if _FALSE_ALARM <= chance < _DOUBT:
        chance = _exchangeability(density, rows[spaced(len(rows), _SECOND_LOOK * count)])
    return Verdict.CHANGED if chance < _FALSE_ALARM else Verdict.RANDOM


def _exchangeability(density: Density, rows: Array) -> float:
    """Return a p-value for each earlier log density being exchangeable with two new ones.

    That holds whatever the distribution of the noise, and however it varies from point to point.
    """
    dim = density.dim
    points = rows[:, :dim]
    values = np.c_[rows[:, dim], _values(density, points)[:, 0], _values(density, points)[:, 0]]
    is_possible = np.isfinite(values)
    values = np.where(is_possible.all(axis=1, keepdims=True), values, is_possible)
    if (values[:, 1] == values[:, 2]).all():  # It is not random after all.
        return 0.0
    varies = np.ptp(values, axis=1) > 0
    points, values = points[varies], values[varies]
    # Each residual has mean 0 and variance 1, and its square, at most 2, has variance 1/2.
    residual = (values[:, 0] - values.mean(axis=1)) / values.std(axis=1)
    count = len(residual)
    trend = stats.zscore(stats.rankdata(np.c_[values.mean(axis=1), points], axis=0))
    design = np.c_[np.ones(count), np.nan_to_num(trend)]
    explained = np.sum((design @ np.linalg.lstsq(design, residual, rcond=None)[0]) ** 2)
    chances = (
        stats.chi2.sf(residual.sum() ** 2 / count, 1),  # All values moved.
        stats.chi2.sf(explained, design.shape[1]),  # They moved with the point or its height.
        stats.norm.sf(np.sum(residual**2 - 1) / np.sqrt(count / 2)),  # They moved in any way.
    )
    return float(min(chances))
