"""Search for mass that a trace has missed, and add it to the surrogates."""

from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.checks.search import (
    ADDED_MASS,
    MISSED_MASS,
    SEARCH,
    reason_not_to_search,
    search_checks,
)
from arviz_mcis.core.weights import log_mean
from arviz_mcis.data.weights import Check
from arviz_mcis.fitting.arms import PriorDraws
from arviz_mcis.fitting.labels.labelling import OneLabelling
from arviz_mcis.fitting.peaks import Peak, laplace_mixture
from arviz_mcis.fitting.search import Search
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.weighting.lais.trace import Trace
from arviz_mcis.weighting.request import Request

#: The share of the search's evaluations that is kept for weighing the modes that it finds.
_WEIGHING_SHARE = 0.1
#: Laplace's estimate is rough, so a mode is weighed if it comes within this factor of mattering.
_LAPLACE_SLACK = 20
#: Fresh points notice mass by themselves up to this weight, as a multiple of the mean weight.
_NOTICED = 20
#: The added components have tails of so many degrees of freedom, and a share within these limits.
_ADDED_DF = 5.0
_ADDED_SHARES = (0.1, 0.9)
#: A search that ends unsettled among more modes than this beside the trace's fails, however light
#: they are: on such a surface a heavy mode is easily missed.
_MINOR_MODES = 7
#: Variables that a message names.
_NAMED = 3


class Missed(NamedTuple):
    """The outcome of the search.

    Attributes
    ----------
    surrogates : list of Surrogate
        With components on the missed modes, if there are any.
    doubt : str or None
        Why the draws cannot be bridged with.
    checks : tuple of Check
    cost : int
        Evaluations.
    prior_draws : PriorDraws or None
        Those of the search, which may show mass that has no peak.
    """

    surrogates: list[Surrogate]
    doubt: str | None = None
    checks: tuple[Check, ...] = ()
    cost: int = 0
    prior_draws: PriorDraws | None = None


def search_beyond(
    request: Request, engine: Engine, trace: Trace, surrogates: list[Surrogate], budget: int
) -> Missed:
    """Look for modes that the `trace` and its `surrogates` lack, in `budget` evaluations."""
    if request.is_recorded and SEARCH.find(request.record.checks):
        return Missed(surrogates)  # The sampler has searched, or has said why not.
    density, symmetry = engine.density, None
    whole = density
    if isinstance(density, OneLabelling):
        whole, symmetry = density.whole, density.labelling.symmetry
    weighing = int(_WEIGHING_SHARE * budget)
    if note := reason_not_to_search(whole, request.search, budget - weighing):
        return Missed(surrogates, checks=(note,))
    began = engine.used
    fit = Surrogate.mix([1] * len(surrogates), surrogates)
    known = _peaks_of(trace, surrogates[0], engine.density)
    engine.replace_density(whole)  # Climbs would stick at the walls of one labelling.
    search = Search(engine, known[0].state, budget - weighing, request.rng, known, symmetry)
    search.run()
    engine.replace_density(density)
    checks = search_checks(search, tolerated=len(known) + _MINOR_MODES)

    log_ratio = (trace.log_density - fit.log_density(trace.points))[trace.settled]
    log_evidence = float(np.median(log_ratio))
    least = log_evidence + np.log(MISSED_MASS.limit / _LAPLACE_SLACK)
    apart = [search.modes.peaks[at] for at in search.modes.apart_from(len(known))]
    peaks = [peak for peak in apart if peak.log_mass > least]
    if not peaks:
        return Missed(surrogates, None, checks, engine.used - began, search.prior_draws())

    added = Surrogate.of(laplace_mixture(peaks).widened(_ADDED_DF))
    drawn = engine.evaluate(added.sample(weighing, request.rng))
    # Mass counts as missed where the surrogates fall short by more than at any draw.
    is_unseen = drawn.log_density - fit.log_density(drawn.point) > max(
        log_ratio.max(), log_evidence + np.log(_NOTICED)
    )
    log_weight = np.where(is_unseen, drawn.log_density - added.log_density(drawn.point), -np.inf)
    share = float(special.expit(log_mean(log_weight) - log_evidence)) if is_unseen.any() else 0.0
    if share < MISSED_MASS.limit:
        return Missed(surrogates, None, checks, engine.used - began, search.prior_draws())

    where = _describe(peaks[0], trace, engine.density)
    verdict = ADDED_MASS.noted if search.settled else MISSED_MASS.failed
    kept = tuple(check for check in checks if search.settled or not SEARCH.find([check]))
    portion = float(np.clip(share, *_ADDED_SHARES))
    mixed = [Surrogate.mix([1 - portion, portion], [each, added]) for each in surrogates]
    doubt = "The draws missed a mode."
    return Missed(
        mixed,
        doubt,
        (verdict(share, where=where), *kept),
        engine.used - began,
        search.prior_draws(),
    )


def _peaks_of(trace: Trace, surrogate: Surrogate, density: Density) -> list[Peak]:
    """Return the highest draw under each component of `surrogate`, with that component's shape."""
    components = surrogate.linearized()
    points = trace.points.reshape(-1, density.dim)
    log_density = trace.log_density.ravel()
    member = components.log_terms(components.distances(points)).argmax(axis=0)
    peaks = []
    for label in np.unique(member):
        rows = [int(np.where(member == label, log_density, -np.inf).argmax())]
        state = States(points[rows], log_density[rows], np.full((1, density.output_size), np.nan))
        peaks.append(Peak(state, components.scale[label]))
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def _describe(peak: Peak, trace: Trace, density: Density) -> str:
    """Name the values at `peak` of the variables in which it lies furthest from the draws."""
    draws = trace.points.reshape(-1, density.dim)
    distance = np.abs(peak.point - draws.mean(axis=0)) / draws.std(axis=0)
    values = density.to_dataset(peak.state.point[None], peak.state.outputs[None])
    blocks = {name: distance[block].max() for name, block in density.blocks.items()}
    names = [name for name in sorted(blocks, key=lambda name: -blocks[name]) if name in values]
    return ", ".join(
        f"`{name}` = {_text(values[name].to_numpy()[0, 0])}" for name in names[:_NAMED]
    )


def _text(value: Array) -> str:
    return np.array2string(value, separator=", ", threshold=12, formatter={"all": "{:.3g}".format})
