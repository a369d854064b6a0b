"""What every proposal kernel is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.data.record import local_share


class Distribution(Protocol):
    """A normalised distribution on R^d."""

    def log_density(self, points: Array) -> Array:
        """Return the log density at `points` ``(n, d)``."""

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` independent points."""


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
    opaque : Distribution or None
        If given, all proposals come from it, and the fields above only describe it roughly. A
        trace cannot store it, and need not: its own density is the mixture density.
    """

    name: str
    scale: Array
    anchor: Array
    global_part: StudentMixture
    persistence: float = 1.0
    drift: Array | None = None
    exact: bool = True
    opaque: Distribution | None = None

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
        if self.opaque is not None:
            return self.opaque.sample(steps, rng), np.ones(steps, bool)
        is_global = rng.random(steps) >= local_share(self.global_part)
        moves = np.empty((steps, len(self.scale)))
        count = int(is_global.sum())
        moves[~is_global] = rng.standard_normal((steps - count, len(self.scale))) @ self.scale.T
        if count:
            moves[is_global] = self.global_part.sample(count, rng)
        return moves, is_global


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
