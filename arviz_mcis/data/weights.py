"""The weighted sample that every method ends in, and its stored form."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.core.walkers import Walkers, find_walkers
from arviz_mcis.core.weights import kish_ess, log_mean, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, numeric_rows, to_groups
from arviz_mcis.data.edits import Unlisted, edited_points
from arviz_mcis.data.error_model import read_errors, with_errors
from arviz_mcis.data.evaluated import Evaluated, read_evaluated, with_evaluated
from arviz_mcis.data.evidence import Evidence, without_repeats
from arviz_mcis.data.outline import Outline, outline_attrs, read_outline
from arviz_mcis.data.snapshot import own_dims
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_enough, check_log_weights

#: The name of the check that marks weights as sliced or changed since they were judged.
EDITED = "edited"
#: The name of the check that marks a `posterior` whose draws lie in several labellings.
RELABELLED = "relabelled"
#: The name of the check that hands the doubts of weighted points on to their resample.
SOURCE = "source"
#: Relative changes of the Kish ESS and of the log mean weight that single precision can cause.
_ESS_ROUNDING, _LOG_ROUNDING = 1e-4, 1e-7
#: Walkers show in every variable that moves, so the first few are enough.
_SEARCHED_VARIABLES = 10
#: The attribute that stands for `sliceable` where the points form units, as walkers do.
_SLICEABLE_UNITS = "sliceable_units"


@dataclass(frozen=True)
class Check:
    """One diagnostic.

    Attributes
    ----------
    name : str
    value : float
    verdict : {"ok", "note", "fail"}
        A note informs; a failure casts doubt on the result and is warned about.
    advice : str
        What the value means and what to do next, in plain words.
    scope : {"all", "summaries", "evidence"}
        The results that a failure bears on.
    """

    name: str
    value: float
    verdict: Literal["ok", "note", "fail"]
    advice: str
    scope: Literal["all", "summaries", "evidence"] = "all"


def failures(checks: tuple[Check, ...], scope: Literal["summaries", "evidence"]) -> tuple[str, ...]:
    """Return the advice of the failed checks that bear on `scope`."""
    return tuple(c.advice for c in checks if c.verdict == "fail" and c.scope in ("all", scope))


def advice(doubts: tuple[str, ...]) -> str:
    """Join `doubts` into one message, in which a shared remedy stands once, last."""
    return " ".join(without_repeats(doubts))


@dataclass(frozen=True)
class Weights:
    """What a weighting method returns.

    Attributes
    ----------
    method : str
    source : str
        The group that holds the weighted points.
    log_weight : (chain, draw) array
        Not normalised; -inf for weight zero.
    errors : ErrorModel
    evidence : Evidence or str
        The evidence, or a message that says why there is none and how to get one.
    checks : tuple of Check
    n_evaluations : int
        Target evaluations at new points that the method made.
    sliceable : bool
        Whether a subset of the points is still a properly weighted sample.
    evaluated : Evaluated or None
        The model's density at the points, where the method evaluated it.
    outline : Outline or None
        The priors of the model behind the evidence.
    """

    method: str
    source: str
    log_weight: Array
    errors: ErrorModel
    evidence: Evidence | str
    checks: tuple[Check, ...] = ()
    n_evaluations: int = 0
    sliceable: bool = False
    evaluated: Evaluated | None = None
    outline: Outline | None = None


@dataclass(frozen=True)
class WeightedSample:
    """What statistics and plots read.

    Attributes
    ----------
    draws : Dataset
        The weighted points, with dims ``(chain, draw, ...)``.
    weights : Weights
    chain : Dataset or None
        The plain Markov chain, if the trace has one.
    unlisted : Unlisted
        Variables that only one of `draws` and the trace's `posterior` has.
    """

    draws: xr.Dataset
    weights: Weights
    chain: xr.Dataset | None
    unlisted: Unlisted = field(default_factory=Unlisted)

    @cached_property
    def weight(self) -> Array:
        """Weights ``(chain, draw)`` that sum to one."""
        return normalize(self.weights.log_weight)

    @property
    def matters(self) -> Array:
        """Which points have a weight above rounding. The others may lie where a model overflows."""
        return self.weight > np.finfo(float).eps * self.weight.max()

    @property
    def errors(self) -> ErrorModel:
        """How the points depend on each other."""
        return self.weights.errors


def chain_weights(posterior: xr.Dataset) -> Weights:
    """Return equal weights on `posterior`."""
    inherited = posterior.attrs.get(fmt.RESAMPLED_ATTR)
    doubts = posterior.attrs.get(fmt.DOUBTS_ATTR)
    walkers = walkers_in(posterior)
    return Weights(
        method="chain",
        source="posterior",
        log_weight=np.zeros((posterior.sizes["chain"], posterior.sizes["draw"])),
        errors=ErrorModel(
            "autocorrelated",
            unit=walkers.unit if walkers else None,
            inherited_ess=inherited and float(inherited),
        ),
        evidence=(
            "Equal weights on the posterior give no evidence. Call `reweight(idata)` on the "
            "original trace, with the model at hand if it has no recorded proposals."
        ),
        checks=(Check(SOURCE, 1.0, "fail", str(doubts)),) if doubts else (),
        sliceable=True,
    )


def walkers_in(posterior: xr.Dataset) -> Walkers | None:
    """Return the walkers of a `posterior` that is an ensemble's flat chain, and otherwise None."""
    if posterior.sizes["chain"] > 1:
        return None
    first = [
        numeric_rows(posterior[name].isel(dict.fromkeys(dims, np.s_[:2])))
        for name, dims in list(own_dims(posterior).items())[:_SEARCHED_VARIABLES]
    ]
    return find_walkers(np.concatenate(first, dtype=np.float64)) if first else None


def plain_chain(groups: Groups) -> xr.Dataset | None:
    """Return the posterior if it is a Markov chain, and None if it is missing or a resample."""
    if "posterior" not in groups or fmt.RESAMPLED_ATTR in groups["posterior"].attrs:
        return None
    return draws_of(groups, "posterior")


def weights_to_dataset(weights: Weights, draws: xr.Dataset) -> xr.Dataset:
    """Return the stored form of `weights`, on the sample coordinates of `draws`."""
    shape = weights.log_weight.shape
    variables: dict[str, Any] = {
        "log_weight": (SAMPLE_DIMS, weights.log_weight),
        "position": (SAMPLE_DIMS, np.arange(weights.log_weight.size, dtype="i4").reshape(shape)),
    }
    attrs: dict[str, Any] = {
        "method": weights.method,
        "source": weights.source,
        "size": weights.log_weight.size,
        # Releases up to 0.2.0 misread the units of a slice, so they must refuse it.
        "sliceable": int(weights.sliceable and weights.errors.unit is None),
        "n_evaluations": int(weights.n_evaluations),
        "checks": fmt.to_json(weights.checks),
        "log_mean_weight": log_mean(weights.log_weight),
        "kish_ess": kish_ess(normalize(weights.log_weight)),
        **outline_attrs(weights.outline),
    }
    if weights.sliceable and weights.errors.unit is not None:
        attrs[_SLICEABLE_UNITS] = 1
    if isinstance(weights.evidence, Evidence):
        attrs["evidence"] = fmt.to_json(weights.evidence)
    else:
        attrs["no_evidence"] = weights.evidence
    coords = {dim: draws[dim].to_numpy() for dim in SAMPLE_DIMS}
    stored = with_evaluated(xr.Dataset(variables, coords=coords, attrs=attrs), weights.evaluated)
    return fmt.stamp(with_errors(stored, weights.errors))


def read_weighted(idata: IData, group: str = fmt.WEIGHTS) -> WeightedSample:
    """Return the weighted sample that `idata` holds in `group`, after any edits of `posterior`."""
    groups = to_groups(idata)
    weights = read_weights(idata, group)
    draws, unlisted = edited_points(groups, weights.source)
    chain = plain_chain(groups)
    if any(check.name == RELABELLED for check in weights.checks):
        # Chains in different labellings cannot be compared. Weights on a chain hold it relabelled.
        chain = draws if weights.errors.kind == "autocorrelated" else None
    return WeightedSample(draws, weights, chain, unlisted)


def read_weights(idata: IData, group: str = fmt.WEIGHTS) -> Weights:
    """Return the weights alone, with their evidence. No edit of `posterior` bears on them."""
    groups = to_groups(idata)
    if group not in groups:
        if "posterior" in groups and plain_chain(groups) is None:
            return chain_weights(draws_of(groups, "posterior"))
        raise InputError(
            f"The trace has no `{group}` group. Call `idata = mcis.reweight(idata)` first and keep "
            'its result; `method="chain"` gives equal weights and needs no model.'
        )
    attrs = ("method", "source", "error_model", "checks")
    stored = fmt.open_group(groups, group, ("log_weight", "position"), attrs)
    weights = _from_stored(stored, group)
    if weights.source not in groups:
        raise fmt.damaged(group, f"the group `{weights.source}` that holds its points is missing")
    if fmt.VERSION_ATTR in groups[weights.source].attrs:
        fmt.check_version(groups[weights.source], weights.source)
    draws = draws_of(groups, weights.source)
    for dim in SAMPLE_DIMS:
        if not np.array_equal(draws[dim], stored[dim]):
            raise InputError(
                f"The `{dim}` coordinates of `{weights.source}` and `{group}` differ, so one was "
                "sliced without the other. Slice the whole trace, then call `reweight` again."
            )
    return weights


def _from_stored(stored: xr.Dataset, group: str) -> Weights:
    position = fmt.read_array(stored, group, "position", SAMPLE_DIMS, np.int64).ravel()
    size = int(fmt.read_number(stored, group, "size", 1))
    weights = Weights(
        method=str(stored.attrs["method"]),
        source=str(stored.attrs["source"]),
        log_weight=fmt.read_array(stored, group, "log_weight", SAMPLE_DIMS),
        errors=read_errors(stored, group, max(size, position.size)),
        evidence=stored.attrs.get("no_evidence")
        or fmt.from_json(stored, group, "evidence", Evidence),
        checks=fmt.from_json(stored, group, "checks", Check, many=True),
        n_evaluations=int(fmt.read_number(stored, group, "n_evaluations", 0)),
        sliceable=bool(fmt.read_number(stored, group, "sliceable", 0))
        or _SLICEABLE_UNITS in stored.attrs,
        evaluated=read_evaluated(stored, group),
        outline=read_outline(stored.attrs),
    )
    check_enough(position.size)
    check_log_weights(weights.log_weight)
    if position.size != size or not np.array_equal(np.sort(position), np.arange(size)):
        return _sliced(weights, position, size)
    return _rescaled(_reordered(weights, position), stored, group)


def _reordered(weights: Weights, position: Array) -> Weights:
    """Follow the points to where they lie now, as after ``sel(chain=[1, 0])``."""
    if (np.diff(position) > 0).all():
        return weights
    errors = weights.errors
    if errors.shrinkage is not None:
        raise InputError(
            "The points of a nested run were put in another order, and their error bars need the "
            "sampler's. Use the result of `from_nested` as it is."
        )
    if errors.partner is not None:
        partner = np.where(errors.partner < 0, -1, np.argsort(position)[errors.partner])
        errors = replace(errors, partner=partner)
    return replace(weights, errors=errors)


def _sliced(weights: Weights, position: Array, size: int) -> Weights:
    """Keep a part of a sample where its weights still hold, and refuse it otherwise."""
    cause = (
        f"The weights were made for {size} draws, and the trace now has {position.size}: it was "
        "sliced, thinned or concatenated afterwards. Call `reweight` again on the trace as it is "
        "now. If it came from a weighted sampler, use the whole result, or give the points and "
        "weights, on one scale, to `from_weights`."
    )
    repeats = np.unique(position).size < position.size
    if not weights.sliceable or (repeats and np.ptp(weights.log_weight) != 0):
        raise InputError(cause)
    if (unit := weights.errors.unit) is not None:
        # Gaps between the labels would read as terms of zero, which end an autocorrelation.
        unit = np.unique(unit, return_inverse=True)[1].reshape(unit.shape)
        weights = replace(weights, errors=replace(weights.errors, unit=unit))
    return _edited(weights, cause)


def _rescaled(weights: Weights, stored: xr.Dataset, group: str) -> Weights:
    """Doubt the evidence after a constant was added to the log weights; drop it after any edit."""
    before = fmt.read_number(stored, group, "log_mean_weight")
    ess = fmt.read_number(stored, group, "kish_ess", 1 - _ESS_ROUNDING)
    if abs(kish_ess(normalize(weights.log_weight)) / ess - 1) > _ESS_ROUNDING:
        return _edited(
            weights,
            "`log_weight` was changed after the evidence was computed. Call `reweight` again, or "
            "give the new weights to `from_weights`.",
        )
    shift = log_mean(weights.log_weight) - before
    evidence = weights.evidence
    if abs(shift) <= _LOG_ROUNDING * (abs(before) + 10) or not isinstance(evidence, Evidence):
        return weights
    doubt = (
        f"{shift:+.4g} was added to `log_weight` afterwards, and so to this log evidence. Unless "
        "the log density lacked that constant, call `reweight` again."
    )
    moved = replace(evidence, log_evidence=evidence.log_evidence + shift, reliable=False)
    return replace(weights, evidence=replace(moved, warnings=(*evidence.warnings, doubt)))


def _edited(weights: Weights, cause: str) -> Weights:
    evidence = cause if isinstance(weights.evidence, Evidence) else weights.evidence
    note = Check(EDITED, 1.0, "note", "The trace was edited after these checks were made.")
    checks = tuple(check for check in weights.checks if check.name != EDITED)
    return replace(weights, evidence=evidence, checks=(*checks, note))
