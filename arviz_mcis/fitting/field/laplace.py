"""Laplace's approximation of the field at given values of the hubs, by sparse Newton steps."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from arviz_mcis.aliases import Array
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.field.structure import STEP, Structure, factorize

#: Newton's method ends when a step promises less than the first number of nats. After the last
#: step the second will do. Stricter limits cost gradients, and looser ones make the fit rough.
_CONVERGED = 0.002
_NEAR = 0.5
_MAX_STEPS = 12
#: Shares of its own size that are added to the diagonal, in turn, until a precision is positive.
_DAMPING = (0, 1e-2, 1e-1, 1, 10)


class Laplace(NamedTuple):
    """A normal with this `mode` ``(f,)`` and the precision ``lower diag(pivots) lower'``."""

    mode: Array
    lower: sparse.csc_array
    pivots: Array


def approximate(
    evaluate: Evaluate, structure: Structure, hubs: Array, start: Array
) -> dict[int, Laplace]:
    """Climb from each column of `start` ``(f, n)``, holding its row of `hubs` ``(n, k)`` fixed.

    The result has the approximations of the rows that reached a peak.
    """
    field = start.copy()
    steps = np.zeros(start.shape)
    best = np.full(len(hubs), -np.inf)
    found = {}
    active = list(range(len(hubs)))
    for _ in range(_MAX_STEPS):
        trial = field[:, active] + steps[:, active]
        heights, slopes, entries = _derivatives(evaluate, structure, hubs[active], trial)
        for at, row in enumerate(active.copy()):
            solved = _positive_factor(structure, entries[at]) if heights[at] > best[row] else None
            if solved is None:
                steps[:, row] /= 4
                if not steps[:, row].any():
                    active.remove(row)
                continue
            factor, damping = solved
            best[row] = heights[at]
            field[:, row] = trial[:, at]
            steps[:, row] = factor.solve(slopes[:, at])
            promise = steps[:, row] @ slopes[:, at] / 2
            if promise < _NEAR and not damping:
                found[row] = Laplace(field[:, row] + steps[:, row], factor.L, factor.U.diagonal())
            if promise < _CONVERGED:
                active.remove(row)
        if not active:
            break
    return found


def _derivatives(
    evaluate: Evaluate, structure: Structure, hubs: Array, field: Array
) -> tuple[Array, Array, Array]:
    """Return the log density ``(n,)``, its gradient ``(f, n)`` and precision ``(n, entry)``."""
    count, colours = len(hubs), structure.colours
    step = STEP * structure.scale
    shifts = step[:, None] * (colours[:, None] == np.arange(-1, colours.max() + 1))
    offsets = structure.join(np.zeros((shifts.shape[1], hubs.shape[1])), shifts)
    points = structure.join(hubs, field) + offsets[:, None]
    states = evaluate(np.concatenate(points), True)
    assert states.gradient is not None
    slopes = structure.slope(states.gradient).reshape(len(field), -1, count)

    def difference(rows: Array, columns: Array) -> Array:
        return (slopes[rows, 0] - slopes[rows, 1 + colours[columns]]) / step[columns, None]

    rows, columns = structure.pattern.row, structure.pattern.col
    entries = (difference(rows, columns) + difference(columns, rows)) / 2
    return states.log_density[:count], slopes[:, 0], entries.T


def _positive_factor(structure: Structure, entries: Array) -> tuple[SuperLU, float] | None:
    """Factorise the precision with these `entries`, damped as little as makes it positive."""
    rows, columns = structure.pattern.row, structure.pattern.col
    diagonal = np.where(rows == columns, np.abs(entries), 0)
    for damping in _DAMPING if np.isfinite(entries).all() else ():
        try:
            factor = factorize(sparse.csc_array((entries + damping * diagonal, (rows, columns))))
        except RuntimeError:  # Singular.
            continue
        if (factor.U.diagonal() > 0).all() and (np.diff(factor.perm_r) == 1).all():
            return factor, damping
    return None
