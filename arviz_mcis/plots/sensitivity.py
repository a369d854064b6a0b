"""How a Bayes factor, or the evidence, and the posterior move with the prior."""

from typing import Any

import numpy as np
import pandas as pd

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.canvas import GREY, Canvas, label_ticks, make_canvas, padded, within_limit
from arviz_mcis.plots.options import Axes, Size, layout_of
from arviz_mcis.plots.text import as_typed, font_size, typeset

#: Each quantity's column, its error's column, and its label, in the order of preference.
_QUANTITIES = (
    ("log_bf10", "log_bf10_mcse", "Bayes factor BF$_{10}$"),
    ("log_evidence_change", "log_evidence_change_mcse", "change of the log evidence"),
    ("log_evidence", "mcse", "log evidence"),
)
#: The customary grades of a Bayes factor, by the factor at which each begins.
_GRADES = {1: "anecdotal", 3: "moderate", 10: "strong", 30: "very strong", 100: "extreme"}
#: A grade is named if it takes this share of the axis, which leaves room for a line of text.
_LEAST_BAND = 0.06
#: Keys that span this factor get a logarithmic axis, unless they are evenly spaced.
_WIDE_RANGE = 20
_DEFAULT_PANELS = 3
_SHADE = 0.25
_DOUBT = {"color": "C1", "marker": "o", "markerfacecolor": "white", "linestyle": ""}


@plot_arguments()
def plot_sensitivity(
    table: pd.DataFrame,
    *,
    var_names: str | list[str] | None = None,
    reference: Any = None,
    xlabel: str | None = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot the Bayes factor, or else the evidence, over a range of priors, above the posterior.

    The band around the first curve is two Monte Carlo standard errors (MCSEs) either side. Each
    posterior mean has such a band too, within its credible interval. Unreliable rows are hollow.
    A table without evidences, as of powers of the prior, gets the posterior's panels alone.

    Parameters
    ----------
    table : DataFrame
        From `sensitivity`. Numbers as its index give curves, and other keys separate points.
    var_names : str or list of str, optional
        The variables or scalars that get a panel. By default the first three scalars.
    reference : optional
        The key of the prior to mark, such as the one that you report.
    xlabel : str, optional
    figsize, textsize, ax, show
        As in `plot_posterior`.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0], var_names=["mu"])
    >>> idata = mcis.reweight(mcis.sample(1000, model=target, tune=500, random_seed=1))
    >>> ratios = {a: lambda draws, a=a: -a * draws["mu"] ** 2 for a in np.linspace(0, 1, 5)}
    >>> axes = mcis.plot_sensitivity(mcis.sensitivity(idata, ratios))
    >>> [ax.get_ylabel() for ax in axes]
    ['log evidence', 'mu']
    """
    layout = layout_of(plot_sensitivity, kwargs, ax, figsize, textsize, show)
    quantity = _quantity(table)
    if reference is not None and reference not in table.index:
        reference = _nearest(table.index, reference)
    names = _scalars(table, var_names)
    if var_names is None and ax is not None:
        names = names[: np.size(ax) - bool(quantity)]
    if not (quantity or names):
        raise InputError("The table has neither an evidence nor summaries, so nothing to draw.")
    is_curve = pd.api.types.is_any_real_numeric_dtype(table.index) and len(table) > 1
    table = table.sort_index() if is_curve else table
    x = table.index.to_numpy(float) if is_curve else np.arange(len(table))

    heights = [2] * bool(quantity) + [1] * len(names)
    size = (7, 1 + 1.4 * max(sum(heights), 2))
    canvas = make_canvas(len(heights), 1, layout, size, sharex=True, height_ratios=heights)
    panels = list(canvas.axes[:, 0])
    column = quantity[0] if quantity else None
    if quantity:
        _draw_evidence(panels.pop(0), x, table, quantity, is_curve)
    for panel, name in zip(panels, names, strict=True):
        _band(panel, x, table[f"{name}_lower"], table[f"{name}_upper"], GREY, is_curve)
        _estimate(panel, x, table[f"{name}_mean"], table[f"{name}_mcse"], table, is_curve)
        panel.set_ylabel(name, **as_typed(name))
    if column == "log_bf10" and table["reliable"].any():
        _mark_largest(canvas, x, table)
    if reference is not None:
        _mark(canvas, x, table, column, table.index.get_loc(reference))
    _label(canvas, x, table, is_curve, xlabel)
    _explain(canvas, table, has_intervals=bool(names))
    canvas.finish()
    return canvas.squeezed()


def _quantity(table: Any) -> tuple[str, str, str] | None:
    """Return what the top panel shows. There is none where the priors are not normalised."""
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(
            f"`plot_sensitivity` takes the table of `sensitivity`, got {type(table).__name__}."
        )
    for quantity in _QUANTITIES:
        if {*quantity[:2], "reliable"} <= set(table) and table[quantity[0]].notna().any():
            return quantity
    if {"log_evidence", "reliable"} <= set(table):
        return None
    raise InputError("The table has no evidence or Bayes factor. Make it with `mcis.sensitivity`.")


def _nearest(index: pd.Index, reference: Any) -> Any:
    """Return the key that is `reference` but for rounding."""
    if pd.api.types.is_any_real_numeric_dtype(index) and isinstance(reference, int | float):
        for key in index[np.isclose(index, reference)]:
            return key
    raise InputError(
        f"`reference` must be one of the table's keys {list(index)}, got {reference!r}."
    )


def _scalars(table: pd.DataFrame, var_names: str | list[str] | None) -> list[str]:
    known = [name.removesuffix("_mean") for name in map(str, table) if name.endswith("_mean")]
    if var_names is None:
        return known[:_DEFAULT_PANELS]
    chosen = []
    for wanted in [var_names] if isinstance(var_names, str) else var_names:
        if not (
            found := [name for name in known if name == wanted or name.startswith(f"{wanted}[")]
        ):
            raise InputError(f"The table has no summaries of {wanted!r}. Choose from {known}.")
        chosen += found
    return within_limit(chosen)


def _band(ax: Axes, x: Array, low: Any, high: Any, color: str, is_curve: bool) -> None:
    if is_curve:
        ax.fill_between(x, low, high, color=color, alpha=_SHADE, linewidth=0)
    else:
        ax.vlines(x, low, high, color=color, alpha=_SHADE, linewidth=8)


def _estimate(
    ax: Axes, x: Array, value: Any, mcse: Any, table: pd.DataFrame, is_curve: bool
) -> None:
    _band(ax, x, value - 2 * mcse, value + 2 * mcse, "C0", is_curve)
    ax.plot(x, value, color="C0", marker="." if is_curve else "o", linestyle="-" * is_curve)
    is_doubted = ~table["reliable"].to_numpy(bool)
    ax.plot(x[is_doubted], value[is_doubted], **_DOUBT)


def _draw_evidence(
    ax: Axes, x: Array, table: pd.DataFrame, quantity: tuple[str, str, str], is_curve: bool
) -> None:
    column, error, label = quantity
    value, mcse = table[column], table[error].fillna(0)
    _estimate(ax, x, value, mcse, table, is_curve)
    ax.set_ylabel(label)
    if column != "log_bf10":
        ax.ticklabel_format(axis="y", useOffset=False)
        return
    # Logarithms are drawn, since a Bayes factor may overflow. The axis always shows BF = 1.
    low, high = padded([*(value - 2 * mcse), *(value + 2 * mcse), -1 / 2, 1 / 2], 1 / 8)
    ax.set_ylim(low, high)
    _grade(ax, low, high)


def _grade(ax: Axes, low: float, high: float) -> None:
    """Mark the axis, which runs over log Bayes factors from `low` to `high`, with the grades."""
    starts = np.log(list(_GRADES))
    room = _LEAST_BAND * (high - low)
    ticks = {0.0: "1"}
    ax.axhline(0, color=GREY, linewidth=1)
    for sign, side in ((1, "H$_1$"), (-1, "H$_0$")):
        limit = high if sign > 0 else -low
        ends = np.minimum([*starts[1:], np.inf], limit)
        for (factor, grade), start, end in zip(_GRADES.items(), starts, ends, strict=True):
            if end - start > room:
                place = {"xycoords": ("axes fraction", "data"), "va": "center"}
                text = f"  {grade} for {side}"
                ax.annotate(text, (1, sign * (start + end) / 2), fontsize=font_size(0.85), **place)
            if factor > 1 and start < limit and min(abs(sign * start - at) for at in ticks) > room:
                ax.axhline(sign * start, color=GREY, linewidth=0.5, linestyle=":")
                ticks[sign * start] = f"{factor}" if sign > 0 else f"1/{factor}"
        decades = int(limit / np.log(10))
        for power in range(3, decades + 1, max(decades // 5, 1)):
            if min(abs(sign * power * np.log(10) - at) for at in ticks) > room:
                ticks[sign * power * np.log(10)] = f"$10^{{{sign * power}}}$"
    ax.set_yticks(list(ticks), list(ticks.values()))


def _mark(canvas: Canvas, x: Array, table: pd.DataFrame, column: str | None, row: int) -> None:
    """Mark the reference prior in every panel, and give its value in the legend."""
    look = {"color": "C3", "linestyle": "--", "linewidth": 1}
    for ax in canvas.axes.flat:
        ax.axvline(x[row], **look)
    canvas.add_to_legend(_describe(table, column, row), **look)


def _mark_largest(canvas: Canvas, x: Array, table: pd.DataFrame) -> None:
    """Mark the most that any of these priors can say against the null."""
    row = int(table["log_bf10"].where(table["reliable"]).argmax())
    look = {"color": "C2", "marker": "^", "linestyle": ""}
    canvas.axes[0, 0].plot(x[row], table["log_bf10"].iloc[row], **look)
    canvas.add_to_legend(f"largest: {_describe(table, 'log_bf10', row)}", **look)


def _describe(table: pd.DataFrame, column: str | None, row: int) -> str:
    key = table.index[row]
    place = f"at {key:.3g}" if isinstance(key, float) else f"at {key}"
    if column is None:
        return f"reference {place}"
    if column != "log_bf10":
        return f"{table[column].iloc[row]:.2f} {place}"
    with np.errstate(over="ignore"):
        return f"BF10 = {np.exp(table[column].iloc[row]):.3g} {place}"


def _label(
    canvas: Canvas, x: Array, table: pd.DataFrame, is_curve: bool, xlabel: str | None
) -> None:
    for ax in canvas.axes.flat:
        if not is_curve:
            label_ticks(ax.xaxis, x, [str(key) for key in table.index])
            ax.set_xlim(-1 / 2, len(x) - 1 / 2)
        elif 0 < _WIDE_RANGE * x[0] <= x[-1] and np.median(x) < (x[0] + x[-1]) / 4:
            ax.set_xscale("log")
    label = typeset(str(xlabel or table.index.name or ("prior" if is_curve else "")))
    canvas.axes[-1, 0].set_xlabel(label, **as_typed(label))


def _explain(canvas: Canvas, table: pd.DataFrame, has_intervals: bool) -> None:
    canvas.add_to_legend("estimate ± 2 MCSE", color="C0")
    if has_intervals:
        prob = table.attrs.get("ci_prob")
        interval = "credible interval" if prob is None else f"{100 * prob:g}% credible interval"
        canvas.add_to_legend(interval, color=GREY, alpha=_SHADE, linewidth=8)
    if not table["reliable"].all():
        canvas.add_to_legend("NOT reliable", **_DOUBT)
