"""Tell from their order whether points are a Markov chain, sorted, or exchangeable."""

import numpy as np
from scipy import stats

from arviz_mcis.aliases import Array

#: Standard errors beyond which a pattern is not chance, even among hundreds of series.
_SIGNIFICANT = 4.5
#: How far the weights of a sorted sample travel up and down, in units of the largest.
_MAX_TRAVEL = 20
#: That little travel shows sorting only if this many points have a tenth of the largest weight.
_MIN_HEAVY = 100
#: The lag over which a chain moves on, while the trend of sorted points is still too slow to show.
_FAR_LAG = 8
#: The correlation of neighbours that may pass for none. It widens error bars by a tenth.
_MAX_CORRELATION = 0.1
#: The ends of a run are each one of this many parts. Fewer would blur a short first stage.
_PARTS = 20
#: How much wider than its last points the first points of a contracting run are, at least.
_CONTRACTION = 1.2


def shows_dependence(values: Array) -> bool:
    """Whether neighbours along any series ``(scalar, chain, draw)`` are alike beyond chance."""
    with np.errstate(all="ignore"):
        centred = values - values.mean(axis=(1, 2), keepdims=True)
        products = (centred[..., 1:] * centred[..., :-1]).sum(axis=(1, 2))
        correlation = products / (centred**2).sum(axis=(1, 2))
    return bool((correlation * np.sqrt(values.shape[1] * values.shape[2]) > _SIGNIFICANT).any())


def looks_sorted(values: Array, log_weight: Array) -> bool:
    """Whether points ``(scalar, draw)`` are independent but for a trend, as in nested sampling.

    The trend would read as autocorrelation. Any sign of a chain gives False, which can only widen
    error bars.
    """
    kept = np.isfinite(log_weight)
    values = values[:, kept]
    log_weight = log_weight[kept]
    values = values[np.isfinite(values).all(axis=1)]
    steps = np.diff(values, axis=1)
    monotone = (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1)
    distinct = (steps != 0).sum(axis=1) > steps.shape[1] / 2
    rest = values[~monotone]
    has_trend = (
        (monotone & distinct).any()
        or _is_smooth(log_weight)
        or _contracts(rest, log_weight)
        or _contracts(rest[:, ::-1], log_weight[::-1])
    )
    return bool(has_trend) and not _moves_in_small_steps(rest)


def _is_smooth(log_weight: Array) -> bool:
    """Whether the weights rise and fall only a few times."""
    weight = np.exp(log_weight - log_weight.max())
    travel = np.abs(np.diff(weight)).sum()
    return bool(0 < travel < _MAX_TRAVEL and (10 * weight > 1).sum() > _MIN_HEAVY)


def _contracts(values: Array, log_weight: Array) -> bool:
    """Whether the points start out wide and light, as on their way from a prior to a posterior."""
    size = len(log_weight) // _PARTS
    if size < _FAR_LAG:
        return False
    lightness = -stats.ranksums(log_weight[:size], log_weight[size:]).statistic
    narrows = values[:, :size].std(axis=1) > _CONTRACTION * values[:, -size:].std(axis=1)
    return bool(lightness > _SIGNIFICANT and narrows.any())


def _moves_in_small_steps(values: Array) -> bool:
    """Whether neighbours in any series are closer than points a few places apart, as in a chain.

    This compares two lags of the variogram, which a slow trend does not move.
    """
    count = values.shape[1]
    if count <= _FAR_LAG:
        return len(values) > 0
    ranks = stats.rankdata(values, axis=1)
    near, far = (((ranks[:, lag:] - ranks[:, :-lag]) ** 2).mean(axis=1) for lag in (1, _FAR_LAG))
    # The widest stretch of a trend dominates both means, so count on only half of the points.
    noise = np.sqrt(2 / count)
    return bool((1 - near / far > max(_MAX_CORRELATION, _SIGNIFICANT * noise)).any())
