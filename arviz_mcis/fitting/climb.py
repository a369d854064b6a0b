"""Climb from poor starts to the bulk of the target, and learn its shape on the way.

Each climb takes Newton steps, and between full Hessians its frame follows the BFGS rule. A climb is
a generator that asks for evaluations, so that many can share each batch.
"""

from collections.abc import Callable, Generator, Sequence
from enum import Enum, auto
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import triangular, whiten
from arviz_mcis.fitting import magnitude, newton, noise
from arviz_mcis.fitting.peaks import Peak, merge_peak
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import Engine, States, join

_MAX_ITERATIONS = 200
_LINE_SEARCH_TRIALS = 24
#: After so many iterations, a climb towards another peak stands well above a known one's slope.
_COMMITTING_ITERATIONS = 2
#: A gradient is worth compiling above this dimension, or after this many evaluations.
_GRADIENT_DIMENSION = 40
_GRADIENT_AFTER = 2000
#: A log density beyond this is tempered, which keeps its differences above rounding.
_MAX_MAGNITUDE = 1e10
#: The frame fits once no axis wants stretching by more than this logarithm, and no direction has
#: less than this curvature.
_FITTING_LOG_STRETCH = 1.5
_FITTING_CURVATURE = 0.02
#: The top is reached at this squared slope. A step that gains fewer nats than this has stalled.
_LEVEL = 0.1
_STALLED = 0.05
#: Stalls that end a climb: where nothing moves any more, and where the frame or the height does.
_FEW_STALLS = 3
_MANY_STALLS = 12
#: As in a trust region, the frame grows by at most this factor after a step that overshot.
_CAUTIOUS_STRETCH = 2.0
#: A climb that has distorted its frame by more than this factor starts once more from its top.
_MAX_DISTORTION = 1e5
#: An axis along which the log density changes by less than this is flat.
_FLAT = 1e-3
#: A line search needs this promise of gain to start, and this to go on shortening its step. It
#: lengthens a step that gained this share of the promise, where a parabola would give one half.
_LEAST_PROMISE = 1e-3
_LEAST_SHORT_PROMISE = 0.01
_BETTER_THAN_PROMISED = 0.55
#: Steps away from the edge of the support, tried in this order, in standard deviations.
_INWARD_STEPS = (0.8, 0.3, 0.1)
#: The first climb learns a shape that the others start from, so it gets this share of the budget.
_FIRST_CLIMB_SHARE = 0.75


class Query(NamedTuple):
    """Points ``(n, d)`` that a climb wants evaluated."""

    points: Array
    gradient: bool = False


_Result = TypeVar("_Result")
_Asking: TypeAlias = Generator[Query, States, _Result]
Evaluate: TypeAlias = Callable[[Array, bool], States]


class _Ending(Enum):
    """Why an ascent ended."""

    TOP = auto()
    KNOWN = auto()  # It reached a peak that another climb had found.
    BUDGET = auto()


class _Survey(NamedTuple):
    """What the probes around a point showed, in the new frame.

    Attributes
    ----------
    slope : (d,) array
        Of the log density over `temperature`.
    fits : bool
        Whether the frame was already about right, so that it can be trusted for the mass.
    complete : bool
        Whether the frame rests on a full Hessian, or none can be had.
    inward : (d,) array
        A step away from the walls that probes met.
    """

    slope: Array
    temperature: float
    fits: bool
    complete: bool
    inward: Array


class Climb:
    """One climb from `start`, for at most `budget` evaluations of `density`.

    One that `is_brief` ends as soon as its first steps have left it on a known peak's slope.

    Attributes
    ----------
    peak : Peak
        The point of the path with the most mass, which in a funnel is not the highest.
    path : list of Peak
        The points on the way at which the frame fitted.
    finished : bool
        False if the budget ended the climb.
    reached : int or None
        The position of the known peak that it reached, if any.
    """

    def __init__(self, density: Density, start: Peak, budget: int, is_brief: bool = False) -> None:
        self.reached: int | None = None
        self._is_brief = is_brief
        self.peak = start
        self.path: list[Peak] = []
        self.finished = False
        self._density = density
        self._budget = budget
        self._spent = 0
        self._first_frame = start.scale
        self._best_mass = -np.inf
        self._inward = np.zeros(density.dim)
        self._noise = 0.0
        self._is_first = self._suspects_noise = self._has_surveyed = False
        self._restart()

    def _restart(self) -> None:
        """Stand on the best point so far, and forget the shape."""
        self._here = self.peak.state
        self._frame = self._first_frame * self._widening
        self._max_stretch = newton.MAX_STRETCH
        self._between_walls = np.zeros(self._density.dim, bool)
        self._since_hessian = 0
        self._wants_hessian = False
        self._last_step: tuple[Array, Array] | None = None

    @property
    def _spare(self) -> int:
        """The evaluations left after one more plain iteration."""
        iteration = 2 * self._density.dim + _LINE_SEARCH_TRIALS + len(_INWARD_STEPS)
        return self._budget - self._spent - iteration

    @property
    def _widening(self) -> float:
        """How many standard deviations of the target a unit of the frame stands for."""
        return noise.widening(self._noise, self._density.dim)

    def run(self, known: Sequence[Peak]) -> _Asking[None]:
        """Climb to the top, or until one of the `known` peaks is reached."""
        self._is_first = not known
        self._suspects_noise = self._is_first or any(peak.noise for peak in known)
        while True:
            height = self.peak.height
            ending = yield from self._ascend(known)
            has_risen = self.peak.height > height + self._density.dim
            if not (ending is _Ending.TOP and has_risen and self._may_have_collapsed()):
                break
            self._restart()
        self.finished = ending is not _Ending.BUDGET
        if ending is not _Ending.KNOWN:
            yield from self._leave_walls()

    def _ascend(self, known: Sequence[Peak]) -> _Asking[_Ending]:
        stalls = 0
        for iteration in range(_MAX_ITERATIONS):
            is_committed = self._is_brief and iteration >= _COMMITTING_ITERATIONS
            for position, peak in enumerate(known):
                if peak.holds(self._here) or (is_committed and peak.explains(self._here)):
                    self.reached = position
                    return _Ending.KNOWN
            if self._spare < 0:
                break
            if self._suspects_noise and self._spare > noise.REPEATS:
                yield from self._measure_noise()
            survey = yield from self._survey()
            keeps_mass = self._consider(survey)
            if survey.fits and survey.slope @ survey.slope * self._widening**2 < _LEVEL:
                if self._wants_hessian or survey.complete:
                    return _Ending.TOP
                self._wants_hessian = True
            gained = (yield from self._step(survey)) > _STALLED + noise.LUCK * self._noise
            stalls = 0 if gained and keeps_mass else stalls + 1
            if stalls > (_MANY_STALLS if gained or not survey.fits else _FEW_STALLS):
                return _Ending.TOP
        return _Ending.BUDGET

    def _may_have_collapsed(self) -> bool:
        """Whether the frame is so distorted that it may hide a way up, as after steep slopes."""
        change = whiten(self._frame.T, np.zeros(1), self._first_frame)
        return not (np.isfinite(change).all() and np.linalg.cond(change) < _MAX_DISTORTION)

    def _consider(self, survey: _Survey) -> bool:
        """Take this point as the peak if it has about the most mass. Return whether it has."""
        peak = Peak(self._here, triangular(self._frame) / self._widening, self._noise)
        if survey.fits:
            self._best_mass = max(self._best_mass, peak.log_mass)
            self.path.append(peak)
        excess = peak.log_mass - self._best_mass
        # A frame that does not fit says little about the mass, so it needs a wide lead.
        if excess > (-1 if survey.fits else self._density.dim):
            self.peak, self._inward = peak, survey.inward / self._widening
        return excess > -1

    def _ask(self, offsets: Array, gradient: bool = False) -> _Asking[States]:
        self._spent += len(offsets)
        return (yield Query(self._here.point + offsets, gradient))

    def _measure_noise(self) -> _Asking[None]:
        """Evaluate this point again. If it varies, stand on its mean and widen the frame."""
        height = self._here.log_density
        offsets = noise.repeats(self._here.point)
        first = (yield from self._ask(offsets[:1])).log_density
        if not self._noise and noise.agree(first, height):
            return
        values = np.r_[first, (yield from self._ask(offsets[1:])).log_density]
        values = values[np.isfinite(values)]
        if len(values) < 2 or (not self._noise and noise.agree(values, values[0])):
            return
        if not self._noise:
            self._best_mass = -np.inf
        before = self._widening
        self._noise = float(values.std(ddof=1))
        self._frame = self._frame * (self._widening / before)
        # The value that won the line search owes part of its height to luck.
        self._here = self._here._replace(log_density=values.mean(keepdims=True))
        self._last_step = None

    def _survey(self) -> _Asking[_Survey]:
        """Probe along each axis, and fit the frame to what the probes show."""
        dim, frame, height = self._density.dim, self._frame, self._here.log_density[0]
        costly = dim > _GRADIENT_DIMENSION or self._spent > _GRADIENT_AFTER
        analytic = costly and self._density.has_gradient
        affordable = analytic or self._spare >= dim * (dim - 1) // 2
        temperature = max(self._widening**2, abs(height) / _MAX_MAGNITUDE)
        probes = yield from self._ask(newton.PROBE * np.r_[frame.T, -frame.T], analytic)
        rises = (probes.log_density - height).reshape(2, dim) / temperature
        if self._is_first and not self._has_surveyed:
            self._has_surveyed = True
            if (yield from self._rescale(magnitude.misfits(rises), temperature)):
                return (yield from self._survey())
        inside = np.isfinite(rises)
        slope, stretch = newton.slope_and_stretch(rises)
        # A flat axis that has met walls on both sides must not grow through them again.
        self._between_walls &= np.abs(rises.max(axis=0)) < _FLAT
        self._between_walls |= ~inside.any(axis=0)
        stretch = np.where(self._between_walls, np.minimum(stretch, 1), stretch)
        fits = bool((np.abs(np.log(stretch)) < _FITTING_LOG_STRETCH).all())
        # Noise passes for curvature at any scale, so it would shrink the frame again and again.
        shrinks = bool(stretch.min() < noise.SUSPECT_STRETCH)
        self._suspects_noise = self._noise > 0 or (self._is_first and shrinks)
        stretch = np.minimum(stretch, self._max_stretch)
        change = np.diag(stretch)
        self._since_hessian += 1
        possible = affordable and bool(inside.all())
        due = fits and (self._wants_hessian or self._since_hessian > dim // 5)
        if possible and (analytic or due):
            curvature = yield from self._curvature(probes)
            curvature = curvature * np.outer(stretch, stretch) / temperature
            rotation, has_curvature = self._rotation(curvature)
            change = change @ rotation
            fits = fits and has_curvature
            self._since_hessian = 0
        elif self._last_step is not None and inside.all():
            move, last_slope = self._last_step
            change = change @ newton.bfgs_change(move / stretch, (last_slope - slope) * stretch)
        self._frame = frame @ change
        inward = frame @ (stretch * (inside[0].astype(float) - inside[1]))
        complete = self._since_hessian == 0 or not possible
        return _Survey(slope @ change, temperature, fits, complete, inward)

    def _rescale(self, directions: Array, temperature: float) -> _Asking[bool]:
        """Change axes by orders of magnitude in their `directions`. Return whether any changed."""
        factors = np.ones(len(directions))
        for axis in np.flatnonzero(directions):
            if self._spare < magnitude.COST + 2 * len(directions):
                break
            trials, rises = magnitude.rescaling(directions[axis]), None
            try:
                while True:
                    step = newton.PROBE * self._frame[:, axis] * trials.send(rises)  # type: ignore[arg-type]
                    probes = yield from self._ask(np.array([step, -step]))
                    rises = (probes.log_density - self._here.log_density) / temperature
            except StopIteration as found:
                factors[axis] = found.value
        self._frame, self._first_frame = self._frame * factors, self._first_frame * factors
        self.peak = self.peak._replace(scale=self.peak.scale * factors)
        return bool((factors != 1).any())

    def _curvature(self, probes: States) -> _Asking[Array]:
        if probes.gradient is not None:
            return newton.curvature_from_gradients(probes.gradient, self._frame)
        height, crossed = self._here.log_density, np.empty(0)
        if self._density.dim > 1:
            crossed = (yield from self._ask(newton.cross_probes(self._frame))).log_density
        rises = (probes.log_density - height).reshape(2, -1)
        return newton.curvature_from_values(rises, crossed - height)

    def _rotation(self, curvature: Array) -> tuple[Array, bool]:
        """Return the change of frame that makes `curvature` one, and whether it is nowhere flat."""
        if not np.isfinite(curvature).all():
            return np.eye(len(curvature)), True
        values, vectors = np.linalg.eigh(curvature)
        stretch = np.clip(1 / np.sqrt(np.abs(values)), newton.MIN_STRETCH, self._max_stretch)
        least = max(_FITTING_CURVATURE, self._max_stretch**-2)
        return vectors * stretch, bool((np.abs(values) > least).all())

    def _step(self, survey: _Survey) -> _Asking[float]:
        """Move to the best point found along Newton's direction. Return the gain."""
        direction = self._frame @ survey.slope
        promise = survey.temperature * survey.slope @ survey.slope
        start = self._here.log_density[0]
        best, taken, length = self._here, 0.0, 1.0
        for _ in range(_LINE_SEARCH_TRIALS if _LEAST_PROMISE < promise < np.inf else 0):
            trial = yield from self._ask(length * direction[None])
            if trial.log_density[0] > best.log_density[0]:
                best, taken = trial, length
                if length < 1 or trial.log_density[0] - start < _BETTER_THAN_PROMISED * promise:
                    break
                length *= 2
            elif taken or length * promise < _LEAST_SHORT_PROMISE:
                break
            else:
                length /= 4
        self._here = best
        self._last_step = taken * survey.slope, survey.slope
        self._max_stretch = _CAUTIOUS_STRETCH if 0 < taken < 1 / 2 else newton.MAX_STRETCH
        return float(best.log_density[0] - start)

    def _leave_walls(self) -> _Asking[None]:
        """Move the peak off the edge of the support, where nearly every proposal would be lost."""
        self._here = self.peak.state
        for length in _INWARD_STEPS if self._inward.any() else ():
            trial = yield from self._ask(length * self._inward[None])
            if trial.log_density[0] > self.peak.height - 1 - self._density.dim:
                self.peak = self.peak._replace(state=trial)
                return


def climb_together(evaluate: Evaluate, climbs: Sequence[Climb], peaks: list[Peak]) -> list[int]:
    """Run `climbs` side by side, and append each new peak to `peaks` as it is reached.

    Returns the position in `peaks` at which each climb ended.
    """
    runs = [climb.run(peaks) for climb in climbs]
    ends = [-1] * len(climbs)
    answers: dict[int, States | None] = dict.fromkeys(range(len(climbs)))
    while answers:
        queries = {}
        for index, answer in answers.items():
            try:
                with np.errstate(all="ignore"):
                    queries[index] = runs[index].send(answer)  # type: ignore[arg-type]
            except StopIteration:
                reached = climbs[index].reached
                ends[index] = merge_peak(climbs[index].peak, peaks) if reached is None else reached
        answers = {**_answer(evaluate, queries, False), **_answer(evaluate, queries, True)}
    return ends


def _answer(evaluate: Evaluate, queries: dict[int, Query], gradient: bool) -> dict[int, States]:
    """Evaluate in one batch the `queries` that do, or do not, want the `gradient`."""
    asked = {index: query.points for index, query in queries.items() if query.gradient == gradient}
    if not asked:
        return {}
    states = evaluate(np.concatenate(list(asked.values())), gradient)
    answers, start = {}, 0
    for index, points in asked.items():
        answers[index] = states.take(np.s_[start : start + len(points)])
        start += len(points)
    return answers


def climb_from_starts(engine: Engine, start: States, budget: int) -> tuple[list[Peak], Array]:
    """Climb from each distinct start. Return the peaks, and each start's position among them."""
    stop = engine.used + budget
    engine.begin_at(start.point[0])
    while True:
        peaks, ends = _climb_from(engine, engine.inside_fence(start), stop)
        # Rounding error lures climbs. They start over once it is fenced off.
        if not engine.screen(join([peak.state._replace(gradient=None) for peak in peaks])):
            return peaks, ends


def _climb_from(engine: Engine, start: States, stop: int) -> tuple[list[Peak], Array]:
    density, budget = engine.density, stop - engine.used
    _, rows, origin = np.unique(start.point, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(-start.log_density[rows], kind="stable")
    best, *others = (start.take([row]) for row in rows[order])
    evaluate = engine.explore
    peaks: list[Peak] = []
    share = int(_FIRST_CLIMB_SHARE * budget) if others else budget
    ends = climb_together(evaluate, [Climb(density, Peak(best, np.eye(density.dim)), share)], peaks)
    share = (stop - engine.used) // max(len(others), 1)
    climbs = [Climb(density, Peak(state, peaks[0].scale), share) for state in others]
    ends += climb_together(evaluate, climbs, peaks)
    return peaks, np.array(ends)[np.argsort(order)][origin.ravel()]
