"""Figures, axes and legends. Matplotlib is imported when the first canvas is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.data.defaults import rc_param
from arviz_mcis.errors import InputError, InputTypeError, require, warn
from arviz_mcis.plots.options import MOST_MARKS, Axes, Layout, Size
from arviz_mcis.plots.text import as_typed, font_size, wrapped
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.validation import as_count

T = TypeVar("T")

GREY = "0.5"
PLAIN_STYLE: dict[str, Any] = {"color": GREY, "linestyle": "--", "label": "plain chain"}


@dataclass
class Canvas:
    """The axes ``(row, column)`` of one plot."""

    axes: Array
    layout: Layout
    entries: dict[str, Any] = field(default_factory=dict)

    def add_to_legend(self, label: str, **line: Any) -> None:
        """List `label` in the legend, beside a line with the properties `line`."""
        handle = require("matplotlib.lines", "plots").Line2D([], [], **line)
        self.entries.setdefault(label, handle)

    def finish(self, note: str = "") -> None:
        """Add the legend and `note`, size the text, and show the figure if that is asked for."""
        pyplot, first = require("matplotlib.pyplot", "plots"), self.axes.flat[0]
        owned = self.layout.ax is None
        if self.entries:
            self._draw_legend(first, owned)
        if note and owned:
            first.figure.suptitle(note, fontsize=font_size(), fontweight="normal", wrap=True)
        elif note:
            place = {"va": "bottom", "transform": first.transAxes, "wrap": True}
            first.text(0.01, 0.01, note, fontsize=font_size(0.7), **place)
        if (size := self.layout.textsize) is not None:
            for ax in self.axes.flat:
                ax.tick_params(labelsize=size)
            for part in [first.figure] if owned else self.axes.flat:
                for text in part.findobj(pyplot.Text):
                    text.set_fontsize(size)
        if self.layout.show:
            pyplot.show()

    def _draw_legend(self, first: Axes, owned: bool) -> None:
        entries, place = self.entries, {}
        if owned:
            letters = first.figure.get_figwidth() * 115 / (self.layout.textsize or font_size())
            columns = max(int(letters // (max(map(len, entries)) + 7)), 1)
            place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        elif (earlier := first.get_legend()) is not None:
            labels = (text.get_text() for text in earlier.get_texts())
            entries = {**dict(zip(labels, earlier.legend_handles, strict=True)), **entries}
        # Labels are filled in afterwards, since matplotlib drops those that start with "_".
        legend = (first.figure if owned else first).legend(
            list(entries.values()), [" "] * len(entries), fontsize=font_size(0.9), **place
        )
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set(text=label, **as_typed(label))

    def squeezed(self) -> Axes:
        """Return the user's own axes, or else ours as ``matplotlib.pyplot.subplots`` would."""
        if self.layout.ax is not None:
            return self.layout.ax
        return self.axes.item() if self.axes.size == 1 else self.axes.squeeze()


def make_canvas(rows: int, columns: int, layout: Layout, size: Size, **subplots: Any) -> Canvas:
    """Return the user's axes in that shape, or a new figure, of `size` inches at 10-point text."""
    if layout.ax is not None:
        axes = _given_axes(layout.ax, rows * columns, exact=True)
        return Canvas(axes.reshape(rows, columns), layout)
    subplots["figsize"] = np.multiply(size, max((layout.textsize or font_size()) / 10, 1) ** 0.7)
    if not {"constrained_layout", "tight_layout"} & set(layout.figure):
        subplots["layout"] = "constrained"
    subplots = {**subplots, **layout.figure, "squeeze": False}
    if len(subplots.get("width_ratios", range(columns))) != columns:
        warn(f"This plot has {columns} columns of axes, so it ignores the `width_ratios` given.")
        del subplots["width_ratios"]
    _check_pixels(subplots)
    _, axes = require("matplotlib.pyplot", "plots").subplots(rows, columns, **subplots)
    return Canvas(axes, layout)


def _check_pixels(figure: dict[str, Any]) -> None:
    width, height = figure["figsize"]
    dpi = figure.get("dpi", require("matplotlib", "plots").rcParams["figure.dpi"])
    what = f"A figure of {width:g} by {height:g} inches"
    check_memory(int(width * height * dpi**2 / 2), what, "Lower `figsize` or `textsize`.")


def wrapped_canvas(count: int, grid: tuple[int, int] | None, layout: Layout) -> Canvas:
    """Return a canvas whose first `count` axes are to be filled, row by row."""
    if layout.ax is not None:
        return Canvas(np.atleast_2d(_given_axes(layout.ax, count, exact=False)), layout)
    if grid is None:
        columns = min(count, layout.columns or (2 if count == 4 else 3 if count <= 9 else 4))
        rows = math.ceil(count / columns)
    elif np.shape(grid) != (2,):
        raise InputError(f"`grid` must be (rows, columns), got {grid!r}.")
    else:
        rows, columns = (as_count("grid", side) for side in grid)
        if rows * columns > max(MOST_MARKS, 2 * count):
            raise InputError(f"`grid={grid}` has far more than {count} panels. Make it smaller.")
        if rows * columns < count:
            raise InputError(f"`grid={grid}` has no room for {count} panels. Make it larger.")
    size = (max(3.7 * columns, 5.5), max(2.6 * rows + 0.3, 3.4))
    canvas = make_canvas(rows, columns, layout, size)
    for spare in canvas.axes.flat[count:]:
        spare.set_axis_off()
    return canvas


def _given_axes(ax: Axes, count: int, exact: bool) -> Array:
    axes = np.asarray(ax, dtype=object)
    kind = require("matplotlib.axes", "plots").Axes
    if not all(isinstance(item, kind) for item in axes.flat):
        raise InputTypeError(f"`ax` must be matplotlib Axes or an array of them, got {ax!r}.")
    if axes.size < count or (exact and axes.size > count):
        raise InputError(
            f"This plot needs {count} axes, and `ax` holds {axes.size}. Pass that many, or choose "
            "other variables with `var_names`."
        )
    return axes


def within_limit(items: list[T], panels: Callable[[int], int] = lambda count: count) -> list[T]:
    """Return the first `items` that fit ArviZ's subplot limit, if n of them take ``panels(n)``."""
    limit, count = rc_param("plot.max_subplots", None), len(items)
    while limit is not None and count > 1 and panels(count) > limit:
        count -= 1
    if count < len(items):
        warn(
            f"Only the first {count} of {len(items)} variables are drawn, because "
            f'az.rcParams["plot.max_subplots"] is {limit}. Choose some with `var_names` or '
            "`coords`, or raise the limit."
        )
    return items[:count]


def lower_triangle(canvas: Canvas, x_labels: list[str], y_labels: list[str]) -> None:
    """Hide the axes above the diagonal, and label only the outer ones."""
    last = len(canvas.axes) - 1
    letters = 20 if last else 40
    for (row, column), ax in np.ndenumerate(canvas.axes):
        if column > row:
            ax.set_axis_off()
            continue
        ax.tick_params(labelbottom=row == last, labelleft=column == 0)
        ax.xaxis.get_offset_text().set_visible(row == last)
        ax.yaxis.get_offset_text().set_visible(column == 0)
        if row == last:
            ax.set_xlabel(wrapped(x_labels[column], letters), **as_typed(x_labels[column]))
        if column == 0:
            ax.set_ylabel(wrapped(y_labels[row], letters), **as_typed(y_labels[row]))


def set_title(ax: Axes, title: str, letters: int = 32) -> None:
    """Put a user's name above `ax`, in lines of at most `letters`."""
    ax.set_title(wrapped(title, letters), **as_typed(title))


def label_ticks(axis: Any, positions: Any, labels: list[str]) -> None:
    """Put a user's `labels` on an axis."""
    axis.set_ticks(positions, labels)
    for tick, label in zip(axis.get_major_ticks(), labels, strict=False):
        tick.label1.set(**as_typed(label))
        tick.label2.set(**as_typed(label))


def padded(values: Any, share: float = 0.05) -> tuple[float, float]:
    """Return axis limits a little wider than the finite `values`, which may be one or none."""
    values = np.asarray(values, dtype=np.float64)
    if not (values := values[np.isfinite(values)]).size:
        return -1.0, 1.0
    low, high = values.min(), values.max()
    margin = share * (high - low) or 0.1 * abs(low) or 0.5
    return low - margin, high + margin


def from_zero(ax: Axes) -> tuple[float, float]:
    """Return vertical limits from zero to a little above all that is drawn."""
    return 0.0, padded([0.0, ax.dataLim.y1], 0.08)[1]


def text_color() -> Any:
    """Return the style's colour for text, which stands out from its background."""
    return require("matplotlib", "plots").rcParams["text.color"]
