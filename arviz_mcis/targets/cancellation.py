"""Find where a log density is mere rounding error, and fence that region off.

Far out, a density may subtract huge terms, as ``gammaln(nu + 1) - gammaln(nu)`` does at 1e15. The
result is finite and can be absurdly high. It gives itself away by jumping between points that
differ in their last digits (Moré & Wild 2011).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array

LogDensity = Callable[[Array], Array]
#: Cancellation needs huge terms. Nearer to 0 than this, not even an exponential gives one.
_FAR = 8.0
#: A coordinate is blamed for noise that ends once it is this near to 0.
_NEAR = 4.0
#: Where an exponential reaches one over the precision of float32 and of float64. Beyond, the small
#: term of a sum is lost altogether, so that the density is smooth again, but wrong.
_LAST_DIGIT = (15.0, 35.0)
#: The farthest coordinates that are traced back there, and that may be blamed for noise.
_TRACED, _BLAMED = 2, 6
#: Relative steps between neighbours that float32 resolves, and that only float64 does.
_COARSE, _FINE = 2.0**-21, 2.0**-44
_STENCIL = np.arange(-3, 4)
#: Third differences of this many nats are noise: an error of about 0.15 in each value.
_ROUGH = 1.0
#: A large log density may be rough by this share of itself through plain rounding.
_PLAIN_ROUNDING = 1e-4
_BISECTIONS = 8


class Fence(NamedTuple):
    """Bounds ``(d,)`` on each coordinate, beyond which the log density is rounding error."""

    low: Array
    high: Array

    def crossed(self, points: Array) -> Array:
        """Return whether each of `points` ``(..., d)`` lies beyond the fence."""
        return np.any((points < self.low) | (points > self.high), axis=-1)

    def joined(self, other: "Fence | None") -> "Fence":
        """Return the tighter of this fence and the `other` on each side."""
        if other is None:
            return self
        return Fence(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    @property
    def columns(self) -> Array:
        """Whether each coordinate has a bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)


def is_noise(log_density: LogDensity, point: Array, relative: float = _PLAIN_ROUNDING) -> bool:
    """Whether the last digits of `point` decide the log density, by more than a `relative` error.

    A model that draws random numbers has noise of its own, which does not count.
    """
    coarse = log_density(point * (1 + _COARSE * _STENCIL[:, None]))
    if not _is_rough(coarse, relative):
        return False
    # A narrow peak is smooth on a closer look. Noise stays rough, or float32 sees no change.
    fine = log_density(point * (1 + _FINE * _STENCIL[:, None]))
    is_repeatable = np.isclose(fine[_STENCIL == 0], coarse[_STENCIL == 0], 1e-12, 0).all()
    return bool(is_repeatable) and (_is_rough(fine, relative) or bool(np.ptp(fine) < 1e-9))


def _is_rough(values: Array, relative: float) -> bool:
    if not np.isfinite(values).all():
        return False
    return bool(np.abs(np.diff(values, 3)).max() > _ROUGH + relative * np.abs(values).min())


def find_fence(log_density: LogDensity, point: Array, home: Array) -> Fence | None:
    """Return a fence that shuts `point` out, if its log density is rounding error.

    `home` ``(d,)`` is where the run began. It costs no evaluation unless `point` is far from 0.
    """
    farthest = [at for at in np.argsort(-np.abs(point))[:_BLAMED] if abs(point[at]) > _FAR]
    if not farthest:
        return None
    for suspect in _on_the_way(point, home, farthest[:_TRACED]):
        if is_noise(log_density, suspect) and (fence := _onset(log_density, suspect, farthest)):
            return fence
    return None


def _on_the_way(point: Array, home: Array, columns: list[int]) -> Iterator[Array]:
    """Yield `point`, and the places on its way from `home` where noise would be at its worst."""
    yield point
    for size in _LAST_DIGIT:
        for at in columns:
            if abs(home[at]) < size < abs(point[at]):
                yield _shrunk(point, [at], size)


def _onset(log_density: LogDensity, noisy: Array, farthest: list[int]) -> Fence | None:
    """Find a coordinate that brings the noise, alone or with farther ones, and where it does."""
    groups = [[at] for at in farthest] + [farthest[:n] for n in range(2, len(farthest) + 1)]
    for group in groups:
        quiet = _shrunk(noisy, group, _NEAR)
        if np.isfinite(log_density(quiet[None])[0]) and not is_noise(log_density, quiet, 0):
            break
    else:
        return None  # The noise is not confined to far points, so it is the model's own.
    *others, column = group
    base = _shrunk(noisy, others, _NEAR)
    inner, outer = _NEAR, abs(noisy[column])
    for _ in range(_BISECTIONS):
        middle = np.sqrt(inner) * np.sqrt(outer)
        if is_noise(log_density, _shrunk(base, [column], middle), 0):
            outer = middle
        else:
            inner = middle
    fence = Fence(np.full(noisy.size, -np.inf), np.full(noisy.size, np.inf))
    (fence.high if noisy[column] > 0 else fence.low)[column] = np.copysign(inner, noisy[column])
    return fence


def _shrunk(point: Array, columns: list[int], size: float) -> Array:
    """Return `point` with the `columns` no farther than `size` from 0."""
    moved = point.copy()
    moved[columns] = np.clip(point[columns], -size, size)
    return moved
