"""Weighted densities beside the chain and the proposals it rejected."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arviz_mcis.aliases import IData
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.errors import InputError
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.backends import draw_trace
from arviz_mcis.plots.canvas import (
    PLAIN_STYLE,
    from_zero,
    make_canvas,
    padded,
    set_title,
    text_color,
    within_limit,
)
from arviz_mcis.plots.curves import KINDS, Smoother
from arviz_mcis.plots.elements import Choice, Element, Key, Transform, doubt_note, read_result
from arviz_mcis.plots.marginal import chain_marginals, plain_marginal, weighted_marginal
from arviz_mcis.plots.options import Axes, Size, layout_of, take_visual
from arviz_mcis.plots.references import for_each
from arviz_mcis.plots.text import Markup, typeset
from arviz_mcis.plots.trace_paths import Paths
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_floats, check_choice

_DASHES = ("-", "--", "-.", ":")
#: Elements of one variable that share a row before it becomes unreadable.
_MAX_OVERLAID = 40


@plot_arguments(draw_trace, ("ref_val", "divergences"))
def plot_trace(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    *,
    coords: Coords = None,
    group: str = "posterior",
    transform: Transform = None,
    kind: str = "trace",
    circ_var_names: VarNames = None,
    compact: bool = True,
    combined: bool = False,
    rejected: bool = True,
    divergences: str | bool | None = "auto",
    ref_val: Any = None,
    lines: Sequence[tuple[str, Mapping[str, Any], Any]] | None = None,
    plain: bool = False,
    legend: bool = False,
    labeller: Any = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    axes: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot weighted densities on the left, and the chain with its rejected proposals on the right.

    A trace with no Markov chain, as from `from_weights`, shows points picked by weight instead.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    var_names, filter_vars, coords, group, transform
        As in `plot_posterior`.
    kind : str, default "trace"
        Or the densities' `kind`, as in `plot_posterior`. For rank plots, use ArviZ.
    circ_var_names : str or list of str, optional
        Angles in radians, each shown in one turn about its circular mean.
    compact : bool, default True
        Draw the elements of a variable in one row, 40 at most.
    combined : bool, default False
        Draw the pooled density, not one for each chain's points. Each of those is scaled by its
        chain's weight, so that their average is the pooled density.
    rejected : bool, default True
        Draw up to 4,000 rejected proposals in each row, if the run was recorded.
    divergences : {"auto", "bottom", "top"}, bool or None
        Where to mark the chain's divergent draws.
    ref_val : float, list or dict, optional
        Values to mark, as in `plot_posterior`.
    lines : list of (name, coords, values), optional
        Values to mark, as in ArviZ 0.23.
    plain : bool, default False
        Overlay the plain chain's density.
    legend : bool, default False
        Name the chains and elements.
    labeller, figsize, textsize, show
        As in `plot_posterior`.
    ax, axes : (rows, 2) array of Axes, optional
        Where to draw, under either name.

    Returns
    -------
    (rows, 2) array of Axes

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0, 0.0], var_names=["a", "b"])
    >>> trace = mcis.sample(1000, model=target, tune=200, chains=1, random_seed=0)
    >>> mcis.plot_trace(mcis.reweight(trace)).shape
    (2, 2)
    """
    divergences = divergences if take_visual(kwargs, "divergence", True) else None
    layout = layout_of(plot_trace, kwargs, axes if ax is None else ax, figsize, textsize, show)
    if kind in ("rank_bars", "rank_vlines"):
        raise InputError("Rank plots concern the chain alone. Use ArviZ's on the same trace.")
    check_choice("kind", kind, ("trace", *KINDS))
    check_choice("divergences", divergences, ("auto", "bottom", "top", True, False, None))
    smoother = Smoother.check(None if kind == "trace" else kind)
    sample = read_result(idata, plain, group)
    choice = Choice(var_names, filter_vars, coords, labeller, transform)
    if circ_var_names:
        choice = choice.with_angles(sample, circ_var_names)
    elements = choice.elements(sample)
    marks = _marks(elements, ref_val, lines)
    rows = within_limit(_rows(elements, compact), lambda count: 2 * count)
    rejected = rejected and group == "posterior"
    paths = Paths.read(idata, sample, choice, [row[0] for row in rows], rejected, divergences)

    canvas = make_canvas(len(rows), 2, layout, (11.0, 1.8 * len(rows) + 0.8))
    for row, (left, right) in zip(rows, canvas.axes, strict=True):
        # Colour tells elements apart where they share a row, and chains otherwise.
        colors = [f"C{index}" if len(row) > 1 else None for index in range(len(row))]
        extent = []
        for element, color in zip(row, colors, strict=True):
            extent += _draw_densities(left, element, sample, smoother, combined, plain, color)
            if legend and color:
                canvas.add_to_legend(element.label, color=color)
        for value in (values := sorted({value for each in row for value in marks[each.key]})):
            left.axvline(value, color=text_color(), linewidth=1, label="_ref_val")
            right.axhline(value, color=text_color(), linewidth=1, label="_ref_val")
        left.set(xlim=padded(extent + values), ylim=from_zero(left), yticks=[])
        paths.draw(canvas, right, row, colors, extent + values)
        for panel in left, right:
            set_title(panel, _title(row), 48)
    if legend and any(len(row) == 1 for row in rows):
        for index, name in enumerate((sample.chain or sample.draws)["chain"].to_numpy()):
            canvas.add_to_legend(f"chain {name}", color=f"C{index}")
    if plain:
        canvas.add_to_legend(**PLAIN_STYLE)
    canvas.axes[-1, 1].set_xlabel("draw")
    canvas.finish(doubt_note(sample))
    return canvas.axes


def _rows(elements: list[Element], compact: bool) -> list[list[Element]]:
    rows: list[list[Element]] = []
    for element in elements:
        joins = compact and rows and rows[-1][0].scalar.name == element.scalar.name
        if joins and len(rows[-1]) < _MAX_OVERLAID:
            rows[-1].append(element)
        else:
            rows.append([element])
    return rows


def _title(row: list[Element]) -> str:
    if len(row) == 1:
        return row[0].label
    if len(row) == np.prod(row[0].shape):
        return row[0].heading
    title = f"{row[0].label} to {row[-1].label}"
    return typeset(title) if isinstance(row[0].label, Markup) else title


def _marks(elements: list[Element], ref_val: Any, lines: Any) -> dict[Key, list[float]]:
    references = zip(elements, for_each("ref_val", ref_val, elements), strict=True)
    marks = {each.key: [] if value is None else [float(value)] for each, value in references}
    for line in lines or ():
        if not (isinstance(line, list | tuple) and len(line) == 3 and isinstance(line[1], Mapping)):
            raise InputError(f"`lines` must be a list of (name, coords, values), got {lines!r}.")
        name, where, values = line
        matches = [
            each.key
            for each in elements
            if each.scalar.name == name
            and all(
                each.scalar.selection.get(dim) in np.atleast_1d(at) for dim, at in where.items()
            )
        ]
        if not matches:
            raise InputError(f"`lines` names {name!r} at {where}, which is not among those drawn.")
        for key in matches:
            marks[key] += list(as_floats("lines", values).ravel())
    return marks


def _draw_densities(
    ax: Axes,
    element: Element,
    sample: WeightedSample,
    smoother: Smoother,
    combined: bool,
    plain: bool,
    color: str | None,
) -> list[float]:
    """Draw the densities of one scalar, and return the ends of the range they need."""
    pooled = smoother(weighted_marginal(element, sample))
    curves, extent = [pooled], pooled.span
    if not combined and len(sample.weight) > 1:
        curves = [smoother(part, like=pooled) for part in chain_marginals(element, sample)]
        if pooled.kind != "ecdf":
            shares = len(curves) * sample.weight.sum(axis=1)
            curves = [c._replace(y=share * c.y) for c, share in zip(curves, shares, strict=True)]
    for chain, curve in enumerate(curves):
        dashes = _DASHES[chain % len(_DASHES)] if color else "-"
        curve.draw(ax, color=color or f"C{chain}", linestyle=dashes, linewidth=1.2)
    if plain:
        curve = smoother(plain_marginal(element), like=pooled)
        curve.draw(ax, **PLAIN_STYLE)
        extent += curve.span
    return extent
