"""Tell sorted independent points from a Markov chain."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.weights import deviations

#: How far the weights of a sorted sample travel up and down, in units of the largest.
_MAX_TRAVEL = 20
_MAX_CORRELATION = 0.2


def shows_dependence(values: Array) -> bool:
    """Whether neighbours along any series ``(scalar, chain, draw)`` are alike beyond chance."""
    with np.errstate(all="ignore"):
        centred = values - values.mean(axis=(1, 2), keepdims=True)
        products = (centred[..., 1:] * centred[..., :-1]).sum(axis=(1, 2))
        correlation = products / (centred**2).sum(axis=(1, 2))
    return bool((correlation * np.sqrt(values.shape[1] * values.shape[2]) > 4.5).any())


def looks_sorted(values: Array, weight: Array) -> bool:
    """Whether points ``(scalar, draw)`` were sorted by a value, their weight or their likelihood.

    Sorting makes a trend that would read as autocorrelation. Any sign of a chain gives False, which
    can only widen error bars.
    """
    steps = np.diff(values[:, weight > 0], axis=1)
    moving = (steps != 0).any(axis=1)
    monotone = moving & ((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1))
    distinct = (steps != 0).sum(axis=1) > steps.shape[1] / 2
    travel = np.abs(np.diff(weight)).sum() / weight.max()
    smooth = 0 < travel < _MAX_TRAVEL and (weight > weight.max() / 10).sum() > 5 * _MAX_TRAVEL
    if not (smooth or (monotone & distinct).any()):
        return False
    rest = values[moving & ~monotone]
    terms = deviations(rest[:, None], weight[None])[1][:, 0] * weight
    neighbours = np.abs((terms[:, 1:] * terms[:, :-1]).sum(axis=1))
    return bool((neighbours <= _MAX_CORRELATION * (terms**2).sum(axis=1)).all())
