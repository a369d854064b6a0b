"""Bring a trace whose model has exchangeable components into one labelling."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.search import LABELS, RELABELLED_DRAWS, SEARCH, label_check
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, draws_of, take_draws
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.weights import Weights
from arviz_mcis.errors import InputError, MCISWarning
from arviz_mcis.fitting.labels.labelling import Labelling, OneLabelling
from arviz_mcis.fitting.labels.symmetry import TYPICAL_POINTS, find_symmetry
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine
from arviz_mcis.weighting.lais.trace import MIN_DRAWS
from arviz_mcis.weighting.request import Outcome, Request


class Relabelled(NamedTuple):
    """A `request` to weight in place of the user's.

    Attributes
    ----------
    request : Request
    cost : int
        Evaluations at new points that looking for a symmetry took.
    posterior : Dataset or None
        The draws in one labelling, unless they all lay in one already.
    """

    request: Request
    cost: int = 0
    posterior: xr.Dataset | None = None

    def restore(self, outcome: Outcome, aside: Weights | None) -> tuple[Outcome, Weights | None]:
        """Return the `outcome` of `request`, and the weights set `aside`, for the user's trace."""
        weights, model = outcome.weights, self.request.model
        if isinstance(model, OneLabelling) and not LABELS.find(weights.checks):
            note = label_check(model.labelling.symmetry)
            weights = replace(weights, checks=(*weights.checks, note))
            if isinstance(weights.evidence, Evidence):
                notes = (*weights.evidence.warnings, note.advice)
                weights = replace(weights, evidence=replace(weights.evidence, warnings=notes))
        if self.posterior is not None:
            weights = replace(weights, checks=(*weights.checks, RELABELLED_DRAWS.noted()))
        cost = weights.n_evaluations + self.cost
        weights = replace(weights, n_evaluations=cost)
        if isinstance(weights.evidence, Evidence):
            weights = replace(weights, evidence=replace(weights.evidence, n_evaluations=cost))
        if self.posterior is None or weights.source != "posterior":
            return outcome._replace(weights=weights), aside
        # The `posterior` group stays as it was sampled, so the relabelled draws are stored apart.
        weights = replace(weights, source=fmt.FRESH_DRAWS)
        return outcome._replace(weights=weights, fresh_draws=self.posterior), None


def in_one_labelling(request: Request) -> Relabelled:
    """Return `request` for one labelling of its model, or as it is if labels cannot switch."""
    if not _should_look(request):
        return Relabelled(request)
    density, posterior = request.density, draws_of(request.groups, "posterior")
    typical = _typical_points(density, posterior)
    if not len(typical):
        return Relabelled(request)
    engine = Engine(Workers(density, cores=1))
    engine.begin_at(typical[0])
    evaluate = engine.explore
    found = find_symmetry(density, evaluate, typical)
    cost = engine.used
    if request.draws is not None and not request.is_recorded:
        request = replace(request, draws=max(request.draws - cost, min(request.draws, MIN_DRAWS)))
    if found is None or not np.isfinite(points := density.unconstrain(posterior)).all():
        return Relabelled(request, cost)

    flat = np.concatenate(points)
    highest = typical[evaluate(typical, False).log_density.argmax()]
    labelling = Labelling.of_draws(found, flat, pivot=highest)
    groups, relabelled = dict(request.groups), None
    if request.is_recorded and not LABELS.find(request.record.checks):
        del groups[fmt.PROPOSAL_STATS]  # Its proposals cover some labellings, and others in part.
    if not labelling.holds(flat).all():
        with Workers(density, request.cores, request.executor) as workers:
            relabelled = _relabel(Engine(workers), labelling, points)
        groups["posterior"] = relabelled = relabelled.assign_coords(
            {dim: posterior[dim] for dim in SAMPLE_DIMS}
        ).assign_attrs(posterior.attrs)
    request = replace(request, groups=groups, model=OneLabelling(density, labelling))
    return Relabelled(request, cost, relabelled)


def _should_look(request: Request) -> bool:
    """Whether there is a model to ask. Recycling a run of a plain function evaluates nothing."""
    if request.model is None or "posterior" not in request.groups or request.kernel == "recorded":
        return False
    if not request.is_recorded:
        return True
    checks = request.record.checks
    if SEARCH.find(checks) and request.route is Route.DEFAULT_SAMPLER:
        return LABELS.find(checks) is not None  # Warm-up has looked.
    return request.density.has_prior


def _typical_points(density: Density, posterior: xr.Dataset) -> Array:
    """Return a few of the draws as points, or none if they cannot be read."""
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    some = take_draws(posterior, np.linspace(0, size - 1, TYPICAL_POINTS).astype(int)[None])
    try:
        # The weighting method reads all the draws, and says what is wrong with them.
        with warnings.catch_warnings(action="ignore", category=MCISWarning):
            points = density.unconstrain(some.assign_attrs(posterior.attrs))[0]
    except InputError:
        return np.empty((0, density.dim))
    return points[np.isfinite(points).all(axis=1)]


def _relabel(engine: Engine, labelling: Labelling, points: Array) -> xr.Dataset:
    """Return the draws `points` ``(chain, draw, d)`` in `labelling`, with all their variables."""
    states = engine.evaluate(np.concatenate(points))
    moved = labelling.symmetry.permute(engine.density, states, labelling.orders(states.point))
    outputs = engine.evaluate(moved).outputs
    shape = points.shape[:2]
    return engine.density.to_dataset(
        moved.reshape(points.shape), outputs.reshape(*shape, engine.density.output_size)
    )
