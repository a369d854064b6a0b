"""Posterior expectations of any function of the draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import IData
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.data.container import SAMPLE_DIMS
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.stats.arguments import arviz_arguments
from arviz_mcis.stats.reading import each_scalar, free_name, labelled, read_checked
from arviz_mcis.validation import unmasked

_EXAMPLE = 'such as `lambda draws: draws["x"] ** 2`'
#: Above this Pareto k no practical number of points gives a usable mean (Vehtari et al. 2024).
_HEAVY_K = 0.7


@arviz_arguments
def expectation(
    idata: IData, func: Callable[[xr.Dataset], xr.DataArray], *, group: str = "posterior"
) -> xr.Dataset:
    """Return the posterior mean of `func`, and its Monte Carlo standard error.

    Parameters
    ----------
    idata : InferenceData or DataTree
    func : callable
        Maps the Dataset of weighted points to a DataArray that keeps `chain` and `draw`. What it
        gives at points of weight zero is ignored.
    group : str, default "posterior"
        The group whose Dataset `func` is given, as in `summary`.

    Returns
    -------
    xarray.Dataset
        `mean` and `mcse`, on the other dims of the function's result.

    Warns
    -----
    MCISWarning
        If the weights failed their checks, or the values are not finite or so heavy-tailed that
        their mean may not exist.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).uniform(size=20_000)
    >>> result = mcis.expectation(mcis.from_weights(x, weights=x), lambda draws: draws["x"] > 0.5)
    >>> bool(abs(result["mean"] - 0.75) < 4 * result["mcse"])
    True
    """
    check_function(func)
    sample = read_checked(idata, group)
    # A copy keeps an in-place `func` from changing the trace.
    with np.errstate(all="ignore"):
        values = checked_values(func(sample.draws.copy(deep=True)), sample.draws)
    mean, error, k = np.reshape(each_scalar(sample, values, _estimate), (-1, 3)).T
    if bad := int((~np.isfinite(mean)).sum()):
        warn(
            f"`func` is NaN, masked or infinite at points of positive weight, in {bad} of its "
            f"{mean.size} elements. Define it on the whole posterior."
        )
    elif (k > _HEAVY_K).any():
        warn(
            f"The weighted values of `func` have a heavy tail (Pareto k {np.nanmax(k):.2f}), so "
            "the MCSE is too small and the mean may not exist. Report quantiles, or draw more "
            "points where the function is large."
        )
    taken = {*values.coords, *values.dims}
    values = values.rename({name: free_name(str(name), taken) for name in taken & {"mean", "mcse"}})
    return xr.Dataset({"mean": labelled(values, mean), "mcse": labelled(values, error)})


def _estimate(each: Estimates) -> tuple[float, float, float]:
    return each.mean, each.mcse_mean, each.pareto_k


def check_function(func: Any) -> None:
    """Refuse a `func` that cannot be called."""
    if not callable(func):
        raise InputTypeError(f"`func` must be a function, {_EXAMPLE}, got {type(func).__name__}.")


def checked_values(values: Any, draws: xr.Dataset, prefix: str = "") -> xr.DataArray:
    """Return what a user's function gave for `draws`. An array's dims are named after `prefix`."""
    shape = tuple(draws.sizes[dim] for dim in SAMPLE_DIMS)
    if isinstance(values, np.ndarray) and values.shape[:2] == shape:
        values = xr.DataArray(
            unmasked(values),
            dims=[*SAMPLE_DIMS, *(f"{prefix}dim_{i}" for i in range(values.ndim - 2))],
        )
    if not isinstance(values, xr.DataArray) or values.dtype.kind not in "biuf":
        got = values.dtype if isinstance(values, xr.DataArray) else type(values).__name__
        raise InputTypeError(
            f"`func` must return a DataArray of real numbers for all draws, {_EXAMPLE}, got {got}."
        )
    if tuple(values.sizes.get(dim) for dim in SAMPLE_DIMS) != shape or not all(
        np.array_equal(values[dim], draws[dim]) for dim in SAMPLE_DIMS if dim in values.coords
    ):
        raise InputError(
            f"`func` must keep every chain and draw, {shape}, in their order, but its result has "
            f"sizes {dict(values.sizes)}. Reduce over the other dims only."
        )
    return values
