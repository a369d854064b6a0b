"""Find chains that take turns row by row, as the walkers in emcee's ``get_chain(flat=True)`` do.

Neighbouring rows then look independent. The correlation lies at the lag that equals the number of
walkers, and an autocorrelation time stops summing long before it gets there.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import fft, stats

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import autocorrelation_time

#: Standard errors that chance does not reach at any of a million lags.
_SIGNIFICANT = 6
#: Series that are searched, and values in all. More cost time, and show the same walkers.
_MAX_SERIES, _MAX_VALUES = 20, 2_000_000
#: Periodic series, such as grids and Sobol points, swing at least this far below zero before their
#: correlation peaks, as a share of that peak. Different walkers are about uncorrelated.
_SWING = 0.4
#: Rows were dropped if sums over steps show this many times the variance that the walkers do.
_LOST_TRACK = 1.5


@dataclass(frozen=True)
class Walkers:
    """How many walkers take turns, and the `unit` of an `ErrorModel` that allows for them."""

    count: int
    unit: Array

    def paths(self) -> Array:
        """Return the flat rows ``(walker, step)`` of the steps that all walkers have made."""
        rows = np.arange(self.unit.size).reshape(self.unit.shape)
        steps = self.unit.shape[1] // self.count
        by_step = rows[:, : steps * self.count].reshape(len(rows), steps, self.count)
        return by_step.swapaxes(1, 2).reshape(-1, steps)


def find_walkers(values: Array) -> Walkers | None:
    """Return the walkers that alternate along `draw` in the series ``(scalar, chain, draw)``."""
    chains, draws = values.shape[1:]
    values = values[
        :: ceil(len(values) / np.clip(_MAX_VALUES // (chains * draws), 2, _MAX_SERIES)) or 1
    ]
    ranks = stats.rankdata(np.nan_to_num(values), axis=2) - (draws + 1) / 2
    # A series that is mostly one value has a few spikes, and any two of those would correlate.
    usable = ranks.var(axis=2).min(axis=1) > draws**2 / 24
    if draws < 8 or not usable.any():
        return None
    values, ranks = values[usable], ranks[usable]
    correlation = _autocorrelation(ranks)[:, : draws // 2 + 1]
    excess = correlation[:, 2:] - np.maximum(correlation[:, 1:2], 0)
    series, lag = np.unravel_index(excess.argmax(), excess.shape)
    count = int(lag) + 2
    if excess[series, lag] < _SIGNIFICANT / np.sqrt(chains * draws):
        return None
    # Walkers move at times. Rows that always repeat are a fixed design, laid end to end.
    if _repeats(values, count) == 1:
        return None
    swings = correlation[:, 1:count].min() < -_SWING * correlation[series, count]
    # A rejected proposal repeats a whole row, which no periodic design does.
    if swings and _repeats(values, count) <= _repeats(values, 1):
        return None
    return Walkers(count, _units(ranks, count))


def _autocorrelation(centred: Array) -> Array:
    """Return that of each series ``(scalar, chain, draw)`` as ``(scalar, lag)``."""
    length = fft.next_fast_len(2 * centred.shape[2], real=True)
    covariance = fft.irfft((np.abs(fft.rfft(centred, length)) ** 2).mean(axis=1), length)
    return covariance / covariance[:, :1]


def _repeats(values: Array, lag: int) -> float:
    return float((values[..., lag:] == values[..., :-lag]).all(axis=0).mean())


def _units(centred: Array, count: int) -> Array:
    """Return labels that put the walkers end to end, or else that join the rows of each step.

    The first measures the autocorrelation more precisely. Only the second holds after rows were
    dropped, since a walker then changes its place in the turn.
    """
    chains, draws = centred.shape[1:]
    row = np.arange(draws)
    order = np.argsort(row % count, kind="stable")
    steps = np.add.reduceat(centred, row[::count], axis=2)
    if (_variance(steps) / _variance(centred[..., order])).mean() > _LOST_TRACK:
        unit = row // count
    else:
        unit = np.argsort(order)
    return unit + (unit.max() + 1) * np.arange(chains)[:, None]


def _variance(terms: Array) -> Array:
    """Return the variance of the sum of each centred series."""
    return (terms**2).sum(axis=(1, 2)) * autocorrelation_time(terms)
