"""Ops on stacks of arrays, which PyTensor would loop over. A bad matrix gives NaN, not an error."""

from collections.abc import Callable, Sequence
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


def _stack(node: Any, values: Sequence[Array]) -> tuple[tuple[int, ...], list[Array]]:
    """Return the shape of a Blockwise node's stack, and its inputs stretched to it."""
    depth = node.op.batch_ndim(node)
    stack = np.broadcast_shapes(*(value.shape[:depth] for value in values))
    return stack, [np.broadcast_to(value, stack + value.shape[depth:]) for value in values]


def _axis(node: Any, given: Array) -> int:
    """Return the axis of Join or Split from the end. Before PyTensor 3 it is the input `given`."""
    axis = node.op.core_op.axis if hasattr(node.op.core_op, "axis") else int(given.flat[0])
    return axis if axis < 0 else axis - len(node.op.outputs_sig[0])


def _join(node: Any, *values: Array) -> Array:
    arrays = values if hasattr(node.op.core_op, "axis") else values[1:]
    dtype = node.outputs[0].dtype
    return np.concatenate(_stack(node, arrays)[1], _axis(node, values[0]), dtype=dtype)


def _shared(node: Any, sizes: Array) -> Array:
    """Return the `sizes` that all members of the stack have."""
    first = sizes[(0,) * node.op.batch_ndim(node)]
    if (sizes != first).any():
        raise ValueError("The shapes differ from row to row.")
    return first


def _split(node: Any, *values: Array) -> Any:
    ends = _shared(node, values[-1])[:-1].cumsum()
    parts = np.split(_stack(node, values)[1][0], ends, _axis(node, values[1]))
    return parts[0] if len(parts) == 1 else parts


def _alloc(node: Any, *values: Array) -> Array:
    stack, (value, *_) = _stack(node, values)
    shape = tuple(int(_shared(node, size)) for size in values[1:])
    core = value.shape[len(stack) :]
    return np.broadcast_to(
        value.reshape(stack + (1,) * (len(shape) - len(core)) + core), stack + shape
    )


#: Blockwise nodes by the class name of their core Op. Each function takes the node first.
STACKED_NODES: dict[str, Callable[..., Any]] = {"Join": _join, "Split": _split, "Alloc": _alloc}
#: By the class name of the Op, which each function takes first.
STACKED_OPS: dict[str, Callable[..., Array]] = {
    "Dot": _dot,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": _cholesky_solve,
}
