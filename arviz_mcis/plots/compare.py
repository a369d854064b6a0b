"""The evidence of several models side by side."""

from typing import Any

import numpy as np
import pandas as pd

from arviz_mcis.aliases import IData
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.backends import draw_compare
from arviz_mcis.plots.canvas import GREY, label_ticks, make_canvas, padded
from arviz_mcis.plots.options import Axes, Size, layout_of
from arviz_mcis.plots.text import font_size, model_label, number
from arviz_mcis.stats.compare import compare

_COLUMNS = ("log_evidence", "mcse", "probability", "reliable")
_DOUBT = "An evidence is not reliable, so no probability is."


def _draw_elsewhere(comparison: Any, order_by_rank: bool = True, **options: Any) -> Any:
    return draw_compare(_as_table(comparison, order_by_rank), **options)


@plot_arguments(_draw_elsewhere, ("labeller",))
def plot_compare(
    comparison: pd.DataFrame | dict[str, IData],
    *,
    relative_scale: bool = True,
    order_by_rank: bool = True,
    labeller: Any = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot each model's log evidence with two MCSEs either side, and its posterior probability.

    An unreliable evidence is drawn hollow and marked as such.

    Parameters
    ----------
    comparison : DataFrame or dict
        The table from `compare`, or the weighted traces by name.
    relative_scale : bool, default True
        Subtract the largest log evidence, which gives log Bayes factors.
    order_by_rank : bool, default True
        Put the largest evidence on top. Otherwise the table's order is kept.
    labeller, figsize, textsize, ax, show
        As in `plot_posterior`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> def fit(sd):
    ...     target = mcis.Target(lambda x: -0.5 * x @ x / sd**2, [0.0])
    ...     trace = mcis.sample(1000, model=target, tune=200, chains=1, random_seed=0)
    ...     return mcis.reweight(trace)
    >>> ax = mcis.plot_compare(mcis.compare({"narrow": fit(1), "wide": fit(3)}))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['wide', 'narrow']
    """
    layout = layout_of(plot_compare, kwargs, ax, figsize, textsize, show)
    table = _as_table(comparison, order_by_rank)
    best = table["log_evidence"].max()
    origin = best if relative_scale else 0.0
    values, reach = table["log_evidence"].to_numpy() - origin, 2 * table["mcse"].to_numpy()

    canvas = make_canvas(1, 1, layout, (7.5, 1.4 + 0.55 * len(table)))
    ax = canvas.axes[0, 0]
    ax.axvline(best - origin, color=GREY, linestyle="--", linewidth=1)
    for row, (_, model) in enumerate(table.iterrows()):
        look = {"color": "C0"} if model["reliable"] else {"color": "C1", "markerfacecolor": "none"}
        ax.errorbar(values[row], row, xerr=reach[row], fmt="o", capsize=4, **look)
        mcse = model["mcse"]
        doubt = "" if model["reliable"] else ", NOT reliable"
        ax.annotate(
            f"{number(values[row], mcse, 1)} (MCSE {number(mcse, mcse, 1)})\n"
            f"probability {_probability(model['probability'])}{doubt}",
            (1.02, row),
            xycoords=("axes fraction", "data"),
            va="center",
            fontsize=font_size(0.9),
        )
    label_ticks(ax.yaxis, range(len(table)), [model_label(name, labeller) for name in table.index])
    reach = np.where(np.isfinite(reach), reach, 0.0)
    ax.set_xlim(padded([values - reach, values + reach], 0.08))
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.ticklabel_format(axis="x", useOffset=False)
    quantity = "log evidence relative to the best" if relative_scale else "log evidence"
    ax.set_xlabel(f"{quantity}, ± 2 MCSE")
    canvas.finish("" if table["reliable"].all() else _DOUBT)
    return ax


def _as_table(comparison: Any, order_by_rank: bool) -> pd.DataFrame:
    if isinstance(comparison, dict):
        return compare(comparison)
    if not isinstance(comparison, pd.DataFrame):
        raise InputTypeError(
            "`plot_compare` takes the table from `mcis.compare`, or a dict of weighted traces, "
            f"got {type(comparison).__name__}."
        )
    if comparison.empty or not set(_COLUMNS) <= set(comparison.columns):
        raise InputError(
            f"The table needs at least one row and the columns {list(_COLUMNS)}, as from "
            "`mcis.compare`. A table from `az.compare` goes to `az.plot_compare`."
        )
    if not order_by_rank:
        return comparison
    return comparison.sort_values("log_evidence", ascending=False, kind="stable")


def _probability(value: float) -> str:
    return "< 0.001" if value < 0.001 else "> 0.999" if value > 0.999 else f"{value:.3f}"
