"""The weighted summary table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from arviz_mcis.aliases import IData
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.intervals import equal_tailed, shortest
from arviz_mcis.core.quantiles import MEDIAN, WeightedEcdf
from arviz_mcis.data import defaults
from arviz_mcis.stats.reading import read_selected
from arviz_mcis.stats.scalar_checks import ScalarChecks, iter_checks
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import check_choice

_KINDS = ("all", "stats", "diagnostics", "all_median", "stats_median", "diagnostics_median")


def _mad(estimates: Estimates) -> float:
    distance = np.abs(estimates.values - estimates.distribution.quantile(MEDIAN))
    return float(WeightedEcdf.of(distance, estimates.weight).quantile(MEDIAN))


_COLUMNS: dict[str, Callable[[ScalarChecks], Any]] = {
    "mean": lambda row: row.estimates.mean,
    "sd": lambda row: row.estimates.sd,
    "median": lambda row: row.estimates.distribution.quantile(MEDIAN),
    "mad": lambda row: _mad(row.estimates),
    "mcse_mean": lambda row: row.estimates.mcse_mean,
    "mcse_sd": lambda row: row.estimates.mcse_sd,
    "mcse_median": lambda row: row.estimates.mcse_quantile(MEDIAN),
    "ess_bulk": lambda row: row.estimates.ess_bulk,
    "ess_median": lambda row: row.estimates.ess_quantile(MEDIAN),
    "ess_tail": lambda row: row.estimates.ess_tail(defaults.tail_probs()),
    "r_hat": lambda row: row.r_hat,
    "ess_gain": lambda row: row.ess_gain,
    "pareto_k": lambda row: row.pareto_k,
}


def summary(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    round_to: int | str | None = "auto",
    *,
    hdi_prob: float | None = None,
    kind: str = "all",
    labeller: Any = None,
) -> pd.DataFrame:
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
    hdi_prob : float, optional
        Short for `ci_prob` with ``ci_kind="hdi"``.
    kind : {"all", "stats", "diagnostics"}, default "all"
        The columns to show. Add "_median" for the median, its MAD and the equal-tailed interval.
    labeller : arviz labeller, optional
        Makes the row labels.

    Returns
    -------
    pandas.DataFrame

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
    defaults.check_rounding(round_to)
    part, _, focus = kind.partition("_")
    if focus and hdi_prob is None:
        ci_kind = ci_kind or "eti"
    interval = defaults.resolve_interval(ci_prob, ci_kind, hdi_prob)
    bounds = shortest if interval.kind == "hdi" else equal_tailed
    stats, ends, checks = [], [], []
    if part != "diagnostics":
        stats = ["median", "mad"] if focus else ["mean", "sd"]
        ends = defaults.interval_columns(interval)
    if part != "stats":
        checks = [*defaults.diagnostic_columns(focus or "mean"), "ess_gain", "pareto_k"]
    labeller = labeller or defaults.default_labeller()
    sample = read_selected(idata, var_names, filter_vars, coords)
    labels, rows = [], []
    with np.errstate(all="ignore"):
        for row in iter_checks(sample):
            labels.append(row.scalar.label(labeller))
            rows.append(
                [
                    *(_COLUMNS[name](row) for name in stats),
                    *(bounds(row.estimates.distribution, interval.prob) if ends else ()),
                    *(_COLUMNS[name](row) for name in checks),
                ]
            )
    table = pd.DataFrame(rows, index=labels, columns=[*stats, *ends, *checks], dtype=np.float64)
    return defaults.round_summary(table, round_to)
