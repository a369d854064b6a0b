"""Credible intervals of a weighted scalar. Their ends are always points of the sample."""

import math
from itertools import pairwise

import numpy as np
from scipy import signal

from arviz_mcis.aliases import Array
from arviz_mcis.core.kde import TAIL, Curve, kde
from arviz_mcis.core.quantiles import WeightedEcdf

#: Whole numbers with at most this many distinct values are not smoothed.
_MAX_LEVELS = 30
#: How far a peak must stand out to be a mode, in standard errors of the density.
_PROMINENCE = 6.0
#: With fewer distinct whole numbers, a common gap between them may be the gap between modes.
_MIN_ROUNDED_LEVELS = 6


def equal_tailed(distribution: WeightedEcdf, prob: float) -> Array:
    """Return the interval that leaves out equal weight on both sides."""
    return distribution.quantile([(1 - prob) / 2, (1 + prob) / 2])


def shortest(distribution: WeightedEcdf, prob: float, heaviest: bool = False) -> Array:
    """Return the shortest interval with more than `prob` of the weight (Chen & Shao 1999).

    Of equally short ones it is the first, as in ArviZ, or else the `heaviest`.
    """
    if distribution.has_nan:
        return np.full(2, np.nan)
    values = distribution.values
    cumulative = distribution.cumulative
    needed = prob * distribution.total
    if distribution.total == values.size:
        # With equal weights the sums are whole numbers, and this picks the points ArviZ picks.
        needed = np.floor(needed)
    ends = np.searchsorted(cumulative, np.r_[0, cumulative[:-1]] + needed, "right")
    ends = ends[ends < values.size]
    if not ends.size:
        return values[[0, -1]]
    with np.errstate(invalid="ignore"):
        widths = np.nan_to_num(values[ends] - values[: ends.size], posinf=np.inf)
    start = widths.argmin()
    if heaviest:
        ties = np.flatnonzero(np.isclose(widths, widths[start], atol=0))
        below = np.r_[0, cumulative][np.searchsorted(values, values[ties])]
        through = cumulative[np.searchsorted(values, values[ends[ties]], "right") - 1]
        start = ties[np.argmax(through - below)]
    return values[[start, ends[start]]]


def highest_density(distribution: WeightedEcdf, prob: float, ess: float | None = None) -> Array:
    """Return the intervals ``(mode, 2)`` of highest density that together hold `prob`.

    A dip that the noise of `ess` draws can explain does not split an interval.
    """
    whole = shortest(distribution, prob)[None]
    if prob >= 1 or not np.isfinite(whole).all():
        return whole
    values = distribution.values
    starts, mass = distribution.merged()
    levels = values[starts]
    if levels.size <= _MAX_LEVELS and (levels == np.round(levels)).all():
        chosen = levels[_densest(mass, mass, prob)]
        runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > _unit(levels)) + 1)
        return np.array([run[[0, -1]] for run in runs])
    curve = kde(distribution, ess, tail=min(TAIL, (1 - prob) / 10))
    if curve is None:
        return whole
    density = np.interp(values, curve.grid, curve.density, left=0.0, right=0.0)
    weight = distribution.weight / distribution.total
    inside = _densest(density, weight, prob)
    cuts = np.searchsorted(values, _valleys(curve, density[inside].min()))
    parts = [slice(*ends) for ends in pairwise([0, *cuts, values.size])]
    regions = [
        shortest(
            WeightedEcdf.of(values[part], weight[part]),
            weight[part][inside[part]].sum() / weight[part].sum(),
            heaviest=True,
        )
        for part in parts
        if inside[part].any()
    ]
    regions = _join_neighbours(regions, levels)
    return np.array(regions) if len(regions) > 1 else whole


def _join_neighbours(regions: list[Array], levels: Array) -> list[Array]:
    """Join regions that only one ordinary gap between `levels` parts, as with logs of counts."""
    joined = regions[:1]
    for low, high in regions[1:]:
        at = np.searchsorted(levels, low)
        gaps = np.diff(levels[max(at - 2, 0) : at + 2])
        touches = joined[-1][1] == levels[at - 1]
        if touches and len(gaps) > 1 and low - levels[at - 1] < 2 * gaps.min():
            joined[-1] = np.array([joined[-1][0], high])
        else:
            joined.append(np.array([low, high]))
    return joined


def _unit(levels: Array) -> float:
    """Return the step to which whole numbers were rounded, such as 1, 5 or 10."""
    if levels.size < _MIN_ROUNDED_LEVELS:
        return 1
    return math.gcd(*map(int, np.diff(levels)))


def _densest(density: Array, weight: Array, prob: float) -> Array:
    """Mark the points of highest density that together hold `prob`."""
    order = np.argsort(-density, kind="stable")
    inside = np.zeros(density.size, bool)
    inside[order[: np.searchsorted(np.cumsum(weight[order]), prob) + 1]] = True
    return inside


def _valleys(curve: Curve, level: float) -> Array:
    """Return the lowest points between clear modes, where they lie below `level`."""
    # The square root of a density estimate has the same noise everywhere.
    noise = 0.5 / np.sqrt(2 * np.sqrt(np.pi) * curve.ess * curve.bandwidth)
    padded = np.sqrt(np.r_[0.0, curve.density, 0.0])
    peaks = signal.find_peaks(padded, prominence=_PROMINENCE * noise)[0] - 1
    lowest = np.array([a + curve.density[a:b].argmin() for a, b in pairwise(peaks)], dtype=int)
    return curve.grid[lowest[curve.density[lowest] < level]]
