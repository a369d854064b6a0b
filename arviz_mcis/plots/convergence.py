"""Running plain and weighted estimates, and the running evidence."""

from typing import Any

import numpy as np

from arviz_mcis.aliases import IData
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.errors import InputError
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.canvas import (
    PLAIN_STYLE,
    padded,
    set_title,
    text_color,
    within_limit,
    wrapped_canvas,
)
from arviz_mcis.plots.elements import Choice, name_of, read_diagnosed
from arviz_mcis.plots.options import Axes, Size, layout_of
from arviz_mcis.plots.references import for_each
from arviz_mcis.plots.running import Running, running_log_evidence, running_mean
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_floats


@plot_arguments()
def plot_convergence(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    *,
    coords: Coords = None,
    group: str = "posterior",
    plain: bool = True,
    evidence: bool = True,
    ref_val: Any = None,
    ref_log_evidence: float | None = None,
    labeller: Any = None,
    grid: tuple[int, int] | None = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot running means and the running log evidence, with bands of two MCSEs either side.

    A late jump out of the band means that single points dominate. The curves take the points in
    order of draw, with the weights of the whole run, and end at the reported values. A shorter run
    would have other weights. If ``method="auto"`` kept the plain chain, the weights that it set
    aside are shown.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    var_names, filter_vars, coords, group
        As in `plot_posterior`.
    plain : bool, default True
        Draw the plain chain's running mean too, if there is a chain.
    evidence : bool, default True
        Add a last panel for the log evidence, if the weights give one. It follows the mean weight,
        shifted to end at the reported evidence.
    ref_val : float, list or dict, optional
        Known means to mark, as in `plot_posterior`.
    ref_log_evidence : float, optional
        A known log evidence to mark.
    labeller, grid, figsize, textsize, ax, show
        As in `plot_posterior`.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0], var_names=["a"])
    >>> trace = mcis.sample(1000, model=target, tune=200, chains=1, random_seed=0)
    >>> [ax.get_title() for ax in mcis.plot_convergence(mcis.reweight(trace), ref_val=0)]
    ['a', 'log evidence']
    """
    layout = layout_of(plot_convergence, kwargs, ax, figsize, textsize, show)
    sample, note = read_diagnosed(idata, group)
    elements = Choice(var_names, filter_vars, coords, labeller).elements(sample)
    references = for_each("ref_val", ref_val, elements)
    known = None if ref_log_evidence is None else as_floats("ref_log_evidence", ref_log_evidence)
    if known is not None and (known.ndim or not np.isfinite(known)):
        raise InputError(f"`ref_log_evidence` must be one finite number, got {ref_log_evidence!r}.")
    stored = sample.weights.evidence
    result = stored if evidence and isinstance(stored, Evidence) else None
    if known is not None and isinstance(stored, str):
        raise InputError(f"There is no evidence to set `ref_log_evidence` against. {stored}")
    extra = int(result is not None)
    elements = within_limit(elements, lambda count: count + extra)

    canvas = wrapped_canvas(len(elements) + extra, grid, layout)
    weighted = {"color": "C0", "label": name_of(sample)}
    canvas.add_to_legend(**weighted)
    for element, reference, panel in zip(elements, references, canvas.axes.flat, strict=False):
        curves = [(running_mean(element.values, sample.weight, sample.errors), weighted)]
        if plain and element.plain is not None:
            equal = np.full(element.plain.shape, 1 / element.plain.size)
            chain = running_mean(element.plain, equal, ErrorModel("autocorrelated"))
            curves.insert(0, (chain, PLAIN_STYLE))
            canvas.add_to_legend(**PLAIN_STYLE)
        _draw(panel, curves, reference)
        set_title(panel, element.label)
        panel.set_ylabel("mean ± 2 MCSE")
    if result is not None:
        panel = canvas.axes.flat[len(elements)]
        curve = running_log_evidence(sample.weight, result.log_evidence, result.mcse, sample.errors)
        _draw(panel, [(curve, weighted)], known)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.set_title("log evidence" if result.reliable else "log evidence (NOT reliable)")
    if ref_val is not None or known is not None:
        canvas.add_to_legend("reference", color=text_color(), linewidth=1)
    canvas.finish(note)
    return canvas.squeezed()


def _draw(ax: Axes, curves: list[tuple[Running, dict[str, Any]]], reference: Any) -> None:
    extent = [] if reference is None else [float(reference)]
    for (count, estimate, mcse), style in curves:
        estimate = np.where(np.isfinite(estimate), estimate, np.nan)
        low, high = estimate - 2 * mcse, estimate + 2 * mcse
        ax.fill_between(count, low, high, color=style["color"], alpha=0.25, linewidth=0)
        ax.plot(count, estimate, **style)
        # The wide early bands would leave the end of the run too thin to read.
        late = (count >= count[-1] / 8) & np.isfinite(low)
        extent += [*low[late], *high[late]]
    if reference is not None:
        ax.axhline(float(reference), color=text_color(), linewidth=1, label="_ref_val")
    if extent:
        ax.set_ylim(padded(extent))
    ax.set_xlabel("points")
    ax.set_xlim(0, 1.02 * max(curve.points[-1] for curve, _ in curves))
    ax.locator_params(axis="x", nbins=4)
