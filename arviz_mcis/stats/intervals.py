"""Weighted credible intervals."""

import numpy as np
import xarray as xr

from arviz_mcis.aliases import IData
from arviz_mcis.core.intervals import equal_tailed, highest_density, shortest
from arviz_mcis.data import defaults
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.errors import InputError
from arviz_mcis.stats.reading import (
    each_scalar,
    free_name,
    labelled,
    names_in,
    read_selected,
    reduce_draws,
)
from arviz_mcis.stats.selection import Coords, VarNames


def eti(
    idata: IData,
    prob: float | None = None,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
) -> xr.Dataset:
    """Return the equal-tailed interval.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prob : float, optional
        By default ``az.rcParams["stats.ci_prob"]``.
    var_names, filter_vars, coords
        As in `summary`.

    Returns
    -------
    xarray.Dataset
        With a last dim `ci_bound`: "lower" and "upper".

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).uniform(size=20_000)
    >>> mcis.eti(mcis.from_weights(x, weights=x), 0.5)["x"].values.round(1)
    array([0.5, 0.9])
    """
    mass = defaults.as_probability("prob", prob)
    sample = read_selected(idata, var_names, filter_vars, coords)
    ends = defaults.bound_coord("eti")
    return reduce_draws(sample, lambda each: equal_tailed(each.distribution, mass), ends)


def hdi(
    idata: IData,
    prob: float | None = None,
    multimodal: bool = False,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    hdi_prob: float | None = None,
) -> xr.Dataset:
    """Return the highest density interval: the shortest one that holds `prob`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prob : float, optional
        By default ``az.rcParams["stats.ci_prob"]``.
    multimodal : bool, default False
        Return one interval for each mode that stands out from the noise. Together they hold `prob`.
    var_names, filter_vars, coords
        As in `summary`.
    hdi_prob : float, optional
        ArviZ 0.23's name for `prob`.

    Returns
    -------
    xarray.Dataset
        With the dims of the installed ``az.hdi``: last `hdi` on 0.23 and `ci_bound` on 1.x. With
        `multimodal`, a dim of modes comes before it, padded with NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).uniform(-10, 10, 50_000)
    >>> idata = mcis.from_weights(x, log_weights=-((abs(x) - 5) ** 2) / 2)
    >>> mcis.hdi(idata, 0.95, multimodal=True)["x"].values.round()
    array([[-7., -3.],
           [ 3.,  7.]])
    """
    if prob is not None and hdi_prob is not None:
        raise InputError("`hdi_prob` is another name for `prob`. Pass only one.")
    mass = defaults.as_probability("prob", hdi_prob if prob is None else prob)
    sample = read_selected(idata, var_names, filter_vars, coords)
    if multimodal:
        return _regions(sample, mass)
    ends = defaults.bound_coord("hdi")
    return reduce_draws(sample, lambda each: shortest(each.distribution, mass), ends)


def _regions(sample: WeightedSample, prob: float) -> xr.Dataset:
    taken = names_in(sample.draws)
    bound, ends = defaults.bound_coord("hdi")
    variables = {}
    for name, array in sample.draws.data_vars.items():
        found = each_scalar(
            sample, array, lambda each: highest_density(each.distribution, prob, each.ess_bulk)
        )
        padded = np.full((len(found), max(map(len, found), default=1), 2), np.nan)
        for row, regions in zip(padded, found, strict=True):
            row[: len(regions)] = regions
        extra = {
            free_name(defaults.mode_dim(str(name)), taken): np.arange(padded.shape[1]),
            free_name(bound, taken): np.array(ends),
        }
        variables[name] = labelled(array, padded, **extra)
    # Variables may share the dim of modes, which a Dataset pads to the longest.
    return xr.Dataset(variables)
