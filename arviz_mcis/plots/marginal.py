"""The distribution of one scalar, as plots need it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.intervals import equal_tailed, highest_density, shortest
from arviz_mcis.core.kde import kde
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data.defaults import Interval
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.errors import warn
from arviz_mcis.plots.elements import Element

#: Shares of the weight that may be left out on each side of an axis.
_TAILS = np.array([5e-4, 2e-3, 5e-3, 1e-2])
#: Values that repeat this few levels are discrete, even if they are not whole numbers.
_MAX_LEVELS = 20
#: Chains that disagree have a tiny ESS, and its bandwidth would smooth their disagreement away.
_MIN_ESS = 100


@dataclass(frozen=True)
class Marginal(Estimates):
    """Estimates from the finite values of a scalar."""

    @classmethod
    def of(cls, values: Array, weight: Array, errors: ErrorModel) -> "Marginal | None":
        """Return the marginal, or None if no finite value has weight."""
        if not weight.any():
            return None
        return cls(values, weight / weight.sum(), errors).given(np.isfinite(values))

    @cached_property
    def step(self) -> float:
        """The spacing of a discrete scalar's levels, and 0 for a continuous one."""
        values = self.distribution.values
        if (values == np.round(values)).all() and np.abs(values[[0, -1]]).max() < 2**40:
            return 1.0
        gaps = np.diff(values)
        gaps = gaps[gaps > 0]
        return float(gaps.min()) if 0 < gaps.size < min(_MAX_LEVELS, values.size / 10) else 0.0

    @cached_property
    def tail(self) -> float:
        """The weight left out on each side: more where a long thin tail would squash the body."""
        widths = self.distribution.quantile(1 - _TAILS) - self.distribution.quantile(_TAILS)
        return float(_TAILS[np.argmax(widths <= 2 * widths[-1]) if widths[-1] else 0])

    @property
    def span(self) -> tuple[float, float]:
        """The range that an axis must show."""
        low, high = self.distribution.quantile([self.tail, 1 - self.tail])
        return float(low), float(high)

    @property
    def spread(self) -> float:
        """A scale that sets how many digits are worth printing."""
        return float(np.ptp(self.distribution.quantile([0.16, 0.84])) / 2 or self.sd)

    @cached_property
    def smoothing_ess(self) -> float:
        """Half the ESS. Its bandwidth is about as accurate, and leaves fewer false bumps."""
        return float(max(self.ess_density / 2, _MIN_ESS))

    def point(self, kind: str) -> float:
        """Return the mean, median or mode."""
        if kind != "mode":
            return self.mean if kind == "mean" else float(self.distribution.quantile(0.5))
        curve = None if self.step else kde(self.distribution, self.smoothing_ess, tail=self.tail)
        if curve is not None:
            return float(curve.grid[curve.density.argmax()])
        starts, mass = self.distribution.merged()
        return float(self.distribution.values[starts[mass.argmax()]])

    def intervals(self, interval: Interval, multimodal: bool = False) -> Array:
        """Return the ends ``(part, 2)`` of a credible region."""
        if multimodal:
            return highest_density(self.distribution, interval.prob, self.ess_density)
        ends = shortest if interval.kind == "hdi" else equal_tailed
        return ends(self.distribution, interval.prob)[None]

    def mass(self, where: Array) -> float:
        """Return the weight of the points at which `where` ``(chain, draw)`` holds."""
        return float(self.weight[where].sum())


def weighted_marginal(element: Element, sample: WeightedSample) -> Marginal | None:
    """Return the marginal of all points, and warn if some with weight cannot be drawn."""
    if lost := int((~np.isfinite(element.values) & (sample.weight > 0)).sum()):
        share = sample.weight[~np.isfinite(element.values)].sum()
        warn(
            f"`{element.label}` is NaN or infinite at {lost} points with {100 * share:.3g}% of the "
            "weight. The plot leaves them out; check the model or the `transform`."
        )
    return Marginal.of(element.values, sample.weight, sample.errors)


def chain_marginals(element: Element, sample: WeightedSample) -> list[Marginal | None]:
    """Return the weighted marginal of each chain's points."""
    is_chain = sample.errors.kind == "autocorrelated"
    errors = ErrorModel("autocorrelated" if is_chain else "independent")
    rows = zip(element.values[:, None], sample.weight[:, None], strict=True)
    return [Marginal.of(values, weight, errors) for values, weight in rows]


def plain_marginal(element: Element) -> Marginal | None:
    """Return the marginal of the plain chain, if it has this scalar."""
    if element.plain is None:
        return None
    return Marginal.of(element.plain, np.ones(element.plain.shape), ErrorModel("autocorrelated"))


def ess_profile(estimates: Estimates, kind: str, count: int) -> tuple[Array, Array]:
    """Return `count` probabilities, and the "local" or "quantile" ESS at each."""
    if kind == "local":
        edges = np.linspace(0, 1, count + 1)
        sizes = [estimates.ess_local(ends) for ends in pairwise(edges)]
        return (edges[1:] + edges[:-1]) / 2, np.array(sizes)
    probs = np.linspace(1 / max(count, 2), 1 - 1 / max(count, 2), count)
    return probs, np.array([estimates.ess_quantile(prob) for prob in probs])


def span_of(values: Array, weight: Array) -> tuple[float, float] | None:
    """Return the range that holds nearly all the weight of the finite `values`."""
    marginal = Marginal.of(values, weight, ErrorModel("independent"))
    return None if marginal is None else marginal.span
