"""The evidence from saved draws and their log densities, with no model (Gelfand & Dey 1994).

The posterior mean of ``q / density`` is the reciprocal of the evidence, for any normalised ``q``
inside the support. Each half of the draws is averaged with a ``q`` fitted to the other.
"""

from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import spatial, special, stats

from arviz_mcis.aliases import Array
from arviz_mcis.checks.origin import NORMALIZATION, ORIGIN
from arviz_mcis.checks.rounding import ROUNDING
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.run import numeric_names
from arviz_mcis.checks.saved import CONTAINED, RECIPROCAL, RULES, density_check, is_statistic
from arviz_mcis.checks.weights import is_bounded
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.dependence import quadratic_features, unexplained
from arviz_mcis.core.pareto import fit_tail
from arviz_mcis.core.rounding import rounding_step
from arviz_mcis.core.variance import ErrorModel, mean_and_mcse
from arviz_mcis.core.weights import kish_ess, log_mean, normalize, systematic_indices
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, numeric_rows
from arviz_mcis.data.evidence import Evidence, Normalization
from arviz_mcis.data.weights import Check, WeightedSample, Weights
from arviz_mcis.errors import InputError
from arviz_mcis.fitting.inner import Inner, fit_inner
from arviz_mcis.fitting.surrogate_fit import Training
from arviz_mcis.targets.columns import refuse_discrete
from arviz_mcis.validation import check_size
from arviz_mcis.weighting.changed.source import owner_of
from arviz_mcis.weighting.finish import judge

#: Effective draws that each half needs for a fit, and the most draws that a fit sees.
_MIN_FIT = 50
_MAX_FIT = 5000
#: The limits of `RECIPROCAL`: a tail with a finite variance, and an error that leaves 0.05 safe.
_MAX_K = 0.5
_MAX_MCSE = 0.025
#: A column is a function of others if they leave less than this share of its variance.
_DETERMINED = 1e-9
#: Coordinates in the test of agreement. More cost time, and weaken the test of each.
_MAX_TESTED = 50
#: Points of each kind whose distance from the nearest draw is measured, and the quantile beyond
#: which a point counts as isolated.
_NEIGHBOURS = 1500
_ISOLATED = 0.95
_SUPERSEDED = {ORIGIN.name, NORMALIZATION.name, ROUNDING.name, *(rule.name for rule in RULES)}


class _Half(NamedTuple):
    """Flat `rows` of the draws, a density fitted to the others, and what it was fitted to."""

    rows: Array
    inner: Inner
    training: Training


def saved_weights(
    sample: WeightedSample,
    groups: Groups,
    log_density: Any,
    var_names: list[str] | None,
    rng: np.random.Generator,
) -> Weights:
    """Return the weights of `sample`, or of its plain draws, with their evidence.

    Parameters
    ----------
    sample : WeightedSample
    groups : dict
        The whole trace.
    log_density, var_names
        As in `reweight`.
    rng : numpy.random.Generator
    """
    name = log_density if isinstance(log_density, str) else None
    given = log_density if name is None else _statistic(name, sample, groups)
    sample, values = owner_of("log_density", given, sample, groups)
    counts = sample.weight > 0
    if bad := int((~np.isfinite(values) & counts).sum()):
        raise InputError(
            f"`log_density` is NaN, masked or infinite at {bad} of {values.size} draws, though the "
            "posterior holds them. Drop any padding, and give the value at every draw."
        )
    columns = _parameters(sample.draws, var_names, name)
    points = np.moveaxis(np.concatenate(list(columns.values()), dtype=np.float64), 0, -1)
    check_size(values.size, points.shape[2])
    if not np.isfinite(points[counts]).all():
        raise InputError("The draws hold NaN or infinite values. Cut those draws off.")
    points = np.where(counts[..., None], points, points[counts][0])
    refuse_discrete(columns)
    _refuse_derived(columns, points[counts])
    evidence, checks = _gelfand_dey(points, np.where(counts, values, 0), sample, rng)
    # A column that was taken out of a trace or a table still has its name.
    checks += (density_check(name or getattr(log_density, "name", None), groups),)
    checks += tuple(check for check in sample.weights.checks if check.name not in _SUPERSEDED)
    weights = replace(sample.weights, evidence=evidence, checks=checks, evaluated=None)
    judged = judge(weights, Normalization(), np.moveaxis(points, -1, 0), Route.OWN_WEIGHTS, values)
    return replace(judged, checks=tuple({c.name: c for c in judged.checks}.values()))


def _statistic(name: str, sample: WeightedSample, groups: Groups) -> xr.DataArray:
    places = [sample.draws] + (
        [draws_of(groups, "sample_stats")] if "sample_stats" in groups else []
    )
    for place in places:
        if name in place:
            return place[name]
    known = [key for place in places[::-1] for key in numeric_names(place)]
    raise InputError(f"The trace has no statistic {name!r} for `log_density`. It has {known}.")


def _parameters(
    draws: xr.Dataset, var_names: list[str] | None, skip: str | None
) -> dict[str, Array]:
    """Return the scalars ``(scalar, chain, draw)`` of each free parameter."""
    present = [name for name in numeric_names(draws) if name != skip]
    names = [name for name in present if not is_statistic(name)] if var_names is None else var_names
    if not names or set(names) - set(present):
        raise InputError(f"`var_names` must name some of the variables {present}, got {var_names}.")
    return {name: numeric_rows(draws[name].transpose(*SAMPLE_DIMS, ...)) for name in names}


def _refuse_derived(columns: dict[str, Array], points: Array) -> None:
    """Refuse a scalar that is a simple function of those before it: they have no joint density."""
    points = points[:: ceil(len(points) / _MAX_FIT)]
    names = [name for name, rows in columns.items() for _ in rows]
    is_positive = (points > 0).all(axis=0)
    logs = np.log(points, out=points.copy(), where=is_positive)
    forms = [points, logs, stats.rankdata(points, axis=0)]
    forms = [
        (form - form.mean(axis=0)) / (form.std(axis=0) + np.finfo(float).tiny) for form in forms
    ]
    for form in forms:
        # The diagonal of R holds what the earlier columns leave of each.
        left = np.diag(np.linalg.qr(form, mode="r")) ** 2 / len(form)
        if len(form) > len(names) and left.min() < _DETERMINED:
            raise _derived(names[int(left.argmin())])
    # Rounding to a step leaves a variance of step**2 / 12. A parameter has twice that or more.
    steps = np.array([rounding_step(x, np.sort(x)[len(x) // 2]) for x in points.T])
    rounding = steps**2 / 6 / (points.var(axis=0) + np.finfo(float).tiny)
    ends = np.cumsum([len(rows) for rows in columns.values()])
    for name, block in zip(columns, np.split(np.arange(len(names)), ends[:-1]), strict=True):
        if len(columns) == 1 or len(columns) > _MAX_TESTED:
            break
        features = quadratic_features(np.delete(forms[0], block, axis=1))
        left = unexplained(np.c_[forms[0][:, block], forms[1][:, block]], features)
        if (left < _DETERMINED + np.tile(rounding[block], 2)).any():
            raise _derived(name)


def _derived(name: str) -> InputError:
    return InputError(
        f"A value of `{name}` is constant, or a function of the other values, so the draws have no "
        "joint density. Name the free parameters with `var_names`, less one value of a simplex."
    )


def _gelfand_dey(
    points: Array, log_density: Array, sample: WeightedSample, rng: np.random.Generator
) -> tuple[Evidence, tuple[Check, ...]]:
    weight, errors = sample.weight, sample.errors
    flat = points.reshape(weight.size, -1)
    log_ratio = np.empty(weight.size)
    halves = []
    first = _first_half(weight.shape, errors)
    for own in (first, ~first):
        training = _training(points, log_density, weight * ~own, errors, rng)
        halves.append(_Half(np.flatnonzero(own), fit_inner(training, rng), training))
        rows = halves[-1].rows
        log_ratio[rows] = halves[-1].inner.log_density(flat[rows]) - log_density.ravel()[rows]
    log_terms = sample.weights.log_weight + log_ratio.reshape(weight.shape)
    if not np.isfinite(log_terms).any():
        raise InputError(
            "The two halves of the draws do not overlap, so they are not from one posterior. Drop "
            "the warm-up, or use a longer chain."
        )
    terms = normalize(log_terms)
    deviation = np.where(weight > 0, terms / np.maximum(weight, np.finfo(float).tiny) - 1, 0)
    variance = errors.variance(deviation, weight)
    mcse = float(np.sqrt(variance + sum(half.inner.log_mass_variance for half in halves) / 4))
    log_evidence = log_mean(sample.weights.log_weight) - log_mean(log_terms)
    ess, k = kish_ess(terms), fit_tail(terms).k
    is_sound = (
        ess >= RECIPROCAL.limit and mcse <= _MAX_MCSE and (not k > _MAX_K or is_bounded(terms))
    )
    checks = (
        RECIPROCAL.require(is_sound, ess, k=k, mcse=mcse),
        _contained_check(flat, terms, halves, errors),
    )
    return Evidence(log_evidence, mcse, "saved_draws"), checks


def _first_half(shape: tuple[int, ...], errors: ErrorModel) -> Array:
    """Split the draws in time if they follow each other, and by turns if they may be sorted."""
    draw = np.broadcast_to(np.arange(shape[1]), shape)
    if errors.kind == "autocorrelated":
        return draw < shape[1] // 2
    return (draw if errors.unit is None else errors.unit) % 2 == 0


def _training(
    points: Array, log_density: Array, weight: Array, errors: ErrorModel, rng: np.random.Generator
) -> Training:
    """Return an equally weighted sample, in the order of time, of the draws that have `weight`."""
    ess = kish_ess(weight / weight.sum()) if weight.any() else 0
    if ess < max(_MIN_FIT, 2 * points.shape[2]):
        raise InputError(
            f"Half of the draws hold only {ess:.0f} effective ones, too few to fit a density in "
            f"{points.shape[2]} dimensions. Use a longer chain, or give `reweight` the model."
        )
    rows = np.arange(weight.size)
    if errors.kind == "autocorrelated" and errors.unit is not None:
        rows = np.argsort(errors.unit.ravel(), kind="stable")  # One walker after another.
    rows = rows[systematic_indices(weight.ravel()[rows], min(round(ess), _MAX_FIT), 1 / 2)]
    chain, draw = np.divmod(rows, weight.shape[1])
    order = np.argsort(draw, kind="stable")
    time = 1.0
    if errors.kind == "autocorrelated":
        series = points[chain, draw].T[:: ceil(points.shape[2] / _MAX_TESTED), None]
        centred = series - series.mean(axis=2, keepdims=True)
        time = max(float(autocorrelation_time(centred, split=False).mean()), 1)
    else:
        order = rng.permutation(len(rows))
    chain, draw = chain[order], draw[order]
    return Training(points[chain, draw], log_density[chain, draw], chain, time)


def _contained_check(points: Array, terms: Array, halves: list[_Half], errors: ErrorModel) -> Check:
    """Test that the draws, weighted by the estimate's `terms`, follow the fitted densities.

    They do not where a fit reaches outside the support, or `log_density` is not that of the draws.
    """
    deviations = []
    noise = []
    for half in halves:
        drawn, fitted = _features(half, points[half.rows]), _features(half, half.inner.sample)
        deviations.append(np.zeros((len(drawn), terms.size)))
        deviations[-1][:, half.rows] = drawn - fitted.mean(axis=1, keepdims=True)
        noise.append(fitted.var(axis=1) / fitted.shape[1])
    gap, error = mean_and_mcse(np.sum(deviations, axis=0).reshape(-1, *terms.shape), terms, errors)
    scores = np.abs(gap) / np.sqrt(error**2 + sum(noise) / 4 + np.finfo(float).eps)
    worst = max(scores.max(), _isolation(points, terms.ravel(), halves))
    df = max(kish_ess(terms) / halves[0].training.time / 5, 5)
    return CONTAINED.require(worst < -special.stdtrit(df, CONTAINED.limit / scores.size / 2), worst)


def _features(half: _Half, points: Array) -> Array:
    """Return bounded statistics ``(k, n)`` of `points`: coordinates, their sizes, the density."""
    drawn = half.training.points
    some = np.s_[:: ceil(drawn.shape[1] / _MAX_TESTED)]
    scores = np.clip(((points - drawn.mean(axis=0)) / drawn.std(axis=0)).T[some], -3, 3)
    height = np.maximum(half.inner.surrogate.log_density(points) - half.inner.level, 0)
    return np.r_[scores, np.abs(scores), [height]]


def _isolation(points: Array, terms: Array, halves: list[_Half]) -> float:
    """Return by how many standard errors the fits put too many points far from all draws."""
    excess = []
    variance = []
    for half in halves:
        if not terms[half.rows].any():
            return np.inf
        own = terms[half.rows] / terms[half.rows].sum()
        count = min(_NEIGHBOURS, round(kish_ess(own)))
        drawn = points[half.rows[systematic_indices(own, count, 1 / 2)]]
        scale = half.training.points.std(axis=0)
        tree = spatial.KDTree(
            half.training.points[:: ceil(len(half.training.points) / count)] / scale
        )
        far = np.quantile(tree.query(drawn / scale)[0], _ISOLATED)
        excess.append(
            (tree.query(half.inner.sample[:count] / scale)[0] > far).mean() - (1 - _ISOLATED)
        )
        time = max(half.training.time * count / len(half.training.points), 1)
        variance.append(_ISOLATED * (1 - _ISOLATED) * (1 + time) / count)
    return float(sum(excess) / np.sqrt(sum(variance)))
