"""Where the proposals fell, and which of them carry the weight."""

from dataclasses import replace
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array, IData
from arviz_mcis.data import format as fmt
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.canvas import (
    GREY,
    lower_triangle,
    make_canvas,
    padded,
    within_limit,
)
from arviz_mcis.plots.clouds import MAX_MARKERS, thin_evenly
from arviz_mcis.plots.elements import Choice, is_unweighted, read_diagnosed, recorded_proposals
from arviz_mcis.plots.marginal import span_of
from arviz_mcis.plots.options import Axes, Size, layout_of
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_count

_HEAVIEST = 10


@plot_arguments()
def plot_proposals(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    *,
    coords: Coords = None,
    group: str = "posterior",
    max_points: int = MAX_MARKERS,
    labeller: Any = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot accepted and rejected proposals, with areas that follow their weights.

    A few large discs at the edge of the cloud mean that the proposals miss part of the posterior.
    Each pair of variables gets a panel; a single variable is drawn against its weight. Points that
    no chain accepted or rejected, such as fresh ones, have one colour. If ``method="auto"`` kept
    the plain chain, the weights that it set aside are shown.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    var_names, filter_vars, coords, group
        As in `plot_posterior`.
    max_points : int, default 4000
        Size of the random subset that is drawn. The ten heaviest points are added to it.
    labeller, figsize, textsize, ax, show
        As in `plot_posterior`.

    Returns
    -------
    Axes or 2-d array of Axes

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0, 0.0], var_names=["a", "b"])
    >>> trace = mcis.sample(1000, model=target, tune=200, chains=1, random_seed=0)
    >>> mcis.plot_proposals(mcis.reweight(trace)).get_xlabel()
    'a'
    """
    layout = layout_of(plot_proposals, kwargs, ax, figsize, textsize, show)
    count = as_count("max_points", max_points)
    sample, note = read_diagnosed(idata, group)
    proposals, accepted = recorded_proposals(idata)
    weight = sample.weight.ravel()
    if proposals is not None and is_unweighted(sample) and group == "posterior":
        sample = replace(sample, draws=proposals)
        weight = np.ones(proposals.sizes["chain"] * proposals.sizes["draw"])
        note = "This result is the plain chain, so the proposals have no weights."
    elif sample.weights.source != fmt.PROPOSALS:
        accepted = None
    elements = Choice(var_names, filter_vars, coords, labeller).elements(sample)
    elements = within_limit(elements, lambda n: n * (n - 1) // 2)

    shown = thin_evenly(weight.size, count)
    if np.ptp(weight):
        shown = np.union1d(shown, np.argpartition(weight, -_HEAVIEST)[-_HEAVIEST:])
    ratio = weight[shown] / weight.mean()
    columns = [element.values.flat[shown] for element in elements]
    limits = [_limits(column, ratio) for column in columns]
    labels = [element.label for element in elements]
    if len(elements) == 1:
        columns, limits = [*columns, ratio], [*limits, padded([0, ratio.max()])]
        labels.append("weight / mean weight")

    side = len(columns) - 1
    inches = min(2.2 * side + 4.0, 16.0)
    canvas = make_canvas(side, side, layout, (inches, 0.85 * inches))
    area = np.maximum(min(10 / side**0.5, 500 / ratio.max()) * ratio, 1.0)
    for label, color, marker, members in _classes(ratio, accepted, shown):
        if not members.any():
            continue
        look = (
            {"s": area[members], "linewidths": 0} if marker == "o" else {"s": 6, "linewidths": 0.5}
        )
        for row, column in zip(*np.tril_indices(side), strict=True):
            x, y = columns[column][members], columns[row + 1][members]
            panel = canvas.axes[row, column]
            panel.scatter(x, y, color=color, marker=marker, alpha=0.5, label=label, **look)
            panel.set(xlim=limits[column], ylim=limits[row + 1])
        canvas.add_to_legend(label, color=color, marker=marker, linestyle="none")
    lower_triangle(canvas, labels, labels[1:])
    canvas.finish(note)
    return canvas.squeezed()


def _classes(
    ratio: Array, accepted: Array | None, shown: Array
) -> list[tuple[str, str, str, Array]]:
    """Return the label, colour, marker and members of each class of points, from back to front."""
    zero = ("weight 0", GREY, "x", ratio == 0)
    if accepted is None:
        return [zero, ("weighted points", "C0", "o", ratio > 0)]
    taken, rate = accepted.flat[shown], accepted.mean()
    return [
        zero,
        (f"rejected ({1 - rate:.0%})", "C1", "o", ~taken & (ratio > 0)),
        (f"accepted ({rate:.0%})", "C0", "o", taken & (ratio > 0)),
    ]


def _limits(values: Array, ratio: Array) -> tuple[float, float]:
    """Return limits that hold the weight, and most other points unless they are far away."""
    if (span := span_of(values, ratio)) is None:
        return padded([])
    bulk = np.quantile(values[np.isfinite(values)], [0.01, 0.99])
    return padded([*span, *values[ratio >= 3], *np.clip(bulk, *padded(span, 0.5))])
