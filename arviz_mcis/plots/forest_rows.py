"""What the rows of a forest plot hold: intervals or ridges, and the user's marks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.data.defaults import Interval
from arviz_mcis.plots.canvas import GREY, text_color
from arviz_mcis.plots.curves import Curve, Smoother
from arviz_mcis.plots.marginal import Marginal
from arviz_mcis.plots.options import Axes


@dataclass
class Lines:
    """Thin and thick intervals with a point estimate, collected to be drawn at once."""

    outer: Interval
    inner: Interval | None
    estimate: str | None
    width: float
    size: float
    rows: list[list[float]] = field(default_factory=list)
    colors: list[Any] = field(default_factory=list)

    def add(self, height: float, marginal: Marginal, color: Any) -> None:
        """Add a line."""
        outer, inner = (marginal.intervals(i or self.outer)[0] for i in (self.outer, self.inner))
        self.rows.append([height, *outer, *inner, marginal.point(self.estimate or "median")])
        self.colors.append(color)

    def draw(self, ax: Axes) -> None:
        """Draw all lines."""
        if not self.rows:
            return
        height, *ends, point = np.transpose(self.rows)
        ax.hlines(height, *ends[:2], self.colors, linewidth=self.width, label="_interval")
        if self.inner:
            ax.hlines(height, *ends[2:], self.colors, linewidth=2.4 * self.width, label="_inner")
        if self.estimate:
            look = {"facecolor": ax.get_facecolor(), "edgecolors": self.colors, "linewidths": 1.2}
            ax.scatter(point, height, self.size**2, zorder=3, label="_point estimate", **look)


@dataclass
class Ridges:
    """Densities of one `height`, on baselines `step` apart."""

    smoother: Smoother
    step: float
    height: float
    alpha: float | None
    width: float
    rows: list[tuple[float, Curve, Any]] = field(default_factory=list)

    def add(self, height: float, marginal: Marginal, color: Any) -> None:
        """Add a ridge."""
        self.rows.append((height + self.step / 2, self.smoother(marginal), color))

    def draw(self, ax: Axes) -> None:
        """Draw all ridges. The vertical axis points down."""
        alpha = 0.3 if self.alpha is None else self.alpha
        for base, curve, color in self.rows:
            x, density = curve.outline()
            ridge = base - self.height * density / curve.top
            ax.fill_between(x, base, ridge, color=color, alpha=alpha, linewidth=0)
            ax.plot(x, ridge, color=color, linewidth=self.width)


def draw_marks(ax: Axes, references: list[Array | None], ropes: list[Array | None]) -> None:
    """Draw each row's reference value and region of practical equivalence."""
    for row, (value, rope) in enumerate(zip(references, ropes, strict=True)):
        band = [row - 0.5, row + 0.5]
        if value is not None:
            ax.vlines(value, *band, color=text_color(), linewidth=0.8, zorder=1, label="_ref_val")
        if rope is not None:
            look = {"color": GREY, "alpha": 0.2, "linewidth": 0, "zorder": 0.9, "label": "_rope"}
            ax.fill_betweenx(band, *rope, **look)
