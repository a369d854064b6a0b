"""A density with some coordinates fixed, or confined to intervals."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.data.labels import label_points
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density, Evaluation

#: Draws a number of points that cover a model's prior.
Spread = Callable[[int, np.random.Generator], Array]
#: Points that are tried as starts, and that tell where in an interval the prior has mass.
_TRIAL_POINTS = 1000
#: A log density that is rounded to larger steps than this is of no use.
_COARSEST_STEP = 0.01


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

    def meets(self, points: Array) -> bool:
        """Whether the box lies within the reach of `points` ``(n, d)`` in every column."""
        values = points[:, self.columns]
        return bool(((values.max(axis=0) >= self.low) & (values.min(axis=0) <= self.high)).all())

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
        self.box = box
        self._log_factor = log_factor
        self._kept = np.setdiff1d(np.arange(full.dim), box.columns if box.is_point else [])
        self.dim = len(self._kept)
        self.vectorized = full.vectorized
        self._starts = np.empty((0, self.dim))
        self._spread: Spread | None = None

    def with_starts(self, starts: Array, spread: Spread) -> "Restricted":
        """Return a copy that can be sampled from `starts` ``(n, dim)``, and searched for modes.

        `spread` gives points of the full density.
        """
        return self._twin(_starts=starts, _spread=spread)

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
        columns, low, high = self.box
        full = np.empty((len(points), self._full.dim))
        full[:, self._kept] = points
        if self.box.is_point:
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
        if self.box.is_point:
            return full[:, self._kept]
        columns, low, high = self.box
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
            if self._log_factor is not None:
                log_density[rows] = without(log_density[rows], self._log_factor(full[rows]))
        return Evaluation(log_density, np.empty((len(points), 0)))

    def initial_points(self, chains: int, rng: np.random.Generator) -> tuple[Array, Evaluation]:
        """Return the first given starts that have any density, or else points of the prior."""
        for points in self._candidates(chains, rng):
            with np.errstate(all="ignore"):
                log_density = self.evaluate_batch(points).log_density
            if (rows := np.flatnonzero(np.isfinite(log_density))).size:
                rows = np.resize(rows, chains)
                return points[rows], Evaluation(log_density[rows], np.empty((chains, 0)))
        raise InputError(
            "The null lies outside the support: the model has no density there. Test a value that "
            "the prior allows, and under which the data are possible."
        )

    def _candidates(self, chains: int, rng: np.random.Generator) -> Iterator[Array]:
        if self.has_prior:
            yield from (self._starts[:chains], self._starts[chains:_TRIAL_POINTS])
            yield self.sample_prior(_TRIAL_POINTS, rng)

    @property
    def has_prior(self) -> bool:
        """Whether `sample_prior` works. There is no `log_prior`, which a search does not need."""
        return self._spread is not None

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Return points that cover the prior within the box, though they do not follow it."""
        assert self._spread is not None
        drawn = self._spread(max(count, _TRIAL_POINTS), rng)
        full = drawn[:count].copy()
        if not self.box.is_point:
            for column, low, high in zip(*self.box, strict=True):
                knots = _knots(drawn[:, column], low, high)
                full[:, column] = np.interp(rng.random(count), np.linspace(0, 1, len(knots)), knots)
        return self.reduce(full)

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:
        """Label the points as one vector."""
        return label_points(points, None)

    def unconstrain(self, posterior: xr.Dataset) -> Array:
        """Undo `to_dataset`."""
        return posterior["x"].to_numpy()


def without(log_density: Array, log_factor: Array) -> Array:
    """Divide a density by one of its factors. The result is NaN where that has swamped the rest.

    A fixed value has a log prior of -1e300 where the scale of that prior is next to zero. What is
    left of the likelihood after the subtraction is then rounding error, and often exactly 0.
    """
    with np.errstate(all="ignore"):
        rest = log_density - log_factor
        single = log_density.astype(np.float32)
        step = np.abs(np.where(single == log_density, np.spacing(single), np.spacing(log_density)))
        is_swamped = (step > _COARSEST_STEP) & (np.abs(log_factor) > 2 * np.abs(rest))
    return np.where(is_swamped | ~np.isfinite(log_factor), np.nan, rest)


def _knots(values: Array, low: float, high: float) -> Array:
    """Return evenly spaced quantiles of the `values` in an interval, which may hold none."""
    inside = np.sort(values[(values > low) & (values < high)])
    width = np.diff(np.quantile(values, [1 / 4, 3 / 4])).item()
    first = low if np.isfinite(low) else inside.min(initial=high) - width
    last = high if np.isfinite(high) else inside.max(initial=low) + width
    return np.r_[first, inside, last]
