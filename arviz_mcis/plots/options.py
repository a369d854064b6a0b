"""ArviZ's plot arguments, in the spellings of 0.23 and 1.x."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from arviz_mcis.data.arguments import is_among
from arviz_mcis.data.defaults import rc_param
from arviz_mcis.errors import InputError, InputTypeError, require, warn
from arviz_mcis.plots.arguments import RESTYLE
from arviz_mcis.validation import as_count, as_floats, as_positive, check_choice

#: ``matplotlib.axes.Axes``, or an array of them.
Axes: TypeAlias = Any
Size: TypeAlias = tuple[float, float]

#: Arguments of ArviZ that only change the look, and their defaults. So do all ``*_kwargs``.
_COSMETIC: dict[str, Any] = {
    **dict.fromkeys(["aes", "aes_by_visuals", "backend_config", "chain_prop", "compact_prop"]),
    **dict.fromkeys(["labels", "ridgeplot_quantiles", "shade_label", "visuals"]),
    **dict.fromkeys(["colorbar", "hide_top_model", "legend", "plot_ic_diff", "rotated"], False),
    **dict.fromkeys(["plot_standard_error", "ridgeplot_truncate", "title"], True),
    **dict.fromkeys(["contour", "fill_last"], True),
    "bw": "default",
    "rug": False,
    "rug_kind": "diverging",
    "triangle": "lower",
}
#: The most hexagons in a row, contours, points of a curve or panels. A figure has fewer pixels.
MOST_MARKS = 4000


@dataclass(frozen=True)
class Layout:
    """Where a plot goes. `figure` holds arguments of ``matplotlib.pyplot.subplots``."""

    ax: Axes
    figure: dict[str, Any]
    columns: int | None
    textsize: float | None
    show: bool


def layout_of(
    plot: Callable[..., Any],
    kwargs: Mapping[str, Any],
    ax: Axes,
    figsize: Size | None,
    textsize: float | None,
    show: bool | None,
) -> Layout:
    """Check the arguments that all plots share, and those in `kwargs` that `plot` left over."""
    require("matplotlib", "plots")
    rest = dict(kwargs)
    figure: dict[str, Any] = {}
    for name in "backend_kwargs", "figure_kwargs":
        if not isinstance(given := rest.pop(name, None) or {}, Mapping):
            raise InputTypeError(f"`{name}` must be a dict for `pyplot.subplots`, got {given!r}.")
        figure |= given
    if figsize is not None:
        figure["figsize"] = figsize
    if figure.get("figsize") is not None:
        inches = as_floats("figsize", figure["figsize"])
        if inches.shape != (2,) or not (np.isfinite(inches) & (inches > 0)).all():
            raise InputError(f"`figsize` must be (width, height) in inches, got {inches.tolist()}.")
    columns = rest.pop("col_wrap", None)
    _check_rest(plot, rest)
    return Layout(
        ax,
        {name: value for name, value in figure.items() if value is not None},
        None if columns is None else as_count("col_wrap", columns),
        None if textsize is None else as_positive("textsize", textsize),
        bool(rc_param("plot.matplotlib.show", False) if show is None else show),
    )


def _check_rest(plot: Callable[..., Any], rest: Mapping[str, Any]) -> None:
    ignored = []
    for name, value in rest.items():
        if name == "stats":
            if value:
                raise InputError(
                    f"`{plot.__name__}` computes its own `stats`. To set them, {RESTYLE}."
                )
        elif name in _COSMETIC or name.endswith("_kwargs"):
            if not is_among(value, (None, {}, _COSMETIC.get(name))):
                ignored.append(f"`{name}={value!r}`")
        else:
            valid = ", ".join(list(inspect.signature(plot).parameters)[1:-1])
            raise InputTypeError(f"`{plot.__name__}` has no argument `{name}`. It takes {valid}.")
    if ignored:
        warn(f"`{plot.__name__}` ignores {', '.join(ignored)}. Style the axes, or {RESTYLE}.")


def take_entry(kwargs: dict[str, Any], argument: str, key: str, default: Any = None) -> Any:
    """Take `key` out of a dict argument such as `visuals`, without changing the user's dict."""
    given = kwargs.get(argument)
    if not isinstance(given, Mapping) or key not in given:
        return default
    kwargs[argument] = {name: value for name, value in given.items() if name != key}
    return given[key]


def take_visual(kwargs: dict[str, Any], key: str, default: bool) -> bool:
    """Return whether the `visuals` of ArviZ 1.x switch a part on. Its styling stays in `kwargs`."""
    given = kwargs.get("visuals")
    if isinstance(given, Mapping) and isinstance(given.get(key), Mapping) and given[key]:
        return True
    return take_entry(kwargs, "visuals", key, default) is not False


def take_style(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Take the properties of the main line out of `kwargs`."""
    line = require("matplotlib.lines", "plots").Line2D
    style = {name: kwargs.pop(name) for name in list(kwargs) if hasattr(line, f"set_{name}")}
    if (label := style.pop("label", None)) is not None:
        style["label"] = str(label)
    return with_defaults(style, {})


def with_defaults(style: Mapping[str, Any] | None, defaults: dict[str, Any]) -> dict[str, Any]:
    """Return `defaults` updated by the user's `style`, which may use matplotlib's short names."""
    line = require("matplotlib.lines", "plots").Line2D
    full = require("matplotlib.cbook", "plots").normalize_kwargs(dict(style or {}), line)
    return {**defaults, **full}


def point_kind(point_estimate: str | None) -> str | None:
    """Return the point estimate to draw; "auto" stands for ArviZ's default."""
    check_choice("point_estimate", point_estimate, ("auto", "mean", "median", "mode", None))
    if point_estimate != "auto":
        return point_estimate
    default: str | None = rc_param("plot.point_estimate", rc_param("stats.point_estimate", "mean"))
    return default
