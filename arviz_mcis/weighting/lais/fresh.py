"""Fresh points from a few surrogates, weighted by the mixture of them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.sobol import scramble_variance, sobol_points
from arviz_mcis.core.student import StudentMixture, log_sum_rows
from arviz_mcis.core.weights import kish_ess, log_mean, normalize
from arviz_mcis.fitting.adaptive import AdaptiveFit
from arviz_mcis.fitting.arms import ARM_SHARE, ArmSearch, PriorDraws
from arviz_mcis.fitting.pool import Pool
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.targets.engine import States
from arviz_mcis.weighting.lais.trace import MIN_DRAWS
from arviz_mcis.weighting.request import Request

Evaluate = Callable[[Array], States]
#: The share of points drawn from heavy-tailed relatives of the surrogates. They bound the weights.
_DEFENSIVE = 0.1
#: Weights need no adaptation with this Kish's ESS per point, and none over ten times the mean.
_EVEN = 0.7
_STEEP = np.log(10)
#: The share of a given number of evaluations that goes to the pilot, and the stages of adaptation
#: that may follow, each half as large. There are more when the number is left to us.
_PILOT = 0.25
_STAGES = 2
_FREE_STAGES = 4
#: Such a stage has at least so many points for each dimension.
_STAGE_POINTS = 20
#: The search for thin arms may take this share of the pilot's evaluations.
_ARM_BUDGET = 0.4


@dataclass(frozen=True, eq=False)
class Fresh:
    """Points ``(n, d)`` with their evaluation.

    Attributes
    ----------
    part : (n,) int array
        Which of `surrogates` each point was drawn from.
    log_proposal : (surrogate, n) array
    scramble : (n,) int array
        As in `ErrorModel`.
    """

    surrogates: tuple[Surrogate, ...]
    points: Array
    log_density: Array
    outputs: Array
    part: Array
    log_proposal: Array
    scramble: Array

    def joined(self, other: "Fresh") -> "Fresh":
        """Add more points from the same surrogates."""
        return Fresh(
            self.surrogates,
            np.r_[self.points, other.points],
            np.r_[self.log_density, other.log_density],
            np.r_[self.outputs, other.outputs],
            np.r_[self.part, other.part],
            np.c_[self.log_proposal, other.log_proposal],
            np.r_[self.scramble, other.scramble + self.scramble.max() + 1],
        )

    @cached_property
    def log_target(self) -> Array:
        """The log density with failed evaluations counted as outside the support."""
        return np.where(np.isnan(self.log_density), -np.inf, self.log_density)

    @cached_property
    def log_weight(self) -> Array:
        """The target over the mixture of all surrogates, each by its share of the points."""
        share = np.bincount(self.part, minlength=len(self.surrogates)) / self.part.size
        used = share > 0
        return self.log_target - log_sum_rows(self.log_proposal[used] + np.log(share[used, None]))

    @property
    def states(self) -> States:
        """The points with their evaluation."""
        return States(self.points, self.log_target, self.outputs)

    @cached_property
    def proposal(self) -> Surrogate:
        """The mixture of all surrogates, each by its share of the points."""
        return Surrogate.mix(
            np.bincount(self.part, minlength=len(self.surrogates)), self.surrogates
        )

    def pooled(self) -> Pool:
        """Return the points as the first stage of a pool."""
        pool = Pool()
        pool.add(self.states, self.proposal)
        return pool

    def evidence(self) -> tuple[float, float]:
        """Return the log of the mean weight and its MCSE. Each surrogate is a stratum."""
        weight = normalize(self.log_weight)
        mean = np.bincount(self.part, weight)[self.part] / np.bincount(self.part)[self.part]
        variance = scramble_variance(weight - mean, self.scramble)
        return log_mean(self.log_weight), float(np.sqrt(variance))


def fresh_points(
    request: Request,
    surrogates: list[Surrogate],
    count: int,
    is_doubted: Callable[[Fresh], bool],
    evaluate: Evaluate,
    may_adapt: bool,
    prior_draws: PriorDraws | None,
) -> tuple[Fresh, Fresh, int]:
    """Return the points from `surrogates`, the points to weight, and the evaluations made.

    The two differ if a pilot shows that the draws misled the surrogates: those are then adapted,
    if they `may_adapt` and there is hope.
    """
    rng, is_free = request.rng, request.draws is None
    size = count if is_free else max(int(_PILOT * count), MIN_DRAWS // 2)
    arm_budget = int(_ARM_BUDGET * size)
    pilot = _draw_defensively(surrogates, size, evaluate, rng)
    doubted = not request.bridge and is_doubted(pilot)
    if not (doubted and may_adapt and _needs_adapting(pilot) and not _is_hopeless(pilot)):
        # Without the bridge the fresh points carry all the weight, so by default they double.
        total = count * (1 + doubted) if is_free else count
        arms, spent = None, 0
        if may_adapt and np.isfinite(pilot.log_weight).any():
            search = ArmSearch(evaluate, pilot.proposal, pilot.pooled(), arm_budget)
            search.run(rng, prior_draws)
            arms, spent = search.arms, search.spent
        more = total - size if is_free else total - size - spent
        if arms is not None:  # The pilot lacks them, and makes way.
            fresh = _draw_defensively(surrogates, total if is_free else more, evaluate, rng, arms)
            return fresh, fresh, size + spent + fresh.part.size
        fresh = pilot.joined(_draw_defensively(surrogates, more, evaluate, rng)) if more else pilot
        return fresh, fresh, size + spent + more
    fit = AdaptiveFit(surrogates[0].linearized(), curved=True, given=pilot.proposal)
    fit.add_stage(pilot.states, pilot.proposal, rng)
    stage_size = max(size // 2, _STAGE_POINTS * pilot.points.shape[1]) if is_free else size // 2
    for _ in range(_FREE_STAGES if is_free else _STAGES):
        stage = _draw([fit.proposal()], [stage_size], evaluate, rng)
        fit.add_stage(stage.states, stage.proposal, rng)
        if not _needs_adapting(stage):
            break
    spent = len(fit.pool.log_weight)
    spent += fit.cover_arms(evaluate, arm_budget, rng, prior_draws)
    final = _draw([fit.proposal()], [count if is_free else count - spent], evaluate, rng)
    return pilot, final, spent + final.part.size


def _draw_defensively(
    surrogates: Sequence[Surrogate],
    count: int,
    evaluate: Evaluate,
    rng: np.random.Generator,
    arms: StudentMixture | None = None,
) -> Fresh:
    """Draw equally from the surrogates, and a little from their defensive relatives and `arms`."""
    shares = np.repeat([1 - _DEFENSIVE, _DEFENSIVE], len(surrogates)) / len(surrogates)
    relatives = [surrogate.defensive() for surrogate in surrogates]
    if arms is not None:
        shares = np.r_[(1 - ARM_SHARE) * shares, ARM_SHARE]
        relatives.append(Surrogate.of(arms))
    counts = (count * shares).astype(int)
    counts[-1] += count - counts.sum()
    return _draw([*surrogates, *relatives], counts.tolist(), evaluate, rng)


def _draw(
    surrogates: Sequence[Surrogate], counts: list[int], evaluate: Evaluate, rng: np.random.Generator
) -> Fresh:
    """Draw so many Sobol points from each surrogate, in random order."""
    dim = surrogates[0].parts[0].base.location.shape[1]
    uniform, scramble = sobol_points(sum(counts), 1 + dim, rng)
    points = np.empty((len(uniform), dim))
    part = np.empty(len(uniform), int)
    # Each surrogate takes a stretch of the first coordinate, and so its share of every scramble.
    stretches = np.split(np.argsort(uniform[:, 0]), np.cumsum(counts)[:-1])
    for index, rows in enumerate(stretches):
        uniform[rows, 0] = (np.arange(rows.size) + rng.random(rows.size)) / rows.size
        points[rows] = surrogates[index].quantiles(uniform[rows])
        part[rows] = index
    evaluated = evaluate(points)
    log_proposal = np.array([each.log_density(points) for each in surrogates])
    log_density, outputs = evaluated.log_density, evaluated.outputs
    return Fresh(tuple(surrogates), points, log_density, outputs, part, log_proposal, scramble)


def _is_hopeless(pilot: Fresh) -> bool:
    """Whether adaptation could learn a covariance neither from weights nor from log densities."""
    count, dim = pilot.points.shape
    most = count + _FREE_STAGES * max(count // 2, _STAGE_POINTS * dim)
    return dim * (dim + 3) / 2 > most and kish_ess(normalize(pilot.log_weight)) < dim


def _needs_adapting(fresh: Fresh) -> bool:
    """Whether the weights are uneven, and enough points lie inside the support to fit to them."""
    log_weight = fresh.log_weight
    if np.isfinite(log_weight).sum() < max(100, 4 * fresh.points.shape[1]):
        return False
    is_even = kish_ess(normalize(log_weight)) > _EVEN * log_weight.size
    return not (is_even and log_weight.max() < log_mean(log_weight) + _STEEP)
