"""Weights from gradients, or equal ones where Stein's identity cannot be trusted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.gradients import (
    DIVERGENCES,
    FELL_BACK,
    NO_WEIGHTS,
    STEIN,
    STEIN_IDENTITY,
    UNPROBED,
    WALL,
)
from arviz_mcis.core.controls import LEAST_ERROR, Controls, term_count
from arviz_mcis.data.container import SAMPLE_DIMS, draws_of
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.weights import Check, Weights, chain_weights
from arviz_mcis.errors import InputError, warn
from arviz_mcis.runtime.progress import progress
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.engine import Engine
from arviz_mcis.validation import check_size
from arviz_mcis.weighting.precision import Yardstick, typical
from arviz_mcis.weighting.request import Outcome, Request
from arviz_mcis.weighting.stein.probes import Findings, probe
from arviz_mcis.weighting.stein.terms import (
    MIN_DRAWS_PER_TERM,
    balancing_log_weights,
    largest_imbalance,
    ranked,
)

#: With fewer draws, held-out parts are too short to tell an error from.
MIN_DRAWS = 200
#: The sample statistics in which nutpie stores the unconstrained draws and their gradient.
_STORED = ("unconstrained_draw", "gradient")
_NO_EVIDENCE = (
    'Weights from gradients give no evidence. With the model at hand, `method="auto"` gives one, '
    "and still takes the summaries from gradients where they win."
)


class _Gradients(NamedTuple):
    """Unconstrained `points` with their `gradient`, each ``(chain, draw, d)``."""

    points: Array
    gradient: Array
    findings: Findings
    n_evaluations: int = 0


def stein(request: Request) -> Outcome:
    """Return `try_stein`, with a warning if it falls back on the plain chain."""
    outcome = try_stein(request)
    if outcome.weights.method != "stein":
        warn(f"{FELL_BACK} {outcome.weights.checks[-1].advice}")
    return outcome


def try_stein(request: Request) -> Outcome:
    """Weight the posterior draws so that their Stein control variates have mean zero.

    Where that fails, the weights are the plain chain's, and the last check says why.
    """
    posterior = draws_of(request.groups, "posterior")
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    request.refuse_flat_chain()
    has_model = request.model is not None and request.density.has_gradient
    stored = None if has_model else _from_trace(request)
    weights = replace(chain_weights(posterior), evidence=_NO_EVIDENCE)
    dim = request.density.dim if stored is None else stored.points.shape[2]
    if size < max(MIN_DRAWS, MIN_DRAWS_PER_TERM * dim):
        return Outcome(_with(weights, NO_WEIGHTS.noted(size=size, dim=dim)), Normalization())
    diverging = request.groups.get("sample_stats", xr.Dataset()).get("diverging")
    diverged = 0 if diverging is None else int(diverging.sum())
    # With no model to probe, one divergence may be all that shows of a wall.
    if diverged > (DIVERGENCES.limit * size if has_model else 0):
        return Outcome(_with(weights, DIVERGENCES.noted(diverged)), Normalization())
    if diverged:
        weights = _with(weights, DIVERGENCES.passed(diverged))
    points, gradient, findings, n_evaluations = stored or _from_model(request)
    weights = _with(replace(weights, n_evaluations=n_evaluations), *findings.checks)
    if np.isfinite(findings.least_error):
        # Each divergence may stand for one draw's mass, about an sd away, that the chain missed.
        least_error = np.linalg.norm([LEAST_ERROR, findings.least_error, diverged / size])
        controls = replace(Controls.of(points, gradient), least_error=float(least_error))
        weights = _balanced(weights, controls, posterior)
    return Outcome(weights, Normalization())


def _with(weights: Weights, *checks: Check) -> Weights:
    return replace(weights, checks=(*weights.checks, *checks))


def _balanced(equal: Weights, controls: Controls, posterior: xr.Dataset) -> Weights:
    """Return the best weights that balance `controls`, or else the `equal` ones."""
    dim = controls.points.shape[2]
    if not (np.isfinite(controls.points).all() and np.isfinite(controls.gradient).all()):
        return _with(equal, WALL.noted())
    imbalance = largest_imbalance(controls)
    if not imbalance <= STEIN_IDENTITY.limit:
        return _with(equal, STEIN_IDENTITY.noted(imbalance))
    equal = _with(equal, STEIN_IDENTITY.passed(imbalance))
    yardstick = Yardstick(posterior)
    for trial in ranked(controls, yardstick):
        candidate = trial.controls
        if (log_weight := balancing_log_weights(candidate)) is None:
            continue
        errors = replace(equal.errors, controls=candidate)
        ratios = yardstick.ratios(posterior, log_weight, errors)
        verdict = STEIN.passed if trial.is_harmless else STEIN.noted
        count = term_count(candidate.terms, dim)
        check = verdict(1 / typical(ratios), count=count, terms=candidate.terms)
        return _with(replace(equal, method="stein", log_weight=log_weight, errors=errors), check)
    return _with(equal, NO_WEIGHTS.noted(size=equal.log_weight.size, dim=dim))


def _from_model(request: Request) -> _Gradients:
    """Evaluate the gradient at each draw, once for a run of repeats, and probe the model."""
    density = request.density
    posterior = draws_of(request.groups, "posterior")
    check_size(posterior.sizes["chain"] * posterior.sizes["draw"], density.dim)
    points = density.unconstrain(posterior)
    flat = points.reshape(-1, density.dim)
    if not np.isfinite(flat).all():
        raise InputError("Some posterior draws are NaN or infinite. Cut those draws off.")
    is_new = np.r_[True, (flat[1:] != flat[:-1]).any(axis=1)]
    with (
        Workers(density, request.cores, request.executor) as workers,
        progress("Evaluating gradients", int(is_new.sum()), request.progressbar) as bar,
    ):
        engine = Engine(workers, advance=bar)
        draws = engine.evaluate(flat[is_new], gradient=True).take(is_new.cumsum() - 1)
        repeated = engine.used
        bar.phase("Probing the model")
        is_inside = np.isfinite(draws.log_density).all()
        findings = probe(engine, draws) if is_inside else Findings((WALL.noted(),))
    assert draws.gradient is not None
    return _Gradients(
        points, draws.gradient.reshape(points.shape), findings, engine.used - repeated
    )


def _from_trace(request: Request) -> _Gradients:
    """Return the sampler's unconstrained draws and gradients, or say how to get them."""
    stats = request.groups.get("sample_stats", xr.Dataset())
    arrays = [stats[name] for name in _STORED if name in stats and stats[name].ndim == 3]
    if len(arrays) < len(_STORED):
        raise InputError(
            "Weights from gradients need a model that has a gradient. Pass `model=` a PyMC model "
            "or an `mcis.Target(log_density, initial_point, grad=...)`, or sample with "
            "`nutpie.sample(..., store_unconstrained=True, store_gradient=True)`."
        )
    posterior = draws_of(request.groups, "posterior")
    if not all(np.array_equal(stats[dim], posterior[dim]) for dim in SAMPLE_DIMS):
        raise InputError(
            "`posterior` and `sample_stats` hold different chains or draws, so one was sliced "
            "without the other. Slice the whole trace, with `idata.sel(...)`."
        )
    points, gradient = (np.asarray(a.transpose(*SAMPLE_DIMS, ...), np.float64) for a in arrays)
    return _Gradients(points, gradient, Findings((UNPROBED.noted(),), 0.0))
