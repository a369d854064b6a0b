"""Evaluate a density at many points, in batches that do not depend on the workers."""

from collections.abc import Callable

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.density import Density, Evaluation

#: Small enough to spread evenly, large enough to hide the cost of a call.
_BATCH = 250


def evaluate_points(
    workers: Workers, points: Array, advance: Callable[[int], None] | None = None
) -> Evaluation:
    """Evaluate ``workers.shared``, a density, at `points` ``(n, d)``."""
    size = max(1, min(_BATCH, -(-len(points) // 8)))
    batches = [points[start : start + size] for start in range(0, len(points), size)]
    log_density = np.empty(len(points))
    outputs = np.empty((len(points), workers.shared.output_size))
    for index, part in enumerate(workers.map(_evaluate, batches)):
        rows = np.s_[index * size : (index + 1) * size]
        log_density[rows], outputs[rows] = part.log_density, part.outputs
        if advance is not None:
            advance(len(part.log_density))
    check_bounded(log_density, points)
    return Evaluation(log_density, outputs)


def check_bounded(log_density: Array, points: Array) -> None:
    """Refuse a log density of +inf."""
    infinite = np.isposinf(log_density)
    if infinite.any():
        raise InputError(
            f"The log density is +inf at {int(infinite.sum())} of {infinite.size} points, such as "
            f"{points[infinite][0]}. Return -inf outside the support, and remove the singularity."
        )


def _evaluate(density: Density, points: Array) -> Evaluation:
    return density.evaluate_batch(points)
