"""The Bayes factor of a fitted model against a null: a ratio of two evidences.

A density estimate at the null (Savage-Dickey) fails in the tails, where Bayes factors are large.
So the null model's evidence comes from fresh points of its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from arviz_mcis.aliases import Array
from arviz_mcis.checks.changed import COUNTED, ONE_LABELLING, added_term_checks
from arviz_mcis.checks.search import LABELS
from arviz_mcis.checks.table import footnotes
from arviz_mcis.checks.weights import spread_checks
from arviz_mcis.core.variance import ErrorModel, log_mean_and_mcse, mean_and_mcse
from arviz_mcis.core.weights import normalize
from arviz_mcis.data.bayes_factor import BayesFactor
from arviz_mcis.data.container import take_draws
from arviz_mcis.data.evidence import Evidence, without_repeats
from arviz_mcis.data.weights import Weights, failures
from arviz_mcis.errors import InputError
from arviz_mcis.fitting import noise
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.restricted import Box, Restricted, without
from arviz_mcis.targets.terms import structure_of
from arviz_mcis.weighting.changed.fresh import engine_for, rough_rows
from arviz_mcis.weighting.changed.result import Changed
from arviz_mcis.weighting.nulls.estimate import Estimate, evidence_of
from arviz_mcis.weighting.nulls.hypothesis import Element, read_null
from arviz_mcis.weighting.nulls.placement import interval_box, point_box
from arviz_mcis.weighting.nulls.prior import TestedPrior, given_priors, tested_prior
from arviz_mcis.weighting.request import Request

#: Draws that locate a null, and that tell whether two null models are the same.
_FEW = 32
#: Other parameters follow the tested ones for at most so many standard deviations.
_MAX_SHIFT = 12
#: A null's nudge grows by these factors. The first shows the noise in the model. The second must
#: change it by less than so many nats, and so many times that noise.
_FURTHER = (1.1, 100)
_STEADY, _NOISES = 0.01, 3
#: Evaluations that average a noisy likelihood, if the null leaves nothing free.
_REPEATS = 4000
#: A prior's log density below this leaves the rest of the model to rounding.
_LEAST_LOG_PRIOR = -1e12
_ROUNDING = 1e-7
#: Prior draws that count a mass: of a box, and of a derived value, where each is an evaluation.
_PRIOR_BATCHES = 20
_PRIOR_DRAWS = 20_000
#: Maps a null, a guess at its draws, the full model's draws and its request to a log integral.
Integrator = Callable[[Restricted, Array, Array, Request], Estimate]


class NullTest:
    """Tests one null against fits of one or more models.

    Parameters
    ----------
    integrate : callable
        What finds the null model's evidence.
    null : dict
    prior : dict or None
        As in `bayes_factor`.
    """

    def __init__(self, integrate: Integrator, null: Any, prior: Any = None) -> None:
        self._integrate = integrate
        self._null = null
        self._prior = prior
        #: The last null model at a few points, and its integral. A change of the tested
        #: parameters' prior leaves it as it is.
        self._known: tuple[Array, Array, Estimate] | None = None

    def against(self, fit: Changed, request: Request) -> BayesFactor:
        """Return the Bayes factor of the request's model, whose weighted sample is `fit`."""
        rows = rough_rows(fit.weights.log_weight, request.density.dim, request.rng)
        draws = take_draws(fit.draws, rows[None])
        elements = read_null(self._null, draws)
        is_point = elements[0].low == elements[0].high
        test = self._point if is_point else self._interval
        factor = test(elements, fit, draws, request)
        doubts = _open_priors(elements, request.density) + factor.doubts
        if LABELS.find(fit.weights.checks):
            doubts += (ONE_LABELLING.failed(what="the null").advice,)
        if not np.isfinite(factor[:2]).all():
            doubts += ("The Bayes factor or its error is not finite.",)
        warnings = without_repeats(doubts + factor.notes + _notes(fit.weights, request.density))
        return BayesFactor(float(factor.value), float(factor.variance**0.5), not doubts, warnings)

    def _point(
        self, elements: list[Element], fit: Changed, draws: xr.Dataset, request: Request
    ) -> Estimate:
        density = request.density
        few = draws.isel(draw=slice(_FEW))
        box = point_box(elements, density, few)
        points = density.unconstrain(draws)[0]
        prior = tested_prior(
            density, box.columns, given_priors(self._prior, elements, density, few)
        )
        log_factor = prior.own_factor(box, points)
        null = Restricted(density, box, log_factor)
        starts = _conditioned(points, box, request.rng)
        if not np.median(log_factor(starts[:_FEW])) > _LEAST_LOG_PRIOR:
            raise InputError(
                "The null lies outside the support: the prior has no density there. Test a value "
                "that it allows, or fit the null model and use `compare`."
            )
        nudged = [point_box(elements, density, few, nudges) for nudges in _FURTHER]
        beside = [Restricted(density, each, prior.own_factor(each, points)) for each in nudged]
        _check_steady(*(_at(each, null.reduce(starts[:_FEW])) for each in (null, *beside)))
        if null.dim:
            integral = self._integral(null, null.reduce(starts), points, request)
        else:
            integral = _likelihood_at(null, log_factor, request)
        # Corrections of the priors that both models share cancel.
        shared = density.normalization().log_correction - prior.unshared.log_correction
        return (
            evidence_of(fit.weights)
            .less(integral)
            .less(Estimate(shared, 0, prior.unshared.problems))
        )

    def _integral(
        self, null: Restricted, starts: Array, points: Array, request: Request
    ) -> Estimate:
        if self._known is not None and self._known[0].shape[1] == null.dim:
            probes, log_density, integral = self._known
            if np.allclose(_at(null, probes), log_density, rtol=0, atol=_ROUNDING):
                return integral
        log_density = _at(null, starts[:_FEW])
        integral = self._integrate(null, starts, points, request)
        # Where the starts have no density, they cannot tell one null model from another.
        self._known = (
            (starts[:_FEW], log_density, integral) if np.isfinite(log_density).any() else None
        )
        return integral

    def _interval(
        self, elements: list[Element], fit: Changed, draws: xr.Dataset, request: Request
    ) -> Estimate:
        density = request.density
        few = draws.isel(draw=slice(_FEW))
        given = given_priors(self._prior, elements, density, few)
        if (box := interval_box(elements, density, few)) is None:
            return _counted_posterior(elements, fit).less(_counted_prior(elements, request))
        points = density.unconstrain(draws)[0]
        prior = tested_prior(density, box.columns, given)
        before = _prior_odds(prior, box, points, request)
        return _posterior_odds(self._integrate, box, fit.weights, points, request).less(before)


def _open_priors(elements: list[Element], density: Density) -> tuple[str, ...]:
    """Doubt a null whose meaning depends on whether a Potential or a factor is a prior."""
    structure = structure_of(density)
    tested = {element.name for element in elements}
    if elements[0].low < elements[0].high:
        # An interval's prior mass depends on its ancestors' priors, which both point models share.
        tested = structure.lineage(tested)
    terms = [x for x in structure.possible_priors() if tested & structure.lineage(x.variables)]
    return failures(added_term_checks(terms), "evidence")


def _notes(weights: Weights, density: Density) -> tuple[str, ...]:
    """Return the notes on the full model's evidence, without its doubts, which may cancel."""
    assert isinstance(weights.evidence, Evidence)
    if weights.evidence.reliable:
        return weights.evidence.warnings
    return density.normalization().notes + footnotes(weights.checks)


def _at(density: Restricted, points: Array) -> Array:
    with np.errstate(all="ignore"):
        return density.evaluate(points).log_density


def _check_steady(here: Array, close: Array, further: Array) -> None:
    """Refuse a null on a boundary at which the model has no limit, given its log densities."""
    if not (is_possible := np.isfinite(here)).any() and not np.isfinite(further).any():
        return  # The search for a start will say so.
    if is_possible.any():
        rough, change = (np.median(np.abs(here - x)[is_possible]) for x in (close, further))
        if change < _STEADY + _NOISES * rough:
            return
    raise InputError(
        "The model degenerates at the null: the data are impossible there, or other parameters "
        "collapse, as centred effects do at a scale of zero. Write such effects non-centred."
    )


def _likelihood_at(
    null: Restricted, log_factor: Callable[[Array], Array], request: Request
) -> Estimate:
    """Return the evidence of a null that leaves nothing free. A noisy one is averaged."""
    point = null.expand(np.empty((1, 0)))[0]
    with engine_for(request, "Evaluating the null") as engine:
        values = engine.evaluate(point + noise.repeats(point)).log_density
        if not noise.agree(values, values[0]):
            values = engine.evaluate(point + noise.repeats(point, _REPEATS)).log_density
    if not np.isfinite(values).any():
        null.initial_points(1, request.rng)  # It says why.
    values = without(values, log_factor(point))[None]
    value, mcse = log_mean_and_mcse(values, ErrorModel("independent"))
    checks = spread_checks(normalize(values)) if values.size == _REPEATS else ()
    return Estimate(value, mcse**2, failures(checks, "evidence"))


def _conditioned(points: Array, box: Box, rng: np.random.Generator) -> Array:
    """Move posterior draws ``(n, d)`` into `box`, as conditioning a normal distribution would."""
    tested = points[:, box.columns]
    mean, sd = tested.mean(axis=0), tested.std(axis=0)
    moved = np.broadcast_to(box.low, tested.shape)
    if not box.is_point:
        low, high = (box.low - mean) / sd, (box.high - mean) / sd
        moved = stats.truncnorm.rvs(low, high, mean, sd, size=tested.shape, random_state=rng)
    slopes = np.linalg.lstsq((tested - mean) / sd, points - points.mean(axis=0))[0]
    starts = points + np.clip((moved - tested) / sd, -_MAX_SHIFT, _MAX_SHIFT) @ slopes
    starts[:, box.columns] = moved
    return starts


def _posterior_odds(
    integrate: Integrator, box: Box, weights: Weights, points: Array, request: Request
) -> Estimate:
    """Return the log odds against `box`. Its rarer side is integrated by itself."""
    is_rare = box.holds(points).mean() < 1 / 2
    parts = []
    for each in [box] if is_rare else box.complement():
        part = Restricted(request.density, each)
        starts = part.reduce(_conditioned(points, each, request.rng))
        starts = starts[np.isfinite(starts).all(axis=1)]
        if is_rare or np.isfinite(_at(part, starts[:_FEW])).any():  # A side may lie behind a wall.
            parts.append(integrate(part, starts, points, request))
    if not parts:
        raise InputError("The null holds the whole support, which leaves no alternative.")
    values, variances = np.array([part[:2] for part in parts]).T
    shares = special.softmax(values)
    doubts = tuple(text for part in parts for text in part.doubts)
    notes = tuple(text for part in parts for text in part.notes)
    correction = request.density.normalization().log_correction
    rare = Estimate(special.logsumexp(values) + correction, shares**2 @ variances, doubts, notes)
    share = rare.less(evidence_of(weights))
    with np.errstate(all="ignore"):
        rest = -np.expm1(share.value)
        log_odds = np.log(rest) - share.value
    return share._replace(
        value=log_odds if is_rare else -log_odds, variance=share.variance / rest**2
    )


def _prior_odds(prior: TestedPrior, box: Box, points: Array, request: Request) -> Estimate:
    """Return the prior's log odds against `box`: by quadrature if it can, or else by counting."""
    problems = prior.unshared.problems
    if prior.is_independent(box.columns, points):
        masses = np.array([prior.masses(*limits, points) for limits in zip(*box, strict=True)])
        with np.errstate(all="ignore"):
            log_inside = -np.log1p((masses[:, 0] + masses[:, 2]) / masses[:, 1]).sum()
            log_odds = np.log(-np.expm1(log_inside)) - log_inside
        if log_inside == -np.inf and not problems:
            raise InputError("The null lies outside the support: the prior has no mass there.")
        return Estimate(log_odds, 0, problems)
    _require_prior(request)
    batches = (
        request.density.sample_prior(_PRIOR_DRAWS, request.rng) for _ in range(_PRIOR_BATCHES)
    )
    share = np.mean([box.holds(batch).mean() for batch in batches])
    odds = _counted(share, share * (1 - share) / (_PRIOR_BATCHES * _PRIOR_DRAWS), "prior")
    return odds._replace(doubts=problems + odds.doubts)


def _require_prior(request: Request) -> None:
    if not request.density.has_prior:
        raise InputError(
            "The prior mass of this null depends on other parameters, and they cannot be drawn: "
            "the model has no proper prior to draw them from, or one so vague that its draws "
            "overflow. Test a parameter whose prior stands alone, or a single value."
        )


def _inside(elements: list[Element], draws: xr.Dataset) -> Array:
    return np.all([(e.values(draws) >= e.low) & (e.values(draws) <= e.high) for e in elements], 0)


def _counted_posterior(elements: list[Element], fit: Changed) -> Estimate:
    share, mcse = mean_and_mcse(_inside(elements, fit.draws), fit.sample.weight, fit.weights.errors)
    odds = _counted(float(share), float(mcse) ** 2, "posterior")
    return odds._replace(doubts=failures(fit.weights.checks, "summaries") + odds.doubts)


def _counted_prior(elements: list[Element], request: Request) -> Estimate:
    _require_prior(request)
    with engine_for(request, "Drawing from the prior") as engine:
        states = engine.evaluate(request.density.sample_prior(_PRIOR_DRAWS, request.rng))
    draws = request.density.to_dataset(states.point[None], states.outputs[None])
    share = _inside(elements, draws).mean()
    odds = _counted(share, share * (1 - share) / _PRIOR_DRAWS, "prior")
    return odds._replace(doubts=request.density.normalization().problems + odds.doubts)


def _counted(share: float, variance: float, of: str) -> Estimate:
    """Return the log odds against an event that has this `share` of the draws `of` something."""
    spread = share * (1 - share)
    count = spread**2 / variance if variance > 0 else 0
    check = COUNTED.require(count >= COUNTED.limit, count, of=of)
    variance = 1 / count if count else np.inf
    return Estimate(-special.logit(np.clip(share, 0, 1)), variance, failures((check,), "evidence"))
