"""Search for the modes of a posterior, from its prior.

Each round draws from the prior, climbs from the draws that are higher than their neighbours or than
the known peaks explain, and scans through each new mode. Rounds double the draws until one finds no
new mode. The benchmark of modes shows a change of any number here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.fitting import starts
from arviz_mcis.fitting.arms import PriorDraws
from arviz_mcis.fitting.climb import Climb, climb_together
from arviz_mcis.fitting.labels.labelling import Labelling
from arviz_mcis.fitting.labels.symmetry import Symmetry
from arviz_mcis.fitting.modes import GROUPING_COST, Modes
from arviz_mcis.fitting.peaks import Peak, merge_peak
from arviz_mcis.targets.engine import Engine, States, join

#: Above this dimension climbs cost too much, and prior draws say too little, to search by default.
MAX_DIMENSION = 20
#: The first round draws this share of the budget, within these limits. More draws find narrower
#: basins, and every unimodal model pays for them.
_FIRST_SHARE = 1 / 4
_FIRST_DRAWS = (32, 2048)
#: The first round climbs from at least so many draws, whether or not they are local maxima.
_LEAST_CLIMBS = 3
#: Climbs that share their batches. A round ends after a wave that finds no new mode.
_FIRST_WAVE = 4
_WAVE = 12
#: It also ends after so many climbs without real mass. More draws then help more than more climbs.
_MOST_MINOR_CLIMBS = 60
#: A climb may take the evaluations of so many iterations and Hessians. It usually needs a third.
_CLIMB_ITERATIONS = 40
_CLIMB_HESSIANS = 6
#: No climb starts with less than this share of that.
_LEAST_CLIMB_SHARE = 0.15
#: The first climb's frame, as a share of the prior's spread. A small one keeps to its own basin.
_FIRST_FRAME = 0.05
#: Steps of a scan along one coordinate, if the budget allows; and the share that one scan may take.
_SCAN_STEPS = 32
_SCAN_SHARE = 1 / 8
#: Starts that one scan may suggest.
_SCAN_STARTS = 4
#: Where minor modes never stop appearing, a search whose second half found no real mass has settled
#: after so many draws, or if so many climbs reached each real mode: one with a like basin would
#: have been reached too. With the last number of climbs, it stops before its budget ends.
_RUGGED_DRAWS = 8000
_ENOUGH_VISITS = 3
_AMPLE_VISITS = 8
#: Ridge points lie within so many nats of the heaviest peak's mass. More of them follow a curved
#: ridge further, and slow every fit.
_RIDGE_DEPTH = 8
_MAX_RIDGE_POINTS = 12
#: The prior's stand-in in a proposal has heavy tails, and its spread from the central half.
_PRIOR_DF = 4.0
_QUARTILES = np.array([0.25, 0.5, 0.75])


class _FenceMovedError(Exception):
    """A region has proved to be rounding error, and all that was found may rest on it."""


class Search:
    """A search of at most `budget` evaluations. Call `run`, then read the attributes.

    Parameters
    ----------
    engine : Engine
        Its density has a prior.
    given : States
        Points of finite density. Unless peaks are `known`, a climb starts from each.
    budget : int
    rng : numpy.random.Generator
    known : list of Peak, optional
        Peaks that need not be found.
    symmetry : Symmetry, optional
        Each peak is moved into the labelling of the heaviest, so that its copies count as one.

    Attributes
    ----------
    modes : Modes
    settled : bool
        Whether further search is unlikely to find mass.
    draws, climbs, spent : int
        Evaluations for choosing starts from the prior, finished climbs, and evaluations in all.
    failures : int
        The points at which the model raised an exception.
    """

    def __init__(
        self,
        engine: Engine,
        given: States,
        budget: int,
        rng: np.random.Generator,
        known: list[Peak] | None = None,
        symmetry: Symmetry | None = None,
    ) -> None:
        self.engine = engine
        self.spent = self.failures = 0
        self._density = engine.density
        self._budget = budget
        self._symmetry = symmetry
        self._rng = rng
        self._given, self._known = given, known
        engine.begin_at(given.point[0])
        self._start(given, known)

    def _start(self, given: States, known: list[Peak] | None) -> None:
        """Forget all that was found."""
        self.modes = Modes(known or [])
        self.settled = False
        self.draws = self.climbs = 0
        self._seen = given.take(np.s_[:0])
        self._climbed: set[int] = set()
        rows = np.unique(given.point, axis=0, return_index=True)[1]
        rows = rows[np.argsort(-given.log_density[rows])]
        self._leads = [] if known else [given.take([row]) for row in rows]
        self._to_scan = list(known or [])[:1]
        self._last_real_find = 0
        self._ends: list[int] = []
        self._passed: list[Peak] = []
        self._scale: starts.PriorScale

    @staticmethod
    def least_budget(dim: int) -> int:
        """Return the evaluations below which a search cannot finish its first climbs."""
        return 2 * _FIRST_DRAWS[0] + int(2 * _LEAST_CLIMB_SHARE * _climb_budget(dim))

    def run(self, most_first: int | None = None) -> None:
        """Search until a round finds nothing new, or the budget ends.

        `most_first` limits the first round's draws, which are all that a unimodal model pays for.
        """
        while True:
            try:
                return self._run_rounds(most_first)
            except _FenceMovedError:
                self._start(self.engine.inside_fence(self._given), self._known)

    def _run_rounds(self, most_first: int | None) -> None:
        first = int(np.clip(_FIRST_SHARE * self._left, *_FIRST_DRAWS))
        first = min(first, most_first or first)
        known = len(self.modes)
        is_complete = self._round(first)
        # One mode needs no second round: every climb has confirmed it.
        self.settled = is_complete and len(self.modes) <= max(known, 1)
        while not self.settled and (count := min(self.draws, self._left // 2)) >= first // 2:
            known = len(self.modes)
            is_complete = self._round(count)
            is_exhausted = is_complete and len(self.modes) <= known
            self.settled = is_exhausted or (self.is_stale and self._least_visits() >= _AMPLE_VISITS)
        if self.is_stale and (
            self.draws >= _RUGGED_DRAWS or self._least_visits() >= _ENOUGH_VISITS
        ):
            self.settled = True

    @property
    def is_stale(self) -> bool:
        """Whether the second half of the search found no mode with real mass."""
        return self._last_real_find <= self.spent / 2

    def _least_visits(self) -> int:
        """Return how many climbs from prior draws reached the least visited mode with real mass."""
        return min(self.modes.count_on(summit, self._ends) for summit in self.modes.real())

    def ridge_points(self) -> list[Peak]:
        """Return places with mass that climbs passed, and that no peak's shape accounts for."""
        peaks = self.modes.peaks
        least = max(peak.log_mass for peak in peaks) - _RIDGE_DEPTH
        kept: list[Peak] = []
        for passed in sorted(self._passed, key=lambda peak: -peak.log_mass):
            if passed.log_mass < least or len(kept) == _MAX_RIDGE_POINTS:
                break
            if all(peak.falls_short_of(passed.state) for peak in [*peaks, *kept]):
                kept.append(passed)
        return kept

    def prior_fit(self) -> StudentMixture:
        """Return a Student-t distribution that covers the prior."""
        low, median, high = self._scale.quantiles(_QUARTILES)
        # Most draws of a very vague prior may round to one bound.
        spread = np.where(high > low, high - low, np.maximum(np.abs(median), 1))
        return StudentMixture.single(median, np.diag(spread), _PRIOR_DF)

    def prior_draws(self) -> PriorDraws:
        """Return the draws of the prior that have any density, with rough weights."""
        states = self._seen.take(np.isfinite(self._seen.log_density))
        log_volume = self._scale.log_volume(states.point) - np.log(len(self._seen.point))
        spread = np.diag(self.prior_fit().scale[0])
        return PriorDraws(states, states.log_density + log_volume, spread)

    @property
    def _left(self) -> int:
        return self._budget - self.spent

    def _evaluate(self, points: Array, gradient: bool = False) -> States:
        with self._counted():
            return self.engine.explore(points, gradient)

    @contextmanager
    def _counted(self) -> Iterator[None]:
        used, raised = self.engine.used, self.engine.raised
        yield
        self.spent += self.engine.used - used
        self.failures += self.engine.raised - raised

    def _screen(self, peaks: list[Peak]) -> None:
        """Make the search start over if any of the new `peaks` is rounding error."""
        with self._counted():
            has_moved = any(self.engine.screen(peak.state) for peak in peaks)
        if has_moved:
            raise _FenceMovedError

    def _round(self, count: int) -> bool:
        """Spend `count` evaluations on the prior, and climb. Return whether that was thorough."""
        screens = self._density.dim > starts.FEW_DIMENSIONS
        is_first = not self.draws
        points = starts.spread_over_prior(self._density, count // (1 + screens), self._rng)
        if is_first:
            self._scale = starts.PriorScale(points)
        drawn = self._evaluate(points)
        self._seen = join([self._seen, drawn])
        self.draws += count
        queue = self._new_starts(least=_LEAST_CLIMBS if is_first else 0)
        if not self.modes.peaks:
            self._first_climb(queue)
        if screens and self._left >= 2 * len(points):
            summits = [self.modes.peaks[at] for at in self.modes.summits()[:_WAVE]]
            rankings = starts.unexplained(self._evaluate, drawn, summits, self._scale)
            screened = [[drawn.take([row]) for row in rows[:_WAVE]] for rows in rankings]
            queue = [each for turn in zip_longest(*screened, queue) for each in turn if each]
        return self._follow_up() and self._climb_in_waves(queue, _FIRST_WAVE if is_first else _WAVE)

    def _climb_in_waves(self, queue: list[States], size: int) -> bool:
        """Climb from `queue` until `size` climbs in a row find no new mode, and return True.

        Returns False if the budget ends first, or if only minor modes keep appearing.
        """
        without_mode = without_mass = 0
        while queue and without_mode < size:
            wave = self._next_wave(queue, size - without_mode)
            if not wave or without_mass >= _MOST_MINOR_CLIMBS:
                return False
            last_real_find = self._last_real_find
            without_mode += len(wave)
            if self._climb(wave, from_prior=True):
                size, without_mode = _WAVE, 0
            without_mass = without_mass + len(wave) if self._last_real_find == last_real_find else 0
            if not self._follow_up():
                return False
        return self.climbs > 0

    def _follow_up(self) -> bool:
        """Climb from the given starts, and from what scans through new modes suggest."""
        while self._leads or self._to_scan:
            while self._to_scan and len(self._leads) < _WAVE:
                self._leads += self._scan(self._to_scan.pop(0))
            if wave := self._next_wave(self._leads, _WAVE):
                self._climb(wave)
            elif self._leads:
                return False
        return True

    def _next_wave(self, queue: list[States], size: int) -> list[States]:
        """Take up to `size` starts from `queue`, as far as the budget allows."""
        each = _climb_budget(self._density.dim)
        affordable = self._left // each or int(self._left >= _LEAST_CLIMB_SHARE * each)
        wave = queue[: min(size, affordable)]
        del queue[: len(wave)]
        return wave

    def _new_starts(self, least: int) -> list[States]:
        """Return the local maxima that lie apart from the peaks and have not been climbed from."""
        everything = join([self._seen, *(peak.state for peak in self.modes.peaks)])
        drawn = len(self._seen.point)
        rows = [row for row in starts.local_maxima(everything, self._scale) if row < drawn]
        highest = np.argsort(-self._seen.log_density)[:least]
        rows += [row for row in highest if np.isfinite(self._seen.log_density[row])]
        rows = [row for row in dict.fromkeys(rows) if row not in self._climbed]
        self._climbed.update(rows)
        return [self._seen.take([row]) for row in rows]

    def _first_climb(self, queue: list[States]) -> None:
        """Climb alone from the highest start, to learn a shape for the others."""
        source = max(queue, self._leads, key=_best_height)
        self._climb([source.pop(0)], budget=self._left * 3 // 4)

    def _climb(self, wave: list[States], budget: int = 0, from_prior: bool = False) -> bool:
        """Climb from the points of `wave`, and return whether that found a new mode."""
        budget = budget or min(_climb_budget(self._density.dim), self._left // len(wave))
        if self.modes.peaks:
            frame = self.modes.peaks[self.modes.summits()[0]].scale
        else:
            frame = _FIRST_FRAME * self.prior_fit().scale[0]
        reserve = GROUPING_COST + self._density.dim + 2  # For grouping and relabelling.
        known = len(self.modes.peaks)
        climbs = [
            Climb(self._density, Peak(state, frame), budget - reserve, is_brief=True)
            for state in wave
        ]
        ends = climb_together(self._evaluate, climbs, self.modes.peaks)
        self._screen(self.modes.peaks[known:])
        self._passed += [peak for climb in climbs for peak in climb.path]
        self.climbs += sum(climb.finished for climb in climbs)
        if self._symmetry is not None and known:
            moved = self._relabel_from(known, self._symmetry)
            ends = [moved.get(end, end) for end in ends]
        self._ends += ends if from_prior else []
        new = self.modes.group(self._evaluate)
        if real := [position for position in self.modes.real() if position in new]:
            self._last_real_find = self.spent
            self._to_scan += [self.modes.peaks[position] for position in real]
        return bool(new)

    def _relabel_from(self, first: int, symmetry: Symmetry) -> dict[int, int]:
        """Relabel the peaks from position `first` on, and return the positions that they take."""
        peaks = self.modes.peaks
        labelling = Labelling.of_peak(symmetry, peaks[self.modes.summits()[0]])
        found, peaks[first:] = peaks[first:], []
        return {
            position: merge_peak(labelling.relabel(self._density, self._evaluate, peak), peaks)
            for position, peak in enumerate(found, first)
        }

    def _scan(self, peak: Peak) -> list[States]:
        """Scan through `peak`, and return the best few starts that this suggests."""
        steps = min(_SCAN_STEPS, int(_SCAN_SHARE * self._left) // self._density.dim)
        if steps < 2:
            return []
        grid = self._scale.quantiles(np.linspace(0, 1, steps))
        states = self._evaluate(starts.scan_points(peak, grid))
        rows = starts.scan_maxima(peak, grid, states.log_density)
        best = rows[np.argsort(-states.log_density[rows])][:_SCAN_STARTS]
        leads = [states.take([row]) for row in best]
        if len(self.modes) == 1:
            sides = starts.along_longest_axis(peak, np.diag(self.prior_fit().scale[0]))
            beside = self._evaluate(sides)
            leads += [beside.take([row]) for row in np.flatnonzero(np.isfinite(beside.log_density))]
        return leads


def _best_height(queue: list[States]) -> float:
    return float(queue[0].log_density[0]) if queue else -np.inf


def _climb_budget(dim: int) -> int:
    return _CLIMB_ITERATIONS * (2 * dim + 2) + _CLIMB_HESSIANS * dim * (dim - 1) // 2
