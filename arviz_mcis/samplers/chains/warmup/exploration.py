"""The search for modes, as the first step of warm-up."""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.run import NOISE
from arviz_mcis.checks.search import (
    NO_SEARCH,
    UNVISITED_MODES,
    label_check,
    reason_not_to_search,
    search_checks,
)
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.data.weights import Check
from arviz_mcis.fitting.arms import PriorDraws
from arviz_mcis.fitting.climb import climb_from_starts
from arviz_mcis.fitting.labels.labelling import OneLabelling
from arviz_mcis.fitting.labels.symmetry import find_symmetry
from arviz_mcis.fitting.peaks import Peak
from arviz_mcis.fitting.search import MAX_DIMENSION, Search
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.warmup.one_labelling import choose_labelling, is_enumerable
from arviz_mcis.samplers.chains.warmup.settings import Settings
from arviz_mcis.targets.engine import Engine, States

#: Evaluations kept for recognising label switching. A budget under four times this skips that.
_LABEL_EVALUATIONS = 100
#: Before the search, a symmetry is looked for at so many points, this far around a start.
_JITTERED = 3
_JITTER = 0.1


class Found(NamedTuple):
    """What the search hands to the rest of warm-up.

    Attributes
    ----------
    peaks : list of Peak
        Empty for a fixed kernel.
    homes : (chain,) int array
        The position in `peaks` at which each chain starts.
    modes : int
        How many modes with real mass the search found.
    prior : StudentMixture or None
        Where several modes hold mass, a stand-in for the prior. It keeps a share of the proposal.
    checks : tuple of Check
    prior_draws : PriorDraws or None
        Those of the search, which may show mass that has no peak.
    """

    peaks: list[Peak]
    homes: Array
    modes: int = 0
    prior: StudentMixture | None = None
    checks: tuple[Check, ...] = ()
    prior_draws: PriorDraws | None = None

    def checks_for(self, kernel: Kernel, chains: int) -> tuple[Check, ...]:
        """Return the checks of a run with `kernel`, which may be unable to visit every mode."""
        noise = max(self.peaks, key=lambda peak: peak.log_mass).noise if self.peaks else 0
        notes = (NOISE.noted(noise),) if noise > NOISE.limit else ()
        if self.modes <= chains or kernel.global_part.weight.size:
            return self.checks + notes
        return (UNVISITED_MODES.failed(self.modes, chains=chains), *notes)


def explore(
    engine: Engine,
    settings: Settings,
    start: States,
    wanted: bool | None,
    budget: int,
    rng: np.random.Generator,
) -> Found:
    """Find the posterior's peaks, for about `budget` evaluations at most.

    It searches from the prior if that is `wanted` and possible, and else climbs from `start`. If
    the model's labels can switch, `engine` is left evaluating one labelling.
    """
    if settings.scale is not None:
        return Found(
            [], np.empty(0, int), checks=(NO_SEARCH.noted(why="the kernel was fixed, not adapted"),)
        )
    density, stop = engine.density, engine.used + budget
    engine.begin_at(start.point[0])
    evaluate = engine.explore
    reserve = _LABEL_EVALUATIONS if budget >= 4 * _LABEL_EVALUATIONS else 0
    symmetry = None
    if reserve and wanted is not False and density.has_prior:
        near = start.point[0] + _JITTER * rng.standard_normal((_JITTERED, density.dim))
        symmetry = find_symmetry(density, evaluate, near, are_typical=False)
    left = stop - engine.used - reserve
    # Mixtures have local modes in any dimension, and a short search beats none.
    is_bonus = wanted is None and symmetry is not None and density.dim > MAX_DIMENSION
    if note := reason_not_to_search(density, is_bonus or wanted, left):
        found = Found(*climb_from_starts(engine, start, left), checks=(note,))
    else:
        merged = None if symmetry is None or is_enumerable(symmetry) else symmetry
        given = start if settings.uses_every_start else start.take([start.log_density.argmax()])
        search = Search(engine, given, left, rng, symmetry=merged)
        search.run(settings.first_draws)
        tolerated = len(search.modes) if is_bonus and search.is_stale else 1
        real = search.modes.real()
        found = Found(
            search.modes.peaks + (search.ridge_points() if len(real) > 1 else []),
            np.resize(real, len(start.point)),
            len(real),
            search.prior_fit() if len(real) > 1 else None,
            search_checks(search, tolerated),
            search.prior_draws(),
        )
    if not reserve or (chosen := choose_labelling(density, evaluate, found.peaks, rng)) is None:
        return found
    labelling, peaks = chosen
    engine.replace_density(OneLabelling(density, labelling))
    checks = (*found.checks, label_check(labelling.symmetry))
    return Found(peaks, np.zeros(len(start.point), int), 0, None, checks, found.prior_draws)
