"""How `sample` shares its evaluations between the search, warm-up and the draws."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_mcis.errors import InputError
from arviz_mcis.validation import as_count, as_positive


class Default(int):
    """A number that the caller did not give."""


DRAWS = Default(5000)
TUNE = Default(2000)
#: Unless `tune` is given, the search may take this many evaluations on top of it.
_SEARCH = 30_000
#: Fitting several modes may use up to this many of those that the search left.
_OVERTIME = 12_000
#: The most of a given `tune` that the search may take.
_SEARCH_SHARE = 0.5
#: The shares of `max_evaluations` that the search and warm-up may count on, and that is kept for
#: starts that must be drawn again and for checks of the workers.
_LIMITED_SEARCH_SHARE = 0.3
_LIMITED_TUNE_SHARE = 0.35
_SPARE_SHARE = 0.01
#: `max_evaluations` must leave each chain this many draws.
_FEWEST_DRAWS = 20
#: With `target_ess` alone, a run ends at this many points for each effective draw that was asked
#: for, within these limits. Local kernels in 30 dimensions need 100.
_MOST_POINTS_EACH = 200
_MOST_POINTS = (20_000, 2_000_000)
#: The search first draws this many points for each effective draw, and no fewer than the second.
#: More find narrower modes. examples/benchmarks/budget.py shows what they cost.
_FIRST_DRAWS_EACH = 0.25
_FEWEST_FIRST_DRAWS = 256
#: A vectorised model gets about this many batches, of no fewer points than the second. A short run
#: is often that of a slow model, for which a batch is what a crash loses and a worker takes on.
_BATCHES = 40
_SMALLEST_BATCH = 100


@dataclass(frozen=True)
class Budget:
    """The checked arguments of `sample` that decide its cost. None stands for one not given."""

    chains: int
    draws: int | None
    tune: int | None
    target_ess: float | None
    max_evaluations: int | None

    @classmethod
    def check(cls, chains: Any, draws: Any, tune: Any, target_ess: Any, most: Any) -> "Budget":
        """Return the budget for these arguments of `sample`, or say what is wrong with them."""
        budget = cls(
            as_count("chains", chains),
            None if isinstance(draws, Default) else as_count("draws", draws),
            None if tune is None or isinstance(tune, Default) else as_count("tune", tune, 0),
            None if target_ess is None else as_positive("target_ess", target_ess),
            None if most is None else as_count("max_evaluations", most),
        )
        for_draws = budget.chains * min(_FEWEST_DRAWS, budget.draws or DRAWS)
        needed = 3 * for_draws if budget.tune is None else for_draws + budget.chains * budget.tune
        if budget._usable < needed:
            least = math.ceil((needed + 2 * budget.chains) / (1 - _SPARE_SHARE))
            raise InputError(
                f"`max_evaluations={most}` leaves too few draws after the starts and warm-up. "
                f"Allow at least {least}, or lower `chains` or `tune`."
            )
        return budget

    @property
    def spare(self) -> float:
        """The evaluations that checks of the workers may take."""
        return math.inf if self.max_evaluations is None else self.max_evaluations * _SPARE_SHARE

    @property
    def _usable(self) -> float:
        """The evaluations that the engine may count. Starts take two each, with `initvals`."""
        if self.max_evaluations is None:
            return math.inf
        return self.max_evaluations - math.ceil(self.spare) - 2 * self.chains

    @property
    def goal(self) -> float | None:
        """The Kish's ESS that warm-up prepares for. None if it must spend all of `tune`."""
        if self.target_ess is None and self.tune is not None:
            return None
        return min(self.target_ess or self.chains * (self.draws or DRAWS), self._usable)

    @property
    def first_draws(self) -> int | None:
        """A limit on the prior draws with which the search begins."""
        if self.target_ess is None:
            return None
        return max(int(_FIRST_DRAWS_EACH * self.target_ess), _FEWEST_FIRST_DRAWS)

    @property
    def tuning_steps(self) -> int:
        """`tune`, or its default."""
        return int(TUNE) if self.tune is None else self.tune

    def total(self, searched: int) -> int:
        """Return about how many evaluations there will be in all, after a search that took some."""
        return int(min(self.expected + searched * (self.tune is None), self._usable))

    @property
    def expected(self) -> int:
        """About how many evaluations warm-up and the draws will take."""
        usual = self.chains * (self.tuning_steps + (self.draws or DRAWS))
        return int(min(usual, 4 * (self.target_ess or usual), self._usable))

    @property
    def points(self) -> int:
        """The draws of all chains that the run must have room for."""
        return self.chains * min(self.for_draws(), self.draws or DRAWS)

    @property
    def batch(self) -> int:
        """The most points in one call of a vectorised model."""
        return max(self.expected // _BATCHES, _SMALLEST_BATCH)

    def for_search(self) -> int:
        """Return the most evaluations that the search may take."""
        if self.tune is not None:
            return int(_SEARCH_SHARE * self.chains * self.tune)
        return int(
            min(_SEARCH, max(_LIMITED_SEARCH_SHARE * self._usable, self._usable - self.expected))
        )

    def for_warm_up(self, used: int) -> int:
        """Return the most evaluations that warm-up may take, when the search has `used` some."""
        if self.tune is not None:
            return max(self.chains * self.tune - used, 0)
        return int(min(self.chains * TUNE, _LIMITED_TUNE_SHARE * (self._usable - used)))

    def overtime(self, used: int) -> int:
        """Return what fitting several modes may take on top, when the search has `used` some."""
        if self.tune is not None or self.max_evaluations is not None:
            return 0
        return min(_OVERTIME, max(_SEARCH - used, 0))

    def for_draws(self, used: int = 0) -> int:
        """Return the most draws for each chain, when warm-up and the search have `used` some."""
        most = float(self.draws or DRAWS)
        if self.draws is None and self.target_ess is not None:
            points = np.clip(_MOST_POINTS_EACH * self.target_ess, *_MOST_POINTS)
            most = points / self.chains if self.max_evaluations is None else math.inf
        return max(int(min(most, (self._usable - used) / self.chains)), 1)
