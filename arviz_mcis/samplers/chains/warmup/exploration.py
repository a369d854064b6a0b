"""The search for modes, as the first step of warm-up."""

from typing import NamedTuple

import numpy as np

from arviz_mcis.checks.search import NO_SEARCH, UNVISITED_MODES, reason_not_to_search, search_checks
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.data.weights import Check
from arviz_mcis.fitting.peaks import Peak
from arviz_mcis.fitting.search import Search
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.warmup.settings import Settings
from arviz_mcis.targets.engine import Engine, States


class Found(NamedTuple):
    """What the search hands to the rest of warm-up.

    Attributes
    ----------
    peaks : list of Peak
        The summit of each mode, heaviest first, and then the other peaks. Empty without a search.
    modes : int
        How many of the summits hold real mass.
    prior : StudentMixture or None
        Where several modes hold mass, a stand-in for the prior. It keeps a share of the proposal.
    checks : tuple of Check
    """

    peaks: list[Peak]
    modes: int = 0
    prior: StudentMixture | None = None
    checks: tuple[Check, ...] = ()

    def checks_for(self, kernel: Kernel, chains: int) -> tuple[Check, ...]:
        """Return the checks of a run with `kernel`, which may be unable to visit every mode."""
        if self.modes <= chains or kernel.global_part.weight.size:
            return self.checks
        return (UNVISITED_MODES.failed(self.modes, chains=chains),)


def explore(
    engine: Engine,
    settings: Settings,
    start: States,
    wanted: bool | None,
    budget: int,
    rng: np.random.Generator,
) -> Found:
    """Search from the prior and from `start`, for at most `budget` evaluations.

    `wanted` is the user's argument `search`.
    """
    if settings.scale is not None:
        return Found([], checks=(NO_SEARCH.noted(why="the kernel was fixed, not adapted"),))
    if note := reason_not_to_search(engine.density, wanted, budget):
        return Found([], checks=(note,))
    search = Search(engine, start, budget, rng)
    search.run()
    modes = search.modes
    order = dict.fromkeys([*modes.summits(), *range(len(modes.peaks))])
    real = len(modes.real())
    prior = search.prior_fit() if real > 1 else None
    return Found([modes.peaks[at] for at in order], real, prior, search_checks(search))
