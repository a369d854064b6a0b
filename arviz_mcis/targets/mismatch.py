"""Notice a trace that was not sampled from the model at hand."""

from collections.abc import Collection

import numpy as np
import xarray as xr
from pandas.errors import InvalidIndexError

from arviz_mcis.aliases import Array
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, numeric_rows
from arviz_mcis.data.format import RESAMPLED_ATTR
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.labels import MISMATCH, Labels

#: The relative rounding of float32, which a trace may have been stored or sampled in.
_SINGLE = float(np.finfo(np.float32).eps)
_TINY = 10 * float(np.finfo(np.float32).tiny)
#: The significant digits of the files that CmdStan writes, in older and in newer releases.
_TEXT_DIGITS = (6, 8)
#: The share of draws that rounding may put on the boundary of their support.
ON_BOUNDARY = 0.01
#: A variable differs if this share of its draws are off by `_SHIFT` standard deviations. Smaller
#: values notice smaller changes of the model, and refuse more traces for their rounding.
_DIFFERING, _SHIFT = 0.1, 0.02
#: The same trade for the log density: the gaps that rounding explains, in float64 and in float32.
_LEAST_GAP, _RELATIVE_GAP, _LEAST_SINGLE_GAP = 1e-4, 1e-9, 0.01
#: The fewest and most draws of a variable that are compared, and the values that this may take.
_COMPARED_DRAWS, _COMPARED_VALUES = (100, 500), 10**6
#: Statistics of PyMC's other steps. Beside them, `lp` is that of a half-updated draw.
_OTHER_STEPS = {"accept", "scaling", "nstep_in", "p_jump", "lambda"}
#: Libraries whose stored log density uses PyMC's transforms. None stands for an unnamed one.
_PYMC_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax", "arviz_mcis", None)


def check_trace(
    density: Density,
    groups: Groups,
    evaluation: Evaluation,
    labels: Labels,
    free: Collection[str],
    samplers: Collection[str | None] = _PYMC_SAMPLERS,
    log_jacobian: Array | float = 0.0,
) -> None:
    """Compare the trace's data, derived variables and log density with a model's.

    Parameters
    ----------
    density : Density
    groups : dict
        The trace.
    evaluation : Evaluation
        The model at all posterior draws, chain after chain.
    labels : Labels
    free : collection of str
        The model's parameters.
    samplers : collection
        The libraries whose stored log density has the same Jacobian as the model's.
    log_jacobian : array or float
        At each draw, the part of the log density that only our own samplers have.
    """
    posterior = draws_of(groups, "posterior")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    check_data(groups, labels)
    again = density.to_dataset(np.empty(0), evaluation.outputs.reshape(*shape, density.output_size))
    check_variables(posterior, again, labels)
    if groups.get("sample_stats", xr.Dataset()).attrs.get("inference_library") in samplers:
        present = [name for name in free if name in posterior]
        log_density = evaluation.log_density.reshape(shape)
        own_part = np.resize(log_jacobian, shape)
        check_log_density(groups, posterior[present], log_density, own_part)


def _mismatch(cause: str) -> InputError:
    return InputError(f"The model does not match the trace: {cause}. {MISMATCH}")


def check_data(groups: Groups, labels: Labels) -> None:
    """Raise if data that the trace holds differ from the model's."""
    for group, ours in labels.data_groups().items():
        for name, array in ours.data_vars.items():
            if group not in groups or name not in groups[group]:
                continue
            stored = np.squeeze(labels.read(groups[group][name], array.ndim, leading=()))
            current = np.squeeze(array.to_numpy())
            if stored.shape != current.shape or not np.allclose(
                stored.astype(float), current, rtol=2 * _SINGLE, atol=_TINY, equal_nan=True
            ):
                raise _mismatch(
                    f"`{name}` differs from the trace's `{group}`, as after `pm.set_data`"
                )


def check_variables(posterior: xr.Dataset, again: xr.Dataset, labels: Labels) -> None:
    """Raise if variables that the model computes from the draws differ from the stored ones."""
    for name, array in again.data_vars.items():
        if name not in posterior or not set(SAMPLE_DIMS) <= set(posterior[name].dims):
            continue
        if posterior[name].size != array.size or not array.size:
            continue  # The user kept a part of it.
        count = np.clip(_COMPARED_VALUES // array[0, 0].size, *_COMPARED_DRAWS)
        some = {"draw": np.s_[:: max(1, array.shape[0] * array.shape[1] // count)]}
        new = array.isel(some).to_numpy().astype(float).reshape(-1, array[0, 0].size)
        old = (
            labels.read(posterior[name].isel(some), array.ndim - 2).astype(float).reshape(new.shape)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            tolerance = _SHIFT * old.std(axis=0) + _SINGLE * (100 * np.abs(old) + 10)
            differs = (np.abs(new - old) > tolerance).mean(axis=0)
        if differs.max() > _DIFFERING and differs.max() > 10 * _rounding(posterior):
            raise _mismatch(f"it gives other values of `{name}` for the same draws")


def check_log_density(
    groups: Groups, free: xr.Dataset, log_density: Array, log_jacobian: Array
) -> None:
    """Raise unless the stored log density is `log_density`, up to its sign and a constant.

    `log_jacobian` is the part of it that only our own samplers have. Both are ``(chain, draw)``.
    """
    stored = _stored_log_density(groups, free)
    if stored is None or not np.isfinite(stored).any():
        return
    finite = np.isfinite(log_density) & np.isfinite(stored)
    if (lost := int(np.isfinite(stored).sum() - finite.sum())) > ON_BOUNDARY * stored.size:
        raise _mismatch(f"it gives no density to {lost} of {finite.size} draws")
    ours, theirs = log_density[finite], stored[finite]
    candidates = (ours, ours - log_jacobian[finite])
    gap = min(_spread(own + sign * theirs) for own in candidates for sign in (1, -1))
    rounding = _rounding(free)
    tolerance = _LEAST_GAP + _RELATIVE_GAP * np.abs(ours).max()
    if rounding or _precision(theirs):
        relative = max(30 * _SINGLE, _precision(theirs))
        tolerance = _LEAST_SINGLE_GAP + 30 * rounding + relative * np.abs(ours).max()
    if gap > tolerance:
        raise _mismatch(
            f"its log density differs from the stored one by amounts that vary by {gap:.2g} from "
            "draw to draw, so a prior, the likelihood or the data changed since sampling"
        )


def _stored_log_density(groups: Groups, posterior: xr.Dataset) -> Array | None:
    stats = groups.get("sample_stats", xr.Dataset())
    name = next((key for key in ("lp", "logp") if key in stats), None)
    if name is None or _OTHER_STEPS & set(stats) or RESAMPLED_ATTR in posterior.attrs:
        return None
    stored = stats[name] if "chain" in stats[name].dims else stats[name].expand_dims("chain")
    if set(stored.dims) != set(SAMPLE_DIMS):
        return None
    for dim in SAMPLE_DIMS:
        if not np.array_equal(stored[dim], posterior[dim]):
            try:
                stored = stored.sel({dim: posterior[dim].to_numpy()})
            except (
                KeyError,
                ValueError,
                InvalidIndexError,
            ):  # The groups were relabelled or joined apart.
                return None
    return stored.transpose(*SAMPLE_DIMS).to_numpy().astype(np.float64)


def _spread(values: Array) -> float:
    """Return a scale that ignores the few draws that were rounded onto a boundary."""
    return float(np.percentile(np.abs(values - np.median(values)), 80))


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
