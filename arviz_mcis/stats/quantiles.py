"""Weighted quantiles and the weighted CDF."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_mcis.aliases import IData
from arviz_mcis.errors import InputError
from arviz_mcis.stats.arguments import arviz_arguments
from arviz_mcis.stats.reading import read_as, read_selected, reduce_draws
from arviz_mcis.stats.selection import Coords, VarNames
from arviz_mcis.validation import as_floats


@arviz_arguments
def quantile(
    idata: IData,
    q: ArrayLike,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    *,
    group: str = "posterior",
    skipna: bool = False,
) -> xr.Dataset:
    """Return the smallest values at which the weighted CDF reaches `q`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    q : float or sequence of float
        Probabilities. 0 and 1 give the smallest and largest values of positive weight.
    var_names, filter_vars, coords, group, skipna
        As in `summary`.

    Returns
    -------
    xarray.Dataset
        With a last dim `quantile` if `q` is a sequence.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> idata = mcis.from_weights({"x": [1, 10, 100] * 20}, weights=[2, 2, 1] * 20)
    >>> mcis.quantile(idata, [0, 0.5, 1])["x"].values
    array([  1.,  10., 100.])
    """
    q = as_floats("q", q)
    if q.ndim > 1 or not ((q >= 0) & (q <= 1)).all():
        raise InputError(f"`q` must be a probability in [0, 1] or a list of them, got {q}.")
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    return reduce_draws(
        sample, lambda each: read_as(each, skipna).distribution.quantile(q), ("quantile", q)
    )


@arviz_arguments
def cdf(
    idata: IData,
    x: ArrayLike,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    *,
    group: str = "posterior",
    skipna: bool = False,
) -> xr.Dataset:
    """Return the posterior probability of a value at or below `x`.

    For its MCSE, give the comparison to `expectation`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    x : float or sequence of float
    var_names, filter_vars, coords, group, skipna
        As in `summary`.

    Returns
    -------
    xarray.Dataset
        With a last dim `value` if `x` is a sequence.

    Examples
    --------
    >>> import arviz_mcis as mcis
    >>> idata = mcis.from_weights({"x": [1, 10, 100] * 20}, weights=[2, 2, 1] * 20)
    >>> mcis.cdf(idata, [0, 10, 100])["x"].values
    array([0. , 0.8, 1. ])
    """
    x = as_floats("x", x)
    if x.ndim > 1 or np.isnan(x).any():
        raise InputError(f"`x` must be a number or a list of them, without NaN, got {x}.")
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    return reduce_draws(
        sample, lambda each: read_as(each, skipna).distribution.cdf(x), ("value", x)
    )
