"""Fresh points from a few surrogates, weighted by the mixture of them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import log_sum_rows
from arviz_mcis.core.surrogate import Surrogate
from arviz_mcis.core.surrogate_fit import Training, fit_surrogate
from arviz_mcis.core.weights import kish_ess, log_mean, normalize, systematic_indices
from arviz_mcis.targets.density import Evaluation

Evaluate = Callable[[Array], Evaluation]
#: The share of points drawn from heavy-tailed relatives of the surrogates.
_DEFENSIVE = 0.1
_MAX_TRAINING = 4_000
_BLOCK = 8_192


@dataclass(frozen=True)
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


def refit(fresh: Fresh, rng: np.random.Generator) -> Surrogate:
    """Fit a surrogate to weighted points, flattening the weights until enough points count."""
    inside = np.flatnonzero(np.isfinite(fresh.log_weight))
    wanted = min(inside.size / 2, max(inside.size / 8, 10 * fresh.points.shape[1]))
    power = 1.0
    while kish_ess(weight := normalize(power * fresh.log_weight[inside])) < wanted:
        power *= 0.8
    rows = inside[systematic_indices(weight, min(inside.size, _MAX_TRAINING), rng.random())]
    time = max(rows.size / kish_ess(weight), 1.0)
    data = Training(fresh.points[rows], fresh.log_density[rows], np.zeros(rows.size, int), time)
    return fit_surrogate(data, rng, faithful=power == 1)
