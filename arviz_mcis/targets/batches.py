"""Older names for what `Engine` does."""

from collections.abc import Callable

from arviz_mcis.aliases import Array
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.density import Evaluation
from arviz_mcis.targets.engine import Engine, check_bounded

__all__ = ["check_bounded", "evaluate_points"]


def evaluate_points(
    workers: Workers, points: Array, advance: Callable[[int], None] | None = None
) -> Evaluation:
    """Evaluate ``workers.shared``, a density, at `points` ``(n, d)``."""
    return Evaluation(*Engine(workers, advance=advance).evaluate(points, keep_nan=True)[1:])
