"""What every proposal kernel is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.sobol import sobol_points
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.data.record import local_share
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.targets.engine import States

#: A pCN kernel whose Gaussian is narrower than the target sticks in the tails.
_INFLATION = 1.1
#: The log width moves by this gain times the miss in the log odds of acceptance, over this power of
#: the step count (Robbins & Monro 1951). A larger gain adapts sooner, and more noisily.
_GAIN = 0.4
_DECAY = 0.7
#: Added to both sides of the odds, so that a block with no acceptance moves the width finitely.
_ODDS_FLOOR = 0.01


@dataclass(frozen=True)
class Kernel:
    """The proposal ``(1 - g) N(center(x), scale scale') + global_part``.

    Here ``center(x) = anchor + persistence (x - anchor) + drift gradient(x)``, and ``g`` is the
    total weight of the global part.

    Attributes
    ----------
    name : str
    scale : (d, d) array
        A lower Cholesky factor.
    anchor : (d,) array
    global_part : StudentMixture
    persistence : float
    drift : (d, d) array or None
    exact : bool
        Whether proposals pass the Metropolis-Hastings test. If not, all are accepted.
    fitted : Surrogate or None
        If given, all proposals come from it, and the fields above only describe it roughly. A
        trace cannot store it, and need not: its own density is the mixture density.
    refit : callable or None
        Maps evaluated proposals to a kernel that has learnt from them, if warm-up was kept short.
    """

    name: str
    scale: Array
    anchor: Array
    global_part: StudentMixture
    persistence: float = 1.0
    drift: Array | None = None
    exact: bool = True
    fitted: Surrogate | None = None
    refit: "Callable[[States], Kernel] | None" = None

    @classmethod
    def local(cls, name: str, scale: Array) -> "Kernel":
        """Return ``N(x, scale scale')``."""
        return cls(name, scale, np.zeros(len(scale)), StudentMixture.empty(len(scale)))

    @property
    def ignores_state(self) -> bool:
        """Whether proposals can be made, and evaluated together, before the chain runs."""
        return not local_share(self.global_part) or (self.persistence == 0 and self.drift is None)

    def draw_moves(self, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return `steps` moves, and which are points of the global part; the rest are offsets."""
        if self.fitted is not None:
            return self.fitted.sample(steps, rng), np.ones(steps, bool)
        is_global = rng.random(steps) >= local_share(self.global_part)
        moves = np.empty((steps, len(self.scale)))
        count = int(is_global.sum())
        moves[~is_global] = rng.standard_normal((steps - count, len(self.scale))) @ self.scale.T
        if count:
            moves[is_global] = self.global_part.sample(count, rng)
        return moves, is_global

    def draw_evenly(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return Sobol points of a kernel that ignores the state, and their scrambles."""
        mixture = self.global_part
        if share := local_share(mixture):
            local = StudentMixture.single(self.anchor, self.scale, np.inf)
            mixture = local.scaled(share).joined(mixture)
        uniform, scramble = sobol_points(count, 1 + len(self.scale), rng)
        return (self.fitted or Surrogate.of(mixture)).quantiles(uniform), scramble


class Family(NamedTuple):
    """A kind of kernel, and what warm-up needs to know to tune it.

    Attributes
    ----------
    build : callable
        Maps the target's rough mean, a Cholesky factor of its covariance and a width to a kernel
        whose scale is the width times that factor.
    width : callable
        Maps the dimension to a first width.
    acceptance : callable or None
        Maps the dimension to the acceptance rate to aim at. None if there is no width to tune.
    max_width : float
    needs_gradient : bool
    """

    build: Callable[[Array, Array, float], Kernel]
    width: Callable[[int], float]
    acceptance: Callable[[int], float] | None
    max_width: float = np.inf
    needs_gradient: bool = False

    def around(self, fit: StudentMixture, width: float) -> Kernel:
        """Return the kernel whose shape is that within the modes of `fit`."""
        mean, shape = fit.normal()
        return self.build(mean, _INFLATION * shape, width)

    def miss(self, dim: int, rate: float) -> float:
        """Return by how much the log odds of the acceptance `rate` exceed those aimed at."""
        assert self.acceptance is not None
        both = np.array([rate, self.acceptance(dim)])
        log_odds = np.log((both + _ODDS_FLOOR) / (1 - both + _ODDS_FLOOR))
        return float(log_odds[0] - log_odds[1])

    def adapted(self, dim: int, width: float, rate: float, age: float = 0) -> float:
        """Return `width` moved towards the acceptance rate aimed at, less so with `age`."""
        gain = _GAIN / (1 + age) ** _DECAY
        return float(min(width * np.exp(gain * self.miss(dim, rate)), self.max_width))
