"""How precise the weighted estimates are."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import IData
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.quantiles import MEDIAN
from arviz_mcis.data.defaults import tail_probs
from arviz_mcis.errors import InputError
from arviz_mcis.stats.arguments import arviz_arguments
from arviz_mcis.stats.reading import read_as, read_selected, reduce_draws
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_floats, check_choice

_Statistics = dict[str, Callable[[Estimates, Any], Any]]

_MCSE: _Statistics = {
    "mean": lambda each, _: each.mcse_mean,
    "sd": lambda each, _: each.mcse_sd,
    "median": lambda each, _: each.mcse_quantile(MEDIAN),
    "quantile": lambda each, prob: [each.mcse_quantile(p) for p in prob.flat],
}
_ESS: _Statistics = {
    "mean": lambda each, _: each.ess_mean,
    "sd": lambda each, _: each.ess_sd,
    "median": lambda each, _: each.ess_quantile(MEDIAN),
    "quantile": lambda each, prob: [each.ess_quantile(p) for p in prob.flat],
    "bulk": lambda each, _: each.ess_bulk,
    "tail": lambda each, prob: each.ess_tail(prob),
    "local": lambda each, prob: each.ess_local(prob),
}


@arviz_arguments
def mcse(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    *,
    group: str = "posterior",
    method: str = "mean",
    prob: Any = None,
    circular: bool = False,
) -> xr.Dataset:
    """Return the Monte Carlo standard error of a weighted estimate.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_names, filter_vars, coords, group
        As in `summary`.
    method : {"mean", "sd", "median", "quantile"}, default "mean"
    prob : float or sequence of float, optional
        For "quantile". A sequence adds the dim `quantile`.
    circular : bool, default False
        The values are angles in radians.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).normal(size=10_000)
    >>> idata = mcis.from_weights(x, weights=np.ones(x.size), independent=True)
    >>> mcis.mcse(idata)["x"].values.round(3).item()
    0.01
    """
    statistic, along = _resolve(_MCSE, method, prob)
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    return reduce_draws(sample, lambda each: statistic(read_as(each, circular=circular)), along)


@arviz_arguments
def ess(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    *,
    group: str = "posterior",
    method: str = "mean",
    prob: Any = None,
    relative: bool = False,
) -> xr.Dataset:
    """Return the effective sample size: the posterior variance over the squared MCSE.

    It counts the independent posterior draws that would be as precise, and may exceed the number
    of points. It is not Kish's ESS, which `diagnose` shows.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_names, filter_vars, coords, group
        As in `summary`.
    method : {"mean", "sd", "median", "quantile", "bulk", "tail", "local"}, default "mean"
        As in ``az.ess``, whose default is "bulk".
    prob : float or sequence of float, optional
        The probabilities for "quantile", or the pair for "tail" and "local".
    relative : bool, default False
        Divide by the number of points.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).normal(size=1000)
    >>> idata = mcis.from_weights(x, weights=np.ones(x.size), independent=True)
    >>> round(mcis.ess(idata)["x"].item())
    1000
    """
    statistic, along = _resolve(_ESS, method, prob)
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    sizes = reduce_draws(sample, statistic, along)
    return sizes / sample.weight.size if relative else sizes


@arviz_arguments
def asymptotic_variance(
    idata: IData,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    *,
    group: str = "posterior",
) -> xr.Dataset:
    """Return the variance in the central limit theorem of the weighted mean.

    This is the squared MCSE times the number of points, those of weight zero included.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_names, filter_vars, coords, group
        As in `summary`.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).normal(scale=2, size=10_000)
    >>> idata = mcis.from_weights(x, weights=np.ones(x.size))
    >>> round(mcis.asymptotic_variance(idata)["x"].item())
    4
    """
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    return reduce_draws(sample, lambda each: each.mcse_mean**2 * each.values.size)


def _resolve(
    table: _Statistics, method: str, prob: Any
) -> tuple[Callable[[Estimates], Any], tuple[str, Any] | None]:
    """Return the statistic of one scalar, and the dim that it adds."""
    check_choice("method", method, table)
    if method not in ("quantile", "tail", "local"):
        if prob is not None:
            raise InputError(f'`method="{method}"` takes no `prob`. Use `method="quantile"`.')
        return lambda each: table[method](each, None), None
    if prob is None and method != "tail":
        raise InputError(f'`method="{method}"` needs `prob`.')
    probs = as_floats("prob", tail_probs() if prob is None else prob)
    if method == "tail" and probs.ndim == 0:
        probs = np.sort([probs, 1 - probs])
    if method == "quantile":
        if probs.ndim > 1 or not ((probs > 0) & (probs < 1)).all():
            raise InputError(f"`prob` must lie strictly between 0 and 1, got {prob!r}.")
    elif probs.shape != (2,) or not 0 <= probs[0] <= probs[1] <= 1:
        raise InputError(f'`method="{method}"` needs two rising probabilities, got {prob!r}.')
    along = ("quantile", probs) if method == "quantile" else None
    return lambda each: table[method](each, probs), along
