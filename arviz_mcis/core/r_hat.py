"""The rank-normalised split R-hat of Vehtari et al. (2021), many series at once.

It equals `arviz.rhat`, which is slower and gives NaN for one chain. The checks need that case.
"""

import numpy as np
from scipy import special, stats

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import split_chains


def rank_r_hat(series: Array) -> Array:
    """Return the larger of the bulk and tail R-hat of each series ``(..., chain, draw)``."""
    halves = split_chains(series)
    folded = np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True))
    return np.fmax(_r_hat(halves), _r_hat(folded))


def _r_hat(series: Array) -> Array:
    chains, draws = series.shape[-2:]
    ranks = stats.rankdata(series.reshape(*series.shape[:-2], -1), axis=-1)
    scores = special.ndtri((ranks - 3 / 8) / (chains * draws + 1 / 4)).reshape(series.shape)
    within = scores.var(axis=-1, ddof=1).mean(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(scores.mean(axis=-1).var(axis=-1, ddof=1) / within + (draws - 1) / draws)
