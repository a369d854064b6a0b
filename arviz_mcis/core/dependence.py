"""How far some values are a function of others."""

import numpy as np
from scipy import stats

from arviz_mcis.aliases import Array

#: Points and regressors in a fit. More notice subtler functions, and cost time.
_MAX_POINTS = 4000
_MAX_REGRESSORS = 400


def quadratic_features(columns: Array) -> Array:
    """Return a constant, `columns` ``(n, k)``, their squares and, if affordable, their products."""
    count, width = columns.shape
    most = min(_MAX_REGRESSORS, count // 4)
    if width * (width + 3) // 2 > most:
        return np.c_[np.ones(count), columns, columns**2][:, : most + 1]
    first, second = np.triu_indices(width)
    return np.c_[np.ones(count), columns, columns[:, first] * columns[:, second]]


def unexplained(values: Array, features: Array) -> Array:
    """Return the share of the variance of `values` ``(n, m)`` that a regression leaves."""
    coefficients, _, rank, _ = np.linalg.lstsq(features, values)
    residual = values - features @ coefficients
    variance = values.var(axis=0, ddof=1) + np.finfo(float).tiny
    return (residual**2).sum(axis=0) / max(len(values) - int(rank), 1) / variance


def explained(values: Array, scalars: Array) -> Array:
    """Return the share of variance in `values` ``(m, ...)`` that `scalars` ``(k, ...)`` explain.

    It is that of a quadratic regression of ranks on ranks, which far points cannot sway.
    """

    def ranks(rows: Array) -> Array:
        flat = rows.reshape(len(rows), values[0].size)
        flat = np.nan_to_num(flat[:, :: 1 + flat.shape[1] // _MAX_POINTS])
        return stats.rankdata(flat, axis=1).T / flat.shape[1] - 1 / 2

    return 1 - unexplained(ranks(values), quadratic_features(ranks(scalars)))
