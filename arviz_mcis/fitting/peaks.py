"""Peaks of a target, and Laplace's approximation from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, normal_log_constant, whiten
from arviz_mcis.core.weights import normalize
from arviz_mcis.fitting.noise import LUCK
from arviz_mcis.targets.engine import States

#: A peak is dropped this many nats, and half a nat a dimension, below the heaviest. Laplace's
#: estimate is rough, so the margin is wide.
_NEGLIGIBLE = 15
#: The most peaks in an approximation. Each costs time in every fit and at every point.
_MAX_PEAKS = 150
#: The share of an approximation that is spread evenly over the peaks, for the same reason.
_EVEN_SHARE = 0.1
_LAPLACE_DF = 100.0
#: Nats by which a shape must miss a point, beyond a factor of two, to be of no use there.
_SHORTFALL = 3


class Peak(NamedTuple):
    """A place where the target has mass.

    Attributes
    ----------
    state : States
        One point.
    scale : (d, d) array
        A Cholesky factor of the target's spread there.
    noise : float
        The standard deviation of the log density there, if the model is random.
    """

    state: States
    scale: Array
    noise: float = 0.0

    @property
    def point(self) -> Array:
        """Where the peak lies."""
        return self.state.point[0]

    @property
    def height(self) -> float:
        """The log density there."""
        return float(self.state.log_density[0])

    @property
    def log_mass(self) -> float:
        """Laplace's estimate."""
        return self.height - float(normal_log_constant(self.scale))

    def holds(self, state: States) -> bool:
        """Whether `state` lies on this peak: near it, and about as low as its shape predicts."""
        distance, drop = self._distance_and_drop(state)
        luck = LUCK * self.noise
        return bool(distance < len(self.scale) + 6 + 2 * luck and drop > distance / 8 - 1 - luck)

    def explains(self, state: States) -> bool:
        """Whether `state`, however far, lies as low as this peak predicts, to a factor of two."""
        distance, drop = self._distance_and_drop(state)
        return distance / 4 < drop < distance

    def falls_short_of(self, state: States) -> bool:
        """Whether this peak's shape puts `state` far lower than it lies."""
        distance, drop = self._distance_and_drop(state)
        return distance / 4 > drop + _SHORTFALL

    def _distance_and_drop(self, state: States) -> tuple[float, float]:
        """Return the squared distance in standard deviations, and the fall in log density."""
        distance = np.sum(whiten(state.point, self.point, self.scale) ** 2)
        return float(distance), self.height - float(state.log_density[0])


def merge_peak(peak: Peak, peaks: list[Peak]) -> int:
    """Return the position in `peaks` of one that holds `peak`, which is appended if none does."""
    for position, other in enumerate(peaks):
        if other.holds(peak.state):
            return position
    peaks.append(peak)
    return len(peaks) - 1


def heavy_peaks(peaks: Sequence[Peak]) -> list[int]:
    """Return the positions of the peaks that may hold mass."""
    least = max(peak.log_mass for peak in peaks) - _NEGLIGIBLE - len(peaks[0].scale) / 2
    heavy = [position for position, peak in enumerate(peaks) if peak.log_mass >= least]
    return sorted(sorted(heavy, key=lambda position: -peaks[position].log_mass)[:_MAX_PEAKS])


def laplace_mixture(peaks: Sequence[Peak]) -> StudentMixture:
    """Return a distribution with a nearly normal component on each peak."""
    weight = normalize(np.array([peak.log_mass for peak in peaks])) + _EVEN_SHARE / len(peaks)
    return StudentMixture(
        weight / weight.sum(),
        np.full(len(peaks), _LAPLACE_DF),
        np.array([peak.point for peak in peaks]),
        np.array([peak.scale for peak in peaks]),
    )
