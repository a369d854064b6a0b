"""The right half of a trace plot: chains, rejected proposals and divergences."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array, IData
from arviz_mcis.data.pointwise import same_draws
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.plots.canvas import GREY, Canvas, padded, text_color
from arviz_mcis.plots.clouds import MAX_MARKERS, thin_by_weight, thin_evenly
from arviz_mcis.plots.elements import Choice, Element, Key, diverging, recorded_proposals
from arviz_mcis.plots.options import Axes

_DOTS: dict[str, Any] = {"marker": ".", "linestyle": "none", "markeredgewidth": 0}
_RUG: dict[str, Any] = {"marker": "|", "linestyle": "none", "label": "divergence"}


@dataclass(frozen=True)
class Paths:
    """What a trace knows about the course of its run."""

    weight: Array
    draws: Array
    proposed: dict[Key, Array]
    rejected: Array
    divergent: Array | None
    rug_height: float

    @classmethod
    def read(
        cls,
        idata: IData,
        sample: WeightedSample,
        choice: Choice,
        elements: list[Element],
        rejected: bool,
        divergences: Any,
    ) -> "Paths":
        """Collect it for the variables of `elements`."""
        run = sample.chain or sample.draws
        draws = run["draw"].to_numpy()
        if draws.dtype.kind not in "iuf" or (np.diff(draws) <= 0).any():
            draws = np.arange(draws.size)
        proposals, accepted = recorded_proposals(idata)
        in_step = proposals is not None and same_draws(proposals, run)
        if not rejected or accepted is None or accepted.all() or not in_step:
            proposals, accepted = None, np.ones(0, dtype=bool)
        return cls(
            sample.weight,
            draws,
            choice.look_up(proposals, [element.scalar.name for element in elements]),
            ~accepted,
            diverging(idata, sample.chain) if divergences else None,
            0.97 if divergences == "top" else 0.03,
        )

    def draw(
        self, canvas: Canvas, ax: Axes, row: list[Element], colors: list[Any], extent: list[float]
    ) -> None:
        """Draw the elements of `row`, in a range that holds `extent` and the whole chains."""
        budget, extent, proposed = MAX_MARKERS // len(row), list(extent), []
        for element, color in zip(row, colors, strict=True):
            if element.plain is None:
                self._draw_points(ax, element.values, color, budget)
                canvas.add_to_legend("points picked by weight", color="C0", **_DOTS)
                continue
            self._draw_chains(ax, element.plain, color, budget)
            extent += _ends(element.plain, 0.0)
            if (values := self.proposed.get(element.key)) is not None:
                self._draw_rejected(ax, values, color, budget)
                label = f"rejected proposals ({self.rejected.mean():.0%})"
                canvas.add_to_legend(label, color=GREY, **_DOTS)
                proposed += _ends(values, 0.005)
        if self.divergent is not None:
            x = self.draws[np.nonzero(self.divergent)[1]]
            look = {"color": text_color(), **_RUG}
            ax.plot(x, np.full(x.size, self.rug_height), transform=ax.get_xaxis_transform(), **look)
            canvas.add_to_legend(**look)
        # Wild proposals must not flatten the chains.
        ax.set_ylim(padded([*extent, *np.clip(proposed, *padded(extent, 0.5))]))
        ax.margins(x=0)

    def _draw_chains(self, ax: Axes, values: Array, color: Any, budget: int) -> None:
        """Draw each chain. Of a long one the extremes of each stretch look the same."""
        length = len(self.draws)
        stretch = length // max(budget // 2, 500)
        for chain, series in enumerate(values):
            kept = np.arange(length)
            if stretch > 2:
                starts = np.arange(0, length, stretch)
                blocks = series[np.minimum(starts[:, None] + np.arange(stretch), length - 1)]
                kept = np.union1d(starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1))
            look = {"color": color or f"C{chain}", "linewidth": 0.6, "alpha": 0.6}
            ax.plot(self.draws[kept], series[kept], label=f"_chain {chain}", **look)

    def _draw_rejected(self, ax: Axes, proposed: Array, color: Any, budget: int) -> None:
        positions = np.flatnonzero(self.rejected)
        positions = positions[thin_evenly(positions.size, budget)]
        look = {"color": color or GREY, "markersize": 3.5, "alpha": 0.5, "zorder": 1, **_DOTS}
        x = self.draws[positions % len(self.draws)]
        ax.plot(x, proposed.flat[positions], label="rejected proposals", **look)

    def _draw_points(self, ax: Axes, values: Array, color: Any, budget: int) -> None:
        positions, counts = thin_by_weight(self.weight, budget)
        chain, draw = np.divmod(positions, values.shape[1])
        for index in np.unique(chain):
            own = chain == index
            look = {"color": color or f"C{index}", "alpha": 0.4, "linewidths": 0}
            ax.scatter(
                draw[own], values[index, draw[own]], np.minimum(5 * counts[own], 300), **look
            )


def _ends(values: Array, tail: float) -> list[float]:
    finite = values[np.isfinite(values)]
    return list(np.quantile(finite, [tail, 1 - tail])) if finite.size else []
