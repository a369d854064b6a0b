"""Build our groups from a `pm.sample` run that used the recording step. It does not import PyMC."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.adapters import strip
from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, from_groups, to_groups
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.outline import Outline
from arviz_mcis.data.record import Record, record_to_dataset
from arviz_mcis.errors import InputError, warn

#: What PyMC's Zarr backend puts before the name of each statistic.
_ZARR_PREFIX = "sampler_0__"
#: A variable is unchanged if `_MOST` of its values are this close. Loose, so that float32 passes.
_RELATIVE_GAP, _LEAST_GAP, _MOST = 1e-3, 1e-6, 0.95
_CONVERT_FIRST = "Call `mcis.from_pymc` on the trace as `pm.sample` returned it, then change it."


def has_recorded_steps(groups: Groups) -> bool:
    """Whether `sample_stats` holds what `Metropolis` records."""
    return any(_bare(name) == "mcis_proposal" for name in groups.get("sample_stats", ()))


def from_pymc(idata: IData, *, model: Any = None) -> IData:
    """Turn the output of ``pm.sample(step=mcis.Metropolis())`` into a recorded trace.

    `pm.sample` builds the standard groups, and this adds ours. `reweight` calls it when needed.
    The model is not evaluated.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The trace holds all that is needed. A model given here is checked to have its variables.

    Returns
    -------
    InferenceData or DataTree
        The groups of `idata`, with `proposals` and `proposal_stats` in place of the step's raw
        statistics.

    Examples
    --------
    >>> import pymc as pm
    >>> import arviz_mcis as mcis
    >>> with pm.Model():
    ...     scale = pm.HalfNormal("scale")
    ...     step = mcis.Metropolis(step_size=2.0)
    ...     trace = pm.sample(500, step=step, chains=2, cores=1, random_seed=1, progressbar=False)
    >>> mcis.from_pymc(trace)["proposals"]["scale"].shape
    (2, 500)
    """
    groups = to_groups(idata)
    if not has_recorded_steps(groups):
        if fmt.PROPOSAL_STATS in groups:
            return from_groups(groups, idata)
        raise InputError(
            "The trace has no recorded proposals. Sample with `step=mcis.Metropolis()`, or pass "
            'this trace and its model to `mcis.reweight`, which then uses `method="lais"`.'
        )
    posterior, stats = draws_of(groups, "posterior"), draws_of(groups, "sample_stats")
    if not all(np.array_equal(posterior[dim], stats[dim]) for dim in SAMPLE_DIMS):
        raise InputError(f"`posterior` and `sample_stats` hold different draws. {_CONVERT_FIRST}")
    values = {_bare(name): array.to_numpy() for name, array in stats.data_vars.items()}
    try:
        record, text = _record(values)
        proposals = _proposals(values["mcis_outputs"], text["outputs"], posterior, record)
    except KeyError as error:
        raise InputError(f"`sample_stats` lacks {error}. {_CONVERT_FIRST}") from error
    if (names := [rv.name for rv in getattr(model, "free_RVs", ())]) and names != text["free"]:
        raise InputError(
            f"The trace was sampled from a model of {text['free']}, but this model has {names}. "
            "Pass the right model, or none."
        )
    if failed := int(np.isnan(record.log_density).sum()):
        warn(f"The log density was NaN at {failed} proposals. They were rejected and get weight 0.")
    for name in {"sample_stats", "warmup_sample_stats"} & set(groups):
        raw = [key for key in groups[name].variables if _bare(key).startswith("mcis_")]
        groups[name] = groups[name].drop_vars(raw).assign_attrs(n_nan=failed)
    labels = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    groups[fmt.PROPOSALS] = fmt.stamp(proposals)
    groups[fmt.PROPOSAL_STATS] = record_to_dataset(record).assign_coords(labels)
    return from_groups(groups, idata)


def with_numeric_stats(idata: IData) -> IData:
    """Return a trace whose sample statistics can be saved.

    `pm.sample_smc` stores Python lists of unequal lengths. They become arrays padded with NaN.
    """
    groups = to_groups(idata)
    stats = groups.get("sample_stats", xr.Dataset())
    padded = {
        name: variable
        for name, array in stats.data_vars.items()
        if array.dtype == object and (variable := _padded(array)) is not None
    }
    if not padded:
        return idata
    return from_groups({**groups, "sample_stats": stats.assign(padded)}, idata)


def _padded(array: xr.DataArray) -> xr.Variable | None:
    cells = [np.asarray(cell) for cell in array.to_numpy().flat]
    if not cells or any(cell.dtype.kind not in "biuf" or cell.ndim > 1 for cell in cells):
        return None
    if not any(cell.ndim for cell in cells):
        return array.variable.astype(np.float64)
    table = np.full((len(cells), max(cell.size for cell in cells)), np.nan)
    for row, cell in zip(table, cells, strict=True):
        row[: cell.size] = cell
    dims = (*array.dims, f"{array.name}_stage")
    return xr.Variable(dims, table.reshape(*array.shape, -1), array.attrs)


def _bare(name: Any) -> str:
    return str(name).removeprefix(_ZARR_PREFIX)


def _record(values: dict[str, Array]) -> tuple[Record, dict[str, Any]]:
    texts, kernels = zip(*map(strip.join, values["mcis_kernel"]), strict=True)
    found = texts[0]["normalization"]
    names = ("proposal", "log_density", "log_proposal", "state", "center")
    fields: dict[str, Any] = {name: values[f"mcis_{name}"].astype(np.float64) for name in names}
    record = Record(
        **fields,
        accepted=values["accepted"].astype(bool),
        acceptance_probability=values["acceptance_rate"].astype(np.float64),
        scale=np.array([kernel.pop("cholesky") for kernel in kernels]),
        global_part=tuple(StudentMixture(**kernel) for kernel in kernels),
        kernel=" and ".join(sorted({text["kernel"] for text in texts})),
        exact=all(text["exact"] for text in texts),
        normalization=Normalization(
            found["log_correction"],
            tuple(found["problems"]),
            tuple(found["notes"]),
            Outline(**found["outline"]) if found.get("outline") else None,
        ),
    )
    return record, texts[0]


def _proposals(outputs: Array, layout: Any, posterior: xr.Dataset, record: Record) -> xr.Dataset:
    """Label the proposals like those variables of the posterior that the model made."""
    variables = {}
    stop = 0
    for name, shape, dims in layout:
        start, stop = stop, stop + int(np.prod(shape))
        if name not in posterior:
            continue
        like = posterior[name]
        like = like.transpose(*SAMPLE_DIMS, *(dims if set(dims) <= set(like.dims) else [...]))
        values = outputs[..., start:stop].reshape(*outputs.shape[:2], *shape)
        if like.shape != values.shape or not _mostly_close(
            like.to_numpy()[record.accepted], values[record.accepted]
        ):
            raise InputError(f"`{name}` was changed since sampling. {_CONVERT_FIRST}")
        with np.errstate(invalid="ignore", over="ignore"):
            variables[name] = like.copy(data=values.astype(like.dtype))
    return xr.Dataset(variables)


def _mostly_close(first: Array, second: Array) -> bool:
    close = np.isclose(first, second, _RELATIVE_GAP, _LEAST_GAP, equal_nan=True)
    return not close.size or close.mean() > _MOST
