"""Fit a Student-t mixture to weighted points, by expectation-maximisation with shrinkage."""

import numpy as np
from scipy import linalg, special

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, log_sum_rows, whiten

#: The degrees of freedom that a component may take.
_DEGREES = np.array([2.0, 4.0, 7.0, 14.0, 40.0, 200.0])
#: A component with fewer effective points than this keeps its shape.
_MIN_ESS = 4.0
#: A component with less mass than this is dropped.
_MIN_MASS = 1e-5
#: Bounds that keep a correlation matrix positive definite, and a scale above zero.
_MIN_SHRINKAGE = 1e-10
_MIN_SIZE = 1e-4
#: Squared distances are capped here, since those from a collapsed component overflow.
_FAR = 1e100


def fit_student_mixture(
    points: Array,
    weight: Array,
    start: StudentMixture,
    reference: Array,
    iterations: int = 4,
    time: float = 1.0,
) -> StudentMixture:
    """Improve `start` as a fit to `points` ``(n, d)`` with normalised `weight` ``(n,)``.

    Each shape is shrunk towards a multiple of ``reference reference'``, as far as the points
    cannot tell them apart. `time` is the autocorrelation time of the points. Components that
    lose their mass are dropped.
    """
    origin = start.location[0]
    white = np.ascontiguousarray(whiten(points, origin, reference))
    fit = start._replace(
        location=whiten(start.location, origin, reference),
        scale=np.array([linalg.solve_triangular(reference, s, lower=True) for s in start.scale]),
    )
    for remaining in reversed(range(iterations + 1)):
        distances = np.fmin(fit.distances(white), _FAR)
        terms = fit.log_terms(distances)
        shares = np.exp(terms - log_sum_rows(terms)) * weight
        parts = []
        for share, distance, df, scale, location in zip(
            shares, distances, fit.df, fit.scale, fit.location, strict=True
        ):
            if (mass := share.sum()) < _MIN_MASS:
                continue
            if remaining:
                location, scale = _moments(white, share / (df + distance), scale, time)
            elif mass**2 > _MIN_ESS * (share @ share):
                df, factor = _tail(distance, share / mass, white.shape[1])
                scale = scale * factor
            parts.append((mass, df, location, scale))
        fit = StudentMixture(*map(np.array, zip(*parts, strict=True)))
    return StudentMixture(
        fit.weight / fit.weight.sum(),
        fit.df,
        origin + fit.location @ reference.T,
        reference @ fit.scale,
    )


def _moments(points: Array, weight: Array, old_scale: Array, time: float) -> tuple[Array, Array]:
    """Return the mean and a Cholesky factor of the covariance (Schäfer & Strimmer 2005)."""
    weight = weight / weight.sum()
    mean = weight @ points
    noise = time * (weight @ weight)
    if noise * _MIN_ESS > 1:
        return mean, old_scale
    scaled = (points - mean) * np.sqrt(weight)[:, None]
    covariance = scaled.T @ scaled
    variance = np.diag(covariance)
    if not (variance > 0).all():
        return mean, old_scale
    dim, sd = len(mean), np.sqrt(variance)
    correlation = covariance / np.outer(sd, sd)
    squares = scaled**2 / variance
    fourth = np.einsum("nd,nd->", squares, squares)
    totals = squares @ np.ones(dim)
    pull = _intensity(time * (totals @ totals - fourth), np.sum(correlation**2) - dim)
    pull = max(pull, min(1.0, dim * noise / 2) ** 2, _MIN_SHRINKAGE)
    correlation = (1 - pull) * correlation + pull * np.eye(dim)
    spread = np.log(variance) - np.log(variance).mean()
    pull = _intensity((time * fourth / dim - noise) * max(dim - 3, 0), float(spread @ spread))
    sd = sd * np.exp(-pull * spread / 2)
    return mean, sd[:, None] * np.linalg.cholesky(correlation)


def _intensity(noise: float, observed: float) -> float:
    return max(noise, 0.0) / observed if observed > max(noise, 0.0) else 1.0


def _tail(distance: Array, weight: Array, dim: int) -> tuple[float, float]:
    """Return the most likely degrees of freedom, and the factor on the scale that goes with it."""
    df = _DEGREES[:, None]
    size = np.ones(df.shape)
    for _ in range(2):
        pull = weight / (df + distance / size)
        size = np.maximum(pull @ distance / (dim * pull.sum(axis=1)), _MIN_SIZE)[:, None]
    likelihood = (
        special.gammaln((_DEGREES + dim) / 2)
        - special.gammaln(_DEGREES / 2)
        - dim / 2 * np.log(_DEGREES * size[:, 0])
        - (_DEGREES + dim) / 2 * (np.log1p(distance / (size * df)) @ weight)
    )
    best = likelihood.argmax()
    return float(_DEGREES[best]), float(np.sqrt(size[best, 0]))
