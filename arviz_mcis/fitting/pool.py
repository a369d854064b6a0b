"""The points of all stages of adaptive importance sampling (Cornuet et al. 2012)."""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import log_sum_rows
from arviz_mcis.core.weights import kish_ess, normalize, systematic_indices
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.targets.engine import States, join

#: Tempering never asks for more than this share of the points: beyond it the weights say nothing.
_MAX_TEMPERED_SHARE = 1 / 8
#: The power is sought by so many bisections of its logarithm, from this one up.
_BISECTIONS = 12
_LEAST_LOG_POWER = -40.0


class Resample(NamedTuple):
    """Distinct points, their log density, and how often resampling picked each."""

    points: Array
    log_density: Array
    repeats: Array

    @property
    def weight(self) -> Array:
        """Weights that sum to one."""
        return self.repeats / self.repeats.sum()


class Pool:
    """Evaluated points, weighted against the mixture of every stage's proposal."""

    def __init__(self) -> None:
        self.stages: list[tuple[int, Surrogate]] = []
        self.states: States
        self._log_mixture = np.empty(0)

    @property
    def log_weight(self) -> Array:
        """The log weight of each point. The weights sum to the evidence."""
        return self.states.log_density - self._log_mixture

    def add(self, new: States, proposal: Surrogate) -> Array:
        """Add a stage, and return its points' density under its own `proposal`."""
        count = len(new.point)
        own = proposal.log_density(new.point)
        earlier = [np.log(size) + old.log_density(new.point) for size, old in self.stages]
        if self.stages:
            again = np.log(count) + proposal.log_density(self.states.point)
            self._log_mixture = np.logaddexp(self._log_mixture, again)
        added = log_sum_rows(np.array([np.log(count) + own, *earlier]))
        self._log_mixture = np.r_[self._log_mixture, added]
        self.states = join([self.states, new]) if self.stages else new
        self.stages.append((count, proposal))
        return own

    def resample(
        self, count: int, ess: float, rng: np.random.Generator, power: float = 1
    ) -> Resample:
        """Pick `count` points in random order, with weights tempered to reach `ess`.

        They follow the target raised to `power`.
        """
        log_density = power * self.states.log_density
        weight = tempered(
            log_density - self._log_mixture, min(ess, _MAX_TEMPERED_SHARE * len(self._log_mixture))
        )
        picked = systematic_indices(weight, count, rng.random())
        rows, repeats = np.unique(picked, return_counts=True)
        order = rng.permutation(len(rows))
        rows = rows[order]
        return Resample(self.states.point[rows], log_density[rows], repeats[order])


def tempered(log_weight: Array, ess: float) -> Array:
    """Return normalised weights, flattened by a power just enough to reach `ess`."""
    weight = normalize(log_weight)
    if kish_ess(weight) >= ess:
        return weight
    low, high = _LEAST_LOG_POWER, 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if kish_ess(normalize(np.exp(middle) * log_weight)) >= ess:
            low = middle
        else:
            high = middle
    return normalize(np.exp(low) * log_weight)
