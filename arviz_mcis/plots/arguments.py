"""Send a call of a plot to the backend that it asks for, and answer ArviZ's other arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import arviz as az

from arviz_mcis.data.arguments import Function, Untaken, answering, is_among
from arviz_mcis.data.container import USES_DATATREE
from arviz_mcis.errors import InputError, InputTypeError, require
from arviz_mcis.stats.arguments import FIRST_NAMES, UNTAKEN
from arviz_mcis.validation import check_choice

STOCK = "use ArviZ's plot on `mcis.resample(idata)`"
#: How to get all of ArviZ's styling.
RESTYLE = 'pass `backend="arviz"` to draw with arviz-plots' if USES_DATATREE else STOCK

#: Arguments of ArviZ that change what is drawn. Those that change only the look are in `options`.
_UNTAKEN = {
    "sample_dims": UNTAKEN["sample_dims"],
    "skipna": Untaken("NaN is always left out, with a warning.", (True, False)),
    "combine_dims": Untaken(f"For that, {STOCK}."),
    "insample_dev": Untaken("It belongs to `az.plot_compare` of results of `mcis.loo`.", (False,)),
    "circ_var_units": Untaken("Pass `transform=np.deg2rad` as well.", ("radians",)),
    # These belong to the `plot_dist` of ArviZ 0.23, which draws arrays.
    "cumulative": Untaken('Pass `kind="ecdf"`.', (False,)),
    "is_circular": Untaken("Pass `circular=True`.", (False,)),
    "quantiles": Untaken("Pass `ci_prob`, or mark `mcis.quantile` with `ref_val`."),
    "values2": Untaken("Use `mcis.plot_pair`."),
}
#: Arguments of the plots that arviz-plots has nothing for.
_MATPLOTLIB_ONLY = {
    *("ax", "axes", "textsize", "grid", "plain", "legend", "bins", "multimodal", "round_to"),
    *("circular", "circ_var_names", "ref_val_color", "rope_color", "colors", "ess", "r_hat"),
    *("quartiles", "linewidth", "markersize", "gridsize", "scatter_kwargs", "reference_values"),
    *("ridgeplot_kind", "ridgeplot_overlap", "ridgeplot_alpha", "rejected", "lines"),
}
#: "arviz" is the one that ``az.rcParams`` names, and "none" is ArviZ's for tests.
_BACKENDS = (None, "matplotlib", "bokeh", "plotly", "arviz", "none")
#: What arviz-plots assumes for the backends that measure in dots.
_DOTS_PER_INCH = 100
_COLLECTIONS = ("plot_collection", "plot_matrix")


def plot_arguments(
    draw: Callable[..., Any] | None = None, matplotlib_only: tuple[str, ...] = ()
) -> Callable[[Function], Function]:
    """Return a decorator that hands the calls for another backend to `draw`.

    `matplotlib_only` names further arguments of this plot that `draw` cannot honour.
    """

    def decorate(plot: Function) -> Function:
        signature = inspect.signature(plot)

        @functools.wraps(plot)
        def dispatched(*args: Any, **kwargs: Any) -> Any:
            backend = kwargs.pop("backend", None)
            into = {name: kwargs.pop(name) for name in _COLLECTIONS if name in kwargs}
            into = {name: value for name, value in into.items() if value is not None}
            if backend in (None, "matplotlib") and not into:
                return plot(*args, **kwargs)
            asked = f"`{next(iter(into))}`" if into else f"`backend={backend!r}`"
            if not USES_DATATREE:
                raise InputError(f"{asked} needs ArviZ 1.x. On this version, {STOCK}.")
            if draw is None:
                raise InputError(f"Only matplotlib draws `{plot.__name__}`. Leave {asked} out.")
            check_choice("backend", backend, _BACKENDS)
            if not all(isinstance(each, az.PlotCollection) for each in into.values()):
                raise InputTypeError(
                    f"{asked} must be what an earlier plot of arviz-plots returned."
                )
            if backend in ("bokeh", "plotly"):
                require(backend, backend)
            data, options = _given(signature, args, kwargs)
            if stuck := sorted(options.keys() & {*_MATPLOTLIB_ONLY, *matplotlib_only}):
                raise InputError(
                    f"Only matplotlib draws `{plot.__name__}` with `{'`, `'.join(stuck)}`. Leave "
                    f"that or {asked} out; ArviZ's `visuals` and `aes` style the other backends."
                )
            show = options.pop("show", False)
            if (size := options.pop("figsize", None)) is not None:
                figure = {"figsize": size}
                if backend in ("bokeh", "plotly"):
                    dots = tuple(round(_DOTS_PER_INCH * inches) for inches in size)
                    figure = {"figsize": dots, "figsize_units": "dots"}
                options["figure_kwargs"] = {**options.get("figure_kwargs", {}), **figure}
            collection = draw(
                data, backend=None if backend == "arviz" else backend, **into, **options
            )
            if show:
                collection.show()
            return collection

        return answering(_UNTAKEN, FIRST_NAMES)(cast(Function, dispatched))

    return decorate


def _given(
    signature: inspect.Signature, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Return the first argument of a call, and by name the others that are not at their default."""
    given = dict(signature.bind(*args, **kwargs).arguments)
    rest = given.pop("kwargs", {})
    first = given.pop(next(iter(signature.parameters)))
    changed = {
        name: value
        for name, value in given.items()
        if not is_among(value, (signature.parameters[name].default,))
    }
    return first, {**changed, **rest}
