"""Where to climb from: the local maxima among prior draws, and along scans through a peak."""

import numpy as np
from scipy import spatial, stats

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.peaks import Peak
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import States

#: In more dimensions than this, only the highest draws are tested: neighbours are slow to find
#: there, and too far apart to isolate a low peak.
_FEW_DIMENSIONS = 3
_TESTED_SHARE = 1 / 8
#: A maximum along a scan counts if a valley this many nats deep parts it from the peak.
_VALLEY = 1.0


def spread_over_prior(density: Density, count: int, rng: np.random.Generator) -> Array:
    """Return about `count` prior draws, evenly spread if the prior has a quantile map."""
    uniform = stats.qmc.Sobol(density.dim, seed=rng).random_base2(int(np.ceil(np.log2(count))))
    points = density.prior_quantiles(uniform[:count])
    if points is None:
        points = density.sample_prior(count, rng)
    return points[np.isfinite(points).all(axis=1)]


class PriorScale:
    """Each coordinate's rank among some prior `points` ``(n, d)``, which is uniform a priori."""

    def __init__(self, points: Array) -> None:
        self._sorted = np.sort(points, axis=0).T
        self._levels = np.linspace(0, 1, len(points))

    def ranks(self, points: Array) -> Array:
        """Map `points` ``(n, d)`` into the unit cube."""
        pairs = zip(points.T, self._sorted, strict=True)
        return np.transpose([np.interp(values, known, self._levels) for values, known in pairs])

    def quantiles(self, levels: Array) -> Array:
        """Return each coordinate's quantiles ``(level, d)``."""
        return np.transpose([np.interp(levels, self._levels, known) for known in self._sorted])


def local_maxima(states: States, scale: PriorScale) -> Array:
    """Return the rows of `states` that are higher than all their neighbours, highest first.

    This is the topograph of Törn and Viitanen (1992), with ``2 d + 4`` neighbours.
    """
    count, dim = states.point.shape
    order = np.argsort(-states.log_density, kind="stable")
    order = order[np.isfinite(states.log_density[order])]
    if dim > _FEW_DIMENSIONS:
        order = order[: int(np.ceil(_TESTED_SHARE * count))]
    ranks = scale.ranks(states.point)
    neighbours = spatial.KDTree(ranks).query(ranks[order], min(2 * dim + 5, count))[1]
    heights = states.log_density[neighbours]
    own = states.log_density[order]
    # On a plateau, no point is higher than all others.
    return order[(heights >= own[:, None]).sum(axis=1) == 1]


def scan_points(peak: Peak, grid: Array) -> Array:
    """Return `peak` with one coordinate after another run through `grid` ``(step, d)``.

    Scans find the modes that differ from a known one in one parameter, such as a phase that wraps
    round its bounds, which random starts rarely do in many dimensions.
    """
    steps, dim = grid.shape
    points = np.tile(peak.point, (dim, steps, 1))
    points[np.arange(dim), :, np.arange(dim)] = grid.T
    return points.reshape(-1, dim)


def scan_maxima(peak: Peak, grid: Array, log_density: Array) -> Array:
    """Return the rows of `scan_points` that are maxima, and parted from `peak` by a valley."""
    heights = log_density.reshape(grid.shape[::-1])
    padded = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_maximum = (heights > padded[:, :-2]) & (heights >= padded[:, 2:])
    is_ahead = peak.point[:, None] < grid.T
    ahead = np.minimum.accumulate(np.where(is_ahead, heights, peak.height), axis=1)
    behind = np.minimum.accumulate(np.where(is_ahead, peak.height, heights)[:, ::-1], axis=1)
    lowest_on_the_way = np.where(is_ahead, ahead, behind[:, ::-1])
    return np.flatnonzero(is_maximum & (lowest_on_the_way < heights - _VALLEY))
