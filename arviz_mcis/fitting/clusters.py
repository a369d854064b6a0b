"""Mixtures with a component for each cluster of points."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.fitting.em import fit_student_mixture

_MIN_MEMBERS = 5


def k_means(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the labels of up to `count` clusters of `points` ``(n, d)``."""
    squares = np.einsum("nd,nd->n", points, points)

    def distances(centers: Array) -> Array:
        return np.maximum(squares - 2 * centers @ points.T + (centers**2).sum(axis=1)[:, None], 0)

    centers = points[rng.integers(len(points), size=1)]
    nearest = distances(centers)[0] + 1e-12
    for _ in range(count - 1):
        trials = points[rng.choice(len(points), 4, p=nearest / nearest.sum())]
        after = np.minimum(nearest, distances(trials) + 1e-12)
        best = after.sum(axis=1).argmin()
        centers, nearest = np.r_[centers, trials[best : best + 1]], after[best]
    for _ in range(6):
        labels = distances(centers).argmin(axis=0)
        members = labels == np.unique(labels)[:, None]
        centers = members @ points / members.sum(axis=1, keepdims=True)
    return labels


def fit_clusters(points: Array, labels: Array, time: float) -> StudentMixture:
    """Fit a Student-t mixture to `points` ``(n, d)``, starting from the clusters in `labels`."""
    groups = [points[labels == label] for label in np.unique(labels)]
    groups = [group for group in groups if len(group) >= _MIN_MEMBERS] or [points]
    sizes = np.array([len(group) for group in groups])
    sd = np.array([group.std(axis=0) for group in groups])
    typical = sizes @ sd / sizes.sum() + 1e-9
    start = StudentMixture(
        sizes / sizes.sum(),
        np.full(len(groups), 40.0),
        np.array([group.mean(axis=0) for group in groups]),
        np.array([np.diag(row) for row in np.maximum(sd, 1e-3 * typical)]),
    )
    weight = np.full(len(points), 1 / len(points))
    iterations = 2 if len(groups) == 1 else 8
    return fit_student_mixture(points, weight, start, np.diag(typical), iterations, time)
