"""A density with some coordinates fixed, or confined to intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.data.labels import label_points
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density, Evaluation


class Box(NamedTuple):
    """Limits ``(k,)`` of some `columns`. Either all are single values, or none is."""

    columns: Array
    low: Array
    high: Array

    @property
    def is_point(self) -> bool:
        """Whether the columns are fixed."""
        return bool((self.low == self.high).all())

    def holds(self, points: Array) -> Array:
        """Return which of `points` ``(..., d)`` lie inside."""
        values = points[..., self.columns]
        return ((values >= self.low) & (values <= self.high)).all(axis=-1)

    def complement(self) -> list["Box"]:
        """Return disjoint boxes that fill the rest of the space."""
        boxes = []
        for at in range(len(self.columns)):
            for low, high in ((-np.inf, self.low[at]), (self.high[at], np.inf)):
                if low < high:
                    limits = np.r_[self.low[:at], low], np.r_[self.high[:at], high]
                    boxes.append(Box(self.columns[: at + 1], *limits))
        return boxes


class Restricted(Density):
    """The part of a density that lies in a box, on all of R^d again.

    Parameters
    ----------
    full : Density
    box : Box
    log_factor : callable, optional
        Maps points ``(n, d)`` of `full` to the log of a factor to divide by.
    """

    def __init__(
        self, full: Density, box: Box, log_factor: Callable[[Array], Array] | None = None
    ) -> None:
        self._full = full
        self._box = box
        self._log_factor = log_factor
        self._kept = np.setdiff1d(np.arange(full.dim), box.columns if box.is_point else [])
        self.dim = len(self._kept)
        self.vectorized = full.vectorized

    @property
    def has_gradient(self) -> bool:
        """Always false."""
        return False

    @property
    def batched(self) -> bool:
        """Whether the full density is."""
        return self._full.batched

    def expand(self, points: Array) -> tuple[Array, Array]:
        """Return `points` ``(n, d)`` as those of the full density, and the log Jacobian."""
        columns, low, high = self._box
        full = np.empty((len(points), self._full.dim))
        full[:, self._kept] = points
        if self._box.is_point:
            full[:, columns] = low
            return full, np.zeros(len(points))
        free = points[:, columns]
        is_interval = np.isfinite(low) & np.isfinite(high)
        with np.errstate(all="ignore"):
            between = low + (high - low) * special.expit(free)
            beyond = np.where(np.isfinite(low), low + np.exp(free), high - np.exp(free))
            log_slope = np.log(high - low) + special.log_expit(free) + special.log_expit(-free)
        full[:, columns] = np.where(is_interval, between, beyond)
        return full, np.where(is_interval, log_slope, free).sum(axis=1)

    def reduce(self, full: Array) -> Array:
        """Undo `expand`, for points strictly inside the box."""
        if self._box.is_point:
            return full[:, self._kept]
        columns, low, high = self._box
        with np.errstate(all="ignore"):
            above, below = np.log(full[:, columns] - low), np.log(high - full[:, columns])
            odds = np.where(np.isfinite(high), above - below, above)
        points = full.copy()
        points[:, columns] = np.where(np.isfinite(low), odds, below)
        return points

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate a few points."""
        return self._through(self._full.evaluate, points)

    def evaluate_batch(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate many points."""
        return self._through(self._full.evaluate_batch, points)

    def _through(self, evaluate: Callable[[Array], Evaluation], points: Array) -> Evaluation:
        full, log_jacobian = self.expand(points)
        log_density = np.full(len(points), -np.inf)
        if (rows := np.flatnonzero(np.isfinite(full).all(axis=1))).size:
            log_density[rows] = evaluate(full[rows]).log_density + log_jacobian[rows]
        rows = np.flatnonzero(np.isfinite(log_density))
        if self._log_factor is not None and rows.size:
            log_density[rows] -= self._log_factor(full[rows])
        return Evaluation(log_density, np.empty((len(points), 0)))

    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Raise: starts come from the full model's draws, so none of those had any density."""
        raise InputError(
            "The null lies outside the support: the model has no density there. Test a value that "
            "the prior allows, and under which the data are possible."
        )

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the points as one vector."""
        return label_points(points, None)

    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Undo `to_dataset`."""
        return posterior["x"].to_numpy()
