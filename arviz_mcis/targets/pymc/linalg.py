"""Linear algebra on stacks of matrices, where a bad matrix gives NaN and spares the others."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from arviz_mcis.aliases import Array


def _dot(_: Any, left: Array, right: Array) -> Array:
    if left.ndim > 2 and right.size == right.shape[-2] * right.shape[-1]:
        # One product in place of a stack of thin ones.
        product = left.reshape(-1, left.shape[-1]) @ right.reshape(right.shape[-2:])
        return product.reshape(*left.shape[:-1], right.shape[-1])
    return left @ right


def _cholesky(op: Any, matrix: Array) -> Array:
    try:
        factor = np.linalg.cholesky(matrix if op.lower else matrix.swapaxes(-1, -2))
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full_like(matrix, np.nan)
        return np.array([_cholesky(op, part) for part in matrix])
    return factor if op.lower else factor.swapaxes(-1, -2)


def _substitute(matrix: Array, right: Array, lower: bool, unit: bool = False) -> Array:
    """Solve triangular systems ``(..., n, n)`` for right-hand sides ``(..., n, k)``."""
    size = matrix.shape[-1]
    stack = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    right = np.broadcast_to(right, (*stack, *right.shape[-2:]))
    result = np.empty(right.shape, np.result_type(matrix, right, np.float32))
    if size < matrix.size // size**2:
        for row in range(size) if lower else reversed(range(size)):
            known = np.s_[:row] if lower else np.s_[row + 1 :]
            rest = right[..., [row], :] - matrix[..., [row], known] @ result[..., known, :]
            result[..., [row], :] = rest if unit else rest / matrix[..., row, row, None, None]
        return result
    for at in np.ndindex(matrix.shape[:-2]):
        # All the right-hand sides that share a matrix go into one call.
        rows = tuple(np.s_[:] if n == 1 else i for i, n in zip(at, matrix.shape, strict=False))
        columns = np.moveaxis(right[rows], -2, 0)
        try:
            solved = linalg.solve_triangular(
                matrix[at], columns.reshape(size, -1), 0, lower, unit, check_finite=False
            )
            result[rows] = np.moveaxis(solved.reshape(columns.shape), 0, -2)
        except np.linalg.LinAlgError:
            result[rows] = np.nan
    return result


def _solve_triangular(op: Any, matrix: Array, right: Array) -> Array:
    if op.b_ndim == 1:
        return _substitute(matrix, right[..., None], op.lower, op.unit_diagonal)[..., 0]
    return _substitute(matrix, right, op.lower, op.unit_diagonal)


def _cholesky_solve(op: Any, factor: Array, right: Array) -> Array:
    lower = factor if op.lower else factor.swapaxes(-1, -2)
    half = _substitute(lower, right[..., None] if op.b_ndim == 1 else right, lower=True)
    result = _substitute(lower.swapaxes(-1, -2), half, lower=False)
    return result[..., 0] if op.b_ndim == 1 else result


#: By the class name of the Op, which each function takes first.
BATCHED: dict[str, Callable[..., Array]] = {
    "Dot": _dot,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": _cholesky_solve,
}
