"""Take in samples that are already weighted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_mcis.adapters.counts import from_library
from arviz_mcis.adapters.readers import library_of
from arviz_mcis.aliases import Array, IData
from arviz_mcis.checks.run import Mixing, check_moved, scalar_limit, scalars
from arviz_mcis.checks.samplers import INDEPENDENCE
from arviz_mcis.checks.user_weights import MEANING, origin_check
from arviz_mcis.core.ordering import looks_sorted, shows_dependence
from arviz_mcis.core.walkers import Walkers, find_walkers
from arviz_mcis.core.weights import log_mean
from arviz_mcis.data import format as fmt
from arviz_mcis.data.alignment import as_log_values, in_step, on_draws
from arviz_mcis.data.container import (
    SAMPLE_DIMS,
    Groups,
    check_values,
    draws_of,
    fixed_groups,
    take_draws,
    to_groups,
)
from arviz_mcis.data.labels import label_arrays
from arviz_mcis.data.pointwise import moved_with
from arviz_mcis.data.weights import Check, Weights, chain_weights
from arviz_mcis.errors import InputError, InputTypeError
from arviz_mcis.stats.selection import listed, select, select_names
from arviz_mcis.validation import (
    as_floats,
    check_choice,
    check_enough,
    check_log_weights,
    masked_entries,
    unmasked,
)
from arviz_mcis.weighting.finish import mean_weight_evidence, weighted_trace

#: What CmdStanPy's `draws_pd` and R's `posterior` call the chain, and the draw within it.
_OTHER_SAMPLE_NAMES = {
    "chain__": "chain",
    "iter__": "draw",
    ".chain": "chain",
    ".iteration": "draw",
}


def from_weights(
    draws: Any,
    *,
    weights: Any = None,
    log_weights: Any = None,
    var_names: Sequence[str] | None = None,
    independent: bool | None = None,
    proper: bool | None = None,
) -> IData:
    """Build a weighted trace from points and their weights, as nested sampling or SMC give them.

    Parameters
    ----------
    draws : array_like, dict, DataFrame, Dataset, InferenceData or DataTree
        Arrays start with the shape of the weights. Of a trace, the `posterior` is used.
        GetDist's `MCSamples` and anesthetic's tables bring their own weights.
    weights, log_weights : array_like or str
        Pass one of them: ``(draw,)`` or ``(chain, draw)``, on any scale, or the name of the column
        or variable of `draws` that holds them. A point of weight zero may hold any value.
        A masked weight is zero. Labelled weights and draws must agree in their labels.
    var_names : sequence of str, optional
        Names for the columns of an array, which otherwise form one variable ``x``. For other
        input, the variables to keep.
    independent : bool, optional
        Whether the order of the points means nothing. If False, error bars allow for
        autocorrelation along `draw`, which also suits independent points in random order. By
        default it is False unless the points are plainly sorted, as in nested sampling. Walkers
        that take turns row by row, as in emcee's flat chain, are found and allowed for.
    proper : bool, optional
        Whether each weight is the unnormalised posterior over the normalised density that its
        point was drawn from. Only then is the mean weight the evidence. It is False for nested
        sampling and SMC. By default it is True only for what looks like a plain importance sample.

    Returns
    -------
    InferenceData or DataTree
        The points are in `proposals`. `posterior` holds an equally weighted resample, so that
        ArviZ never reads weighted points as posterior draws.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> x = np.random.default_rng(1).uniform(size=10_000)
    >>> idata = mcis.from_weights({"p": x}, weights=x**2 * (1 - x))
    >>> mcis.summary(idata, round_to=2)[["mean", "sd"]]
       mean   sd
    p   0.6  0.2
    """
    check_choice("independent", independent, (None, True, False))
    if library_of(draws) and weights is None and log_weights is None:
        return from_library(draws, var_names, independent)
    if library_of(draws) and not isinstance(draws, pd.DataFrame | pd.Series):
        raise InputTypeError(f"A {type(draws).__name__} holds its own weights. Leave them out.")
    if (weights is None) == (log_weights is None):
        raise InputTypeError("Pass either `weights` or `log_weights`, with one for each draw.")
    check_choice("proper", proper, (None, True, False))
    name = "log_weights" if weights is None else "weights"
    given = log_weights if weights is None else weights
    groups: Groups = {}
    if isinstance(draws, xr.DataTree) and not draws.children:
        draws = draws.to_dataset()
    elif isinstance(draws, xr.DataTree) or type(draws).__name__ == "InferenceData":
        groups = to_groups(draws)
        draws = _posterior(groups)
    points, values = _points_and_weights(draws, name, given, var_names)
    check_enough(values.size)
    log_weight = values.copy() if weights is None else _logarithm(values)
    check_log_weights(log_weight, name.replace("_", " "))
    # Points that were themselves resampled keep the limits and doubts of their source.
    source = chain_weights(points)
    points = points.drop_attrs(deep=False)
    some = scalars(select(points), limit=scalar_limit(points))
    check_moved(points)
    walkers = None if independent else find_walkers(some)
    is_sorted = len(values) == 1 and not walkers and looks_sorted(some[:, 0], log_weight[0])
    if independent is None:
        independent = is_sorted
    errors = replace(
        source.errors,
        kind="independent" if independent else "autocorrelated",
        unit=walkers.unit if walkers else None,
    )
    is_chain = bool(groups or walkers)
    origin = origin_check(some, log_weight, proper=proper, is_sorted=is_sorted, is_chain=is_chain)
    checks = (*source.checks, *_order_checks(points, some, independent, walkers), origin)
    # The mean is over points, however the errors group them.
    evidence = mean_weight_evidence("user", log_weight, errors)
    evidence = replace(evidence, log_evidence=log_mean(log_weight))
    if origin.verdict == "ok" and not proper:
        evidence = replace(evidence, warnings=(MEANING,))
    made = Weights("user", fmt.PROPOSALS, log_weight, errors, evidence, checks, sliceable=True)
    return weighted_trace(points, made, fixed_groups(groups) | moved_with(groups, points))


def _posterior(groups: Groups) -> xr.Dataset:
    posterior = draws_of(groups, "posterior")
    if fmt.WEIGHTS in groups and fmt.RESAMPLED_ATTR in posterior.attrs:
        raise InputError(
            "This trace is weighted already, and its `posterior` is a resample, so weights would "
            'be applied twice. To replace them, pass its points: `idata["proposals"]`.'
        )
    return posterior


def _points_and_weights(
    draws: Any, name: str, given: Any, var_names: Any
) -> tuple[xr.Dataset, Array]:
    """Return the points, and the weights on their ``(chain, draw)``."""
    if isinstance(draws, xr.DataArray):
        draws = draws.to_dataset(name=draws.name or "x")
    if isinstance(draws, np.ndarray) and draws.dtype.names:
        draws = {key: draws[key] for key in draws.dtype.names}
    if isinstance(draws, pd.Series):
        draws = draws.to_frame(draws.name or "x")
    if isinstance(draws, pd.DataFrame):
        draws, given = _columns(draws, given)
    if isinstance(given, str):
        if not isinstance(draws, Mapping) or given not in draws:
            known = list(draws) if isinstance(draws, Mapping) else []
            raise InputError(f"`draws` has no {given!r} for `{name}`. It has {listed(known)}.")
        column = given
        given = draws[column]
        if isinstance(draws, xr.Dataset):
            draws = draws.drop_vars(column)
        else:
            draws = {key: value for key, value in draws.items() if key != column}
    if isinstance(draws, xr.Dataset):
        points = draws_of({"draws": draws}, "draws")
        values = _on_sample_dims(name, given, points)
    else:
        draws, given = _in_one_order(draws, name, given)
        values = _as_weights(name, given)
        if values.ndim not in (1, 2):
            raise InputError(
                f"`{name}` must have shape (draw,) or (chain, draw), got shape {values.shape}."
            )
        check_values(values.size, values.size)
        check_enough(values.size)
        has_weight = values > (0 if name == "weights" else -np.inf)
        points = label_arrays(
            _unmasked_draws(draws, has_weight, var_names), values.shape, var_names
        )
        values = np.atleast_2d(values)
        if not isinstance(draws, Mapping):
            var_names = None  # They have named the columns, and select nothing.
    points = points if var_names is None else select(points, var_names)
    check_values(values.size, sum(array.size for array in points.values()))
    return points.copy(deep=True), values


def _in_one_order(draws: Any, name: str, given: Any) -> tuple[Any, Any]:
    """Return a dict of arrays and their weights, after making sure that any labels agree."""
    if not isinstance(draws, Mapping):
        return draws, given
    labels = {key: f"`draws[{key!r}]`" for key in draws}
    arrays = in_step({f"`{name}`": given, **{labels[key]: draws[key] for key in draws}})
    return {key: arrays[labels[key]] for key in draws}, arrays[f"`{name}`"]


def _as_weights(name: str, given: Any) -> Array:
    """Return the argument `name` as floats, with no weight where it is masked."""
    if name == "log_weights":
        return as_log_values(name, given)
    values, mask = as_floats(name, given), masked_entries(given)
    return np.where(mask, 0.0, values) if np.any(mask) else values


def _unmasked_draws(draws: Any, has_weight: Array, var_names: Any) -> Any:
    """Return `draws` with NaN under their masks, which may cover only points of weight zero."""
    if isinstance(draws, Mapping):
        kept = select_names(list(map(str, draws)), var_names, None) if draws else []
        return {
            key: _unmasked_draws(value, has_weight, None) if str(key) in kept else value
            for key, value in draws.items()
        }
    mask = np.asarray(masked_entries(draws))
    if mask.shape[: has_weight.ndim] == has_weight.shape and mask[has_weight].any():
        count = mask[has_weight].reshape(has_weight.sum(), -1).any(axis=1).sum()
        raise InputError(
            f"{count} of the draws are masked, though they have weight. Mask their weights too, or "
            "leave those draws out."
        )
    return unmasked(draws)


def _columns(frame: pd.DataFrame, given: Any) -> tuple[Any, Any]:
    """Return a table's columns, on a grid of chains and draws if it has a `chain` column."""
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise InputError(
            "The weights and the draws have different indexes. Align them, or pass the weights "
            "with `.to_numpy()` if they are in the order of the rows."
        )
    if isinstance(given, xr.DataArray):
        in_step({"The weights": given, "the draws": frame})
        given = given.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")
    frame = pd.DataFrame(frame).set_axis(_column_names(frame.columns), axis="columns")
    if not {*SAMPLE_DIMS} & {*frame, *frame.index.names}:
        frame = frame.rename(columns=_OTHER_SAMPLE_NAMES)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].tolist()
        raise InputError(f"`draws` has several columns named {listed(twice)}. Rename them.")
    wanted = (*SAMPLE_DIMS, given) if isinstance(given, str) else SAMPLE_DIMS
    if levels := [key for key in wanted if key in frame.index.names and key not in frame]:
        frame = frame.reset_index(levels)
    rows: Array = np.arange(len(frame))
    if keys := [dim for dim in SAMPLE_DIMS if dim in frame]:
        rows = frame.reset_index(drop=True).sort_values(keys, kind="stable").index.to_numpy()
    if "chain" in frame and frame["chain"].value_counts().nunique() == 1:
        # Chains of unequal lengths stay end to end, as one.
        rows = rows.reshape(frame["chain"].nunique(), -1)
    if not isinstance(given, str):
        given = np.ma.array(unmasked(given), mask=masked_entries(given))
        if given.size != rows.size:
            raise InputError(f"There are {given.size} weights for {rows.size} rows. Give one each.")
        given = given.ravel()[rows]
    columns = {key: _column(frame[key])[rows] for key in frame if key not in SAMPLE_DIMS}
    return columns, given


def _column_names(columns: pd.Index) -> list[str]:
    """Return one name for each column, however many levels name it."""
    if not isinstance(columns, pd.MultiIndex):
        return [str(name) for name in columns]
    if not columns.get_level_values(0).has_duplicates:  # The other levels are labels, as in TeX.
        return [str(levels[0]) for levels in columns]
    return ["_".join(str(level) for level in levels if level != "") for levels in columns]


def _column(column: pd.Series) -> Array:
    values = column.infer_objects().to_numpy()
    if values.dtype == object and pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    return values


def _on_sample_dims(name: str, given: Any, points: xr.Dataset) -> Array:
    shape = points.sizes["chain"], points.sizes["draw"]
    values = _as_weights(name, on_draws(name, given, points))
    if values.shape not in (shape, (shape[0] * shape[1],)):
        raise InputError(
            f"`{name}` has shape {values.shape}, but the draws have (chain, draw) = {shape}. Give "
            "one for each draw."
        )
    return values.reshape(shape)


def _logarithm(weight: Array) -> Array:
    if negative := int((weight < 0).sum()):
        raise InputError(
            f"{negative} of {weight.size} weights are negative. If they are logarithms, pass them "
            "as `log_weights`."
        )
    with np.errstate(divide="ignore"):
        return np.log(weight)


def _order_checks(
    points: xr.Dataset, some: Array, independent: bool, walkers: Walkers | None
) -> tuple[Check, ...]:
    if independent:
        return (INDEPENDENCE.noted(),)
    if walkers:
        mixing = Mixing.of(take_draws(points, walkers.paths()))
        return () if mixing is None else mixing.checks("mixed")
    # Among many independent variables, the worst R-hat would fail by chance.
    mixing = Mixing.of(points) if shows_dependence(some) else None
    hint = " If these are independent points in sorted order, pass `independent=True`."
    return tuple(
        replace(check, advice=check.advice + hint) if check.verdict == "fail" else check
        for check in (() if mixing is None else mixing.checks("mixed"))
    )
