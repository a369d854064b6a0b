"""Weighted credible intervals."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.circular import CircularEstimates, wrapped
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.intervals import equal_tailed, highest_density, shortest
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data import defaults
from arviz_mcis.data.container import SAMPLE_DIMS
from arviz_mcis.data.defaults import Interval
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.errors import InputError, warn
from arviz_mcis.stats.arguments import arviz_arguments
from arviz_mcis.stats.reading import (
    each_scalar,
    free_name,
    labelled,
    names_in,
    read_as,
    read_selected,
)
from arviz_mcis.stats.selection import Coords, VarNames, listed
from arviz_mcis.validation import as_count, check_choice

Dims = str | Sequence[str] | None


@arviz_arguments
def eti(
    idata: IData,
    prob: float | None = None,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    group: str = "posterior",
    dim: Dims = None,
    method: str = "linear",
    skipna: bool = False,
) -> xr.Dataset:
    """Return the equal-tailed interval.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prob : float, optional
        By default ``az.rcParams["stats.ci_prob"]``.
    var_names, filter_vars, coords, group, skipna
        As in `summary`.
    dim : str or list of str, optional
        The dims to pool, by default `chain` and `draw`. "draw" gives each chain an interval.
    method : {"linear", "inverted_cdf"}
        ArviZ's default and our own. Either way the ends are points of the sample.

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
    check_choice("method", method, ("linear", "inverted_cdf"))
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    return _intervals(sample, Interval(mass, "eti"), dim, skipna, circular=False)


@arviz_arguments
def hdi(
    idata: IData,
    prob: float | None = None,
    multimodal: bool = False,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    group: str = "posterior",
    dim: Dims = None,
    method: str = "nearest",
    circular: bool = False,
    max_modes: int | None = None,
    skipna: bool = False,
    hdi_prob: float | None = None,
    input_core_dims: Sequence[Sequence[str]] | None = None,
) -> xr.Dataset:
    """Return the highest density interval: the shortest one that holds `prob`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prob : float, optional
        By default ``az.rcParams["stats.ci_prob"]``.
    multimodal : bool, default False
        Return one interval for each mode that stands out from the noise. Together they hold `prob`.
    var_names, filter_vars, coords, group, skipna
        As in `summary`.
    dim : str or list of str, optional
        As in `eti`.
    method : {"nearest", "multimodal", "multimodal_sample"}
        The last two are ArviZ 1.x's ways to say ``multimodal=True``.
    circular : bool, default False
        The values are angles in radians. An interval across pi has its lower end above its upper.
    max_modes : int, optional
        Keep only so many intervals, those that hold the most weight.
    hdi_prob, input_core_dims : optional
        ArviZ 0.23's ways to give `prob` and, in a list of one, `dim`.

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
    check_choice("method", method, ("nearest", "multimodal", "multimodal_sample"))
    limit = None if max_modes is None else as_count("max_modes", max_modes)
    if dim is None and input_core_dims:
        dim = input_core_dims[0]
    sample = read_selected(idata, var_names, filter_vars, coords, group)
    if not multimodal and method == "nearest":
        return _intervals(sample, Interval(mass, "hdi"), dim, skipna, circular)
    if set(_pooled_dims(dim, sample.draws)) != set(SAMPLE_DIMS):
        raise InputError("Modes are found for one scalar at a time. Leave `dim` out.")
    return _regions(sample, lambda each: _modes(read_as(each, skipna, circular), mass, limit))


def interval_of(estimates: Estimates, interval: Interval) -> Array:
    """Return the two ends of an interval."""
    bounds = shortest if interval.kind == "hdi" else equal_tailed
    return _as_given(bounds(estimates.distribution, interval.prob), estimates)


def _as_given(ends: Array, estimates: Estimates) -> Array:
    return wrapped(ends) if isinstance(estimates, CircularEstimates) else ends


def _pooled_dims(dim: Dims, draws: xr.Dataset) -> list[str]:
    dims = list(SAMPLE_DIMS) if dim is None else [dim] if isinstance(dim, str) else list(dim)
    if "draw" not in dims or not all(isinstance(d, str) and d in draws.dims for d in dims):
        raise InputError(
            f"`dim` must hold 'draw', and any of {listed([d for d in draws.dims if d != 'draw'])}. "
            f"Got {dim!r}."
        )
    return dims


def _intervals(
    sample: WeightedSample, interval: Interval, dim: Dims, skipna: bool, circular: bool
) -> xr.Dataset:
    dims = _pooled_dims(dim, sample.draws)
    bound, labels = defaults.bound_coord(interval.kind)
    bound = free_name(bound, names_in(sample.draws))

    def ends(values: Array, weight: Array) -> Array:
        if not weight.any():
            return np.full(2, np.nan)
        weight = np.broadcast_to(weight, values.shape).reshape(1, -1)
        values = values.reshape(1, -1).astype(np.float64)
        pooled = Estimates(values, weight / weight.sum(), ErrorModel("independent"))
        return interval_of(read_as(pooled, skipna, circular), interval)

    variables = {}
    for name, array in sample.draws.data_vars.items():
        kept = [d for d in array.dims if d not in dims]
        # The pooled sample dims come last, where the weights broadcast against them.
        order = [*kept, *(d for d in array.dims if d not in (*kept, *SAMPLE_DIMS)), ...]
        values = array.compute().transpose(*order).to_numpy()
        shape = values.shape[: len(kept)]
        with np.errstate(all="ignore"):
            found = [
                ends(values[at], sample.weight[at[0]] if "chain" in kept else sample.weight)
                for at in np.ndindex(shape)
            ]
        variables[name] = labelled(array, found, dims, **{bound: np.array(labels)})
    return xr.Dataset(variables)


def _modes(estimates: Estimates, prob: float, limit: int | None) -> Array:
    points = estimates.distribution
    regions = highest_density(points, prob, estimates.ess_density)
    if limit is not None and len(regions) > limit:
        warn(
            f"{len(regions)} modes were found, so the {limit} that `max_modes` allows hold less "
            "than `prob`. Raise it, or leave it out."
        )
        mass = points.cdf(regions[:, 1]) - points.cdf(np.nextafter(regions[:, 0], -np.inf))
        regions = regions[np.sort(np.argsort(-mass)[:limit])]
    return _as_given(regions, estimates)


def _regions(sample: WeightedSample, modes: Callable[[Estimates], Array]) -> xr.Dataset:
    taken = names_in(sample.draws)
    bound, ends = defaults.bound_coord("hdi")
    variables = {}
    for name, array in sample.draws.data_vars.items():
        found = each_scalar(sample, array, modes)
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
