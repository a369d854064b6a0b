"""Climb from a poor start to the bulk of the target, and learn its shape on the way.

This is Newton's method in a frame that makes the target roughly a standard normal. Derivatives
are finite differences a fraction of a standard deviation wide, so scales do not matter, and
neither do kinks or solver noise. Between full Hessians the frame follows the BFGS rule.
"""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import log_determinant, triangular, whiten
from arviz_mcis.targets.engine import Engine, States

_PROBE = 0.3
_LINE_SEARCH = 24
_MAX_ITERATIONS = 200
#: A gradient is worth compiling above this dimension, or after this many evaluations.
_GRADIENT_DIMENSION, _GRADIENT_AFTER = 40, 2000


class Peak(NamedTuple):
    """A place where the target has mass, with a Cholesky factor of its spread there."""

    state: States
    scale: Array

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant."""
        return float(self.state.log_density[0] + log_determinant(self.scale))

    def holds(self, state: States) -> bool:
        """Whether `state` lies on this peak: near it, and about as low as its shape predicts."""
        distance = np.sum(whiten(state.point, self.state.point[0], self.scale) ** 2)
        drop = self.state.log_density[0] - state.log_density[0]
        return bool(distance < len(self.scale) + 6 and drop > distance / 8 - 1)


def find_peaks(engine: Engine, start: States, budget: int) -> tuple[list[Peak], Array]:
    """Climb from each distinct start. Return the peaks that matter, and each chain's peak."""
    stop, dim = engine.used + budget, start.point.shape[1]
    _, first, origin = np.unique(start.point, axis=0, return_index=True, return_inverse=True)
    peaks: list[Peak] = []
    reached = np.empty(len(first), int)
    for done, index in enumerate(np.argsort(-start.log_density[first], kind="stable")):
        # The first climb learns a shape that the others start from, so it gets the most.
        left, waiting = stop - engine.used, len(first) - done
        share = left // waiting if peaks or waiting == 1 else left * 3 // 4
        frame = max(peaks, key=lambda peak: peak.log_mass).scale if peaks else np.eye(dim)
        with np.errstate(all="ignore"):
            peak = _climb(engine, Peak(start.take([first[index]]), frame), share, peaks)
        known = [number for number, other in enumerate(peaks) if other.holds(peak.state)]
        reached[index] = known[0] if known else len(peaks)
        if not known:
            peaks.append(peak)
    mass = np.array([peak.log_mass for peak in peaks])
    kept = mass >= mass.max() - 15 - dim / 2
    renamed = (np.cumsum(kept) - 1)[np.where(kept[reached], reached, mass.argmax())]
    return [peak for peak, keep in zip(peaks, kept, strict=True) if keep], renamed[origin.ravel()]


def _climb(engine: Engine, start: Peak, budget: int, known: list[Peak]) -> Peak:
    """Return the point of the path with the most mass, which in a funnel is not the highest."""
    (here, frame), began, dim = start, engine.used, len(start.scale)
    chosen, best, inward, previous = start, -np.inf, np.zeros(dim), None
    stalls, stale, finishing, growth, fenced = 0, 0, False, 30.0, np.zeros(dim, bool)
    for _ in range(_MAX_ITERATIONS):
        left = budget - (engine.used - began) - 2 * dim - _LINE_SEARCH - 3
        if left < 0:
            break
        if any(peak.holds(here) for peak in known):
            return Peak(here, frame)
        costly = dim > _GRADIENT_DIMENSION or engine.used - began > _GRADIENT_AFTER
        analytic = costly and engine.density.has_gradient
        # Very far out, a tempered density keeps the differences above rounding.
        heat = max(1.0, abs(here.log_density[0]) / 1e10)
        probes = engine.evaluate(here.point + _PROBE * np.r_[frame.T, -frame.T], analytic)
        rises = (probes.log_density - here.log_density).reshape(2, dim) / heat
        inside = np.isfinite(rises)
        # A flat axis that has met walls on both sides must not grow through them again.
        fenced = ~inside.any(axis=0) | (fenced & (np.abs(rises.max(axis=0)) < 1e-3))
        slope, stretch = _slope_and_stretch(rises)
        stretch = np.where(fenced, np.minimum(stretch, 1.0), stretch)
        settled = bool((np.abs(np.log(stretch)) < 1.5).all())
        stretch = np.minimum(stretch, growth)
        change, stale = np.diag(stretch), stale + 1
        possible = inside.all() and (analytic or left >= dim * (dim - 1) // 2)
        if possible and (analytic or (settled and (finishing or stale > dim // 5))):
            curvature = _curvature(engine, here, frame, probes) * np.outer(stretch, stretch) / heat
            if np.isfinite(curvature).all():
                values, vectors = np.linalg.eigh(curvature)
                change = change @ vectors / np.sqrt(np.clip(np.abs(values), growth**-2, 1e6))
                settled = settled and bool((np.abs(values) > max(0.02, growth**-2)).all())
            stale = 0
        elif previous is not None and inside.all():
            change = change @ _bfgs(previous[0] / stretch, (previous[1] - slope) * stretch)
        away = frame @ (stretch * (inside[0].astype(float) - inside[1]))
        frame, slope = frame @ change, slope @ change
        peak = Peak(here, triangular(frame))
        # A frame that is still far off says little about the mass.
        best = max(best, peak.log_mass) if settled else best
        if peak.log_mass > best - 1 and (settled or best == -np.inf or peak.log_mass > best + dim):
            chosen, inward = peak, away
        if settled and slope @ slope < 0.1:
            if finishing or stale == 0 or not possible:
                break
            finishing = True
        there, length = _line_search(engine, here, frame @ slope, heat * slope @ slope)
        gained = there.log_density[0] - here.log_density[0] > 0.05
        stalls = 0 if gained and peak.log_mass > best - 1 else stalls + 1
        if stalls > (12 if gained or not settled else 3):
            break
        # As in a trust region, the frame grows slowly after a step that overshot.
        growth = 2.0 if 0 < length < 0.5 else 30.0
        here, previous = there, (length * slope, slope)
    return _off_the_walls(engine, chosen, inward)


def _slope_and_stretch(rises: Array) -> tuple[Array, Array]:
    """Return the slope along each axis, and the factor that would make its curvature one."""
    inside = np.isfinite(rises)
    up, down = np.where(inside, np.clip(rises, -1e300, 1e300), 0.0)
    slope, curvature = (up - down) / (2 * _PROBE), np.abs(up + down) / _PROBE**2
    stretch = np.clip(curvature**-0.5, 1e-3, 30.0)
    # Where the density is log-linear or meets a wall, one unit should change it by about one nat.
    linear = np.clip(_PROBE / np.maximum(np.abs(up), np.abs(down)), 0.1, 30.0)
    flat = curvature < 1e-3 * np.minimum(slope**2, 1.0)
    stretch = np.where(flat, np.maximum(linear, 1.0), stretch)
    free = inside.all(axis=0)
    stretch = np.where(free, stretch, np.where(inside.any(axis=0), np.minimum(linear, 5.0), 0.2))
    # A cliff on one side, such as exp(x), must not pass for a long way to climb on the other.
    limit = 2 * np.maximum(up, down).clip(0) / _PROBE + 1 / stretch
    slope = np.clip(slope, -limit, limit)
    return np.where(free | (up + down > 0), slope, 0.0), stretch


def _curvature(engine: Engine, here: States, frame: Array, probes: States) -> Array:
    """Return the negative Hessian in the frame."""
    dim = len(frame)
    if probes.gradient is not None:
        change = (probes.gradient[dim:] - probes.gradient[:dim]) @ frame
        return (change + change.T) / (4 * _PROBE)
    up, down = (probes.log_density - here.log_density).reshape(2, dim)
    curvature = np.diag(-(up + down))
    i, j = np.triu_indices(dim, 1)
    if dim > 1:
        both = engine.evaluate(here.point + _PROBE * (frame.T[i] + frame.T[j])).log_density
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - (both - here.log_density)
    return curvature / _PROBE**2


def _bfgs(move: Array, drop: Array) -> Array:
    """Return the change of frame after which the slope's `drop` along `move` has curvature one."""
    product, square = move @ drop, move @ move
    if not 1e-4 * square < product < 1e4 * square or product**2 < 1e-4 * square * (drop @ drop):
        return np.eye(len(move))
    return np.eye(len(move)) + np.outer(move, move / np.sqrt(product * square) - drop / product)


def _line_search(
    engine: Engine, here: States, direction: Array, promise: float
) -> tuple[States, float]:
    """Return the best point found along `direction`, and the step length that leads there."""
    best, found, length = here, 0.0, 1.0
    for _ in range(_LINE_SEARCH if 1e-3 < promise < np.inf else 0):
        try:
            trial = engine.evaluate(here.point + length * direction)
        except (ArithmeticError, np.linalg.LinAlgError):  # A step into the absurd.
            engine.used += 1
            trial = here
        gain = trial.log_density[0] - here.log_density[0]
        if trial.log_density[0] > best.log_density[0]:
            best, found = trial, length
            if length < 1 or gain < 0.55 * promise:
                break
            length *= 2
        elif found or length * promise < 0.01:
            break
        else:
            length /= 4
    return best, found


def _off_the_walls(engine: Engine, peak: Peak, inward: Array) -> Peak:
    """Move a peak away from the edge of the support, where nearly every proposal would be lost."""
    for length in (0.8, 0.3, 0.1) if inward.any() else ():
        trial = engine.evaluate(peak.state.point + length * inward)
        if trial.log_density[0] > peak.state.log_density[0] - 1 - len(inward):
            return peak._replace(state=trial)
    return peak
