"""Integrals over the real line, for densities of unknown place and scale."""

from collections.abc import Callable

import numpy as np
from scipy import integrate

from arviz_mcis.aliases import Array

#: Rounds of halving cells. More resolve narrower peaks.
_ROUNDS = 30
#: The first grid is even within this of its centre, and from there spreads geometrically.
_FINEST = 1e-3
#: A cell is halved while it holds more than this share of the mass times the density's change.
_TOLERANCE = 2e-7


def tabulate(log_density: Callable[[Array], Array], center: float) -> tuple[Array, Array]:
    """Return a grid that resolves the densities, and their logs ``(grid, density)`` on it."""
    grid = np.unique(center + _FINEST * np.sinh(np.linspace(-36, 36, 1441)))
    values = np.fmax(log_density(grid), -np.inf)
    for _ in range(_ROUNDS):
        height = np.exp(values - values.max(axis=0))
        error = np.abs(np.diff(height, axis=0)) * np.diff(grid)[:, None]
        coarse = (error > _TOLERANCE * integrate.trapezoid(height, grid, axis=0)).any(axis=1)
        if not coarse.any() or len(grid) > 50_000:
            break
        middle = (grid[:-1] + grid[1:])[coarse] / 2
        grid, order = np.unique(np.r_[grid, middle], return_index=True)
        values = np.concatenate([values, np.fmax(log_density(middle), -np.inf)])[order]
    return grid, values


def log_integrals(grid: Array, values: Array) -> Array:
    """Return the log integral of each tabulated density."""
    top = values.max(axis=0)
    return top + np.log(integrate.trapezoid(np.exp(values - top), grid, axis=0))


def log_increasing(grid: Array, values: Array) -> float:
    """Return the log integral of the densities' product over increasing arguments."""
    below = np.ones(len(grid))
    total = 0
    for column in values.T:
        below = integrate.cumulative_trapezoid(np.exp(column) * below, grid, initial=0)
        total += np.log(below[-1])
        below = below / below[-1]
    return float(total)
