"""The weighted summary table."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.circular import unwrapped
from arviz_mcis.data import defaults
from arviz_mcis.data.container import USES_DATATREE, arrays_of
from arviz_mcis.errors import InputError
from arviz_mcis.stats.arguments import arviz_arguments
from arviz_mcis.stats.columns import columns_of, users_columns
from arviz_mcis.stats.reading import free_name, labelled, names_in, read_as, read_selected
from arviz_mcis.stats.scalar_checks import ScalarChecks, iter_checks
from arviz_mcis.stats.selection import Coords, VarNames, select_names
from arviz_mcis.validation import check_choice

_PARTS = ("all", "stats", "diagnostics")
_KINDS = (*_PARTS, *(f"{part}_median" for part in _PARTS), "mc_diagnostics", "gain")
_Function = Callable[[Array], Any]


@arviz_arguments
def summary(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    round_to: int | str | None = "auto",
    *,
    group: str | None = "posterior",
    hdi_prob: float | None = None,
    kind: str = "all",
    stat_focus: str = "mean",
    stat_funcs: Mapping[str, _Function] | Iterable[_Function] | None = None,
    extend: bool = True,
    circ_var_names: VarNames = None,
    skipna: bool = False,
    fmt: str = "wide",
    labeller: Any = None,
) -> Any:
    """Return the table of ``az.summary``, weighted.

    Rows, columns and defaults are those of the installed ArviZ. `r_hat` is the plain chain's, and
    two columns are added:

    - `ess_gain`: `ess_bulk` over that of the plain chain; NaN if there is no chain.
    - `pareto_k`: the tail index of the weights and the weighted values. Above 0.7, the mean and its
      MCSE cannot be trusted.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A weighted trace, as from `reweight`.
    var_names : str or list of str, optional
        The variables to show. A leading ``~`` leaves one out.
    filter_vars : {"like", "regex"}, optional
        Read `var_names` as substrings or regular expressions.
    coords : dict, optional
        The labels to keep along each dim.
    ci_prob : float, optional
        The probability of the interval; by default ``az.rcParams["stats.ci_prob"]``.
    ci_kind : {"hdi", "eti"}, optional
        By default "hdi" on ArviZ 0.23, and ``az.rcParams["stats.ci_kind"]`` on 1.x.
    round_to : int or str, default "auto"
        Decimals, significant digits such as "3g", "none" for raw numbers, or "auto" for what
        ``az.summary`` does.
    group : str, default "posterior"
        "posterior_predictive", "log_likelihood" and the like are read at the weighted points; see
        `sample_posterior_predictive`. The prior's groups and `sample_stats` get equal weights.
    hdi_prob : float, optional
        Short for `ci_prob` with ``ci_kind="hdi"``.
    kind : {"all", "stats", "diagnostics", "mc_diagnostics", "gain"}, default "all"
        The columns to show. Add "_median" to the first three for the median, its MAD and the
        equal-tailed interval. "gain" shows how many times smaller than the plain chain's the Monte
        Carlo variance is, for the mean, the sd, the median and the ends of that interval.
    stat_focus : {"mean", "median"}, default "mean"
        ArviZ 0.23's way to add "_median" to `kind`.
    stat_funcs : dict or list of callable, optional
        More columns. Each function is given a flat array in which the points are repeated in
        proportion to their weights, so its value must not depend on the array's length.
    extend : bool, default True
        False leaves only the columns of `stat_funcs`.
    circ_var_names : str or list of str, optional
        Those of the variables shown that are angles in radians.
    skipna : bool, default False
        Leave out the points at which a scalar is NaN.
    fmt : {"wide", "long", "xarray"}, default "wide"
        A row for each scalar, a row for each statistic, or a Dataset.
    labeller : arviz labeller, optional
        Makes the row labels.

    Returns
    -------
    pandas.DataFrame or xarray.Dataset

    Warns
    -----
    MCISWarning
        If the weights failed their checks.

    Examples
    --------
    Draws from N(0, 2^2), weighted to N(1, 1):

    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).normal(0, 2, 20_000)
    >>> idata = mcis.from_weights({"x": x}, log_weights=x**2 / 8 - (x - 1) ** 2 / 2)
    >>> mcis.summary(idata, round_to=1)[["mean", "sd"]]
       mean   sd
    x   1.0  1.0
    """
    check_choice("kind", kind, _KINDS)
    check_choice("stat_focus", stat_focus, ("mean", "median"))
    check_choice("fmt", fmt, ("wide", "long", "xarray"))
    defaults.check_rounding(round_to)
    focus = "median" if kind.endswith("_median") else stat_focus
    if focus == "median" and hdi_prob is None:
        ci_kind = ci_kind or "eti"
    if focus == "median" and circ_var_names:
        raise InputError("An angle has no median here. Leave `circ_var_names` or the median out.")
    interval = defaults.resolve_interval(ci_prob, ci_kind, hdi_prob)
    columns = columns_of(kind.removesuffix("_median"), focus, interval) if extend else {}
    columns |= users_columns(stat_funcs)
    if not columns:
        raise InputError("`extend=False` leaves only the columns of `stat_funcs`. Pass some.")
    labeller = labeller or defaults.default_labeller()
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    angles = select_names(list(sample.draws), circ_var_names, None) if circ_var_names else []
    labels = []
    rows = []
    with np.errstate(all="ignore"):
        for row in iter_checks(sample):
            row = _read_as(row, skipna, row.scalar.name in angles)
            labels.append(row.scalar.label(labeller))
            rows.append(np.hstack([column(row) for column in columns.values()]))
    names = [name for names in columns for name in names]
    table = pd.DataFrame(rows, index=labels, columns=names, dtype=np.float64)
    table = defaults.round_summary(table, round_to)
    return table if fmt == "wide" else _reshaped(table, sample.draws, fmt)


def _read_as(row: ScalarChecks, skipna: bool, circular: bool) -> ScalarChecks:
    estimates = read_as(row.estimates, skipna, circular)
    if not circular:
        return replace(row, estimates=estimates)
    plain, run = (x if x is None else unwrapped(x, estimates.mean) for x in (row.plain, row.run))
    return replace(row, estimates=estimates, plain=plain, run=run)


def _reshaped(table: pd.DataFrame, draws: xr.Dataset, fmt: str) -> xr.Dataset | pd.DataFrame:
    """Return the table, whose rows are the scalars of `draws`, in ArviZ's other two formats."""
    dim = free_name("summary" if USES_DATATREE else "metric", names_in(draws))
    points = draws.sizes["chain"] * draws.sizes["draw"]
    ends = np.cumsum([array.size // points for array in draws.data_vars.variables.values()])
    blocks = np.split(table.to_numpy(), ends[:-1])
    dataset = xr.Dataset(
        {
            name: labelled(array, block, **{dim: np.array(list(table))}).transpose(dim, ...)
            for (name, array), block in zip(arrays_of(draws), blocks, strict=True)
        }
    )
    if fmt == "xarray":
        return dataset
    return dataset.to_dataframe().reset_index().set_index(dim).rename_axis(index=None)
