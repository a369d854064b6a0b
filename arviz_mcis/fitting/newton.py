"""Newton's method without derivatives: slope and curvature from probes along the axes of a frame.

The frame makes the target roughly a standard normal, and the probes lie a fraction of a standard
deviation out. So scales do not matter, and neither do kinks or solver noise. The hard starts of
tests/samplers/test_warmup.py show a change of any number here.
"""

import numpy as np

from arviz_mcis.aliases import Array

#: The distance of a probe. Shorter ones see noise, and longer ones miss narrow peaks.
PROBE = 0.3
#: The most that one iteration stretches or shrinks an axis.
MAX_STRETCH = 30.0
MIN_STRETCH = 1e-3
#: The same along a log-linear slope, beside one wall, and between two walls.
_MIN_LINEAR_STRETCH = 0.1
_MAX_WALL_STRETCH = 5.0
_BETWEEN_WALLS = 0.2
#: An axis is log-linear where its curvature is below this share of its squared slope.
_LINEAR = 1e-3
#: A BFGS update is skipped if it would change the curvature by more than this factor.
_MAX_UPDATE = 1e4


def slope_and_stretch(rises: Array) -> tuple[Array, Array]:
    """Return the slope along each axis, and the factor that would make its curvature one.

    `rises` ``(2, d)`` hold the change of the log density at the probes ahead and behind.
    """
    inside = np.isfinite(rises)
    free = inside.all(axis=0)
    up, down = np.where(inside, rises, 0) / 2  # Halved, so that their sum cannot overflow.
    slope = (up - down) / PROBE
    curvature = 2 * np.abs(up + down) / PROBE**2
    stretch = np.clip(1 / np.sqrt(curvature), MIN_STRETCH, MAX_STRETCH)
    # Where the density is log-linear or meets a wall, one unit should change it by about one nat.
    steepest = 2 * np.maximum(np.abs(up), np.abs(down))
    linear = np.clip(PROBE / steepest, _MIN_LINEAR_STRETCH, MAX_STRETCH)
    is_linear = curvature < _LINEAR * np.minimum(slope**2, 1)
    stretch = np.where(is_linear, np.maximum(linear, 1), stretch)
    at_wall = np.where(inside.any(axis=0), np.minimum(linear, _MAX_WALL_STRETCH), _BETWEEN_WALLS)
    stretch = np.where(free, stretch, at_wall)
    # A cliff on one side, such as exp(x), must not pass for a long way to climb on the other.
    limit = 4 * np.maximum(up, down).clip(0) / PROBE + 1 / stretch
    return np.where(free | (up + down > 0), np.clip(slope, -limit, limit), 0), stretch


def curvature_from_gradients(gradients: Array, frame: Array) -> Array:
    """Return the negative Hessian in `frame`, from the `gradients` ``(2 d, d)`` at the probes."""
    ahead, behind = np.split(gradients, 2)
    change = (behind - ahead) @ frame
    return (change + change.T) / (4 * PROBE)


def cross_probes(frame: Array) -> Array:
    """Return the offsets that probe each pair of axes together."""
    i, j = np.triu_indices(len(frame), 1)
    return PROBE * (frame.T[i] + frame.T[j])


def curvature_from_values(rises: Array, cross_rises: Array) -> Array:
    """Return the negative Hessian in the frame, from the rises at the probes and cross probes."""
    up, down = rises
    curvature = np.diag(-(up + down))
    i, j = np.triu_indices(len(up), 1)
    curvature[i, j] = curvature[j, i] = up[i] + up[j] - cross_rises
    return curvature / PROBE**2


def bfgs_change(move: Array, drop: Array) -> Array:
    """Return the change of frame after which the slope's `drop` along `move` has curvature one."""
    product, square = move @ drop, move @ move
    moderate = square / _MAX_UPDATE < product < square * _MAX_UPDATE
    if not moderate or product**2 < square * (drop @ drop) / _MAX_UPDATE:
        return np.eye(len(move))
    return np.eye(len(move)) + np.outer(move, move / np.sqrt(product * square) - drop / product)
