"""Weighted joint distributions of pairs of variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array, IData
from arviz_mcis.data.container import USES_DATATREE
from arviz_mcis.errors import InputError
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.backends import draw_pair
from arviz_mcis.plots.canvas import (
    GREY,
    PLAIN_STYLE,
    from_zero,
    lower_triangle,
    make_canvas,
    padded,
    text_color,
    within_limit,
)
from arviz_mcis.plots.clouds import draw_contours, draw_hexagons, draw_scatter, surface_of
from arviz_mcis.plots.curves import Smoother
from arviz_mcis.plots.elements import Choice, diverging, doubt_note, name_of, read_result
from arviz_mcis.plots.marginal import plain_marginal, weighted_marginal
from arviz_mcis.plots.options import (
    MOST_MARKS,
    Axes,
    Size,
    layout_of,
    point_kind,
    take_entry,
    take_visual,
)
from arviz_mcis.plots.references import for_each
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_count, as_floats, check_choice

_DIVERGENCE = {"color": "C1", "marker": "x", "linestyle": "none", "label": "divergence"}


@plot_arguments(draw_pair, ("ref_val", "point_estimate"))
def plot_pair(
    idata: IData,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    group: str = "posterior",
    kind: str | Sequence[str] = "scatter",
    marginals: bool | None = None,
    marginal: bool | None = None,
    marginal_kind: str | None = None,
    levels: int | Sequence[float] = (0.5, 0.8, 0.95),
    gridsize: int | str = "auto",
    point_estimate: str | None = None,
    ref_val: Any = None,
    reference_values: Any = None,
    divergences: bool = False,
    plain: bool = False,
    scatter_kwargs: Mapping[str, Any] | None = None,
    labeller: Any = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot the weighted joint distribution of each pair of variables.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    var_names, filter_vars, coords, group
        As in `plot_posterior`.
    kind : {"scatter", "kde", "hexbin"} or a list of them
        A scatter plot shows up to 4,000 points picked by weight; one picked several times is
        drawn larger. It also stands in for the KDE of a discrete or degenerate pair.
    marginals, marginal : bool, optional
        Put densities on the diagonal. These are the names in ArviZ 0.23 and 1.x, and the default
        is that of the installed one.
    marginal_kind : {"auto", "kde", "hist", "ecdf"}, optional
    levels : int or sequence of float, default (0.5, 0.8, 0.95)
        The probabilities inside the contours, or how many evenly spaced ones.
    gridsize : int, optional
        Hexagons across a panel.
    point_estimate : {"auto", "mean", "median", "mode"}, optional
    ref_val, reference_values : float, list or dict, optional
        Values to mark, under either name. See `plot_posterior`.
    divergences : bool, default False
        Mark the chain's divergent draws.
    plain : bool, default False
        Overlay the plain chain's contours and densities.
    scatter_kwargs : dict, optional
        Passed to ``Axes.scatter``.
    labeller, figsize, textsize, ax, show
        As in `plot_posterior`.
    **kwargs
        ArviZ's ``kde_kwargs={"hdi_probs": ...}``, and the switches "scatter", "contour", "contourf"
        and "divergence" of its `visuals`.

    Returns
    -------
    Axes or 2-d array of Axes

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> a, b = np.random.default_rng(0).normal(size=(2, 4000))
    >>> idata = mcis.from_weights({"a": a, "b": b}, log_weights=-((a - b) ** 2))
    >>> mcis.plot_pair(idata, kind="kde", marginals=True).shape
    (2, 2)
    """
    kinds, filled = _kinds(kind, kwargs)
    masses = _masses(take_entry(kwargs, "kde_kwargs", "hdi_probs", levels))
    divergences = take_visual(kwargs, "divergence", bool(divergences))
    layout = layout_of(plot_pair, kwargs, ax, figsize, textsize, show)
    is_auto = isinstance(gridsize, str) and gridsize == "auto"
    cells = 30 if is_auto else as_count("gridsize", gridsize, maximum=MOST_MARKS)
    estimate, smoother = point_kind(point_estimate), Smoother.check(marginal_kind)
    skip = int(not next(flag for flag in (marginals, marginal, USES_DATATREE) if flag is not None))
    sample = read_result(idata, plain, group)
    elements = Choice(var_names, filter_vars, coords, labeller).elements(sample)
    if len(elements) < 2:
        raise InputError("A pair plot needs two variables or more. For one, use `plot_posterior`.")
    references = for_each("ref_val", reference_values if ref_val is None else ref_val, elements)
    elements = within_limit(elements, lambda n: (n - skip) * (n - skip + 1) // 2 if n > 2 else 0)
    divergent = diverging(idata, sample.chain) if divergences else None
    margins = [weighted_marginal(element, sample) for element in elements]
    chains = [plain_marginal(element) if plain else None for element in elements]
    points = [each.point(estimate) if estimate and each else None for each in margins]
    strays: list[Any] = [
        [] if divergent is None or e.plain is None else e.plain[divergent] for e in elements
    ]
    limits = []
    for margin, chain, stray, reference in zip(margins, chains, strays, references, strict=False):
        ends = [end for each in (margin, chain) if each for end in each.span]
        ends += [ends[0] - margin.step / 2, ends[1] + margin.step / 2] if margin else []
        limits.append(padded([*ends, *stray, np.nan if reference is None else reference]))

    side = len(elements) - skip
    inches = min(2.0 * side + 2.8, 15.0)
    canvas = make_canvas(side, side, layout, (inches, 0.9 * inches))
    for row, column in zip(*np.tril_indices(side), strict=True):
        panel, i, j = canvas.axes[row, column], column, row + skip
        if i == j:
            curve = smoother(margins[i])
            curve.draw(panel, fill=True, color="C0")
            if plain:
                smoother(chains[i], like=curve).draw(panel, **PLAIN_STYLE)
            panel.set(yticks=[], ylim=from_zero(panel))
        else:
            x, y = elements[i].values, elements[j].values
            surface = surface_of(margins[i], margins[j]) if "kde" in kinds else None
            if "hexbin" in kinds:
                draw_hexagons(panel, x, y, sample.weight, cells, (*limits[i], *limits[j]))
            if "scatter" in kinds or ("kde" in kinds and surface is None):
                draw_scatter(panel, x, y, sample.weight, scatter_kwargs)
            color = "C0" if kinds == {"kde"} else text_color()
            draw_contours(panel, surface, masses, filled, color)
            draw_contours(panel, surface_of(chains[i], chains[j]), masses, False, GREY, "--")
            if len(strays[i]) and len(strays[j]):
                panel.plot(strays[i], strays[j], markersize=4, **_DIVERGENCE)
                canvas.add_to_legend(**_DIVERGENCE)
            panel.set_ylim(limits[j])
        _draw_cross(panel, points[i], None if i == j else points[j], text_color())
        _draw_cross(panel, references[i], None if i == j else references[j], "C3")
        panel.set_xlim(limits[i])
        for axis, each in (("x", margins[i]), ("y", None if i == j else margins[j])):
            if each and each.step == 1:
                panel.locator_params(axis, integer=True, min_n_ticks=1)
    labels = [element.title for element in elements]
    lower_triangle(canvas, labels, labels[1:] if skip else ["", *labels[1:]])
    if plain:
        canvas.add_to_legend(name_of(sample), color="C0")
        canvas.add_to_legend(**PLAIN_STYLE)
    canvas.finish(doubt_note(sample))
    return canvas.squeezed()


def _kinds(kind: Any, kwargs: dict[str, Any]) -> tuple[set[str], bool]:
    """Return the layers to draw, and whether contours are filled."""
    listed = list(kind) if isinstance(kind, list | tuple) and kind else [kind]
    for each in listed:
        check_choice("kind", each, ("scatter", "kde", "hexbin"))
    kinds = set(listed)
    filled = take_visual(kwargs, "contourf", kinds == {"kde"})
    layers = {
        "kde": take_visual(kwargs, "contour", "kde" in kinds) or filled,
        "scatter": take_visual(kwargs, "scatter", "scatter" in kinds),
        "hexbin": "hexbin" in kinds,
    }
    return {name for name, wanted in layers.items() if wanted}, filled


def _masses(levels: Any) -> Array:
    if isinstance(levels, int):
        return np.linspace(0, 1, as_count("levels", levels, maximum=MOST_MARKS) + 2)[1:-1]
    masses = as_floats("levels", levels).ravel()
    if not (masses.size and (masses > 0).all() and (masses < 1).all()):
        raise InputError(f"`levels` must be probabilities between 0 and 1, got {levels!r}.")
    return masses


def _draw_cross(ax: Axes, x: Any, y: Any, color: Any) -> None:
    if x is not None:
        ax.axvline(float(x), color=color, linewidth=0.8)
    if y is not None:
        ax.axhline(float(y), color=color, linewidth=0.8)
    if x is not None and y is not None:
        ax.plot(float(x), float(y), "s", color=color, markersize=4)
