"""The path from the initial distribution to the target, and the kernels along it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.core.weights import kish_ess, normalize, systematic_indices
from arviz_mcis.fitting.em import fit_student_mixture
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel
from arviz_mcis.samplers.weighted.initial import Initial
from arviz_mcis.samplers.weighted.moves import Walkers, metropolis_step
from arviz_mcis.samplers.weighted.run import Block
from arviz_mcis.targets.engine import Engine, States, join

#: The pilot's first fit has these degrees of freedom, and its walkers this autocorrelation time.
_FIRST_DF = 10.0
_TIME = 2.0


@dataclass(frozen=True)
class Path:
    """The densities ``target**power * initial**(1 - power)``, with `moves` moves at each."""

    engine: Engine
    initial: Initial
    family: Family
    moves: int
    rng: np.random.Generator

    def evaluate(self, points: Array) -> Walkers:
        """Return both ends of the path at `points`."""
        langevin = self.family.needs_gradient
        return Walkers(
            *self.engine.evaluate(points, langevin),
            self.initial.log_density(points),
            self.initial.gradient(points) if langevin else None,
        )

    def start(self, count: int) -> Walkers:
        """Draw `count` walkers from the initial distribution."""
        return self.evaluate(self.initial.draw(count, self.rng)[0])

    def move(self, kernel: Kernel, power: float, walkers: Walkers) -> tuple[Walkers, float]:
        """Return the walkers after the moves at one power, and their acceptance rate."""
        total = 0.0
        for _ in range(self.moves):
            walkers, rate = metropolis_step(kernel, power, walkers, self.evaluate, self.rng)
            total += rate
        return walkers, total / self.moves

    def anneal(self, count: int, powers: Array, kernels: Sequence[Kernel]) -> Block:
        """Return the ends of `count` paths (Neufeld et al. 2015, Algorithm 1)."""
        walkers, log_weight = self.start(count), np.zeros(count)
        for power, rise, kernel in zip(powers, np.diff(powers, prepend=0), kernels, strict=True):
            log_weight += rise * walkers.log_ratio
            walkers = self.move(kernel, power, walkers)[0]
        return Block(walkers.states, log_weight, np.ones(count, int))

    def homogeneous(self, count: int, steps: int, kernel: Kernel) -> Block:
        """Return all states of `count` chains on the target (their equations 6 and 7).

        The moves leave the target invariant, so every state keeps the weight of its start.
        """
        walkers, visited = self.start(count), []
        log_weight = np.repeat(walkers.log_ratio - np.log(steps), steps)
        for _ in range(steps):
            walkers = self.move(kernel, 1.0, walkers)[0]
            visited.append(walkers.states)
        states: States = join(visited)
        by_chain = np.arange(count * steps).reshape(steps, count).T.ravel()
        return Block(states.take(by_chain), log_weight, np.full(count, steps))

    def tune(self, count: int, powers: Array) -> list[Kernel]:
        """Fit a kernel for each power to a pilot of `count` walkers, which resamples.

        The pilot is then thrown away: kernels fitted to the real walkers would bias the weights.
        """
        walkers, log_weight = self.start(count), np.zeros(count)
        dim = walkers.point.shape[1]
        low, middle, high = np.quantile(walkers.point, special.ndtr([-1, 0, 1]), axis=0)
        fit = StudentMixture.single(middle, np.diag((high - low) / 2), _FIRST_DF)
        width = self.family.width(dim)
        kernels = []
        for power, rise in zip(powers, np.diff(powers, prepend=0), strict=True):
            log_weight += rise * walkers.log_ratio
            if not np.isfinite(log_weight).any():
                log_weight[:] = 0.0
            weight = normalize(log_weight)
            fit = fit_student_mixture(walkers.point, weight, fit, fit.scale[0], 1, _TIME)
            if kish_ess(weight) < count / 2:
                walkers = walkers.take(systematic_indices(weight, count, self.rng.random()))
                log_weight[:] = 0.0
            kernels.append(self.family.around(fit, width))
            walkers, rate = self.move(kernels[-1], power, walkers)
            width = self.family.adapted(dim, width, rate)
        return kernels
