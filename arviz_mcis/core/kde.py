"""A weighted kernel density estimate of one scalar, in linear time."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from arviz_mcis.aliases import Array
from arviz_mcis.core.quantiles import Distribution
from arviz_mcis.core.weights import kish_ess

_BINS = 2**14
_MIN_GRID = 512
_STAGES = 5


class Curve(NamedTuple):
    """A density of area 1 on an even grid, with the bandwidth and the ESS behind it."""

    grid: Array
    density: Array
    bandwidth: float
    ess: float


def kde(
    distribution: Distribution,
    ess: float | None = None,
    *,
    bandwidth: float | None = None,
    tail: float = 5e-4,
) -> Curve | None:
    """Return the density, or None if nearly all weight lies on one value or is not finite.

    The grid leaves out at most the share `tail` of the weight on each side, so far points of
    negligible weight do not stretch it. Kernels are reflected at its ends, so no mass crosses a
    bound. The bandwidth suits `ess` independent draws, and never more than the weights allow.
    """
    low, first, third, high = distribution.quantile([tail, 0.25, 0.75, 1 - tail])
    if not (np.isfinite([low, high]).all() and high > low):
        return None
    values, margin = distribution.values, (high - low) / 100
    near = slice(
        np.searchsorted(values, low - margin), np.searchsorted(values, high + margin, "right")
    )
    low, width = values[near][0], np.ptp(values[near])
    unit, weight = (values[near] - low) / width, distribution.weight[near]
    mass = np.bincount(np.minimum((unit * _BINS).astype(np.intp), _BINS - 1), weight, _BINS)
    spectrum = fft.dct(mass / mass.sum())
    limit = kish_ess(distribution.merged()[1])
    ess = max(min(ess, limit), 1.0) if ess is not None and ess > 0 else limit
    if bandwidth is None:
        sd = np.sqrt(np.cov(unit, aweights=weight, ddof=0))
        spread = min(sd, (third - first) / width / 1.34) or sd
        smoothing = _plug_in(spectrum, ess, 1.06 * spread * ess**-0.2)
    else:
        smoothing = max(bandwidth / width, 1 / _BINS)
    damping = np.exp(-0.5 * (np.pi * smoothing * np.arange(_BINS)) ** 2)
    fine = np.maximum(fft.idct(spectrum * damping), 0.0)
    grid = np.linspace(0, 1, int(np.clip(4 / smoothing, _MIN_GRID, _BINS)))
    density = np.interp(grid, (np.arange(_BINS) + 0.5) / _BINS, fine)
    area = (density.sum() - (density[0] + density[-1]) / 2) * grid[1] * width
    return Curve(low + grid * width, density / area, float(smoothing * width), float(ess))


def _plug_in(spectrum: Array, ess: float, widest: float) -> float:
    """Return the improved Sheather-Jones bandwidth (Botev et al. 2010) on the unit interval.

    The normal reference rule `widest` would blur separate modes. Iterating down from it finds the
    largest fixed point, which is the one that does not chase noise.
    """
    frequency, power = (np.pi * np.arange(1, _BINS)) ** 2, spectrum[1:] ** 2 / 2

    def roughness(order: int, time: float) -> float:
        kept = slice(int(np.sqrt(60 / time) / np.pi) + 2)
        terms = frequency[kept] ** order * power[kept] * np.exp(-frequency[kept] * time)
        return max(float(terms.sum()), 1e-100)

    bandwidth = max(widest, 1 / _BINS)
    for _ in range(30):
        rough = roughness(_STAGES, bandwidth**2)
        for order in range(_STAGES - 1, 1, -1):
            constant = (1 + 0.5 ** (order + 0.5)) / 3 * special.factorial2(2 * order - 1)
            time = (constant / (ess * np.sqrt(np.pi / 2) * rough)) ** (2 / (3 + 2 * order))
            rough = roughness(order, time)
        better = max((2 * ess * np.sqrt(np.pi) * rough) ** -0.2, 1 / _BINS)
        if better > 0.98 * bandwidth:
            break
        bandwidth = better
    return float(bandwidth)
