"""Effective sample sizes across the distribution, or along the run."""

from typing import Any

import numpy as np

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.data.defaults import tail_probs
from arviz_mcis.plots.arguments import plot_arguments
from arviz_mcis.plots.backends import draw_ess
from arviz_mcis.plots.canvas import GREY, from_zero, set_title, within_limit, wrapped_canvas
from arviz_mcis.plots.elements import Choice, diverging, doubt_note, name_of, read_result
from arviz_mcis.plots.marginal import ess_profile, plain_marginal, weighted_marginal
from arviz_mcis.plots.options import MOST_MARKS, Axes, Size, layout_of, take_style
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_count, as_positive, check_choice

_AXES = {
    "local": ("quantile", "ESS of small intervals"),
    "quantile": ("quantile", "ESS of quantiles"),
    "evolution": ("points", "ESS"),
}


@plot_arguments(draw_ess)
def plot_ess(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    kind: str = "local",
    *,
    coords: Coords = None,
    group: str = "posterior",
    relative: bool = False,
    n_points: int = 20,
    extra_methods: bool = False,
    min_ess: float | None = 400,
    rug: bool = False,
    plain: bool = False,
    labeller: Any = None,
    grid: tuple[int, int] | None = None,
    figsize: Size | None = None,
    textsize: float | None = None,
    ax: Axes = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes:
    """Plot the effective sample size of the weighted estimates.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace.
    var_names, filter_vars, coords, group
        As in `plot_posterior`.
    kind : {"local", "quantile", "evolution"}
        The ESS of the probability of small intervals, of quantiles, or the bulk and tail ESS of
        the first draws, with the weights of the whole run.
    relative : bool, default False
        Divide by the number of points. The result may exceed 1.
    n_points : int, default 20
    extra_methods : bool, default False
        Mark the ESS of the mean and of the sd.
    min_ess : float or None, default 400
        A level to mark.
    rug : bool, default False
        Mark the quantiles of the chain's divergent draws.
    plain : bool, default False
        Overlay the plain chain's ESS.
    labeller, grid, figsize, textsize, ax, show, **kwargs
        As in `plot_posterior`.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0], var_names=["a"])
    >>> trace = mcis.sample(1000, model=target, tune=200, chains=1, random_seed=0)
    >>> mcis.plot_ess(mcis.reweight(trace), kind="quantile", plain=True).get_ylabel()
    'ESS of quantiles'
    """
    style = take_style(kwargs)
    layout = layout_of(plot_ess, kwargs, ax, figsize, textsize, show)
    check_choice("kind", kind, _AXES)
    count = as_count("n_points", n_points, maximum=MOST_MARKS)
    level = as_positive("min_ess", min_ess) if min_ess else None
    sample = read_result(idata, plain, group)
    elements = within_limit(Choice(var_names, filter_vars, coords, labeller).elements(sample))
    divergent = diverging(idata, sample.chain) if rug and kind != "evolution" else None
    named, name = plain or "label" in style, style.pop("label", name_of(sample))
    line: dict[str, Any] = {
        "color": "C0",
        "markersize": 4,
        "linestyle": "-" if kind == "evolution" else "none",
    }

    canvas = wrapped_canvas(len(elements), grid, layout)
    for element, panel in zip(elements, canvas.axes.flat, strict=False):
        marginal = weighted_marginal(element, sample)
        chain = plain_marginal(element) if plain else None
        for estimates, label, look in (
            (marginal, name, style),
            (chain, "plain chain", {"color": GREY}),
        ):
            if estimates is None:
                continue
            x, sizes, series = _series(estimates, kind, count)
            for (part, ess), marker in zip(series.items(), "o^", strict=False):
                entry = {**line, "marker": marker, "label": ", ".join(filter(None, [label, part]))}
                panel.plot(x, ess / sizes if relative else ess, **{**entry, **look})
                if named or part:
                    canvas.add_to_legend(**{**entry, **look})
        unit, levels = sample.weight.size if relative else 1, []
        if level:
            levels.append((level, f"ESS {level:g}", "C1", "--"))
        if extra_methods and marginal is not None:
            levels += [(marginal.ess_mean, "mean", "C2", "-"), (marginal.ess_sd, "sd", "C3", "-.")]
        for value, label, color, dashes in levels:
            entry = {"label": label, "color": color, "linestyle": dashes, "linewidth": 1}
            if relative and kind == "evolution" and marginal is not None and value is level:
                x = _stops(marginal, count) * len(marginal.values)
                panel.plot(x, value / x, scaley=False, **entry)
            else:
                panel.axhline(value / unit, **entry)
            canvas.add_to_legend(**entry)
        if divergent is not None and marginal is not None and element.plain is not None:
            x = marginal.distribution.cdf(element.plain[divergent])
            entry = {"label": "divergence", "color": GREY, "marker": "|", "linestyle": "none"}
            panel.plot(x, np.full(x.size, 0.03), transform=panel.get_xaxis_transform(), **entry)
            canvas.add_to_legend(**entry)
        set_title(panel, element.title)
        panel.set(xlabel=_AXES[kind][0], ylabel=("relative " if relative else "") + _AXES[kind][1])
        panel.set_ylim(from_zero(panel))
    canvas.finish(doubt_note(sample))
    return canvas.squeezed()


def _series(estimates: Estimates, kind: str, count: int) -> tuple[Array, Any, dict[str, Array]]:
    """Return where ESS values are drawn, the number of points behind them, and the values."""
    if kind == "evolution":
        stops = _stops(estimates, count)
        sizes = stops * len(estimates.values)
        parts = (_first(estimates, stop) for stop in stops)
        ess = np.array(
            [(p.ess_bulk, p.ess_tail(tail_probs())) if p else (np.nan,) * 2 for p in parts]
        )
        return sizes, sizes, {"bulk": ess[:, 0], "tail": ess[:, 1]}
    x, ess = ess_profile(estimates, kind, count)
    return x, estimates.values.size, {"": ess}


def _stops(estimates: Estimates, count: int) -> Array:
    draws = estimates.values.shape[1]
    return np.unique(np.clip(draws * np.arange(1, count + 1) // count, min(4, draws), draws))


def _first(estimates: Estimates, stop: int) -> Estimates | None:
    """Return the estimates from the first `stop` draws of each chain, if they have any weight."""
    values, weight, errors = estimates.values, estimates.weight, estimates.errors
    early = np.arange(values.shape[1]) < stop
    if any(isinstance(part, np.ndarray) for part in vars(errors).values()):
        # The error model refers to all points, so the later ones stay, with no weight.
        return estimates.given(np.broadcast_to(early, weight.shape))
    values = values[:, early]
    weight = weight[:, early]
    return Estimates(values, weight / weight.sum(), errors) if weight.any() else None
