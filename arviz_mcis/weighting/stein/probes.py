"""Test what Stein's identity needs of a model: no wall, no jump, and the right gradient.

A fault far too small to show in the draws can still be many times the error of the weighted
means. So the model itself is probed. Along any segment, the change of the log density must equal
the integral of its slope, which Simpson's rule gives. A wrong gradient leaves a gap in proportion
to the segment's length, and a jump leaves one however short the segment is.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.checks.gradients import GRADIENT, JUMP, WALL
from arviz_mcis.data.weights import Check
from arviz_mcis.targets.engine import Engine, States

#: Draws that are pushed outwards in search of a wall, and how many sds from the centre that takes
#: the farthest draw of a normal. Walls beyond do no harm; a longer reach would flag them too.
_PUSHED, _REACH = 1000, 5.5
#: Draws at which the gradient is tested, and through which rays are searched for jumps. Half are
#: the most suspect. More would find smaller regions of fault, and cost evaluations.
_RAYS = 48
#: Lengths of the segments that test the gradient, in sds. Rounding spoils the short ones and kinks
#: the long ones, so the best counts.
_LENGTHS = np.array([1e-1, 1e-3, 1e-5])
#: Segments that a ray starts with, and the most that are halved in one round.
_SEGMENTS, _HALVED = 4, 48
#: Halvings after which a smooth density has no gap left to speak of, and the most that are made.
#: Each further one would halve the smallest jump that is found, which is now a thousandth.
_SMOOTH_AFTER, _MOST_HALVINGS = 4, 11
#: A segment with a smaller gap is left alone. It lies below the least error of any estimate.
_NO_GAP = 1e-7
#: A sharp bend just past the last draw, as of a penalty, biases a mean by about this many sds over
#: the number of draws. A larger value would overstate the error under a harmless kink.
_UNSEEN_BEND = 5


class Findings(NamedTuple):
    """The checks, and the error in sds that they cannot rule out. It is NaN if one objects."""

    checks: tuple[Check, ...]
    least_error: float = np.nan


class _Segments(NamedTuple):
    """Segments from `start` to ``start + step``, each ``(n, d)``, with three nodes each.

    `height` and `slope` ``(n, 3)`` are the log density and its derivative along `step`.
    """

    start: Array
    step: Array
    height: Array
    slope: Array

    @property
    def gap(self) -> Array:
        """How far Simpson's rule misses the change. Where that is large, the gap is relative."""
        change = self.height[:, 2] - self.height[:, 0]
        return np.abs(change - self.slope @ [1, 4, 1] / 6) / (1 + np.abs(change))

    def take(self, rows: Array) -> "_Segments":
        return _Segments(*(field[rows] for field in self))


class _OutsideSupport(Exception):
    """A probe met a point with no finite log density or gradient."""


def probe(engine: Engine, draws: States) -> Findings:
    """Probe the model between and beyond `draws`, which have their gradient."""
    size = len(draws.point)
    draws = draws.take(_evenly(size, _PUSHED))
    centre = draws.point.mean(axis=0)
    stretch = _REACH / -special.ndtri(1 / len(draws.point))
    try:
        with np.errstate(all="ignore"):
            pushed = _evaluate(engine, centre + stretch * (draws.point - centre))
            rows = _suspects(draws, pushed)
            # Two draws far from each of `rows` in the trace, and from each other.
            first, second = (draws.point[rows - len(draws.point) * k // 3] for k in (1, 2))
            error = _gradient_error(engine, draws.point[rows], (first - second) / np.sqrt(2))
            if not error <= GRADIENT.limit:
                return Findings((WALL.passed(), GRADIENT.noted(error)))
            gaps = _shrinking_gaps(engine, first, pushed.point[rows] - first)
    except _OutsideSupport:
        return Findings((WALL.noted(),))
    checks = WALL.passed(), GRADIENT.passed(error)
    # At a kink, which is harmless, the gap halves with the segment.
    gaps = gaps[_SMOOTH_AFTER - 1 :]
    if (gaps > JUMP.limit * 2 ** np.arange(len(gaps))[::-1]).any():
        return Findings((*checks, JUMP.noted(gaps.max())))
    unseen = max(gaps[-1], min(gaps[0], _UNSEEN_BEND / size))
    return Findings((*checks, JUMP.passed(gaps[-1])), float(np.hypot(error, unseen)))


def _evenly(size: int, count: int) -> Array:
    return np.linspace(0, size, min(size, count), endpoint=False).astype(int)


def _evaluate(engine: Engine, points: Array) -> States:
    states = engine.evaluate(points, gradient=True)
    if not (np.isfinite(states.log_density).all() and np.isfinite(_gradient(states)).all()):
        raise _OutsideSupport
    return states


def _gradient(states: States) -> Array:
    assert states.gradient is not None
    return states.gradient


def _suspects(draws: States, pushed: States) -> Array:
    """Return the draws beyond which the density is least like a normal's, and some others."""
    slope = (_gradient(draws) + _gradient(pushed)) * (pushed.point - draws.point)
    gap = np.abs(pushed.log_density - draws.log_density - slope.sum(axis=1) / 2)
    return np.union1d(np.argsort(gap)[-_RAYS // 2 :], _evenly(len(gap), _RAYS // 2))


def _along(engine: Engine, start: Array, step: Array, shares: Array) -> tuple[Array, Array]:
    """Return the heights and slopes ``(n, share)`` at these `shares` of each `step`."""
    points = start[:, None] + shares[:, None] * step[:, None]
    states = _evaluate(engine, points.reshape(-1, points.shape[2]))
    slope = np.einsum("nsd,nd->ns", _gradient(states).reshape(points.shape), step)
    return states.log_density.reshape(slope.shape), slope


def _gradient_error(engine: Engine, points: Array, directions: Array) -> float:
    """Return the typical error of the gradient at `points`, over their `directions` ``(n, d)``."""
    step = np.concatenate(_LENGTHS[:, None, None] * directions)
    start = np.tile(points, (len(_LENGTHS), 1))
    segments = _Segments(start, step, *_along(engine, start, step, np.linspace(0, 1, 3)))
    errors = (segments.gap.reshape(len(_LENGTHS), -1) / _LENGTHS[:, None]).min(axis=0)
    return float(np.sqrt(np.mean(errors**2)))


def _shrinking_gaps(engine: Engine, start: Array, step: Array) -> Array:
    """Keep halving the worst segments of these rays, and return the largest gap each time."""
    shares = np.linspace(0, 1, 2 * _SEGMENTS + 1)
    segments = _split(start, step, *_along(engine, start, step, shares))
    gaps = np.zeros(_MOST_HALVINGS)
    for halving in range(_MOST_HALVINGS):
        worst = np.argsort(segments.gap)[-_HALVED:]
        worst = worst[segments.gap[worst] > _NO_GAP]
        if not worst.size:
            break
        segments = _halved(engine, segments.take(worst))
        gaps[halving] = segments.gap.max()
    return gaps


def _halved(engine: Engine, segments: _Segments) -> _Segments:
    height, slope = _along(engine, segments.start, segments.step, np.array([1, 3]) / 4)
    return _split(
        segments.start,
        segments.step,
        np.insert(segments.height, [1, 2], height, axis=1),
        np.insert(segments.slope, [1, 2], slope, axis=1),
    )


def _split(start: Array, step: Array, height: Array, slope: Array) -> _Segments:
    """Cut lines with ``2 m + 1`` evenly spaced nodes into ``m`` segments each."""
    count = height.shape[1] // 2
    parts = range(count)
    return _Segments(
        np.concatenate([start + step * part / count for part in parts]),
        np.tile(step / count, (count, 1)),
        np.concatenate([height[:, 2 * part : 2 * part + 3] for part in parts]),
        np.concatenate([slope[:, 2 * part : 2 * part + 3] / count for part in parts]),
    )
