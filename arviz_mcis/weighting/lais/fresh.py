"""Fresh points from a few surrogates, weighted by the mixture of them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import log_sum_rows
from arviz_mcis.core.weights import kish_ess, log_mean, normalize, systematic_indices
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.fitting.surrogate_fit import Training, fit_surrogate
from arviz_mcis.targets.density import Evaluation
from arviz_mcis.weighting.lais.trace import MIN_DRAWS
from arviz_mcis.weighting.request import Request

Evaluate = Callable[[Array], Evaluation]
#: The share of points drawn from heavy-tailed relatives of the surrogates.
_DEFENSIVE = 0.1
#: Weights need no adaptation with this Kish ESS for each point, and none over ten times the mean.
_EVEN, _STEEP = 0.7, np.log(10)
#: The share of a given number of evaluations that goes to the pilot.
_PILOT = 0.25
#: The most rounds of adaptation when the number of evaluations is left to us.
_FREE_ROUNDS = 4
_MAX_TRAINING = 4_000
_BLOCK = 8_192


@dataclass(frozen=True, eq=False)
class Fresh:
    """Points ``(n, d)`` with their evaluation.

    Attributes
    ----------
    part : (n,) int array
        Which of `surrogates` each point was drawn from.
    log_proposal : (surrogate, n) array
    """

    surrogates: tuple[Surrogate, ...]
    points: Array
    log_density: Array
    outputs: Array
    part: Array
    log_proposal: Array

    def joined(self, other: "Fresh") -> "Fresh":
        """Add more points from the same surrogates."""
        return Fresh(
            self.surrogates,
            np.r_[self.points, other.points],
            np.r_[self.log_density, other.log_density],
            np.r_[self.outputs, other.outputs],
            np.r_[self.part, other.part],
            np.c_[self.log_proposal, other.log_proposal],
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
    def efficiency(self) -> float:
        """Kish's effective sample size for each point."""
        if not np.isfinite(self.log_weight).any():
            return 0.0
        return kish_ess(normalize(self.log_weight)) / self.part.size

    def evidence(self) -> tuple[float, float]:
        """Return the log of the mean weight and its MCSE. Each surrogate is a stratum."""
        weight = normalize(self.log_weight)
        strata = [weight[self.part == part] for part in np.unique(self.part)]
        variance = sum(stratum.size * stratum.var() for stratum in strata)
        return log_mean(self.log_weight), float(np.sqrt(variance))


def fresh_points(
    request: Request,
    surrogates: list[Surrogate],
    count: int,
    is_doubted: Callable[[Fresh], bool],
    evaluate: Evaluate,
) -> tuple[Fresh, Fresh, int]:
    """Return the points from `surrogates`, the points to weight, and the evaluations made.

    The two differ if a pilot shows that the draws misled the surrogates: those are then adapted.
    """
    rng, free = request.rng, request.draws is None
    size = count if free else max(int(_PILOT * count), MIN_DRAWS // 2)
    pilot = draw_fresh(surrogates, size, evaluate, rng)
    doubted = not request.bridge and is_doubted(pilot)
    if not doubted or not can_refit(pilot) or is_settled(pilot):
        # Without the bridge the fresh points carry all the weight, so by default they double.
        more = count * doubted if free else count - size
        fresh = pilot.joined(draw_fresh(surrogates, more, evaluate, rng)) if more else pilot
        return fresh, fresh, size + more
    sizes = [max(size // 2, 20 * request.density.dim)] * _FREE_ROUNDS if free else [size // 2] * 2
    rounds = adapt(pilot, sizes, evaluate, rng)
    spent = size + sum(fresh.part.size for fresh in rounds)
    # The first surrogates stay, in case the weights have lost a region that the chains saw.
    last, best = rounds[-1], max(rounds, key=lambda fresh: fresh.efficiency)
    chosen = [last.surrogates[0], best.surrogates[0], *surrogates]
    shares = (
        (0.5, 0.3, 0.1, 0.1) if 2 * best.efficiency > pilot.efficiency else (0.1, 0.1, 0.4, 0.4)
    )
    final = draw_fresh(chosen, count if free else count - spent, evaluate, rng, shares)
    return pilot, final, spent + final.part.size


def draw_fresh(
    surrogates: Sequence[Surrogate],
    count: int,
    evaluate: Evaluate,
    rng: np.random.Generator,
    shares: Sequence[float] | None = None,
) -> Fresh:
    """Draw from the surrogates, by default equally, and a little from their defensive relatives."""
    share = np.array(shares or [1 / len(surrogates)] * len(surrogates))
    counts = (count * np.r_[(1 - _DEFENSIVE) * share, _DEFENSIVE * share]).astype(int)
    counts[-1] += count - counts.sum()
    parts = (*surrogates, *(surrogate.defensive() for surrogate in surrogates))
    order = rng.permutation(count)
    points = np.concatenate([p.sample(n, rng) for p, n in zip(parts, counts, strict=True)])[order]
    log_density, outputs, _ = evaluate(points)
    log_proposal = np.array([log_surrogate(part, points) for part in parts])
    labels = np.repeat(np.arange(len(parts)), counts)[order]
    return Fresh(parts, points, log_density, outputs, labels, log_proposal)


def log_surrogate(surrogate: Surrogate, points: Array) -> Array:
    """Return the log density at `points` ``(..., d)``, in blocks that bound the memory."""
    flat = points.reshape(-1, points.shape[-1])
    with np.errstate(over="ignore", invalid="ignore"):
        blocks = [surrogate.log_density(flat[i : i + _BLOCK]) for i in range(0, len(flat), _BLOCK)]
    values = np.concatenate(blocks).reshape(points.shape[:-1])
    return np.where(np.isfinite(values), values, -1e100)


def can_refit(fresh: Fresh) -> bool:
    """Whether enough points lie inside the support to fit a surrogate to them."""
    return bool(np.isfinite(fresh.log_weight).sum() >= max(100, 4 * fresh.points.shape[1]))


def adapt(
    pilot: Fresh, sizes: Sequence[int], evaluate: Evaluate, rng: np.random.Generator
) -> list[Fresh]:
    """Move towards the target in up to one round of points for each of `sizes`."""
    rounds = [pilot]
    for size in sizes:
        rounds.append(draw_fresh([_refit(rounds, rng)], size, evaluate, rng))
        if not can_refit(rounds[-1]) or is_settled(rounds[-1]):
            break
    return rounds[1:]


def is_settled(fresh: Fresh) -> bool:
    """Whether the weights are even, and none is so large as to suggest a missed region."""
    return fresh.efficiency > _EVEN and fresh.log_weight.max() < log_mean(fresh.log_weight) + _STEEP


def _refit(rounds: Sequence[Fresh], rng: np.random.Generator) -> Surrogate:
    """Fit a surrogate to all rounds, flattening their weights until enough points count."""
    points = np.concatenate([fresh.points for fresh in rounds])
    log_density = np.concatenate([fresh.log_density for fresh in rounds])
    inside = np.isfinite(rounds[-1].log_weight).sum()
    wanted = min(inside / 2, max(inside / 8, 10 * points.shape[1]))
    power = 1.0
    while True:
        weights = [normalize(power * fresh.log_weight) for fresh in rounds]
        weight = np.concatenate([part * kish_ess(part) for part in weights])
        weight /= weight.sum()
        if kish_ess(weight) >= wanted:
            break
        power *= 0.8
    order = rng.permutation(weight.size)
    rows = order[systematic_indices(weight[order], min(weight.size, _MAX_TRAINING), rng.random())]
    time = max(rows.size / kish_ess(weight), 1.0)
    data = Training(points[rows], log_density[rows], np.zeros(rows.size, int), time)
    return fit_surrogate(data, rng, slack=(1 - power) * points.shape[1])
