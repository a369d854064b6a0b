"""One scalar's density, histogram, ECDF or quantile dots."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.kde import kde
from arviz_mcis.data.defaults import rc_param
from arviz_mcis.errors import InputError
from arviz_mcis.plots.marginal import Marginal
from arviz_mcis.plots.options import Axes
from arviz_mcis.validation import as_count, as_floats, check_choice

KINDS = ("auto", "kde", "hist", "ecdf", "dot")
_MAX_BINS = 60
#: Far more than a figure has pixels.
_MOST_GIVEN_BINS = 1_000_000
_DOTS = 50


class Curve(NamedTuple):
    """What to draw. A "hist" has one more `x` than `y`, and a "spike" marks a constant."""

    kind: str
    x: Array
    y: Array
    discrete: bool = False

    @property
    def span(self) -> list[float]:
        """The ends of the curve."""
        return [self.x.min(), self.x.max()] if self.x.size else []

    @property
    def top(self) -> float:
        """Its height."""
        return float(self.y.max(initial=0.0))

    def outline(self) -> tuple[Array, Array]:
        """Return the corners of the curve."""
        if self.kind == "hist" and self.discrete:  # Each level has a bar of its own.
            heights = np.c_[np.zeros(self.y.size), self.y, self.y]
            return np.repeat(self.x, 3)[1:-1], np.r_[heights.ravel(), 0.0]
        if self.kind == "hist":
            return np.repeat(self.x, 2), np.r_[0.0, np.repeat(self.y, 2), 0.0]
        return self.x, self.y

    def draw(self, ax: Axes, fill: bool = False, **line: Any) -> None:
        """Draw the curve with the properties `line`."""
        if self.kind == "dot":
            line = {
                **line,
                "marker": "o",
                "linestyle": "none",
                "fillstyle": "full" if fill else "none",
            }
        elif self.kind == "ecdf":
            line = {**line, "drawstyle": "steps-post"}
        ax.plot(*self.outline(), **line)
        if fill and self.kind in ("kde", "hist"):
            ax.fill_between(*self.outline(), color=line["color"], alpha=0.15, linewidth=0)
        if self.discrete:
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)


@dataclass(frozen=True)
class Smoother:
    """How marginals become curves."""

    kind: str
    bins: int | Array | None = None

    @classmethod
    def check(cls, kind: str | None, bins: Any = None) -> "Smoother":
        """Return the smoother that the user asks for; no `kind` stands for ArviZ's default."""
        kind = rc_param("plot.density_kind", "auto") if kind is None else kind
        check_choice("kind", kind, KINDS)
        if bins is None or (isinstance(bins, str) and bins == "auto"):
            return cls(kind)
        if np.ndim(bins) == 0:
            return cls(kind, as_count("bins", bins, maximum=_MOST_GIVEN_BINS))
        edges = as_floats("bins", bins)
        if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
            raise InputError(f"`bins` must be a count or rising edges, got {bins!r}.")
        return cls(kind, edges)

    def __call__(self, marginal: Marginal | None, like: Curve | None = None) -> Curve:
        """Return the curve of `marginal`. Histograms continue the bins of `like`."""
        if marginal is None:
            return Curve("spike", np.empty(0), np.empty(0))
        points, (low, high) = marginal.distribution, marginal.span
        whole = marginal.step == 1
        if self.kind == "ecdf":
            x = np.unique(points.quantile(np.linspace(marginal.tail, 1 - marginal.tail, 1000)))
            start = points.cdf(np.nextafter(x[0], -np.inf))
            return Curve("ecdf", np.r_[x[0], x], np.r_[start, points.cdf(x)], whole)
        if low == high and not marginal.step:
            height = like.top if like is not None and like.top else 1.0
            return Curve("spike", np.array([low, low]), np.array([0.0, height]))
        if self.kind in ("auto", "kde") and not marginal.step:
            smooth = kde(points, marginal.smoothing_ess, tail=marginal.tail)
            if smooth is not None:
                return Curve("kde", smooth.grid, smooth.density)
        edges = self._edges(marginal, like)
        if self.kind == "dot":
            values = points.quantile((np.arange(_DOTS) + 0.5) / _DOTS)
            column = np.clip(np.searchsorted(edges, values, "right") - 1, 0, edges.size - 2)
            level = np.arange(_DOTS) - np.searchsorted(column, column) + 1.0
            width = np.diff(edges)[column]
            return Curve("dot", edges[column] + width / 2, level / _DOTS / width, whole)
        mass = np.histogram(points.values, edges, weights=points.weight)[0] / points.total
        return Curve("hist", edges, mass / np.diff(edges), whole)

    def _edges(self, marginal: Marginal, like: Curve | None) -> Array:
        if isinstance(self.bins, np.ndarray):
            return self.bins
        (low, high), step = marginal.span, marginal.step
        if like is not None and like.kind == "hist":
            origin, width = like.x[0], like.x[1] - like.x[0]
            first, last = np.floor((np.array([low, high]) - origin) / width)
            if last - first < 10 * like.x.size:
                return origin + width * np.arange(first, last + 2)
        if step:
            levels = round((high - low) / step) + 1
            each = math.ceil(levels / (self.bins or _MAX_BINS))
            return low + step * (each * np.arange(math.ceil(levels / each) + 1) - 0.5)
        count = np.clip(2 * marginal.smoothing_ess ** (1 / 3), 10, _MAX_BINS)
        return np.linspace(low, high, 1 + (self.bins or (20 if self.kind == "dot" else int(count))))
