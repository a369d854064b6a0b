"""The columns of a summary: what each holds for one scalar, and which of them a `kind` shows."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.circular import CircularEstimates
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.quantiles import MEDIAN, WeightedEcdf
from arviz_mcis.data import defaults
from arviz_mcis.data.defaults import Interval
from arviz_mcis.errors import InputTypeError
from arviz_mcis.stats.intervals import interval_of
from arviz_mcis.stats.scalar_checks import ScalarChecks

#: The names of one or more columns, and the function that gives a row's values in them.
Columns = dict[tuple[str, ...], Callable[[ScalarChecks], Any]]

#: Equally weighted draws that stand for the points in a user's function. With more, its value is
#: closer to the weighted one and takes longer.
_STAND_IN_DRAWS = 100_000


def _mad(estimates: Estimates) -> float:
    distance = np.abs(estimates.values - estimates.distribution.quantile(MEDIAN))
    return float(WeightedEcdf.of(distance, estimates.weight).quantile(MEDIAN))


def _min_ss(k: float) -> float:
    """Return the fewest draws that give a usable mean (Vehtari et al. 2024)."""
    return np.inf if k >= 1 else float(np.float64(10) ** (1 / (1 - np.maximum(k, 0))))


_COLUMNS: dict[str, Callable[[ScalarChecks], Any]] = {
    "mean": lambda row: row.estimates.mean,
    "sd": lambda row: row.estimates.sd,
    "median": lambda row: row.estimates.distribution.quantile(MEDIAN),
    "mad": lambda row: _mad(row.estimates),
    "mcse_mean": lambda row: row.estimates.mcse_mean,
    "mcse_sd": lambda row: row.estimates.mcse_sd,
    "mcse_median": lambda row: row.estimates.mcse_quantile(MEDIAN),
    "ess_mean": lambda row: row.estimates.ess_mean,
    "ess_bulk": lambda row: row.estimates.ess_bulk,
    "ess_median": lambda row: row.estimates.ess_quantile(MEDIAN),
    "ess_tail": lambda row: row.estimates.ess_tail(defaults.tail_probs()),
    "min_ss": lambda row: _min_ss(row.pareto_k),
    "r_hat": lambda row: row.r_hat,
    "ess_gain": lambda row: row.ess_gain,
    "pareto_k": lambda row: row.pareto_k,
}


def columns_of(part: str, focus: str, interval: Interval) -> Columns:
    """Return the columns of one `part` of the table, about the "mean" or the "median"."""
    if part == "gain":
        return _gains(interval.prob)
    if part == "mc_diagnostics":
        return _named("mcse_mean", "ess_mean", "min_ss")
    columns: Columns = {}
    if part != "diagnostics":
        ends = tuple(defaults.interval_columns(interval))
        columns |= _named("mean", "sd") if focus == "mean" else _named("median", "mad")
        columns[ends] = lambda row: interval_of(row.estimates, interval)
    if part != "stats":
        columns |= _named(*defaults.diagnostic_columns(focus), "ess_gain", "pareto_k")
    return columns


def _named(*names: str) -> Columns:
    return {(name,): _COLUMNS[name] for name in names}


def _gains(prob: float) -> Columns:
    sizes: dict[str, Callable[[Estimates], float]] = {
        "mean": lambda each: each.ess_mean,
        "sd": lambda each: each.ess_sd,
        "median": lambda each: each.ess_quantile(MEDIAN),
    }
    for end in (1 - prob) / 2, (1 + prob) / 2:
        sizes[f"{100 * end:g}%"] = partial(Estimates.ess_quantile, prob=end)
    return {(f"gain_{name}",): partial(_gain, ess) for name, ess in sizes.items()}


def _gain(ess: Callable[[Estimates], float], row: ScalarChecks) -> float:
    """Return one kind of ESS over the plain chain's: the factor by which the variance fell."""
    if row.plain is None or not row.estimates.sd > 0:
        return np.nan
    chain = Estimates.of_chain(row.plain)
    if isinstance(row.estimates, CircularEstimates):
        chain = CircularEstimates.of(chain)
    return ess(row.estimates) / ess(chain)


def users_columns(stat_funcs: Any) -> Columns:
    """Return a column for each of ArviZ's `stat_funcs`."""
    if stat_funcs is None:
        return {}
    if isinstance(stat_funcs, Iterable) and not isinstance(stat_funcs, Mapping):
        stat_funcs = {getattr(func, "__name__", repr(func)): func for func in stat_funcs}
    if not isinstance(stat_funcs, Mapping) or not all(map(callable, stat_funcs.values())):
        raise InputTypeError(
            f'`stat_funcs` must be a list or dict of functions, such as {{"std": np.std}}, got '
            f"{stat_funcs!r}."
        )
    return {(name,): partial(_apply, name, func) for name, func in stat_funcs.items()}


def _apply(name: str, func: Callable[[Array], Any], row: ScalarChecks) -> float:
    value = np.asarray(func(_equally_weighted(row.estimates)))
    if value.size != 1 or value.dtype.kind not in "biuf":
        raise InputTypeError(f"`stat_funcs[{name!r}]` must return one number, got {value!r}.")
    return float(value.item())


def _equally_weighted(estimates: Estimates) -> Array:
    """Return the points in their order, each repeated in proportion to its weight."""
    points = estimates.distribution
    count = max(_STAND_IN_DRAWS, points.values.size)
    # Rounding the running sum in sorted order keeps the whole CDF within 1 / count of the exact.
    copies = np.diff(np.round(points.cumulative / points.total * count), prepend=0).astype(int)
    positions = np.repeat(points.position, copies) if np.ptp(points.weight) else points.position
    return estimates.values.ravel()[np.sort(positions)]
