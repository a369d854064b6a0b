"""Climb from a poor start to the bulk of the target, and learn its shape on the way.

This is Newton's method in a frame that makes the target roughly a standard normal. Derivatives
are finite differences a fraction of a standard deviation wide, so scales do not matter, and
neither do kinks or solver noise. Between full Hessians the frame follows the BFGS rule.
"""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import log_determinant, whiten
from arviz_mcis.samplers.engine import Engine, States

_PROBE = 0.3
_LINE_SEARCH = 24
_MAX_ITERATIONS = 200
#: Above this dimension a gradient, if there is one, is worth compiling.
_GRADIENT_FROM = 40


class Peak(NamedTuple):
    """A place where the target has mass, with a Cholesky factor of its spread there."""

    state: States
    scale: Array

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant."""
        return float(self.state.log_density[0] + log_determinant(self.scale))

    def holds(self, state: States) -> bool:
        """Whether `state` lies on this peak: near it, and about as high as its shape predicts."""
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
        share = left // waiting if peaks or waiting == 1 else left * 2 // 3
        frame = max(peaks, key=lambda peak: peak.log_mass).scale if peaks else np.eye(dim)
        peak = _climb(engine, Peak(start.take([first[index]]), frame), share, peaks)
        known = [number for number, other in enumerate(peaks) if other.holds(peak.state)]
        reached[index] = known[0] if known else len(peaks)
        if not known:
            peaks.append(peak)
    mass = np.array([peak.log_mass for peak in peaks])
    kept = mass > mass.max() - 15 - dim / 2
    renamed = (np.cumsum(kept) - 1)[np.where(kept[reached], reached, mass.argmax())]
    return [peak for peak, keep in zip(peaks, kept, strict=True) if keep], renamed[origin.ravel()]


def _climb(engine: Engine, start: Peak, budget: int, known: list[Peak]) -> Peak:
    """Return the point of the path with the most mass, which in a funnel is not the highest."""
    (here, frame), stop = start, engine.used + budget
    dim = len(frame)
    analytic = dim > _GRADIENT_FROM and engine.density.has_gradient
    cross_cost, interval = dim * (dim - 1) // 2, 1 if analytic else 1 + dim // 5
    chosen, best, previous, stalls, stale, finishing = start, -np.inf, None, 0, 0, False
    for _ in range(_MAX_ITERATIONS):
        if stop - engine.used < 2 * dim + _LINE_SEARCH:
            break
        if any(peak.holds(here) for peak in known):
            return Peak(here, frame)
        width = max(_PROBE, 3e-6 * abs(here.log_density[0]) ** 0.5)  # Wider than rounding.
        probes = engine.evaluate(here.point + width * np.r_[frame.T, -frame.T], analytic)
        rises = (probes.log_density - here.log_density).reshape(2, dim)
        slope, stretch = _slope_and_stretch(rises, width)
        settled = bool((np.abs(np.log(stretch)) < 1.5).all())
        change, stale = np.diag(stretch), stale + 1
        affordable = analytic or stop - engine.used >= cross_cost + _LINE_SEARCH
        if settled and affordable and (stale >= interval or finishing):
            curvature = _curvature(engine, here, frame, probes, width) * np.outer(stretch, stretch)
            values, vectors = np.linalg.eigh(np.where(np.isfinite(curvature), curvature, 0.0))
            if np.isfinite(curvature).all():
                change = change @ vectors / np.sqrt(np.clip(np.abs(values), 1e-3, 1e3))
                settled, stale = bool((np.abs(values) > 0.02).all()), 0
        elif previous is not None:
            change = change @ _bfgs(previous[0] / stretch, (previous[1] - slope) * stretch)
        frame, slope = frame @ change, slope @ change
        peak = Peak(here, _triangular(frame))
        if settled or best == -np.inf:
            # A frame that is still far off says little about the mass.
            best = max(best, peak.log_mass) if settled else best
            chosen = peak if peak.log_mass > best - 1 else chosen
            if settled and peak.log_mass < best - 10 - dim and stalls > 8:
                break
        if settled and slope @ slope < 0.1:
            if finishing or stale == 0 or not affordable:
                break
            finishing = True
        there, length = _line_search(engine, here, frame @ slope, slope @ slope)
        gained = there.log_density[0] - here.log_density[0] > 0.05
        stalls = 0 if gained and chosen is peak else stalls + 1
        if stalls > (12 if gained or not settled else 3):
            break
        here, previous = there, (length * slope, slope)
    return chosen


def _slope_and_stretch(rises: Array, width: float) -> tuple[Array, Array]:
    """Return the slope along each axis, and the factor that would make its curvature one."""
    inside = np.isfinite(rises).all(axis=0)
    up, down = np.where(inside, np.clip(rises, -1e300, 1e300), 0.0)
    slope, curvature = (up - down) / (2 * width), np.abs(up + down) / width**2
    stretch = np.clip(np.maximum(curvature, 1e-4) ** -0.5, 1e-3, 30.0)
    # Where the density is log-linear, one unit should change it by about one nat.
    flat = curvature < 1e-3 * np.minimum(slope**2, 1.0)
    stretch = np.where(
        flat, np.minimum(stretch, np.maximum(1 / (np.abs(slope) + 1e-9), 1)), stretch
    )
    return slope, np.where(inside, stretch, 0.2)


def _curvature(engine: Engine, here: States, frame: Array, probes: States, width: float) -> Array:
    """Return the negative Hessian in the frame."""
    dim = len(frame)
    with np.errstate(all="ignore"):
        if probes.gradient is not None:
            change = (probes.gradient[dim:] - probes.gradient[:dim]) @ frame
            return (change + change.T) / (4 * width)
        up, down = (probes.log_density - here.log_density).reshape(2, dim)
        curvature = np.diag(-(up + down))
        i, j = np.triu_indices(dim, 1)
        if dim > 1:
            both = engine.evaluate(here.point + width * (frame.T[i] + frame.T[j])).log_density
            curvature[i, j] = curvature[j, i] = up[i] + up[j] - (both - here.log_density)
        return curvature / width**2


def _bfgs(move: Array, drop: Array) -> Array:
    """Return the change of frame after which the slope's `drop` along `move` has curvature one."""
    product, square = move @ drop, move @ move
    if not 1e-4 * square < product < 1e4 * square or product**2 < 1e-4 * square * (drop @ drop):
        return np.eye(len(move))
    return np.eye(len(move)) + np.outer(move, move / np.sqrt(product * square) - drop / product)


def _triangular(frame: Array) -> Array:
    """Return the Cholesky factor of ``frame frame'`` without squaring its condition number."""
    upper = np.linalg.qr(frame.T, mode="r")
    return upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)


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
            if length < 1 or gain < 0.6 * length * promise * 0.5 ** np.log2(length):
                break
            length *= 2
        elif found or length * promise < 0.01:
            break
        else:
            length /= 4
    return best, found
