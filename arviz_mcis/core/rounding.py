"""Read from numbers how coarsely they were rounded, whatever type they have now."""

import numpy as np
from scipy import spatial, stats

from arviz_mcis.aliases import Array
from arviz_mcis.core.dependence import quadratic_features

#: The steps that binary types and printed text leave, from the coarsest. Finer ones do no harm.
_STEPS = np.unique(np.r_[2.0 ** np.arange(-20, 24), 10.0 ** np.arange(-6, 7)])[::-1]
#: A step function lies on a grid by design. A grid counts as rounding if the values take this many
#: levels, or if they have this many steps between them and zero.
_MANY_LEVELS, _MANY_STEPS = 8, 1e4
#: Values that are looked at, and how far from the typical one. More cost time and tell no more.
_MAX_VALUES, _MAX_RANGE = 2000, 1e4
#: Units in the last place by which adding a constant in float64 moves a value off its grid.
_SLACK = 8
#: A period that no grid of ours divides, in steps, and the standard errors that set a grid apart.
_OFF_PERIOD, _GRID_ERRORS = 1.6, 4
#: Rounding errors are uniform, with a standard deviation of 0.29 steps and a kurtosis of 1.8. What
#: a fit leaves counts as such within these limits. A smooth misfit has a kurtosis of 3 or more.
_SAWTOOTH_SD, _SAWTOOTH_KURTOSIS = (0.2, 0.36), 2.9
_LEAST_SAWTOOTH_POINTS = 100
#: Each point is compared with so many neighbours, and so many jumps of a step are no accident.
_NEIGHBOURS, _LEAST_JUMPS = 5, 8
#: The share of those pairs that count. The rest lie in the tails, too far apart.
_CLOSE = 0.9


def single_step(value: float) -> float:
    """Return the step between numbers of the size of `value` in float32."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.spacing(np.float32(abs(value))))


def has_sawtooth(values: Array, points: Array, step: float) -> bool:
    """Whether `values` are a quadratic of `points` ``(n, d)``, plus errors of rounding to `step`.

    That shows where a smooth term was added after the rounding, and no grid is left. A log density
    large enough for it to matter comes from many data, and so is nearly quadratic.
    """
    points = points[:, np.isfinite(points).all(axis=0)]
    if len(values) < _LEAST_SAWTOOTH_POINTS or not points.size or not np.isfinite(values).all():
        return False
    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + np.finfo(float).tiny)
    # The distance from the centre stands in for the density of a heavy-tailed proposal.
    distance = np.linalg.norm(np.linalg.svd(scaled, full_matrices=False)[0], axis=1)
    features = np.c_[quadratic_features(scaled), distance, distance**3]
    coefficients, _, rank, _ = np.linalg.lstsq(features, values)
    residual = (values - features @ coefficients) / step
    sd = np.sqrt(residual @ residual / (len(values) - rank))
    low, high = _SAWTOOTH_SD
    is_uniform = low < sd < high and stats.kurtosis(residual, fisher=False) < _SAWTOOTH_KURTOSIS
    return bool(is_uniform) or _has_jumps(residual, scaled)


def _has_jumps(residual: Array, points: Array) -> bool:
    """Whether neighbours differ by about 1 more often than by less, as no smooth function's do.

    In few dimensions a fit follows part of the sawtooth, but neighbours are close enough for this.
    """
    distance, neighbours = spatial.KDTree(points).query(points, 1 + _NEIGHBOURS)
    is_close = distance < np.quantile(distance, _CLOSE)
    gaps = np.abs(residual[neighbours] - residual[:, None])[is_close]
    between, jumps = np.histogram(gaps, [0.4, 0.8, 1.2])[0]
    return bool(jumps >= _LEAST_JUMPS and jumps >= 2 * between)


def rounding_step(values: Array, typical: float, is_discrete: bool = False) -> float:
    """Return the step of the grid on which `values` of the size of `typical`, one of them, lie.

    A constant may have been added after the rounding. If the values are a function of something
    that `is_discrete`, they may take any number of levels by design.
    """
    values = values[np.abs(values - typical) < _MAX_RANGE]
    single = single_step(typical)
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32))
    of_type = single if is_single else float(np.spacing(abs(typical)))
    # Smaller numbers keep more decimals.
    as_large = _some_levels(values[np.abs(values) >= abs(typical)], typical)
    step = max(of_type, _grid_step(as_large, typical, is_discrete))
    if step < single / 2 and single > _STEPS[-1]:
        levels = _some_levels(values, typical)
        return next((each for each in (single, single / 2) if _crowds(levels, each)), step)
    return step


def _some_levels(values: Array, typical: float) -> Array:
    """Return a spread of the distinct `values`, less `typical`."""
    levels = np.unique(values)
    return levels[:: len(levels) // _MAX_VALUES + 1] - typical


def _grid_step(levels: Array, typical: float, is_discrete: bool) -> float:
    """Return the coarsest step of which all `levels` are multiples, or 0."""
    if len(levels) < 2:
        return 0.0
    slack = _SLACK * np.spacing(abs(typical) + np.abs(levels))
    coarsest = np.diff(levels).min() + slack.max()
    if is_discrete or len(levels) < _MANY_LEVELS:
        coarsest = min(coarsest, abs(typical) / _MANY_STEPS)
    for step in _STEPS[(coarsest >= _STEPS) & (_SLACK * slack.min() < _STEPS)]:
        if (np.abs(levels - step * np.round(levels / step)) <= slack).all():
            return float(step)
    return 0.0


def _crowds(levels: Array, step: float) -> bool:
    """Whether `levels` crowd about a grid, as a float32 likelihood plus a float64 prior does.

    The characteristic function of smooth values falls with the frequency. Theirs rises again.
    """
    on, off = (
        np.abs(np.exp(2j * np.pi * levels / period).mean()) for period in (step, _OFF_PERIOD * step)
    )
    return bool(on > off + _GRID_ERRORS / np.sqrt(len(levels)))
