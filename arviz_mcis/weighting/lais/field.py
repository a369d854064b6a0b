"""Integrate a long latent field out, so that surrogates need cover only a few hyperparameters.

The target over the field's conditional density is a noisy marginal density of those hubs. A fresh
point is a value of the hubs with one draw of the field, and its weight is exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.checks.search import reason_not_to_search
from arviz_mcis.core.weights import normalize
from arviz_mcis.errors import warn
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.field.conditional import Conditional
from arviz_mcis.fitting.field.fit import fit_conditional
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.fitting.surrogate_fit import fit_surrogate
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.weighting.lais.fresh import Fresh
from arviz_mcis.weighting.lais.trace import Trace
from arviz_mcis.weighting.request import Request

#: Up to this dimension the draws alone give a close fit, and no gradient need be compiled.
MIN_DIMENSION = 100
#: A field that leaves less variance in the log ratio is taken as it is: the first is enough for a
#: bridge, and the second for fresh points alone. A fit to the draws takes several times as long.
_BRIDGE_VARIANCE, _FRESH_VARIANCE = 16.0, 2.0
#: Above this dimension any field is taken, since that other fit needs minutes and seldom wins.
_MAX_RIVAL_DIMENSION = 500
#: The share of a given number of evaluations that the field may take.
_MAX_SHARE = 0.75
#: Values of the hubs that probe their tails, and antithetic pairs of fields at each. More find a
#: smaller missing mass, and cost evaluations.
_PROBES, _PAIRS = 256, 2
#: So many points measure the field's own noise. A fit of the hubs that leaves this multiple of it
#: is good enough: a better one would cost time, and hardly lower the error.
_NOISE_POINTS, _NOISE_MARGIN = 128, 1.6


@dataclass(frozen=True, eq=False)
class Fit:
    """Two `surrogates`, one for each half of `trace`, over all coordinates of the model."""

    engine: Engine
    trace: Trace
    surrogates: list[Surrogate]
    may_adapt: ClassVar[bool] = True

    @cached_property
    def trace_ratio(self) -> Array:
        """The log of the target over its surrogate at each draw ``(half, chain, draw)``."""
        pairs = zip(self.surrogates, self.trace.halves(self.trace.points), strict=True)
        fitted = [surrogate.log_density(half) for surrogate, half in pairs]
        return self.trace.halves(self.trace.log_density) - fitted

    @property
    def variance(self) -> float:
        """The variance of `trace_ratio`, by its quantiles: a bridge does not mind its tails."""
        return _bulk_variance(self.trace_ratio)

    def evaluate(self, points: Array, rng: np.random.Generator) -> States:
        """Evaluate `points` that the surrogates gave."""
        return self.engine.evaluate(points, keep_nan=True)

    def completed(self, fresh: Fresh) -> Fresh:
        """Return points that `evaluate` has seen, in all coordinates of the model."""
        return fresh

    def unseen_mass(self) -> float:
        """Return the share of the mass that neither draws nor surrogates reach, if it is known."""
        return 0.0


class _Probes(NamedTuple):
    """A weighted sample of the `hubs` ``(n, k)`` that reaches far beyond the draws.

    `lacking` is the part of each `weight` that the surrogates' density falls short of.
    """

    hubs: Array
    weight: Array
    lacking: Array


@dataclass(frozen=True, eq=False)
class FieldFit(Fit):
    """A fit whose `trace` and `surrogates` cover the hubs alone.

    Attributes
    ----------
    conditional : Conditional
        Of the other coordinates.
    probes : _Probes
    """

    conditional: Conditional
    probes: _Probes
    #: Adaptation would mend neither the field's own noise, nor its fit far beyond the draws.
    may_adapt: ClassVar[bool] = False

    def evaluate(self, points: Array, rng: np.random.Generator) -> States:
        """Draw a field for each value of the hubs. The whole points travel in the outputs."""
        scores = rng.standard_normal((len(self.conditional.parents), len(points)))
        whole, log_conditional = self.conditional.draw(points, scores)
        states = self.engine.evaluate(whole, keep_nan=True)
        outputs = np.c_[log_conditional, whole, states.outputs]
        return States(points, states.log_density - log_conditional, outputs)

    def completed(self, fresh: Fresh) -> Fresh:
        """Return points that `evaluate` has seen, in all coordinates of the model."""
        log_conditional = fresh.outputs[:, 0]
        whole, outputs = np.hsplit(fresh.outputs[:, 1:], [self.engine.density.dim])
        return replace(
            fresh,
            points=whole,
            outputs=outputs,
            log_density=fresh.log_density + log_conditional,
            log_proposal=fresh.log_proposal + log_conditional,
        )

    def mass_beyond(self, stretch: float) -> float:
        """Return the most mass that lies past one end of a hub's draws, `stretch` times as far."""
        return self._beyond(self.probes.weight, stretch)

    def unseen_mass(self) -> float:
        """Return the share of the mass that neither draws nor surrogates reach."""
        return self._beyond(self.probes.lacking, 1)

    def _beyond(self, weight: Array, stretch: float) -> float:
        standard = self.conditional.standard
        draws = standard.forward(np.concatenate(self.trace.points))[0]
        probes = standard.forward(self.probes.hubs)[0] / stretch
        beyond = np.c_[probes < draws.min(axis=0), probes > draws.max(axis=0)]
        masses = weight[:, None] * beyond
        # One heavy point lies beyond the draws in some direction by chance.
        return float((masses.sum(axis=0) - masses.max(axis=0)).max())


class _OverBudgetError(Exception):
    """The field needs more evaluations than the user has allowed."""


def _allowance(engine: Engine, most: float) -> Evaluate:
    """Return a function that makes at most `most` more evaluations."""
    limit = engine.used + most

    def evaluate(points: Array, gradient: bool = False) -> States:
        if engine.used + len(points) > limit:
            raise _OverBudgetError
        return engine.explore(points, gradient)

    return evaluate


def fit_trace(request: Request, engine: Engine, trace: Trace, slack: float, search: int) -> Fit:
    """Return the fit, with or without a field, whose log ratio is steadiest at held-out draws.

    `slack` is as in `fit_surrogate`, and `search` is the budget of a search for modes. That search
    needs surrogates over all coordinates.
    """
    density = engine.density
    fits: list[Fit] = []
    if (
        density.dim > MIN_DIMENSION
        and reason_not_to_search(density, request.search, search)
        and density.has_gradient
        and (field := _fit_field(request, engine, trace, slack))
    ):
        enough = _FRESH_VARIANCE if slack else _BRIDGE_VARIANCE
        if field.variance < enough or density.dim > _MAX_RIVAL_DIMENSION:
            return field
        fits.append(field)
    fits.append(Fit(engine, trace, _fit_halves(trace, request.rng, slack)))
    return min(fits, key=lambda fit: fit.variance) if len(fits) > 1 else fits[0]


def _bulk_variance(values: Array) -> float:
    low, high = np.quantile(values, special.ndtr([-1, 1]))
    return float((high - low) / 2) ** 2


def _fit_halves(
    trace: Trace, rng: np.random.Generator, slack: float, noise: float = 0.0
) -> list[Surrogate]:
    return [fit_surrogate(trace.training(half), rng, slack, noise) for half in (1, 0)]


@np.errstate(all="ignore")
def _fit_field(request: Request, engine: Engine, trace: Trace, slack: float) -> FieldFit | None:
    """Return the fit with a field, unless there is none or it would cost too much."""
    most = _MAX_SHARE * (request.draws or np.inf)
    if most < engine.density.dim + 4 * _PAIRS * _PROBES:
        return None
    draws = trace.points[trace.settled]
    allowance = _allowance(engine, most)
    try:
        conditional = fit_conditional(
            allowance, engine.density.blocks, draws, trace.log_density[trace.settled], request.rng
        )
        if conditional is None:
            return None
        log_conditional = conditional.log_density(np.concatenate(trace.points))
        marginal = replace(
            trace,
            points=trace.points[..., conditional.structure.hubs],
            log_density=trace.log_density - log_conditional.reshape(trace.log_density.shape),
        )
        if not np.isfinite(marginal.log_density).all():
            return None
        noise = _NOISE_MARGIN * _noise(allowance, conditional, request.rng)
        surrogates = _fit_halves(marginal, request.rng, slack, noise)
        probes = _probe(allowance, conditional, surrogates, request.rng)
    except _OverBudgetError:
        return None
    except Exception as error:  # The user's gradient may fail in any way, and was not asked for.
        warn(f"The gradient could not be used ({error!r}), so the fit is to the draws alone.")
        return None
    return None if probes is None else FieldFit(engine, marginal, surrogates, conditional, probes)


def _noise(evaluate: Evaluate, conditional: Conditional, rng: np.random.Generator) -> float:
    """Return the variance of the log marginal density where the hubs are at their mean."""
    scores = rng.standard_normal((len(conditional.parents), _NOISE_POINTS))
    hubs = np.tile(conditional.standard.mean, (_NOISE_POINTS, 1))
    values = _log_marginal(evaluate, conditional, hubs, scores)
    return float(values.var()) if np.isfinite(values).all() else 0.0


def _log_marginal(
    evaluate: Evaluate, conditional: Conditional, hubs: Array, scores: Array
) -> Array:
    points, log_conditional = conditional.draw(hubs, scores)
    return evaluate(points, False).log_density - log_conditional


def _probe(
    evaluate: Evaluate,
    conditional: Conditional,
    surrogates: list[Surrogate],
    rng: np.random.Generator,
) -> _Probes | None:
    """Weight widely spread hubs, unless all lie outside the support.

    All share the same few fields' scores, so the noise that makes fresh points' weights uneven
    cancels, and a small mass in a tail shows.
    """
    proposal = Surrogate.mix([1, 1], [each.defensive() for each in surrogates])
    hubs = proposal.sample(_PROBES, rng)
    half = rng.standard_normal((len(conditional.parents), _PAIRS))
    scores = np.repeat(np.c_[half, -half], _PROBES, axis=1)
    log_marginal = _log_marginal(evaluate, conditional, np.tile(hubs, (2 * _PAIRS, 1)), scores)
    log_proposal = proposal.log_density(hubs)
    log_weight = log_marginal.reshape(-1, _PROBES).mean(axis=0) - log_proposal
    if not np.isfinite(log_weight).any():
        return None
    weight = normalize(log_weight)
    fitted = np.exp(Surrogate.mix([1, 1], surrogates).log_density(hubs) - log_proposal) / _PROBES
    return _Probes(hubs, weight, np.maximum(weight - fitted, 0))
