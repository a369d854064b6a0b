"""Find the permutations of components that leave a density unchanged, and apply them."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.labels.candidates import Candidate, candidates
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.engine import States

#: Two log densities are equal within this many nats, and this share for single precision. The first
#: bounds the error of counting labellings as equal.
_TOLERANCE = 0.003
_ROUNDING = 1e-6
#: Posterior points that show whether labellings are separate modes. Each costs two evaluations.
TYPICAL_POINTS = 16
#: Points at which a candidate that passed at one point must pass too.
_CONFIRMATIONS = 3
#: Labellings are separate modes if a valley this deep parts them, from this share of the points.
#: Otherwise the symmetry is that of one mode, as of independent normals, and is left alone.
_VALLEY = 3.0
_PARTED_SHARE = 0.9
#: A guess at a flat vector is tested only if its nearest components lie this many of their own
#: standard deviations apart. That spares ordinary functions any evaluation.
_GUESS_GAP = 3.0


class Symmetry(NamedTuple):
    """Components whose permutations leave the density unchanged.

    Attributes
    ----------
    candidate : Candidate
    columns : (component, feature) int array
        The coordinates of a point that simply move with each component. Those of a simplex do not.
    """

    candidate: Candidate
    columns: Array

    @property
    def components(self) -> int:
        """The number of components."""
        return len(self.columns)

    def permute(self, density: Density, states: States, orders: Array) -> Array:
        """Return the points of `states` with their components taken in `orders` ``(n, count)``."""
        values = _Values(density, states)
        return values.points(_permuted(values.flat, self.candidate, orders))

    def is_parted(self, density: Density, evaluate: Evaluate, states: States) -> bool:
        """Whether the labellings of the posterior draws `states` are separate modes."""
        gaps = _gaps(states.point[:, self.columns]).reshape(len(states.point), -1)
        # A declared mixture may have components that overlap. A mere guess must have none.
        pair = np.nanargmax(gaps, axis=1) if self.candidate.is_declared else np.nanargmin(gaps, 1)
        rows, (first, second) = np.arange(len(pair)), np.divmod(pair, self.components)
        orders = np.tile(np.arange(self.components), (len(pair), 1))
        orders[rows, first], orders[rows, second] = second, first
        halfway = (states.point + self.permute(density, states, orders)) / 2
        dip = states.log_density - evaluate(halfway, False).log_density
        return bool(np.mean(dip > _VALLEY) >= _PARTED_SHARE)


class _Values:
    """The free variables at some `states`, on their own scale and flattened to ``(n, size)``."""

    def __init__(self, density: Density, states: States) -> None:
        self._density = density
        self.dataset = density.to_dataset(states.point[None], states.outputs[None])
        self.positions: dict[str, Array] = {}
        rows, columns = [np.empty((len(states.point), 0))], [np.empty(0, int)]
        for name, block in density.blocks.items():
            if name in self.dataset:
                array = self.dataset[name].to_numpy()[0]
                size = array[0].size
                first = sum(map(len, columns))
                self.positions[name] = first + np.arange(size).reshape(array.shape[1:])
                rows.append(array.reshape(len(array), size))
                own = np.arange(density.dim)[block]
                columns.append(own if own.size == size else np.full(size, -1))
        self.flat = np.hstack(rows)
        #: The coordinate that each value comes from, or -1 where there is no single one.
        self.columns = np.concatenate(columns)

    def points(self, flat: Array) -> Array:
        """Return the points that `flat` values stand for; NaN where the model has none."""
        dataset = self.dataset.isel(draw=np.arange(len(flat)) % len(self.flat))
        for name, position in self.positions.items():
            dataset[name] = xr.Variable(dataset[name].dims, flat[:, position][None])
        try:
            # A wrong guess leaves the support, as when it permutes an ordered vector.
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return self._density.unconstrain(dataset)[0]
        except InputError:
            return np.full((len(flat), self._density.dim), np.nan)


def find_symmetry(
    density: Density, evaluate: Evaluate, points: Array, are_typical: bool = True
) -> Symmetry | None:
    """Return a symmetry that holds at `points` ``(n, d)``, or None.

    If they `are_typical` of the posterior, it must also part the posterior into modes.
    """
    # Most plain functions offer no candidate, and that shows without evaluating them.
    if not density.output_size:
        bare = States(points, np.zeros(len(points)), np.empty((len(points), 0)))
        if not _worth_trying(_Values(density, bare), are_typical):
            return None
    states = evaluate(points, False)
    states = states.take(np.isfinite(states.log_density))
    if len(states.point) < 2:
        return None
    values = _Values(density, states)
    if not (tried := _worth_trying(values, are_typical)):
        return None
    cycled = [_permuted(values.flat[:1], each, _cycle(each)[None]) for each in tried]
    screened = _keep_density(evaluate, values.points(np.concatenate(cycled)), states.take([0]))
    for candidate in (each for each, passes in zip(tried, screened, strict=True) if passes):
        symmetry = _confirmed(evaluate, values, states, candidate)
        if symmetry and (not are_typical or symmetry.is_parted(density, evaluate, states)):
            return symmetry
    return None


def _worth_trying(values: _Values, are_typical: bool) -> list[Candidate]:
    return [
        candidate
        for candidate in candidates(values.dataset, values.positions)
        if candidate.is_declared or not are_typical or _stand_apart(values, candidate)
    ]


def _confirmed(
    evaluate: Evaluate, values: _Values, states: States, candidate: Candidate
) -> Symmetry | None:
    """Test a cycle and a swap, which generate all permutations, at several points."""
    cycle = _cycle(candidate)
    swap = np.r_[1, 0, np.arange(2, cycle.size)]
    some = np.arange(len(states.point))[-_CONFIRMATIONS:]
    rows = np.tile(some, 2)
    orders = np.repeat([cycle, swap], some.size, axis=0)
    points = values.points(_permuted(values.flat[rows], candidate, orders))
    if not _keep_density(evaluate, points, states.take(rows)).all():
        return None
    columns = values.columns[np.hstack(candidate.tables)]
    before, after = states.point[some[0], columns[cycle]], points[0, columns]
    move = (columns >= 0).all(axis=0) & np.isclose(before, after).all(axis=0)
    return Symmetry(candidate, columns[:, move]) if move.any() else None


def _keep_density(evaluate: Evaluate, points: Array, before: States) -> Array:
    """Return which `points` have the density of the states that they were made from."""
    log_density = np.full(len(points), -np.inf)
    if (valid := np.isfinite(points).all(axis=1)).any():
        log_density[valid] = evaluate(points[valid], False).log_density
    return np.isclose(log_density, before.log_density, rtol=_ROUNDING, atol=_TOLERANCE)


def _cycle(candidate: Candidate) -> Array:
    return np.roll(np.arange(len(candidate.tables[0])), 1)


def _permuted(flat: Array, candidate: Candidate, orders: Array) -> Array:
    flat = flat.copy()
    for table in candidate.tables:
        flat[:, table] = np.take_along_axis(flat[:, table], orders[:, :, None], axis=1)
    return flat


def _gaps(features: Array) -> Array:
    """Return the distances ``(n, component, component)`` between components; NaN for the same."""
    spread = features.std(axis=(0, 1))
    scaled = features / np.where(spread > 0, spread, 1)
    gaps = np.linalg.norm(scaled[:, :, None] - scaled[:, None], axis=-1)
    return np.where(np.eye(features.shape[1], dtype=bool), np.nan, gaps)


def _stand_apart(values: _Values, candidate: Candidate) -> bool:
    nearest = np.nanmin(_gaps(values.flat[:, candidate.tables[0]]), axis=(1, 2))
    return bool(nearest.mean() > _GUESS_GAP * nearest.std())
