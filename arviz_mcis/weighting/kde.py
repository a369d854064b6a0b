"""Weights from a kernel density estimate of the proposals (Pathak 2024, section 5)."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.methods import KDE_ISOLATED
from arviz_mcis.core.binned import BinnedSample
from arviz_mcis.core.student import log_determinant, whiten
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.weights import deviations, log_mean, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Check, Weights
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_enough, check_log_weights
from arviz_mcis.weighting.finish import mean_weight_evidence
from arviz_mcis.weighting.request import Outcome, Request

MAX_DIMENSION = 3
#: The bandwidth is this times ``n**(-2 / (d + 4))``. An average over the points forgives noise
#: but not bias, so it shrinks twice as fast as a bandwidth for plotting does.
_BANDWIDTH = {1: 1.0, 2: 1.4, 3: 1.5}
_PARTNERS = 4
#: The width of a stratum, in bandwidths.
_CELL = 1.5
#: A point with fewer neighbours is isolated: its density estimate is mostly its own kernel.
_FEW = 2
#: The quantile of distances that measures the spread, so that far points do not coarsen the grid.
_SPREAD_QUANTILE = 0.9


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
    density = binned.density(binned.bandwidth)
    log_ratio = record.log_target - log_jacobian.reshape(chains, draws)
    log_weight = log_ratio - np.log(density).reshape(chains, draws)
    alternative = _more_biased(log_weight, log_ratio, points, binned)
    partner = _neighbours(points, _CELL * binned.bandwidth).reshape(chains, draws, -1)
    errors = ErrorModel("stratified", partner=partner, alternative=alternative)
    neighbours = density * len(points) * (2 * np.sqrt(np.pi) * binned.bandwidth) ** dim - 1
    check = _isolation_check(record.proposal, normalize(log_weight), neighbours < _FEW)
    evidence = mean_weight_evidence("kde", log_weight, errors)
    weights = Weights("kde", fmt.PROPOSALS, log_weight, errors, evidence, (check,))
    return Outcome(weights, record.normalization)


def _more_biased(log_weight: Array, log_ratio: Array, points: Array, binned: BinnedSample) -> Array:
    """Return log weights with three times the bias, so that half their gap is the bias itself.

    Smoothing adds a bias that grows with the squared bandwidth. Regions that no chain visited add
    one that falls with the length of the run, so each third of the run is also weighted alone.
    """
    shape = log_weight.shape
    smoother = log_ratio - np.log(binned.density(np.sqrt(3) * binned.bandwidth)).reshape(shape)
    density, third = np.empty(len(points)), np.arange(len(points)) % shape[1] * 3 // shape[1]
    for part in np.unique(third):
        own = BinnedSample(points[third == part], np.sqrt(3) * binned.bandwidth)
        density[third == part] = own.density(own.bandwidth)
    both = log_ratio - np.log(density).reshape(shape)
    # The two have opposite signs in the evidence, and must not be trusted to cancel.
    smoothing, missing = np.diff([log_mean(w) for w in (log_weight, smoother, both)])
    return both - smoothing - missing + np.hypot(smoothing, missing)


def _standardize(points: Array) -> tuple[Array, Array]:
    """Return whitened points with their tails drawn in to fit a grid, and the log Jacobian."""
    location = np.median(points, axis=0)
    spread = np.quantile(np.abs(points - location), _SPREAD_QUANTILE, axis=0)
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


def _neighbours(points: Array, width: float) -> Array:
    """Return other points ``(n, m)`` from each point's cell in m shifted grids, or -1.

    The weights make up for how many points fall into a cell, as if cells were strata.
    """
    rng = np.random.default_rng(0)  # Partners only serve the error bars, which should repeat.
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


def _isolation_check(proposal: Array, weight: Array, isolated: Array) -> Check:
    """Judge how much of the posterior the proposals missed, by how much they only just reached."""
    squares = deviations(np.moveaxis(proposal, -1, 0), weight)[1] ** 2 * weight
    squares = squares.reshape(len(squares), -1)
    share = float(
        np.max(squares @ isolated / np.maximum(squares.sum(axis=1), np.finfo(float).tiny))
    )
    return KDE_ISOLATED.require(share <= KDE_ISOLATED.limit, share)
