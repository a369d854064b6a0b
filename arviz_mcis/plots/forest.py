"""Weighted intervals of many variables and models on one axis."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from arviz_mcis.aliases import IData
from arviz_mcis.core.r_hat import rank_r_hat
from arviz_mcis.data.container import USES_DATATREE
from arviz_mcis.data.defaults import Interval, resolve_interval
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.errors import InputError, require
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.backends import draw_forest
from arviz_mcis.plots.canvas import GREY, label_ticks, make_canvas, padded
from arviz_mcis.plots.curves import Smoother
from arviz_mcis.plots.elements import (
    Choice,
    Element,
    Transform,
    doubt_note,
    is_doubtful,
    name_of,
    named_traces,
    read_result,
)
from arviz_mcis.plots.forest_rows import Lines, Ridges, draw_marks
from arviz_mcis.plots.marginal import Marginal, chain_marginals, plain_marginal, weighted_marginal
from arviz_mcis.plots.options import Axes, Size, layout_of, point_kind
from arviz_mcis.plots.references import for_each
from arviz_mcis.plots.text import Markup, interval_name, model_label
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_positive, check_choice


@plot_arguments(draw_forest, ("ref_val", "rope"))
def plot_forest(
    idata: IData | Sequence[IData] | Mapping[str, IData],
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    group: str = "posterior",
    transform: Transform = None,
    kind: str = "forestplot",
    model_names: Sequence[str] | None = None,
    combined: bool = False,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    hdi_prob: float | None = None,
    ci_probs: tuple[float, float] | None = None,
    quartiles: bool = True,
    point_estimate: str | None = "auto",
    ref_val: Any = None,
    rope: Any = None,
    ess: bool = False,
    r_hat: bool = False,
    plain: bool = False,
    colors: Any = "cycle",
    ridgeplot_kind: str = "auto",
    ridgeplot_overlap: float = 1.1,
    ridgeplot_alpha: float | None = None,
    linewidth: float | None = None,
    markersize: float | None = None,
    legend: bool = True,
    labeller: Any = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot weighted credible intervals, one row for each variable.

    Parameters
    ----------
    idata : InferenceData or DataTree, or a list or dict of them
        One weighted trace, or one for each model. A variable may be missing from some.
    var_names, filter_vars, coords, group, transform
        As in `plot_posterior`.
    kind : {"forestplot", "ridgeplot"}
        Intervals or densities.
    model_names : sequence of str, optional
        Names for a list of traces.
    combined : bool, default False
        Draw the pooled result, which `summary` reports. By default, as in ArviZ, each chain's
        points get a line of their own.
    ci_prob, ci_kind, hdi_prob
        The thin line, as in `plot_posterior`.
    ci_probs : (float, float), optional
        Probabilities of the thick and the thin line.
    quartiles : bool, default True
        Draw the thick line, by default between the quartiles.
    point_estimate : {"auto", "mean", "median", "mode", None}
        The default is that of the installed ArviZ.
    ref_val, rope
        Values and regions to mark, as in `plot_posterior`.
    ess, r_hat : bool, default False
        Add a panel with the weighted bulk ESS, or the plain chain's R-hat.
    plain : bool, default False
        Add the plain chain in grey below each model.
    colors : color or list of colors, optional
        One for all models, or one for each.
    ridgeplot_kind, ridgeplot_overlap, ridgeplot_alpha
        The ridges' `kind` as in `plot_posterior`, their height in lines, and their opacity.
    linewidth, markersize : float, optional
    legend : bool, default True
    labeller, figsize, textsize, ax, show
        As in `plot_posterior`.

    Returns
    -------
    array of Axes
        The intervals, then the ESS and R-hat if asked for.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(0).normal(0, 2, 4000)
    >>> left, right = (
    ...     mcis.from_weights({"x": x}, log_weights=x**2 / 8 - (x - mean) ** 2 / 2)
    ...     for mean in (-1, 1)
    ... )
    >>> mcis.plot_forest({"left": left, "right": right}, combined=True).shape
    (1,)
    """
    layout = layout_of(plot_forest, kwargs, ax, figsize, textsize, show)
    check_choice("kind", kind, ("forestplot", "ridgeplot"))
    inner, outer = _intervals(ci_prob, ci_kind, hdi_prob, ci_probs)
    # ArviZ 0.23 marks the median here, whatever its rcParams say.
    median = point_estimate == "auto" and not USES_DATATREE
    estimate = "median" if median else point_kind(point_estimate)
    width = 1.5 if linewidth is None else as_positive("linewidth", linewidth)
    size = 3.5 * width if markersize is None else as_positive("markersize", markersize)
    traces = named_traces(idata, model_names)
    several = len(traces) > 1
    samples = [
        read_result(trace, plain, group, name if several else None) for name, trace in traces
    ]
    choices = Choice(var_names, filter_vars, coords, labeller, transform).of_models(samples)
    models = [c.elements(sample) if c else [] for c, sample in zip(choices, samples, strict=True)]
    rows = _rows(models)
    references, ropes = for_each("ref_val", ref_val, rows), for_each("rope", rope, rows, (2,))
    row_of = {element.key: row for row, element in enumerate(rows)}
    palette = _palette(colors, len(samples))
    counts = [(1 if combined else len(s.weight)) + (plain and s.chain is not None) for s in samples]
    step = 0.8 / sum(counts)
    painter: Lines | Ridges = Lines(outer, inner if quartiles else None, estimate, width, size)
    if kind == "ridgeplot":
        height = step * as_positive("ridgeplot_overlap", ridgeplot_overlap)
        painter = Ridges(Smoother.check(ridgeplot_kind), step, height, ridgeplot_alpha, width)

    extras = [name for name, wanted in (("ess", ess), ("r_hat", r_hat)) if wanted]
    pitch = 0.14 + (0.3 if kind == "ridgeplot" else 0.09) * sum(counts)
    longest = min(max(len(row.label) for row in rows), 80)
    inches = (5.5 + 0.08 * longest + 2 * len(extras), min(1.4 + pitch * len(rows), 120))
    ratios = [3] + [1] * len(extras)
    canvas = make_canvas(1, len(ratios), layout, inches, sharey=True, width_ratios=ratios)
    main = canvas.axes[0, 0]
    for model, (sample, elements) in enumerate(zip(samples, models, strict=True)):
        color, first = palette[model], -0.4 + step * (sum(counts[:model]) + 0.5)
        for element in elements:
            top, pooled = row_of[element.key] + first, weighted_marginal(element, sample)
            for slot, (marginal, grey) in enumerate(
                _slots(element, sample, pooled, combined, plain)
            ):
                if marginal is not None:
                    painter.add(top + slot * step, marginal, GREY if grey else color)
            for name, panel in zip(extras, canvas.axes[0, 1:], strict=True):
                value = (
                    _r_hat(element) if name == "r_hat" else pooled.ess_bulk if pooled else np.nan
                )
                middle = top + step * (counts[model] - 1) / 2
                panel.plot(value, middle, "o", color=color, markersize=size)
        if legend and (several or plain):
            label = _model_label(traces[model][0], sample, labeller) if several else name_of(sample)
            canvas.add_to_legend(label, color=color, linewidth=2.5)
    if legend and plain and any(sample.chain is not None for sample in samples):
        canvas.add_to_legend("plain chain", color=GREY, linewidth=2.5)
    painter.draw(main)
    draw_marks(main, references, ropes)
    if kind == "forestplot":
        main.set_title(
            " and ".join(map(interval_name, [inner, outer] if ci_probs is not None else [outer]))
        )
    label_ticks(main.yaxis, range(len(rows)), [element.label for element in rows])
    for name, panel in zip(["", *extras], canvas.axes.flat, strict=True):
        panel.set_ylim(len(rows) - 0.4, min(-0.6, main.dataLim.y0 - 0.1))
        panel.tick_params(axis="y", length=0, labelleft=panel is main)
        panel.grid(False, axis="y")
        panel.spines[["top", "right", "left"]].set_visible(False)
        if name:
            ends = [0.0] if name == "ess" else [1.0, 1.02]
            panel.set(title=name, xlim=padded([*ends, *panel.dataLim.intervalx], 0.1))
            panel.locator_params(axis="x", nbins=3)
    canvas.finish("" if several and legend else max(map(doubt_note, samples)))
    return canvas.axes[0]


def _intervals(ci_prob: Any, ci_kind: Any, hdi_prob: Any, both: Any) -> tuple[Interval, Interval]:
    """Return the thick and the thin line's intervals."""
    if both is None:
        outer = resolve_interval(ci_prob, ci_kind, hdi_prob)
        prob = 0.5 if outer.prob > 0.5 else outer.prob / 2
        return Interval(prob, outer.kind if USES_DATATREE else "eti"), outer
    if np.shape(both) != (2,) or ci_prob is not None or hdi_prob is not None:
        raise InputError(
            f"`ci_probs` must be two probabilities, given without `ci_prob` and `hdi_prob`. Got "
            f"{both!r}."
        )
    inner, outer = sorted(resolve_interval(prob, ci_kind) for prob in both)
    return inner, outer


def _rows(models: list[list[Element]]) -> list[Element]:
    """Return each scalar once, with those of one variable together."""
    variables: dict[str, dict[Any, Element]] = {}
    for elements in models:
        for element in elements:
            variables.setdefault(element.scalar.name, {}).setdefault(element.key, element)
    return [element for variable in variables.values() for element in variable.values()]


def _palette(colors: Any, count: int) -> list[Any]:
    is_color = require("matplotlib.colors", "plots").is_color_like
    if isinstance(colors, str) and colors == "cycle":
        return [f"C{index}" for index in range(count)]
    palette = [colors] * count if is_color(colors) or not np.iterable(colors) else list(colors)
    if len(palette) < count or not all(map(is_color, palette)):
        raise InputError(f"`colors` must be one colour, or one for each model. Got {colors!r}.")
    return palette


def _model_label(name: str, sample: WeightedSample, labeller: Any) -> str:
    label = model_label(name, labeller)
    if not is_doubtful(sample):
        return label
    return (Markup if isinstance(label, Markup) else str)(f"{label} (doubtful)")


def _slots(
    element: Element, sample: WeightedSample, pooled: Marginal | None, combined: bool, plain: bool
) -> Iterator[tuple[Marginal | None, bool]]:
    """Yield the marginals of one row from the top, and whether each is the plain chain's."""
    for marginal in [pooled] if combined else chain_marginals(element, sample):
        yield marginal, False
    if plain:
        yield plain_marginal(element), True


def _r_hat(element: Element) -> float:
    chains = element.plain
    if chains is None or len(chains) < 2 or not np.isfinite(chains).all():
        return np.nan
    with np.errstate(all="ignore"):
        return float(rank_r_hat(chains))
