"""Importance ratios for leaving out each observation, gathered from blocks of points.

Pareto smoothing changes only the largest ratios, about ``3 sqrt(S)`` of `S`. So these are kept, the
others are summed as they go by, and the whole log likelihood is never held.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import log_sum_rows

#: Ratios that are merged at once, so that the temporary arrays stay small.
_CHUNK = 2**18


class LeftOut(NamedTuple):
    """For each observation, its log predictive densities and the Pareto k of its ratios.

    `elpd` is given the other observations, and `fitted` given all.
    """

    elpd: Array
    fitted: Array
    pareto_k: Array


class Ratios:
    """The ratios weight / likelihood of `count` observations, of which `kept` each are held.

    `log_weight` holds the normalised log weight of each point.
    """

    def __init__(self, log_weight: Array, count: int, kept: int) -> None:
        self._log_weight = log_weight
        self._largest = np.full((count, kept), -np.inf)
        self._points = np.zeros((count, kept), dtype=np.int32)
        self._smallest = np.full(count, np.inf)
        self._log_rest = np.full(count, -np.inf)
        self._fitted = np.full(count, -np.inf)

    def add(self, points: Array, log_likelihood: Array) -> None:
        """Take in the finite `log_likelihood` ``(point, observation)`` at the indices `points`."""
        count, kept = self._largest.shape
        step = max(_CHUNK // (kept + len(points)), 1)
        for start in range(0, count, step):
            rows = np.s_[start : start + step]
            self._merge(rows, points, np.ascontiguousarray(log_likelihood[:, rows].T, np.float64))

    def _merge(self, rows: slice, points: Array, values: Array) -> None:
        log_weight = self._log_weight[points]
        self._fitted[rows] = np.logaddexp(self._fitted[rows], log_sum_rows((log_weight + values).T))
        new = log_weight - values
        self._smallest[rows] = np.minimum(self._smallest[rows], new.min(axis=1))
        ratios = np.hstack([self._largest[rows], new])
        owners = np.hstack([self._points[rows], np.broadcast_to(points, new.shape)])
        row_starts = np.arange(0, ratios.size, ratios.shape[1])[:, None]
        order = ratios.argpartition(len(points), axis=1) + row_starts
        dropped, kept = np.hsplit(order, [len(points)])
        log_dropped = log_sum_rows(ratios.take(dropped).T)
        self._log_rest[rows] = np.logaddexp(self._log_rest[rows], log_dropped)
        self._largest[rows] = ratios.take(kept)
        self._points[rows] = owners.take(kept)

    def leave_out(
        self, smooth: Callable[[Array], tuple[Array, float]], log_ratios: Array | None = None
    ) -> LeftOut:
        """Return the estimates, once every point has been added.

        `smooth` maps one observation's largest log ratios to their smoothed values and their k.
        If all `log_ratios` ``(observation, point)`` are given, they are smoothed and normalised.
        """
        elpd, pareto_k = np.empty((2, len(self._largest)))
        for row, (raw, points) in enumerate(zip(self._largest, self._points, strict=True)):
            is_constant = raw.max() == self._smallest[row]
            smoothed, pareto_k[row] = (raw, 0.0) if is_constant else smooth(raw)
            log_total = np.logaddexp(self._log_rest[row], log_sum_rows(smoothed))
            # A ratio times its likelihood is the point's weight, unless the ratio was smoothed.
            log_weight = self._log_weight[points]
            rest = max(1 - np.exp(log_weight).sum(), 0)
            terms = np.append(log_weight + (smoothed - raw), special.xlogy(1, rest))
            elpd[row] = log_sum_rows(terms) - log_total
            if log_ratios is not None:
                log_ratios[row, points] = smoothed
                log_ratios[row] -= log_total
        return LeftOut(elpd, self._fitted, pareto_k)
