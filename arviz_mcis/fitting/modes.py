"""Group peaks into modes. Climbs end all along a ridge or a funnel, which is still one mode."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import whiten
from arviz_mcis.core.weights import normalize
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.noise import LUCK
from arviz_mcis.fitting.peaks import Peak

#: Two peaks share a mode if the line between them dips less than this many nats below the lower
#: (the hill-valley test of Ursem 1999). A larger value follows a curved ridge further, and merges
#: more shallow modes.
_VALLEY = 3.0
#: Where the line is evaluated, and to how many of the nearest peaks.
_ALONG = np.array([0.15, 0.35, 0.5, 0.65, 0.85])
_NEAREST = 2
#: A peak this many nats heavier than its neighbour is a mode of its own, with or without a valley.
_MUCH_HEAVIER = 3.0
#: A mode holds real mass from this share on. Lighter ones are kept, but prolong no search.
_REAL_MASS = 0.002
#: Evaluations that grouping one peak takes at most.
GROUPING_COST = _NEAREST * _ALONG.size


class Modes:
    """The peaks found so far, and the mode that each belongs to.

    Attributes
    ----------
    peaks : list of Peak
        Climbs append to it, and `group` then takes the new ones in.
    """

    def __init__(self, peaks: list[Peak]) -> None:
        self.peaks = list(peaks)
        self._mode = list(range(len(peaks)))

    def __len__(self) -> int:
        return len(set(self._mode))

    def group(self, evaluate: Evaluate) -> list[int]:
        """Give each new peak its mode. Return the positions of those that begin a new one."""
        first = len(self._mode)
        pairs = [(new, old) for new in range(first, len(self.peaks)) for old in self._nearest(new)]
        self._mode += range(first, len(self.peaks))
        if pairs:
            lines = np.concatenate([self._line(*pair) for pair in pairs])
            lowest = evaluate(lines, False).log_density.reshape(len(pairs), -1).min(axis=1)
            # A low peak may lie on the slopes of two modes, and must not make them one.
            levels = {new: (self.peaks[new].height, np.inf) for new, _ in pairs}
            for (new, old), dip in zip(pairs, lowest, strict=True):
                height, dip = levels[new][0], min(dip, levels[new][1])
                depth = _VALLEY + LUCK * self.peaks[old].noise
                has_valley = dip < min(height, self.peaks[old].height) - depth
                if (
                    has_valley
                    or self.peaks[new].log_mass > self.peaks[old].log_mass + _MUCH_HEAVIER
                ):
                    continue
                levels[new] = max(height, self.peaks[old].height), min(dip, self.peaks[new].height)
                kept, dropped = sorted((self._mode[new], self._mode[old]))
                self._mode = [kept if mode == dropped else mode for mode in self._mode]
        return [position for position in self.summits() if self._mode[position] >= first]

    def summits(self) -> list[int]:
        """Return the position of each mode's heaviest peak, the heaviest first."""
        by_mass = sorted(range(len(self._mode)), key=lambda at: -self.peaks[at].log_mass)
        summits: dict[int, int] = {}
        for position in by_mass:
            summits.setdefault(self._mode[position], position)
        return list(summits.values())

    def real(self) -> list[int]:
        """Return the summits of the modes that hold real mass, by Laplace's approximation."""
        summits = self.summits()
        shares = normalize(np.array([self.peaks[position].log_mass for position in summits]))
        return summits[: int((shares >= _REAL_MASS).sum())]

    def count_on(self, summit: int, positions: list[int]) -> int:
        """Return how many of the peaks at `positions` belong to the mode of `summit`."""
        return sum(self._mode[position] == self._mode[summit] for position in positions)

    def apart_from(self, count: int) -> list[int]:
        """Return the summits of the modes that hold none of the first `count` peaks."""
        return [position for position in self.summits() if self._mode[position] >= count]

    def _nearest(self, position: int) -> list[int]:
        """Return the earlier peaks that lie nearest, by this peak's own shape."""
        if not position:
            return []
        peak = self.peaks[position]
        earlier = np.array([other.point for other in self.peaks[:position]])
        distance = np.linalg.norm(whiten(earlier, peak.point, peak.scale), axis=1)
        return list(np.argsort(distance)[:_NEAREST])

    def _line(self, new: int, old: int) -> Array:
        start, end = self.peaks[new].point, self.peaks[old].point
        return start + _ALONG[:, None] * (end - start)
