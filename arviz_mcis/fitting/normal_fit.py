"""Fit normal distributions: to the spread of points, and to the log density at them."""

import numpy as np
from scipy import optimize

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import (
    StudentMixture,
    log_determinant,
    log_sum_rows,
    triangular,
    whiten,
)

#: A Student-t with so many degrees of freedom stands for a normal.
NORMAL_DF = 1e7
#: Bounds that keep a degenerate fit invertible: of a standardised coordinate's spread, and of an
#: eigenvalue of the correlations.
MIN_SD = 1e-12
_MIN_EIGENVALUE = 1e-14
#: Eigenvalues are cross-validated above this dimension, where their noise begins to matter.
_PLAIN_DIMENSION = 4
_FOLDS = 4
#: A component is matched to the points that it holds this share of, if there are so many.
_MIN_MEMBERSHIP = 0.02
_MIN_MEMBERS = 10
#: No component's log weight falls further below the largest, so that none is lost.
_MIN_LOG_WEIGHT = -12
#: The ridge for each unknown: slight, or firm once unknowns are this share of the points.
_SLIGHT_RIDGE = 1e-3
_FIRM_RIDGE = 0.2
_CROWDED = 0.7
#: Conjugate gradients stop after so many steps, or at this share of the first squared slope.
_MAX_STEPS = 25
_TOLERANCE = 1e-6
#: A regression may widen or narrow a direction by this factor at most.
_MAX_STRETCH = 30.0


def fit_normal(points: Array) -> StudentMixture:
    """Return the normal fit to `points` ``(n, d)``, whose rows are in the order of time.

    The eigenvalues of the correlation matrix are cross-validated, which removes the spread that
    noise alone gives them and leaves a strong correlation as it is.
    """
    mean, sd = points.mean(axis=0), points.std(axis=0) + MIN_SD
    blocks = [block.T @ block for block in np.array_split((points - mean) / sd, _FOLDS)]
    total = np.sum(blocks, axis=0)
    values, vectors = np.linalg.eigh(total / len(points))
    if len(mean) > _PLAIN_DIMENSION:
        values = np.zeros(len(mean))
        for block in blocks:
            axes = np.linalg.eigh(total - block)[1]
            values += np.einsum("ij,ij->j", axes, block @ axes) / len(points)
        values = optimize.isotonic_regression(values).x
    scale = sd[:, None] * triangular(vectors * np.sqrt(np.maximum(values, _MIN_EIGENVALUE)))
    return StudentMixture.single(mean, scale, NORMAL_DF)


def match_density(start: StudentMixture, points: Array, log_density: Array) -> StudentMixture:
    """Return normal components near those of `start` that fit `log_density` by least squares.

    Unlike moments, this is exact for a normal target however the `points` were drawn.
    """
    fit = start._replace(df=np.full(start.df.shape, NORMAL_DF))
    for _ in range(1 if fit.weight.size == 1 else 3):
        terms = fit.log_terms(fit.distances(points))
        total = log_sum_rows(terms)
        residual = log_density - total
        parts = []
        for share, weight, location, scale in zip(
            np.exp(terms - total), fit.weight, fit.location, fit.scale, strict=True
        ):
            near = share > _MIN_MEMBERSHIP
            change = (float(np.median(residual)), location, scale)
            if near.sum() > _MIN_MEMBERS:
                change = _shift(location, scale, points[near], residual[near], share[near])
            parts.append((np.log(weight) + change[0], *change[1:]))
        log_weight, locations, scales = map(np.array, zip(*parts, strict=True))
        weights = np.exp(np.maximum(log_weight - log_weight.max(), _MIN_LOG_WEIGHT))
        fit = StudentMixture(weights / weights.sum(), fit.df, locations, scales)
    return fit


def _shift(
    location: Array, scale: Array, points: Array, residual: Array, weight: Array
) -> tuple[float, Array, Array]:
    """Multiply a normal by the exponential of a quadratic fit. Return its log mass and moments."""
    level, linear, square = _quadratic(whiten(points, location, scale), residual, weight)
    values, vectors = np.linalg.eigh(np.eye(len(location)) - square)
    root = vectors / np.sqrt(np.clip(np.abs(values), _MAX_STRETCH**-2, _MAX_STRETCH**2))
    step, factor = root @ (root.T @ linear), triangular(root)
    log_mass = level + linear @ step / 2 + log_determinant(factor)
    return float(log_mass), location + scale @ step, scale @ factor


def _quadratic(white: Array, values: Array, weight: Array) -> tuple[float, Array, Array]:
    """Fit ``level + linear z + z' square z / 2`` by ridge regression.

    Conjugate gradients need no table of products, and few steps: in the coordinates used here the
    features are orthonormal under a standard normal.
    """
    dim = white.shape[1]
    eye, center = np.eye(dim), np.average(values, weights=weight)

    def predict(flat: Array) -> Array:
        square = flat[dim + 1 :].reshape(dim, dim)
        curve = np.einsum("nd,nd->n", white @ square, white) - square.trace()
        return flat[0] + white @ flat[1 : dim + 1] + curve * 0.5**0.5

    def project(residual: Array) -> Array:
        residual = weight * residual
        square = (white.T * residual) @ white - residual.sum() * eye
        return np.concatenate([[residual.sum()], residual @ white, square.ravel() * 0.5**0.5])

    unknowns = dim * (dim + 3) / 2
    ridge = unknowns * (_FIRM_RIDGE if unknowns > _CROWDED * weight.sum() else _SLIGHT_RIDGE)
    slope = direction = project(values - center)
    flat = np.zeros(slope.size)
    goal = _TOLERANCE * (slope @ slope)
    for _ in range(_MAX_STEPS):
        if not (size := slope @ slope) > goal:
            break
        product = project(predict(direction)) + ridge * direction
        length = size / (direction @ product)
        flat = flat + length * direction
        slope = slope - length * product
        direction = slope + direction * (slope @ slope / size)
    square = np.sqrt(2) * flat[dim + 1 :].reshape(dim, dim)
    return float(center + flat[0] - square.trace() / 2), flat[1 : dim + 1], square
