"""The compiled Metropolis-Hastings step.

Each chain's arithmetic is its own, so it gives the same bits alone or beside other chains.
"""

from typing import NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.jit import jit
from arviz_mcis.core.student import normal_log_constant, whitener
from arviz_mcis.data.record import local_share
from arviz_mcis.samplers.chains.kernels.base import Kernel


class Packed(NamedTuple):
    """A kernel as plain arrays. Row 0 describes the local normal, the rest the global part."""

    location: Array
    whitener: Array
    log_constant: Array
    df: Array
    drift: Array
    persistence: float
    exact: bool


class Steps(NamedTuple):
    """Steps of several chains, ``(chain, step, ...)``, with the fields of a `Record`."""

    proposal: Array
    center: Array
    log_density: Array
    log_proposal: Array
    acceptance_probability: Array
    accepted: Array
    outputs: Array

    @classmethod
    def ahead(cls, moves: Array, output_size: int) -> "Steps":
        """Return steps that are still to be made, with `moves` in place of their proposals."""
        shape = moves.shape[:2]
        return cls(
            proposal=np.array(moves, order="C"),
            center=np.empty(moves.shape),
            log_density=np.empty(shape),
            log_proposal=np.empty(shape),
            acceptance_probability=np.empty(shape),
            accepted=np.zeros(shape, bool),
            outputs=np.empty((*shape, output_size)),
        )

    def head(self, count: int) -> "Steps":
        """Return the first `count` steps."""
        return Steps(*(array[:, :count] for array in self))


def pack(kernel: Kernel) -> Packed:
    """Return `kernel` in the form that the compiled step reads."""
    part = kernel.global_part
    local = np.log(local_share(part)) + normal_log_constant(kernel.scale)
    return Packed(
        np.vstack([kernel.anchor, part.location]),
        np.array([whitener(scale) for scale in (kernel.scale, *part.scale)], order="C"),
        np.r_[local, part.log_constants()],
        np.r_[np.inf, part.df],
        np.empty((0, 0)) if kernel.drift is None else np.ascontiguousarray(kernel.drift),
        float(kernel.persistence),
        kernel.exact,
    )


@jit
def _distance(point: Array, location: Array, whitener: Array, work: Array) -> float:
    work[:] = 0.0
    for i in range(len(point)):
        gap, row, rest = point[i] - location[i], whitener[i, i:], work[i:]
        for j in range(len(row)):
            rest[j] += gap * row[j]
    total = 0.0
    for value in work:
        total += value * value
    return total


@jit
def _log_kernel(kernel: Packed, point: Array, center: Array, work: Array) -> float:
    total = kernel.log_constant[0] - 0.5 * _distance(point, center, kernel.whitener[0], work)
    for j in range(1, len(kernel.df)):
        df, distance = kernel.df[j], _distance(point, kernel.location[j], kernel.whitener[j], work)
        term = kernel.log_constant[j] - (df + len(point)) / 2 * np.log1p(distance / df)
        total = np.logaddexp(total, term)
    return total


@jit
def _center(kernel: Packed, point: Array, gradient: Array, out: Array) -> None:
    for i in range(len(point)):
        out[i] = point[i] + (1 - kernel.persistence) * (kernel.location[0, i] - point[i])
    for i in range(len(kernel.drift)):
        for j in range(len(point)):
            out[j] += kernel.drift[i, j] * gradient[i]


@jit
def _acceptance_probability(log_ratio: float) -> float:
    """Apply the Metropolis-Hastings rule. A ratio that is NaN, as outside the support, rejects."""
    return 0.0 if np.isnan(log_ratio) else np.exp(min(log_ratio, 0.0))


@jit
def step(
    kernel: Packed,
    state: tuple[Array, Array, Array],
    steps: Steps,
    is_global: Array,
    uniform: Array,
    index: int,
    log_density: Array,
    gradient: Array,
) -> None:
    """Settle step ``index - 1``, whose proposal has `log_density`, and propose step `index`.

    `state` holds the point, log density and gradient of each chain, and is updated. Until a step
    is proposed, ``steps.proposal`` holds its move.
    """
    point, current, slope = state
    work, back = np.empty(point.shape[1]), np.empty(point.shape[1])
    for chain in range(len(point)):
        if index > 0:
            last = index - 1
            value = log_density[chain] if log_density[chain] < np.inf else np.nan
            proposal = steps.proposal[chain, last]
            forward = _log_kernel(kernel, proposal, steps.center[chain, last], work)
            _center(kernel, proposal, gradient[chain], back)
            ratio = value - current[chain] + _log_kernel(kernel, point[chain], back, work) - forward
            probability = _acceptance_probability(ratio)
            if not kernel.exact and ratio > -np.inf:
                probability = 1.0
            steps.log_density[chain, last], steps.log_proposal[chain, last] = value, forward
            steps.acceptance_probability[chain, last] = probability
            if uniform[chain, last] < probability:
                steps.accepted[chain, last], current[chain] = True, value
                for i in range(len(proposal)):
                    point[chain, i], slope[chain, i] = proposal[i], gradient[chain, i]
        if index < uniform.shape[1]:
            _center(kernel, point[chain], slope[chain], steps.center[chain, index])
            if not is_global[chain, index]:
                for i in range(point.shape[1]):
                    steps.proposal[chain, index, i] += steps.center[chain, index, i]


@jit
def accept_independent(log_weight: Array, start: Array, uniform: Array) -> Array:
    """Return the acceptance probabilities of independence chains whose weights are all known."""
    probability = np.zeros(log_weight.shape)
    for chain in range(len(start)):
        current = start[chain]
        for index in range(log_weight.shape[1]):
            probability[chain, index] = _acceptance_probability(log_weight[chain, index] - current)
            if uniform[chain, index] < probability[chain, index]:
                current = log_weight[chain, index]
    return probability
