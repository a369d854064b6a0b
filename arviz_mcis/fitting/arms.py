"""Follow the thin arms of a posterior, by incremental mixture importance sampling.

Where the data stop telling values of one parameter apart, its posterior runs on as far as its
prior: a slope under separation, or the mean of an empty mixture component. Such an arm can hold a
percent of the mass. No Student-t covers it, whose tails go out in all directions at once, and the
weights look healthy without it. So we walk outward along each axis from the outermost points. Where
the posterior then outlasts the proposal, a component is added (Raftery & Bao 2010), and it is kept
if its own points find mass that the proposal lacks.

An arm that follows no axis has no peak for a climb to find either. But it is as wide as the prior
in some direction, so draws of the prior tend to hit it. Those that do get a component as well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, triangular, whitener
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.fitting.pool import Pool
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.targets.engine import States, join

#: The share of a proposal that covers the arms, if there are any.
ARM_SHARE = 0.1
#: Mass is uncovered where weights exceed this multiple of their mean. It matters from this share
#: on, which is a fraction of the usual error of log Z.
_UNCOVERED = 10
_LEAST_MASS = 1e-4
#: Walks start in the outer so much of the mass on each side, from the points of largest weight.
_OUTER_MASS = 0.01
_WALKS_A_SIDE = 8
#: Distances along an axis, in conditional standard deviations.
_DISTANCES = 2.0 ** np.arange(-2, 13)
_FIRST_STEP = 4
#: Points drawn from each new component, and its degrees of freedom.
_POINTS = 100
_DF = 3.0
#: A component's scale along an axis holds this share of the uncovered mass on that line.
_HELD = 0.7


class PriorDraws(NamedTuple):
    """Evaluated draws of the prior, their log importance weights, and the prior's `spread`."""

    states: States
    log_weight: Array
    spread: Array


class ArmSearch:
    """Looks for the mass that `proposal` leaves uncovered. Call `run`, then read the attributes.

    Parameters
    ----------
    evaluate : callable
        From points ``(n, d)`` to their `States`.
    proposal : Surrogate
    pool : Pool
        Weighted points of the posterior. Those that are drawn from new components join it.
    budget : int
        The most evaluations.

    Attributes
    ----------
    spent : int
        Evaluations.
    """

    def __init__(
        self, evaluate: Callable[[Array], States], proposal: Surrogate, pool: Pool, budget: int
    ) -> None:
        self.spent = 0
        self._model, self._proposal, self._pool, self._budget = evaluate, proposal, pool, budget
        components = proposal.linearized()
        shape = components.scale[components.weight.argmax()]
        self._sd = 1 / np.linalg.norm(whitener(shape), axis=1)
        self._log_evidence = special.logsumexp(pool.log_weight)
        self._kept = StudentMixture.empty(len(shape))

    @property
    def arms(self) -> StudentMixture | None:
        """Components of equal weight on the arms, if there are any."""
        return self._kept.scaled(1 / self._kept.weight.size) if self._kept.weight.size else None

    def run(self, rng: np.random.Generator, prior_draws: PriorDraws | None) -> None:
        """Try components where the walks found the most uncovered mass, until none is left."""
        if prior_draws is not None and self._can_afford(2 * _POINTS):
            self._cover(prior_draws, rng)
        leads, mass = self._walk_outward()
        while mass.any() and self._can_afford(_POINTS + 2 * _DISTANCES.size * self._sd.size):
            mass = mass * self._is_uncovered(leads)
            if mass.any():
                tried = self._try_at(leads.point[mass.argmax()], rng)
                mass = mass * (tried.distances(leads.point)[0] > 1)

    def _can_afford(self, count: int) -> bool:
        return self.spent + count <= self._budget

    def _evaluate(self, points: Array) -> States:
        self.spent += len(points)
        states = self._model(points)
        return states._replace(log_density=np.fmax(states.log_density, -np.inf))

    def _log_weight(self, states: States) -> Array:
        """Return the log weights, over their mean, under the proposal with the arms so far."""
        covering = self._proposal
        if (arms := self.arms) is not None:
            covering = Surrogate.mix([1 - ARM_SHARE, ARM_SHARE], [covering, Surrogate.of(arms)])
        return states.log_density - covering.log_density(states.point) - self._log_evidence

    def _is_uncovered(self, states: States) -> Array:
        """Return which of `states` the proposal, with the arms so far, would seldom reach."""
        return self._log_weight(states) > np.log(_UNCOVERED)

    def _cover(self, draws: PriorDraws, rng: np.random.Generator) -> None:
        """Lay one component over the prior's `draws` that are uncovered, if their mass matters."""
        mass = np.exp(np.minimum(draws.log_weight - self._log_evidence, 0))
        rows = np.flatnonzero(self._is_uncovered(draws.states))
        if mass[rows].sum() < _LEAST_MASS:
            return
        rows = rows[np.argsort(-mass[rows])[:_POINTS]]
        # The search saw every labelling of a mixture, of which only one may count by now.
        rows = rows[self._is_uncovered(self._evaluate(draws.states.point[rows]))]
        if mass[rows].sum() < _LEAST_MASS:
            return
        points, weight = draws.states.point[rows], mass[rows] / mass[rows].sum()
        center = weight @ points
        # The fewer the points, the less their scatter says, and the nearer to the prior's it stays.
        unknown = np.diag(draws.spread / kish_ess(weight))
        scale = triangular(np.c_[(points - center).T * np.sqrt(weight), unknown])
        arm = StudentMixture.single(center, scale, _DF)
        self._pool.add(self._evaluate(arm.sample(_POINTS, rng)), Surrogate.of(arm))
        self._kept = self._kept.joined(arm)

    def _walk_outward(self) -> tuple[States, Array]:
        """Return the points of all walks, and about what share of the mass lies around each.

        Each step doubles the distance. A walk ends so low that even a level arm would not matter.
        """
        start, direction = self._outermost()
        visited, masses = [start.take(np.s_[:0])], [np.empty(0)]
        for distance in _DISTANCES[_DISTANCES >= _FIRST_STEP]:
            if not (len(direction) and self._can_afford(len(direction))):
                break
            states = self._evaluate(start.point + distance * direction)
            fall = np.minimum(states.log_density - start.log_density, 0)
            mass_per_sd = _OUTER_MASS * np.exp(fall)
            matters = distance * mass_per_sd > _LEAST_MASS
            visited.append(states.take(matters))
            masses.append(distance * mass_per_sd[matters])
            goes_on = _DISTANCES[-1] * mass_per_sd > _LEAST_MASS
            start, direction = start.take(goes_on), direction[goes_on]
        return join(visited), np.concatenate(masses)

    def _outermost(self) -> tuple[States, Array]:
        """Return the starts of the walks, and for each the step of one standard deviation."""
        states = self._pool.states
        weight, log_weight = normalize(self._pool.log_weight), self._log_weight(states)
        inside = np.flatnonzero(weight > 0)
        rows, directions = [], []
        for direction in np.r_[np.diag(self._sd), -np.diag(self._sd)]:
            order = inside[np.argsort(-states.point[inside] @ direction)]
            # Points beyond all mass to speak of lead nowhere.
            first, last = np.searchsorted(weight[order].cumsum(), [_LEAST_MASS, _OUTER_MASS])
            outer = order[first : last + 1]
            chosen = outer[np.argsort(-log_weight[outer])[:_WALKS_A_SIDE]]
            rows += chosen.tolist()
            directions += [direction] * len(chosen)
        return states.take(rows), np.array(directions)

    def _try_at(self, point: Array, rng: np.random.Generator) -> StudentMixture:
        """Draw from a component at `point` ``(d,)`` and return it. Keep it if it is needed."""
        arm = StudentMixture.single(point, np.diag(self._extents(point)), _DF)
        new = self._evaluate(arm.sample(_POINTS, rng))
        self._pool.add(new, Surrogate.of(arm))
        if normalize(self._pool.log_weight)[-_POINTS:] @ self._is_uncovered(new) > _LEAST_MASS:
            self._kept = self._kept.joined(arm)
        return arm

    def _extents(self, point: Array) -> Array:
        """Return how far the uncovered mass reaches along each axis from `point`."""
        steps = np.outer(_DISTANCES, [-1, 1]).ravel()
        lines = point + np.diag(self._sd)[:, None] * steps[:, None]
        states = self._evaluate(lines.reshape(-1, len(point)))
        height = np.where(self._log_weight(states) > 0, states.log_density, -np.inf)
        log_mass = height.reshape(len(point), -1) + np.log(np.abs(steps))
        within = np.logaddexp.accumulate(log_mass, axis=1)
        return self._sd * np.abs(steps)[(within >= within[:, -1:] + np.log(_HELD)).argmax(axis=1)]
