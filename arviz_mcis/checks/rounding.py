"""Whether the log density, and the points, have enough digits."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.core.rounding import has_sawtooth, rounding_step, single_step
from arviz_mcis.core.weights import normalize, systematic_indices
from arviz_mcis.data.weights import Check
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.likelihood import LikelihoodDensity

#: Weighted points from which the typical log density is taken.
_TYPICAL_POINTS = 3001
#: A smaller error in the log evidence is never worth mentioning.
_NEGLIGIBLE = 1e-5
#: A collapse is sought among so many values, or so many points for each dimension if that is more.
#: A longer run would only make the decomposition slow.
_MAX_VALUES, _POINTS_PER_DIMENSION = 4_000_000, 10

ROUNDING = Rule(
    "rounding",
    footnote=True,
    measures="The error that rounding of the log density leaves in the log evidence",
    when="Fails above {limit}. A note if it adds to the evidence's error.",
    problem="The log density, near {typical:.6g}, is rounded to steps of {step:.2g}, as by float32 "
    "or a text file. That adds {value:.2g} to the error of the log evidence.",
    remedy="Compute and store it in float64, with all its digits, or take a known constant out.",
    limit=0.1,
)
COLLAPSED = Rule(
    "collapsed",
    measures="Spread of the points in their narrowest direction, in steps of float64",
    when="Fails under {limit}.",
    problem="The points have collapsed: in some direction they differ by rounding alone, so they "
    "have no density.",
    remedy="Use a wider proposal, make a noisy log density less so, or centre and rescale the "
    "parameters.",
    limit=30,
)


def rounding_checks(log_density: Array, log_weight: Array, values: Array) -> tuple[Check, ...]:
    """Return a check whose value is the error from rounding, if there is any to speak of.

    Binary arithmetic rounds the constant terms too, which shifts all points alike by about half a
    step. Text is rounded once, so its errors average out over the levels that the points take.
    `values` ``(scalar, ...)`` are the coordinates of the points.
    """
    rows = systematic_indices(normalize(log_weight), _TYPICAL_POINTS, 1 / 2)
    bulk = np.sort(log_density.ravel()[rows])
    if not np.isfinite(typical := float(bulk[len(bulk) // 2])):
        return ()
    rows = np.unique(rows)
    points = values.reshape(len(values), log_weight.size)[:, rows].T
    is_discrete = ((points == points.round()).all(axis=0) & (points != points[0]).any(axis=0)).any()
    step = rounding_step(log_density.ravel(), typical, bool(is_discrete))
    if (single := single_step(typical)) > max(step, ROUNDING.limit):
        step = single if has_sawtooth(log_density.ravel()[rows] - typical, points, single) else step
    is_binary = np.frexp(step)[0] == 1 / 2
    error = step / 2 / (1 if is_binary else np.sqrt(len(np.unique(bulk))))
    if error > ROUNDING.limit:
        return (ROUNDING.failed(error, typical=typical, step=step),)
    if error > _NEGLIGIBLE:
        return (ROUNDING.noted(error, typical=typical, step=step),)
    return ()


def likelihood_rounding_checks(
    density: Density, points: Array, log_density: Array, log_weight: Array
) -> tuple[Check, ...]:
    """Look at a likelihood function alone, since adding the prior in float64 hides its rounding."""
    if not isinstance(density, LikelihoodDensity) or not np.isfinite(log_weight).any():
        return ()
    rows = systematic_indices(normalize(log_weight), _TYPICAL_POINTS, 1 / 2)
    points = points.reshape(-1, density.dim)[rows]
    log_likelihood = log_density.ravel()[rows] - density.log_prior(points).log_density
    return rounding_checks(log_likelihood, np.zeros(len(rows)), points.T)


def collapse_checks(points: Array) -> tuple[Check, ...]:
    """Notice `points` ``(..., d)`` that rounding has merged. Their weights look even."""
    dim = points.shape[-1]
    points = points.reshape(-1, dim)
    enough = max(_MAX_VALUES // dim, _POINTS_PER_DIMENSION * dim)
    points = points[:: max(len(points) // enough, 1)]
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) <= dim:
        return ()
    centre = np.median(points, axis=0)
    # Far points would hide the rest in the rounding of the decomposition.
    size = np.median(np.abs(points), axis=0)
    with np.errstate(over="ignore"):
        steps = (points - centre) / np.spacing(size)
    steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) * np.finfo(float).eps, 1)
    spread = np.linalg.svd(np.nan_to_num(steps), compute_uv=False)[-1] / np.sqrt(len(points))
    return (COLLAPSED.failed(spread),) if spread < COLLAPSED.limit else ()
