"""A weighted kernel density estimate of one scalar, in linear time."""

from typing import NamedTuple

import numpy as np
from scipy import fft, integrate, special

from arviz_mcis.aliases import Array
from arviz_mcis.core.quantiles import WeightedEcdf
from arviz_mcis.core.weights import kish_ess

#: The share of the weight that the grid leaves out on each side. Less stretches it over long tails.
TAIL = 5e-4
#: Bins of the histogram that is smoothed. They limit how narrow a kernel can be.
_BINS = 2**14
#: The grid has this many points at least, and four for each bandwidth.
_MIN_GRID = 512
#: Bandwidths beyond which a kernel adds nothing that shows.
_KERNEL_REACH = 4
#: An end is a bound if this many points lie within a bandwidth of it; a tail has two or three.
_POINTS_AT_BOUND = 8
#: Rounded values are smoothed over this many steps at least. Less leaves a ripple, more blurs.
_ROUNDING_BANDWIDTH = 0.6
#: Values count as rounded if most gaps are within this factor of the next. By chance, a fifth are.
_EVEN_GAPS = 1.5
#: The normal reference rule: its factor, and the interquartile range of a standard normal.
_NORMAL_RULE = 1.06
_NORMAL_IQR = 1.34
#: Stages of the plug-in rule, as Botev et al. advise.
_STAGES = 5
#: Its iteration ends when the bandwidth keeps this share of its size, or after this many rounds.
_SETTLED = 0.98
_MAX_ROUNDS = 30
#: Frequencies that a kernel damps by more than this many e-folds are left out of its sums.
_NEGLIGIBLE = 60
#: Keeps a flat density from dividing by zero.
_LEAST_ROUGHNESS = 1e-100


class Curve(NamedTuple):
    """A density of area 1 on an even grid, with the bandwidth and the ESS behind it."""

    grid: Array
    density: Array
    bandwidth: float
    ess: float


def kde(
    distribution: WeightedEcdf,
    ess: float | None = None,
    *,
    bandwidth: float | None = None,
    tail: float = TAIL,
) -> Curve | None:
    """Return the density, or None if nearly all weight lies on one value or is not finite.

    Parameters
    ----------
    distribution : WeightedEcdf
    ess : float, optional
        The bandwidth suits this many independent draws, and never more than the weights allow.
    bandwidth : float, optional
        In place of the automatic one.
    tail : float
        The most weight that the grid leaves out on each side, so that far points of negligible
        weight do not stretch it. Where the points end abruptly, no mass crosses that bound.
    """
    low, first, third, high = distribution.quantile([tail, 1 / 4, 3 / 4, 1 - tail])
    if not (np.isfinite([low, high]).all() and high > low):
        return None
    starts, mass = distribution.merged()
    levels = distribution.values[starts]
    margin = (high - low) / 100
    near = (levels >= low - margin) & (levels <= high + margin)
    low, high = levels[near][[0, -1]]
    # Ties are one draw that a chain repeated, unless rounding made them.
    step = _rounding_step(levels[near], mass[near]) if len(starts) < len(distribution.values) else 0
    count = kish_ess(distribution.weight / distribution.total if step else mass)
    ess = max(min(ess, count), 1) if ess is not None and ess > 0 else count
    if bandwidth is None:
        unit = (levels[near] - low) / (high - low)
        sd = np.sqrt(np.cov(unit, aweights=mass[near], ddof=0))
        spread = min(sd, (third - first) / (high - low) / _NORMAL_IQR) or sd
        relative = _plug_in(
            _spectrum(unit, mass[near]), ess, _NORMAL_RULE * spread / ess ** (1 / 5)
        )
        bandwidth = max(relative * (high - low), _ROUNDING_BANDWIDTH * step)
    bandwidth = max(bandwidth, (high - low) / _BINS)
    # Kernels are reflected at a bound. At any other end that would double the density.
    before, after = (
        step / 2 if _is_bound(depth, mass, bandwidth, count) else _KERNEL_REACH * bandwidth
        for depth in (levels - low, high - levels)
    )
    size = int(np.clip(4 * (high - low) / bandwidth, _MIN_GRID, _BINS))
    grid = np.linspace(low, high, size)
    density = _smooth(levels, mass, bandwidth, (low - before, high + after), grid)
    return Curve(grid, density / integrate.trapezoid(density, grid), float(bandwidth), float(ess))


def _rounding_step(levels: Array, mass: Array) -> float:
    """Return the typical gap between `levels` if they are evenly spaced, as counts are, or 0."""
    gaps = np.diff(levels)
    if len(gaps) < 2:
        return 0
    even = np.maximum(gaps[1:], gaps[:-1]) < _EVEN_GAPS * np.minimum(gaps[1:], gaps[:-1])
    share = mass[1:-1] / mass[1:-1].sum()
    if even @ share < 2 / 3 or even.mean() < 1 / 3:
        return 0
    return float(np.average(gaps[1:][even], weights=share[even]))


def _is_bound(depth: Array, mass: Array, bandwidth: float, count: float) -> bool:
    """Whether many of `count` points lie just inside an end, and next to none beyond it.

    `depth` is how far inside the end each `mass` lies.
    """
    inside = mass[(depth >= 0) & (depth <= bandwidth)].sum()
    return bool(inside * count >= _POINTS_AT_BOUND and mass[depth < 0].sum() < inside / 10)


def _spectrum(unit: Array, mass: Array) -> Array:
    """Return the cosine transform of the histogram of points on the unit interval."""
    counts = np.bincount(np.minimum((unit * _BINS).astype(np.intp), _BINS - 1), mass, _BINS)
    return fft.dct(counts / counts.sum())


def _smooth(
    levels: Array, mass: Array, bandwidth: float, walls: tuple[float, float], grid: Array
) -> Array:
    """Return the sum of kernels on `grid`, up to a factor. They are reflected at both `walls`."""
    left, right = walls
    width = right - left
    within = (levels >= left) & (levels <= right)
    spectrum = _spectrum((levels[within] - left) / width, mass[within])
    damping = np.exp(-((np.pi * bandwidth / width * np.arange(_BINS)) ** 2) / 2)
    fine = np.maximum(fft.idct(spectrum * damping), 0)
    return np.interp((grid - left) / width, (np.arange(_BINS) + 1 / 2) / _BINS, fine)


def _plug_in(spectrum: Array, ess: float, widest: float) -> float:
    """Return the improved Sheather-Jones bandwidth (Botev et al. 2010) on the unit interval.

    The normal reference rule `widest` would blur separate modes. Iterating down from it finds the
    largest fixed point, which is the one that does not chase noise.
    """
    frequency = (np.pi * np.arange(1, _BINS)) ** 2
    power = spectrum[1:] ** 2 / 2

    def roughness(order: int, time: float) -> float:
        kept = slice(int(np.sqrt(_NEGLIGIBLE / time) / np.pi) + 2)
        terms = frequency[kept] ** order * power[kept] * np.exp(-frequency[kept] * time)
        return max(float(terms.sum()), _LEAST_ROUGHNESS)

    bandwidth = max(widest, 1 / _BINS)
    for _ in range(_MAX_ROUNDS):
        rough = roughness(_STAGES, bandwidth**2)
        for order in range(_STAGES - 1, 1, -1):
            constant = (1 + 2**-order / np.sqrt(2)) / 3 * special.factorial2(2 * order - 1)
            time = (constant / (ess * np.sqrt(np.pi / 2) * rough)) ** (2 / (3 + 2 * order))
            rough = roughness(order, time)
        better = max((2 * ess * np.sqrt(np.pi) * rough) ** (-1 / 5), 1 / _BINS)
        if better > _SETTLED * bandwidth:
            break
        bandwidth = better
    return float(bandwidth)
