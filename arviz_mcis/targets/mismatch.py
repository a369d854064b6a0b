"""Compare what a trace stores with what a model gives. Each test returns the cause, or None."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, numeric_rows
from arviz_mcis.errors import InputError
from arviz_mcis.targets.labels import Labels

#: The relative rounding of float32, which a trace may have been stored or sampled in.
_SINGLE = float(np.finfo(np.float32).eps)
_TINY = 10 * float(np.finfo(np.float32).tiny)
#: The significant digits of the files that CmdStan writes, in older and in newer releases.
_TEXT_DIGITS = (6, 8)
#: This share of the points may disagree, as those do that were rounded onto a boundary.
_STRAY = 0.2
#: A derived variable may be off by so many standard deviations. A smaller value notices smaller
#: changes of the model, and refuses more traces for their rounding.
_SHIFT = 0.02
#: The same trade for the log density: the gaps that rounding explains, in float64 and in float32.
_LEAST_GAP, _RELATIVE_GAP, _LEAST_SINGLE_GAP = 1e-4, 1e-9, 0.01


def other_data(groups: Groups, labels: Labels) -> str | None:
    """Compare the data that both hold. What the model leaves out as NaN matches any filler."""
    for group, arrays in labels.data.items():
        for name in (name for name in arrays if name in groups.get(group, ())):
            ours = np.squeeze(arrays[name])
            theirs = np.squeeze(labels.read(groups[group][name], arrays[name].ndim, leading=()))
            where = f"the trace's `{group}`"
            if theirs.shape != ours.shape:
                return (
                    f"`{name}` has shape {ours.shape}, but {theirs.shape} in {where}, as "
                    "after `pm.set_data` or with rows added or dropped"
                )
            used = ~np.isnan(ours)
            if not _close(theirs[used], ours[used]):
                if _close(np.sort(theirs[used]), np.sort(ours[used])):
                    return f"`{name}` is in another order than in {where}"
                return f"`{name}` differs from {where}, as after `pm.set_data`"
    return None


def with_gaps(groups: Groups, labels: Labels) -> Groups:
    """Return the trace with NaN in place of the fillers of observations that the model masks."""
    observed = groups.get("observed_data", xr.Dataset())
    gaps = {
        name: observed[name].where(~np.isnan(ours).reshape(observed[name].shape))
        for name, ours in labels.data.get("observed_data", {}).items()
        if name in observed and observed[name].size == ours.size and np.isnan(ours).any()
    }
    return {**groups, "observed_data": observed.assign(gaps)} if gaps else groups


def refuse_bambi_draws(posterior: xr.Dataset) -> None:
    """Refuse to read Bambi's draws as those of a PyMC model."""
    if posterior.attrs.get("modeling_interface") == "bambi":
        raise InputError(
            "Bambi shifts the intercept of its traces and drops variables, so they do not fit its "
            "PyMC model. Pass the `bambi.Model` itself as `model=`."
        )


def _close(first: Array, second: Array) -> bool:
    return np.allclose(first.astype(float), second, rtol=2 * _SINGLE, atol=_TINY)


def other_values(draws: xr.Dataset, again: xr.Dataset, labels: Labels) -> str | None:
    """Compare variables that the model computes `again` from `draws` with the stored ones."""
    count = draws.sizes["chain"] * draws.sizes["draw"]
    for name, array in again.data_vars.items():
        if name not in draws or not set(SAMPLE_DIMS) <= set(draws[name].dims):
            continue
        if draws[name].size != array.size or not array.size:
            continue  # The user kept a part of it.
        new, old = (
            labels.read(each, array.ndim - 2).astype(float).reshape(count, -1)
            for each in (array, draws[name])
        )
        with np.errstate(invalid="ignore", over="ignore"):
            tolerance = _SHIFT * old.std(axis=0) + _SINGLE * (100 * np.abs(old) + 10)
            differing = (np.abs(new - old) > tolerance).mean(axis=0).max()
        if differing > _STRAY and differing > 10 * _rounding(draws):
            return f"it gives other values of `{name}` for the same draws"
    return None


def shift_and_spread(gaps: Array) -> tuple[float, float]:
    """Return the middle of `gaps`, and how far all but a few of them lie from it."""
    finite = np.isfinite(gaps)
    shift = float(np.median(gaps[finite])) if finite.any() else 0.0
    distances = np.sort(np.where(finite, np.abs(gaps - shift), np.inf))
    return shift, float(distances[-1 - int(_STRAY * gaps.size)])


def rounding_gap(free: xr.Dataset, log_densities: Iterable[Array]) -> float:
    """Return how far rounding can part `log_densities` of one model at the draws `free`."""
    finite = [values[np.isfinite(values)] for values in log_densities]
    size = max(np.abs(values).max(initial=0) for values in finite)
    precision = max(_precision(values) for values in finite if values.size)
    if not (rounding := _rounding(free)) and not precision:
        return float(_LEAST_GAP + _RELATIVE_GAP * size)
    return float(_LEAST_SINGLE_GAP + 30 * rounding + max(30 * _SINGLE, precision) * size)


def _precision(values: Array) -> float:
    """Return the relative rounding of `values` kept in float32 or as text, and 0 for others."""
    with np.errstate(all="ignore"):
        if np.array_equal(values, values.astype(np.float32), equal_nan=True):
            return _SINGLE
        values = values[np.isfinite(values) & (values != 0)]
        mantissa = values / 10 ** np.floor(np.log10(np.abs(values)))
    for digits in _TEXT_DIGITS:
        if (np.abs(mantissa - mantissa.round(digits - 1)) < _SINGLE**2).all():
            return 10.0 ** (1 - digits)
    return 0.0


def _rounding(draws: xr.Dataset) -> float:
    """Return by how many standard deviations rounding has moved a draw, or 0 if it has not."""
    total = 0.0
    for array in draws.data_vars.values():
        if array.dtype.kind == "f" and set(SAMPLE_DIMS) <= set(array.dims) and array.size:
            rows = numeric_rows(array).reshape(-1, draws.sizes["chain"] * draws.sizes["draw"])
            rows = rows[:, :500].astype(np.float64)
            with np.errstate(all="ignore"):
                ratio = _precision(rows) * np.abs(rows).mean(axis=1) / rows.std(axis=1)
            total += float(np.square(ratio[np.isfinite(ratio)]).sum())
    return float(np.sqrt(total))
