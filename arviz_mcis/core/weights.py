"""Normalised weights and their simplest summaries."""

import numpy as np

from arviz_mcis.aliases import Array


def normalize(log_weight: Array) -> Array:
    """Return weights that sum to one over the whole array."""
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def log_mean(log_weight: Array) -> float:
    """Return the log of the mean weight. Zero weights count."""
    top = log_weight.max()
    return float(top + np.log(np.exp(log_weight - top).mean()))


def kish_ess(weight: Array) -> float:
    """Return Kish's effective sample size of normalised weights."""
    return float(1 / np.sum(weight**2))


def systematic_indices(weight: Array, count: int, offset: float) -> Array:
    """Return `count` ascending indices into flat `weight`, by systematic resampling.

    `offset` lies in [0, 1). A point of weight zero is never picked.
    """
    positive = np.flatnonzero(weight > 0)
    cumulative = np.cumsum(weight.ravel()[positive])
    marks = (np.arange(count) + offset) * (cumulative[-1] / count)
    return positive[np.minimum(np.searchsorted(cumulative, marks, "right"), positive.size - 1)]


def deviations(values: Array, weight: Array) -> tuple[Array, Array]:
    """Return the weighted means of `values` ``(..., chain, draw)`` and the deviations from them.

    A point of weight zero gets deviation zero, whatever its value.
    """
    chain, draw = divmod(int(weight.argmax()), weight.shape[1])
    origin = values[..., chain, draw].astype(np.float64)
    origin = np.where(np.isfinite(origin), origin, 0.0)
    with np.errstate(invalid="ignore"):
        # Measuring from one of the values keeps constants exact and large offsets harmless.
        shifted = np.where(weight > 0, values - origin[..., None, None], 0.0)
        mean = np.einsum("...cn,cn->...", shifted, weight)
        return origin + mean, np.where(weight > 0, shifted - mean[..., None, None], 0.0)
