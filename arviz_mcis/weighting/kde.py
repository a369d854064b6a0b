"""Weights from a kernel density estimate of the proposals (Pathak 2024, section 5)."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.binned import BinnedSample
from arviz_mcis.core.student import log_determinant, whiten
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Check, Weights
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_enough, check_log_weights
from arviz_mcis.weighting.finish import mean_weight_evidence
from arviz_mcis.weighting.request import Outcome, Request

MAX_DIMENSION = 3
#: The bandwidth is this times ``n**(-2 / (d + 4))``. An average over the points forgives noise
#: but not bias, so it shrinks twice as fast as a bandwidth for plotting does.
_BANDWIDTH = {1: 1.0, 2: 1.4, 3: 1.8}
_PARTNERS = 4
_CELL = 1.0
#: The most weight that may sit on points with hardly a neighbour.
_MAX_ISOLATED = 0.05


def kde(request: Request) -> Outcome:
    """Weight each proposal by the target over a binned density estimate, in linear time."""
    record = request.record
    chains, draws, dim = record.proposal.shape
    if dim > MAX_DIMENSION:
        raise InputError(
            f'`method="kde"` works in up to {MAX_DIMENSION} dimensions, and this trace has {dim}: '
            'its grid and its bias grow too fast beyond that. Use `method="mcis"`.'
        )
    check_enough(chains * draws)
    check_log_weights(record.log_target)
    points, log_jacobian = _standardize(record.proposal.reshape(-1, dim))
    binned = BinnedSample(points, _BANDWIDTH[dim] * len(points) ** (-2 / (dim + 4)))
    # Smoothing bias grows with the squared bandwidth, so half the gap between these two is that
    # of the first.
    density, smoother = (binned.density(binned.bandwidth * k) for k in (1.0, np.sqrt(3)))
    log_weight, alternative = (
        record.log_target - (np.log(estimate) + log_jacobian).reshape(chains, draws)
        for estimate in (density, smoother)
    )
    partner = _neighbours(points, _CELL * binned.bandwidth, request.rng).reshape(chains, draws, -1)
    errors = ErrorModel("stratified", partner=partner, alternative=alternative)
    neighbours = density * len(points) * (2 * np.sqrt(np.pi) * binned.bandwidth) ** dim - 1
    weights = Weights(
        "kde",
        fmt.PROPOSALS,
        log_weight,
        errors,
        mean_weight_evidence("kde", log_weight, errors),
        checks=(_isolation_check(float(normalize(log_weight).ravel() @ (neighbours < 1))),),
    )
    return Outcome(weights, record.normalization)


def _standardize(points: Array) -> tuple[Array, Array]:
    """Return whitened points with their tails drawn in to fit a grid, and the log Jacobian."""
    location = np.median(points, axis=0)
    spread = np.quantile(np.abs(points - location), 0.9, axis=0)
    core = points[(np.abs(points - location) <= 3 * spread).all(axis=1)] - location
    try:
        scale = np.linalg.cholesky(np.atleast_2d(np.cov(core.T)))
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The proposals do not spread in every direction, so they have no density. Drop the "
            'constant parameters, or use `method="mcis"`.'
        ) from error
    white = whiten(points, location, scale) / 2
    return 2 * np.arcsinh(white), -np.log(np.hypot(1, white)).sum(axis=1) - log_determinant(scale)


def _neighbours(points: Array, width: float, rng: np.random.Generator) -> Array:
    """Return other points ``(n, m)`` from each point's cell in m shifted grids, or -1.

    The weights make up for how many points fall into a cell, as if cells were strata.
    """
    partner = np.empty((len(points), _PARTNERS), np.int64)
    for column in partner.T:
        shuffled = rng.permutation(len(points))
        index = (points[shuffled] - points.min(axis=0)) / width + rng.random(points.shape[1])
        index = index.astype(np.int64)
        cell = np.ravel_multi_index(tuple(index.T), tuple(index.max(axis=0) + 1))
        order = np.argsort(cell, kind="stable")
        members, cell = shuffled[order], cell[order]
        starts = np.r_[True, cell[1:] != cell[:-1]]
        following = np.arange(1, len(points) + 1)
        following[np.roll(starts, -1)] = np.flatnonzero(starts)
        column[members] = np.where(members[following] == members, -1, members[following])
    return partner


def _isolation_check(share: float) -> Check:
    if share <= _MAX_ISOLATED:
        return Check("kde_isolated", share, "ok", "The weighted points have neighbours.")
    advice = (
        f"{share:.0%} of the weight lies on points with hardly a neighbour, where the density "
        'estimate is poor. Draw more points, or use `method="mcis"`.'
    )
    return Check("kde_isolated", share, "fail", advice)
