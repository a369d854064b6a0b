"""Autocorrelation times of chains, many series at once."""

import numpy as np
from scipy import fft

from arviz_mcis.aliases import Array

#: Shorter chains have too few lags for Geyer's rule, which then gives far too short a time.
_FEWEST_DRAWS = 7


def split_chains(series: Array) -> Array:
    """Turn ``(..., chain, draw)`` into twice as many chains of half the length."""
    half = series.shape[-1] // 2
    return np.concatenate([series[..., :half], series[..., series.shape[-1] - half :]], axis=-2)


def autocorrelation_time(series: Array, *, split: bool = True) -> Array:
    """Return the integrated autocorrelation time of each series ``(..., chain, draw)``.

    This is Geyer's initial monotone sequence over several chains, as in Vehtari et al. (2021), so
    disagreement between chains lengthens the time. A constant series has time 1.
    """
    if split and series.shape[-1] >= 8:
        series = split_chains(series)
    chains, draws = series.shape[-2:]
    if draws < _FEWEST_DRAWS:
        return _from_chain_means(series)
    means = series.mean(axis=-1, keepdims=True)
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(series - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    covariance = fft.irfft(power, length)[..., :draws] / draws
    total = covariance[..., :1] + (means.var(axis=-2, ddof=1) if chains > 1 else 0.0)
    within = covariance[..., :1] * draws / (draws - 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = 1 - (within - covariance) / total
    correlation[..., 0] = 1.0
    count = (draws - 1) // 2
    even = correlation[..., 0 : 2 * count : 2]
    pairs = even + correlation[..., 1 : 2 * count : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=-1)
    kept[..., -1] = False
    body = np.where(kept, np.minimum.accumulate(pairs, axis=-1), 0.0).sum(axis=-1)
    last = np.take_along_axis(even, kept.sum(axis=-1, keepdims=True), axis=-1)[..., 0]
    time = np.maximum(2 * body - 1 + np.maximum(last, 0.0), 1 / np.log10(chains * draws))
    return np.where(total[..., 0] > 0, time, 1.0)


def _from_chain_means(series: Array) -> Array:
    """Return the time that the spread of the means of short chains shows, and at least 1."""
    chains, draws = series.shape[-2:]
    if chains < 2:
        return np.ones(series.shape[:-2])
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.fmax(draws * series.mean(axis=-1).var(axis=-1) / series.var(axis=(-2, -1)), 1)
