"""One labelling of a symmetric model: the points nearer to a pivot than their permutations are.

This is the pivotal reordering of Marin, Mengersen and Robert (2005). All labellings hold the same
mass, so the evidence is that of one, times their number.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize, special

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import triangular
from arviz_mcis.data.container import Groups
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.fitting.climb import Evaluate
from arviz_mcis.fitting.labels.symmetry import Symmetry
from arviz_mcis.fitting.peaks import Peak
from arviz_mcis.targets.density import Density, Evaluation

#: The finite difference that carries a peak's shape into another labelling, in standard deviations.
_DIFFERENCE = 1e-3
#: Passes in which the pivot of some draws moves to their mean. It settles in two or three.
_PASSES = 3
#: Distances are capped here, so that far points can still be matched.
_FAR = 1e100


class Labelling(NamedTuple):
    """A pivot: the `center` and `sd` ``(component, feature)`` of the columns of a `symmetry`."""

    symmetry: Symmetry
    center: Array
    sd: Array

    @classmethod
    def of_peak(cls, symmetry: Symmetry, peak: Peak) -> "Labelling":
        """Return the labelling that `peak` lies in."""
        sd = np.linalg.norm(peak.scale, axis=1)
        return cls(symmetry, peak.point[symmetry.columns], sd[symmetry.columns])

    @classmethod
    def of_draws(cls, symmetry: Symmetry, points: Array, pivot: Array) -> "Labelling":
        """Return the labelling of `pivot` ``(d,)``, centred on the draws `points` ``(n, d)``."""
        features = points[:, symmetry.columns]
        center = pivot[symmetry.columns]
        # The spread of sorted values does not depend on the labels, and leaves out the gaps.
        sd = np.sort(features, axis=1).std(axis=0).mean(axis=0)
        labelling = cls(symmetry, center, np.broadcast_to(sd, center.shape))
        for _ in range(_PASSES):
            aligned = np.take_along_axis(features, labelling.orders(points)[:, :, None], axis=1)
            labelling = cls(symmetry, aligned.mean(axis=0), aligned.std(axis=0))
        return labelling

    def orders(self, points: Array) -> Array:
        """Return the orders ``(n, component)`` that bring `points` into this labelling."""
        features = points[:, self.symmetry.columns]
        pairs = zip(self.center, self.sd, strict=True)
        with np.errstate(all="ignore"):
            cost = np.stack([(((features - m) / sd) ** 2).sum(axis=2) for m, sd in pairs], axis=1)
        cost = np.fmin(cost, _FAR)
        orders = cost.argmin(axis=2)
        # Mostly each place has a nearest component of its own. If not, they must be matched.
        for row in np.flatnonzero((np.diff(np.sort(orders), axis=1) == 0).any(axis=1)):
            orders[row] = optimize.linear_sum_assignment(cost[row])[1]
        return orders

    def holds(self, points: Array) -> Array:
        """Return which `points` ``(n, d)`` lie in this labelling."""
        return (self.orders(points) == np.arange(self.symmetry.components)).all(axis=1)

    def relabel(self, density: Density, evaluate: Evaluate, peak: Peak) -> Peak:
        """Return the copy of `peak` in this labelling, for at most ``d + 2`` evaluations."""
        if self.holds(peak.state.point)[0]:
            return peak
        near = evaluate(np.r_[peak.state.point, peak.point + _DIFFERENCE * peak.scale.T], False)
        orders = np.tile(self.orders(peak.state.point), (len(near.point), 1))
        moved = self.symmetry.permute(density, near, orders)
        if not np.isfinite(moved).all():
            return peak
        scale = triangular((moved[1:] - moved[0]).T / _DIFFERENCE)
        return Peak(evaluate(moved[:1], False), scale)


class OneLabelling(Density):
    """The density `whole` within one `labelling`, and zero in the others."""

    def __init__(self, whole: Density, labelling: Labelling) -> None:
        self.whole = whole
        self.labelling = labelling
        self.dim = whole.dim
        self.output_size = whole.output_size
        self.vectorized = whole.vectorized

    def _cut(self, points: Array, evaluation: Evaluation) -> Evaluation:
        inside = self.labelling.holds(points)
        return evaluation._replace(log_density=np.where(inside, evaluation.log_density, -np.inf))

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate a few points."""
        return self._cut(points, self.whole.evaluate(points, gradient))

    def evaluate_batch(self, points: Array, gradient: bool = False) -> Evaluation:
        """Evaluate many points."""
        return self._cut(points, self.whole.evaluate_batch(points, gradient))

    def evaluate_each(self, points: Array, gradient: bool = False) -> Iterator[Evaluation]:
        """Evaluate points one by one."""
        return map(self._cut, points[:, None], self.whole.evaluate_each(points, gradient))

    def for_calls(self, count: int) -> Density:
        """Make the whole density ready for `count` calls."""
        return OneLabelling(self.whole.for_calls(count), self.labelling)

    def normalization(self) -> Normalization:
        """Count every labelling."""
        found = self.whole.normalization()
        log_count = float(special.gammaln(self.labelling.symmetry.components + 1))
        return replace(found, log_correction=found.log_correction + log_count)

    # The rest is as in the whole density.

    @property
    def has_gradient(self) -> bool:  # noqa: D102
        return self.whole.has_gradient

    @property
    def batched(self) -> bool:  # noqa: D102
        return self.whole.batched

    @property
    def blocks(self) -> dict[str, slice]:  # noqa: D102
        return self.whole.blocks

    def initial_points(self, chains: int, rng: Any) -> tuple[Array, Evaluation]:  # noqa: D102
        return self.whole.initial_points(chains, rng)

    def to_dataset(self, points: Array, outputs: Array) -> xr.Dataset:  # noqa: D102
        return self.whole.to_dataset(points, outputs)

    def unconstrain(self, posterior: xr.Dataset) -> Array:  # noqa: D102
        return self.whole.unconstrain(posterior)

    def doubts(self, points: Array) -> tuple[str, ...]:  # noqa: D102
        return self.whole.doubts(points)

    def data_groups(self) -> Groups:  # noqa: D102
        return self.whole.data_groups()
