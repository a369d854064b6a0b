"""The distribution, tail and concentration of the weights."""

from typing import Any

import numpy as np

from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.weights import PARETO_K
from arviz_mcis.core.pareto import fit_tail, k_limit
from arviz_mcis.core.weights import kish_ess
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.canvas import GREY, make_canvas
from arviz_mcis.plots.elements import read_diagnosed
from arviz_mcis.plots.options import Axes, Size, layout_of
from arviz_mcis.plots.text import font_size

#: Weights this many powers of ten below the mean share the histogram's first bin.
_DECADES = 4


@plot_arguments()
def plot_weights(
    idata: IData,
    *,
    group: str = "posterior",
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot the distribution of the weights, the fit to their tail, and their concentration.

    Good weights lie within a few times their mean, have a tail that bends down, and give a
    concentration curve near the diagonal. If ``method="auto"`` kept the plain chain, the weights
    that it set aside are shown.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    group, figsize, textsize, show
        As in `plot_posterior`.
    ax : array of three Axes, optional

    Returns
    -------
    array of three Axes

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(0).normal(0, 2, 4000)
    >>> idata = mcis.from_weights({"x": x}, log_weights=x**2 / 8 - (x - 1) ** 2 / 2)
    >>> mcis.plot_weights(idata).shape
    (3,)
    """
    layout = layout_of(plot_weights, kwargs, ax, figsize, textsize, show)
    sample, note = read_diagnosed(idata, group)
    weight = np.sort(sample.weight.ravel())[::-1]
    canvas = make_canvas(1, 3, layout, (11.0, 3.6))
    passed = not PARETO_K.failed_in(sample.weights.checks)
    _distribution(canvas.axes[0, 0], weight)
    _tail(canvas.axes[0, 1], weight, passed)
    _concentration(canvas.axes[0, 2], weight)
    canvas.finish(note)
    return canvas.squeezed()


def _distribution(ax: Axes, weight: Array) -> None:
    ratio = np.maximum(weight * weight.size, 10.0**-_DECADES)
    exponent = np.log10(ratio)
    edges = np.linspace(min(exponent[-1], -0.5) - 1e-9, max(exponent[0], 0.5) + 1e-9, 42)
    points = np.histogram(exponent, edges)[0] / weight.size
    mass = np.histogram(exponent, edges, weights=weight)[0]
    ax.stairs(points, 10**edges, fill=True, color="C0", alpha=0.5, label="share of all points")
    ax.stairs(mass, 10**edges, color="C1", linewidth=1.5, label="share of the total weight")
    label = "weight / mean weight"
    if exponent[-1] <= -_DECADES + 1e-9:
        label += "\n(smaller ones are in the first bin)"
    _log_axis(ax, "x")
    ax.set(xlabel=label, ylabel="share in each bin", title="Sizes of the weights")
    ax.set_ylim(0, 1.3 * max(points.max(), mass.max()))  # The legend goes above the bars.
    ax.legend(fontsize=font_size(0.85), loc="upper left")


def _tail(ax: Axes, weight: Array, passed: bool) -> None:
    ratio = weight * weight.size
    fit = fit_tail(ratio)
    if not fit.size:
        ax.set(title="Tail", xticks=[], yticks=[])
        reason = "No tail to fit:\nthe largest weights\nare equal or too few"
        ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)
        return
    beyond = (np.arange(fit.size) + 0.5) / fit.size
    share = beyond * fit.size / weight.size
    ax.plot(ratio[: fit.size], share, ".", color="C0", label=f"the {fit.size:,} largest weights")
    ax.plot(fit.quantile(1 - beyond), share, color="C1", label="fitted Pareto tail")
    if ratio[0] > 10 * fit.threshold > 0:
        _log_axis(ax, "x")
        if ratio[0] < 100 * fit.threshold:  # Powers of ten alone might give a single tick.
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
            ax.xaxis.set_major_formatter("{x:g}")
    else:
        ax.locator_params(axis="x", nbins=4)
    _log_axis(ax, "y")
    ax.set(xlabel="weight / mean weight", ylabel="share of points with more weight")
    limit = k_limit(weight.size)
    verdict = "harmless here" if passed and fit.k > limit else f"good below {limit:.2g}"
    ax.set_title(f"Pareto k = {fit.k:.2f} ({verdict})")
    ax.legend(fontsize=font_size(0.85), loc="lower left")


def _concentration(ax: Axes, weight: Array) -> None:
    held = np.concatenate([[0.0], np.cumsum(weight)])
    counts = np.unique(np.r_[0, np.geomspace(1, weight.size, 600).round().astype(int)])
    half = int(np.searchsorted(held, 0.5 - 1e-9))
    ax.plot(counts / weight.size, held[counts], color="C0", label=f"these {weight.size:,} weights")
    ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="if all were equal")
    heaviest = "1 point holds" if half == 1 else f"{half:,} points hold"
    ax.plot(half / weight.size, held[half], "o", color="C1", label=f"{heaviest} half")
    ax.set(xlabel="share of points, heaviest first", ylabel="share of the total weight")
    ax.set_title(f"Worth {kish_ess(weight):,.0f} equal weights")
    ax.legend(fontsize=font_size(0.85), loc="lower right")


def _log_axis(ax: Axes, axis: str) -> None:
    ax.set(**{f"{axis}scale": "log"})
    ax.tick_params(axis=axis, which="minor", labelbottom=False, labelleft=False)
