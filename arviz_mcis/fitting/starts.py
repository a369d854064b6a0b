"""Where to climb from: prior draws that stand out, and maxima along scans through a peak."""

import numpy as np
from scipy import spatial, stats

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.peaks import Peak, laplace_mixture
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import States

#: In more dimensions than this, only the highest draws are tested: neighbours are slow to find
#: there, and too far apart to isolate a low peak.
FEW_DIMENSIONS = 3
_TESTED_SHARE = 1 / 8
#: A maximum along a scan counts if a valley this many nats deep parts it from the peak.
_VALLEY = 1.0
#: A draw is compared with the point this share of the way to its peak. A nearer point may share the
#: draw's own basin, and one too near the peak no longer shows how fast the density falls.
_INWARD = 0.7
#: Standard deviations along a peak's longest axis. A shorter step would fall back at once.
_AXIS_STEP = 4
#: The density of a coordinate is read from its quantiles, so far to each side.
_RANK_WINDOW = 0.02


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
        """Undo `ranks`. The `levels` are ``(n, d)``, or ``(n,)`` for all coordinates alike."""
        columns = np.broadcast_to(levels.T, (len(self._sorted), len(levels)))
        pairs = zip(columns, self._sorted, strict=True)
        return np.transpose([np.interp(each, self._levels, known) for each, known in pairs])

    def log_volume(self, points: Array) -> Array:
        """Return minus the prior's log density at `points`, roughly: as if it had no dependence."""
        ranks = self.ranks(points)
        low, high = np.maximum(ranks - _RANK_WINDOW, 0), np.minimum(ranks + _RANK_WINDOW, 1)
        with np.errstate(divide="ignore"):
            return np.log((self.quantiles(high) - self.quantiles(low)) / (high - low)).sum(axis=1)


def local_maxima(states: States, scale: PriorScale) -> Array:
    """Return the rows of `states` that are higher than all their neighbours, highest first.

    This is the topograph of Törn and Viitanen (1992), with ``2 d + 4`` neighbours.
    """
    count, dim = states.point.shape
    order = np.argsort(-states.log_density, kind="stable")
    order = order[np.isfinite(states.log_density[order])]
    if dim > FEW_DIMENSIONS:
        order = order[: int(np.ceil(_TESTED_SHARE * count))]
    ranks = scale.ranks(states.point)
    neighbours = spatial.KDTree(ranks).query(ranks[order], min(2 * dim + 5, count))[1]
    heights = states.log_density[neighbours]
    own = states.log_density[order]
    # On a plateau, no point is higher than all others.
    return order[(heights >= own[:, None]).sum(axis=1) == 1]


def unexplained(
    evaluate: Evaluate, states: States, peaks: list[Peak], scale: PriorScale
) -> list[Array]:
    """Rank the rows of `states` by how much higher they are than the slopes of `peaks` explain.

    In many dimensions a narrow mode owns few draws, and they are not the highest. But such a draw
    lies hardly lower than a point far nearer to the known peak. It costs an evaluation a draw.

    Lines are straight in unconstrained space for half of the draws, and in the prior's ranks for
    the others, since either may be the likelihood's own scale. Each half has its ranking.
    """
    rows = np.flatnonzero(np.isfinite(states.log_density))
    laplace = laplace_mixture(peaks)
    nearest = laplace.distances(states.point[rows]).argmin(axis=0)
    start, end = states.point[rows], laplace.location[nearest]
    by_rank = scale.quantiles((1 - _INWARD) * scale.ranks(start) + _INWARD * scale.ranks(end))
    is_by_rank = np.arange(rows.size) < rows.size // 2
    inner = np.where(is_by_rank[:, None], by_rank, (1 - _INWARD) * start + _INWARD * end)
    top = np.array([peak.height for peak in peaks])[nearest]
    inner_drop = top - evaluate(inner, False).log_density
    with np.errstate(all="ignore"):
        score = np.maximum(inner_drop, 0) / np.maximum(top - states.log_density[rows], 1)
    return [
        rows[half][np.argsort(-score[half], kind="stable")] for half in (is_by_rank, ~is_by_rank)
    ]


def along_longest_axis(peak: Peak, spread: Array) -> Array:
    """Return a point on each side of `peak`, where it is widest in units of the prior's `spread`.

    A climb may end on a saddle or a shoulder of a ridge. One of these then lies on the way up.
    """
    direction = np.linalg.svd(peak.scale / spread[:, None])[2][0]
    return peak.point + np.outer([_AXIS_STEP, -_AXIS_STEP], peak.scale @ direction)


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
