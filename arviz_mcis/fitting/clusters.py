"""Mixtures with a component for each cluster of points."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, triangular
from arviz_mcis.fitting.em import fit_student_mixture
from arviz_mcis.fitting.normal_fit import MIN_SD

#: A cluster needs so many points for a component of its own.
_MIN_MEMBERS = 5
#: Components start nearly normal, and at least this share as wide as the typical one.
_FIRST_DF = 40.0
_MIN_WIDTH = 1e-3
#: Iterations of k-means and then of the fit. More are slower, and rarely change which fit wins.
_K_MEANS_ITERATIONS = 6
_FIT_ITERATIONS = 8


def k_means(points: Array, count: int, seed: int) -> Array:
    """Return the labels of up to `count` clusters of `points` ``(n, d)``."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        return kmeans2(points, count, _K_MEANS_ITERATIONS, minit="++", seed=seed)[1]


def pool_components(mixture: StudentMixture, count: int) -> StudentMixture:
    """Merge the components of `mixture` into up to `count`, each with the spread of its members."""
    labels = k_means(mixture.location / mixture.location.std(axis=0).clip(MIN_SD), count, seed=0)
    merged = []
    for label in np.unique(labels):
        weight, df, location, scale = (field[labels == label] for field in mixture)
        center = location.mean(axis=0)
        spread = triangular(np.hstack([(location - center).T, *scale])) / np.sqrt(weight.size)
        merged.append((weight.sum(), df.min(), center, spread))
    return StudentMixture(*map(np.array, zip(*merged, strict=True)))


def fit_clusters(points: Array, labels: Array, time: float) -> StudentMixture:
    """Fit a Student-t mixture to `points` ``(n, d)``, starting from the clusters in `labels`."""
    groups = [points[labels == label] for label in np.unique(labels)]
    groups = [group for group in groups if len(group) >= _MIN_MEMBERS] or [points]
    sizes = np.array([len(group) for group in groups])
    sd = np.array([group.std(axis=0) for group in groups])
    typical = sizes @ sd / sizes.sum() + MIN_SD
    start = StudentMixture(
        sizes / sizes.sum(),
        np.full(len(groups), _FIRST_DF),
        np.array([group.mean(axis=0) for group in groups]),
        np.array([np.diag(row) for row in np.maximum(sd, _MIN_WIDTH * typical)]),
    )
    weight = np.full(len(points), 1 / len(points))
    iterations = 2 if len(groups) == 1 else _FIT_ITERATIONS
    return fit_student_mixture(points, weight, start, np.diag(typical), iterations, time)
