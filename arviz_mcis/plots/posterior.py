"""Weighted marginal densities with their intervals and point estimates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.circular import mean_direction
from arviz_mcis.data.defaults import Interval, resolve_interval
from arviz_mcis.errors import InputError
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.backends import draw_dist
from arviz_mcis.plots.canvas import (
    PLAIN_STYLE,
    padded,
    set_title,
    text_color,
    within_limit,
    wrapped_canvas,
)
from arviz_mcis.plots.curves import Smoother
from arviz_mcis.plots.elements import Choice, Transform, doubt_note, name_of, read_result
from arviz_mcis.plots.marginal import Marginal, plain_marginal, weighted_marginal
from arviz_mcis.plots.options import Axes, Size, layout_of, point_kind, take_style, take_visual
from arviz_mcis.plots.references import for_each
from arviz_mcis.plots.text import font_size, interval_name, number
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_count

#: A line of text above the curve, and its colour.
Caption = tuple[str, Any]


@plot_arguments(draw_dist)
def plot_posterior(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    *,
    coords: Coords = None,
    group: str = "posterior",
    transform: Transform = None,
    kind: str | None = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    hdi_prob: float | str | None = None,
    multimodal: bool = False,
    circular: bool = False,
    point_estimate: str | None = "auto",
    round_to: int | None = None,
    ref_val: Any = None,
    rope: Any = None,
    ref_val_color: Any = "C1",
    rope_color: Any = "C2",
    bins: int | Sequence[float] | None = None,
    plain: bool = False,
    labeller: Any = None,
    grid: tuple[int, int] | None = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot each variable's weighted density, credible interval and point estimate.

    `plot_dist`, the name in ArviZ 1.x, is the same function. Defaults follow ``az.rcParams``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    var_names, filter_vars, coords
        Which variables to draw, as in ArviZ.
    group : str, default "posterior"
        The group that holds them, as in `summary`.
    transform : callable, optional
        Applied to the Dataset of selected draws, such as ``np.exp``; or a dict of them by name.
    kind : {"auto", "kde", "hist", "ecdf", "dot"}, optional
        A discrete variable gets a histogram in place of a KDE.
    ci_prob : float, optional
        The interval's probability.
    ci_kind : {"hdi", "eti"}, optional
    hdi_prob : float or "hide", optional
        Short for `ci_prob` with ``ci_kind="hdi"``. "hide" draws no interval.
    multimodal : bool, default False
        Draw the region of highest density, which may be several intervals.
    circular : bool, default False
        The variables are angles in radians. Each axis covers one turn about the circular mean.
    point_estimate : {"auto", "mean", "median", "mode", None}
    round_to : int, optional
        Significant digits of the printed numbers. By default they follow the posterior's spread.
    ref_val : float, list or dict, optional
        A value to mark, with the probability on each side: one for all panels, a list with one
        for each, or a dict by variable name.
    rope : (float, float), list or dict, optional
        A region of practical equivalence to mark, with the probability inside.
    ref_val_color, rope_color : color
    bins : int or sequence of float, optional
        Number or edges of a histogram's bins.
    plain : bool, default False
        Overlay the plain chain.
    labeller : labeller, optional
        An ArviZ labeller. Names show as typed; mathtext that the labeller adds is typeset.
    grid : (int, int), optional
        Rows and columns of panels.
    figsize : (float, float), optional
        In inches.
    textsize : float, optional
        In points.
    ax : Axes or array of Axes, optional
        Where to draw.
    show : bool, optional
        Call ``matplotlib.pyplot.show``.
    **kwargs
        Properties of the density's line, such as `color` and `label`. Every plot also takes
        ArviZ's `figure_kwargs`, `backend_kwargs` and `col_wrap`. ArviZ's other styling arguments
        are ignored with a warning, and those that would change the numbers are refused.
        On ArviZ 1.x, ``backend="bokeh"`` or "plotly" draws through arviz-plots, with its styling.

    Returns
    -------
    Axes or array of Axes
        Or ArviZ's ``PlotCollection``, from another backend.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(0).normal(0, 2, 4000)
    >>> idata = mcis.from_weights({"x": x}, log_weights=x**2 / 8 - (x - 1) ** 2 / 2)
    >>> mcis.plot_posterior(idata, hdi_prob=0.9, ref_val=0).get_title()
    'x'
    """
    style = take_style(kwargs)
    hide = isinstance(hdi_prob, str) and hdi_prob == "hide"
    interval = _interval(ci_prob, ci_kind, None if hide else hdi_prob, multimodal)
    hide |= not take_visual(kwargs, "credible_interval", True)
    estimate = point_kind(point_estimate) if take_visual(kwargs, "point_estimate", True) else None
    captioned = take_visual(kwargs, "point_estimate_text", True)
    layout = layout_of(plot_posterior, kwargs, ax, figsize, textsize, show)
    smoother = Smoother.check(kind, bins)
    digits = None if round_to is None else as_count("round_to", round_to, maximum=100)
    sample = read_result(idata, plain, group)
    choice = Choice(var_names, filter_vars, coords, labeller, transform)
    elements = (choice.with_angles(sample, None) if circular else choice).elements(sample)
    marks = for_each("ref_val", ref_val, elements), for_each("rope", rope, elements, (2,))
    elements = within_limit(elements)

    canvas = wrapped_canvas(len(elements), grid, layout)
    named, style = plain or "label" in style, {"color": "C0", "label": name_of(sample), **style}
    for element, value, region, panel in zip(elements, *marks, canvas.axes.flat, strict=False):
        extent, heights = [], []
        if panel.has_data():  # An earlier call drew here, and stays in view.
            extent, heights = list(panel.dataLim.intervalx), [panel.dataLim.y1]
        marginal = weighted_marginal(element, sample)
        curves = [smoother(marginal)]
        curves[0].draw(panel, fill=True, **style)
        if plain:
            curves.append(smoother(plain_marginal(element), like=curves[0]))
            curves[1].draw(panel, **PLAIN_STYLE)
        extent += [end for curve in curves for end in curve.span]
        captions: list[Caption] = [("no finite values", text_color())] if marginal is None else []
        if marginal is not None:
            write = _writer(marginal, digits)
            if estimate:
                point = marginal.point(estimate)
                if circular and estimate == "mean":
                    point = float(mean_direction(marginal.values, marginal.weight))
                hollow = {"markerfacecolor": panel.get_facecolor(), "zorder": 4}
                _mark(panel, [point], "o", "point estimate", **hollow)
                captions += [(f"{estimate} = {write(point)}", text_color())] * captioned
            if not hide and np.ptp(marginal.distribution.values):
                parts = marginal.intervals(interval, multimodal)
                _draw_interval(panel, parts, interval_name(interval), write)
                extent += list(parts.flat)
            if value is not None:
                captions.append((_either_side(marginal, float(value)), ref_val_color))
                extent.append(float(value))
            if region is not None:
                captions.append((_inside(marginal, region), rope_color))
                extent += list(region)
        set_title(panel, element.title)
        top = max(*heights, *(curve.top for curve in curves), 0.0) or 1.0
        free = _dress(panel, captions, smoother.kind == "ecdf", extent, top)
        if value is not None:
            panel.axvline(float(value), 0, free, color=ref_val_color, label="_ref_val")
        if region is not None:
            panel.axvspan(*region, 0, free, color=rope_color, alpha=0.2, linewidth=0, label="_rope")
    if named:
        canvas.add_to_legend(**style)
    if plain:
        canvas.add_to_legend(**PLAIN_STYLE)
    canvas.finish(doubt_note(sample))
    return canvas.squeezed()


plot_dist = plot_posterior


def _interval(ci_prob: Any, ci_kind: Any, hdi_prob: Any, multimodal: bool) -> Interval:
    if multimodal and ci_kind == "eti":
        raise InputError('A multimodal region is an HDI. Leave `ci_kind="eti"` out.')
    return resolve_interval(ci_prob, "hdi" if multimodal else ci_kind, hdi_prob)


def _writer(marginal: Marginal, digits: int | None) -> Callable[[float], str]:
    def write(value: float) -> str:
        if digits:
            return number(value, abs(value), digits)
        whole = marginal.step == 1 and value == round(value)
        return f"{value:.0f}" if whole else number(value, marginal.spread / 3)

    return write


def _mark(ax: Axes, x: Any, form: str, name: str, **style: Any) -> None:
    """Draw on the baseline."""
    ax.plot(x, np.zeros(len(x)), form, color=text_color(), label=f"_{name}", **style)


def _draw_interval(ax: Axes, parts: Array, name: str, write: Callable[[float], str]) -> None:
    place = {"textcoords": "offset points", "ha": "center", "fontsize": font_size(0.85)}
    for low, high in parts:
        _mark(ax, [low, high], "-", "interval", linewidth=3, solid_capstyle="butt")
        for end, side in ((low, "right"), (high, "left"))[: 1 + int(high > low)]:
            ax.annotate(write(end), (end, 0), (0, -4), va="top", **{**place, "ha": side})
    widest = parts[np.ptp(parts, axis=1).argmax()]
    ax.annotate(name, (widest.mean(), 0), (0, 6), va="bottom", **place)


def _either_side(marginal: Marginal, value: float) -> str:
    below, above = marginal.mass(marginal.values < value), marginal.mass(marginal.values > value)
    return f"{below:.1%} < {value:g} < {above:.1%}"


def _inside(marginal: Marginal, rope: Array) -> str:
    inside = marginal.mass((marginal.values >= rope[0]) & (marginal.values <= rope[1]))
    return f"{inside:.1%} in ROPE"


def _dress(
    ax: Axes, captions: list[Caption], ticks: bool, extent: list[float], top: float
) -> float:
    """Set the limits, write `captions` above the curve, and return the share of height below."""
    earlier = sum(text.get_gid() == "caption" for text in ax.texts)
    floor, ceiling = -0.17, 1.1 + 0.18 * (earlier + len(captions))
    ax.set(xlim=padded(extent, 0.1), ylim=(floor * top, ceiling * top))
    ax.set_yticks([0, 0.5, 1] if ticks else [])
    ax.spines[["top", "right"] if ticks else ["top", "right", "left"]].set_visible(False)
    place = {"xycoords": "axes fraction", "textcoords": "offset fontsize", "gid": "caption"}
    for row, (text, color) in enumerate(captions, earlier):
        look = {"ha": "center", "va": "top", "color": color, "fontsize": font_size()}
        ax.annotate(text, (0.5, 1), (0, -0.3 - 1.3 * row), **look, **place)
    return (1.04 - floor) / (ceiling - floor)
