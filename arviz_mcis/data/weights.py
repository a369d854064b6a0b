"""The weighted sample that every method ends in, and its stored form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.variance import ErrorKind, ErrorModel
from arviz_mcis.core.weights import normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, draws_of, to_groups
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_enough, check_log_weights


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
    """

    method: str
    source: str
    log_weight: Array
    errors: ErrorModel
    evidence: Evidence | str
    checks: tuple[Check, ...] = ()
    n_evaluations: int = 0
    sliceable: bool = False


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
    """

    draws: xr.Dataset
    weights: Weights
    chain: xr.Dataset | None

    @cached_property
    def weight(self) -> Array:
        """Weights ``(chain, draw)`` that sum to one."""
        return normalize(self.weights.log_weight)

    @property
    def errors(self) -> ErrorModel:
        """How the points depend on each other."""
        return self.weights.errors


def chain_weights(posterior: xr.Dataset) -> Weights:
    """Return equal weights on `posterior`."""
    inherited = posterior.attrs.get(fmt.RESAMPLED_ATTR)
    doubts = posterior.attrs.get(fmt.DOUBTS_ATTR)
    return Weights(
        method="chain",
        source="posterior",
        log_weight=np.zeros((posterior.sizes["chain"], posterior.sizes["draw"])),
        errors=ErrorModel("autocorrelated", inherited_ess=inherited and float(inherited)),
        evidence=(
            "Equal weights on the posterior give no evidence. Call `reweight(idata)` on the "
            "original trace, with the model at hand if it has no recorded proposals."
        ),
        checks=(Check("source", 1.0, "fail", str(doubts)),) if doubts else (),
        sliceable=True,
    )


def plain_chain(groups: Groups) -> xr.Dataset | None:
    """Return the posterior if it is a Markov chain, and None if it is missing or a resample."""
    if "posterior" not in groups or fmt.RESAMPLED_ATTR in groups["posterior"].attrs:
        return None
    return draws_of(groups, "posterior")


def weights_to_dataset(weights: Weights, draws: xr.Dataset) -> xr.Dataset:
    """Return the stored form of `weights`, on the sample coordinates of `draws`."""
    shape, errors = weights.log_weight.shape, weights.errors
    variables: dict[str, Any] = {
        "log_weight": (SAMPLE_DIMS, weights.log_weight),
        "position": (SAMPLE_DIMS, np.arange(weights.log_weight.size, dtype="i4").reshape(shape)),
    }
    if errors.unit is not None:
        variables["unit"] = (SAMPLE_DIMS, errors.unit.astype("i4"))
    if errors.partner is not None:
        variables["partner"] = ((*SAMPLE_DIMS, "partner_slot"), errors.partner.astype("i4"))
    if errors.alternative is not None:
        variables["alternative_log_weight"] = (SAMPLE_DIMS, errors.alternative)
    attrs: dict[str, Any] = {
        "method": weights.method,
        "source": weights.source,
        "error_model": errors.kind,
        "size": weights.log_weight.size,
        "sliceable": int(weights.sliceable),
        "n_evaluations": int(weights.n_evaluations),
        "checks": fmt.to_json(weights.checks),
    }
    if errors.inherited_ess is not None:
        attrs["inherited_ess"] = float(errors.inherited_ess)
    if isinstance(weights.evidence, Evidence):
        attrs["evidence"] = fmt.to_json(weights.evidence)
    else:
        attrs["no_evidence"] = weights.evidence
    coords = {dim: draws[dim].to_numpy() for dim in SAMPLE_DIMS}
    return fmt.stamp(xr.Dataset(variables, coords=coords, attrs=attrs))


def read_weighted(idata: IData, group: str = fmt.WEIGHTS) -> WeightedSample:
    """Return the weighted sample that `idata` holds in `group`."""
    groups = to_groups(idata)
    if group not in groups:
        if "posterior" in groups and plain_chain(groups) is None:
            posterior = draws_of(groups, "posterior")
            return WeightedSample(posterior, chain_weights(posterior), None)
        raise InputError(
            f"The trace has no `{group}` group. Call `idata = mcis.reweight(idata)` first and keep "
            'its result; `method="chain"` gives equal weights and needs no model.'
        )
    attrs = ("method", "source", "error_model", "size", "sliceable", "n_evaluations", "checks")
    stored = fmt.open_group(groups, group, ("log_weight", "position"), attrs)
    weights = _read_weights(stored, group)
    draws = draws_of(groups, weights.source)
    for dim in SAMPLE_DIMS:
        if not np.array_equal(draws[dim], stored[dim]):
            raise InputError(
                f"The `{dim}` coordinates of `{weights.source}` and `{group}` differ, so one was "
                "sliced without the other. Slice the whole trace, then call `reweight` again."
            )
    check_enough(weights.log_weight.size)
    check_log_weights(weights.log_weight)
    return WeightedSample(draws, weights, plain_chain(groups))


def _read_weights(stored: xr.Dataset, group: str) -> Weights:
    def optional(name: str, dtype: Any, *dims: str) -> Array | None:
        if name not in stored:
            return None
        return fmt.read_array(stored, group, name, (*SAMPLE_DIMS, *dims), dtype)

    attrs = stored.attrs
    kind, partner = attrs["error_model"], optional("partner", np.int64, "partner_slot")
    if kind not in get_args(ErrorKind):
        raise fmt.damaged(group, f"its `error_model` is {kind!r}")
    if kind == "stratified" and (partner is None or partner.max(initial=0) >= attrs["size"]):
        raise fmt.damaged(group, "its `partner` is missing or out of range")
    weights = Weights(
        method=str(attrs["method"]),
        source=str(attrs["source"]),
        log_weight=fmt.read_array(stored, group, "log_weight", SAMPLE_DIMS),
        errors=ErrorModel(
            kind,
            unit=optional("unit", np.int64),
            partner=partner,
            alternative=optional("alternative_log_weight", np.float64),
            inherited_ess=attrs.get("inherited_ess"),
        ),
        evidence=attrs.get("no_evidence") or fmt.from_json(stored, group, "evidence", Evidence),
        checks=fmt.from_json(stored, group, "checks", Check),
        n_evaluations=int(attrs["n_evaluations"]),
        sliceable=bool(attrs["sliceable"]),
    )
    position = fmt.read_array(stored, group, "position", SAMPLE_DIMS, np.int64).ravel()
    return _follow_edits(weights, position, int(attrs["size"]))


def _follow_edits(weights: Weights, position: Array, size: int) -> Weights:
    """Account for reordering or slicing since the weights were made, or refuse it."""
    if np.array_equal(position, np.arange(size)):
        return weights
    order = np.argsort(position)
    if np.array_equal(position[order], np.arange(size)):
        partner = weights.errors.partner
        if partner is not None:
            partner = np.where(partner < 0, -1, order[partner])
        return replace(weights, errors=replace(weights.errors, partner=partner))
    cause = (
        f"The weights were made for {size} draws, and the trace now has {position.size}: it was "
        "sliced, thinned or concatenated afterwards. Call `reweight` again on the trace as it is "
        "now, or use the whole result of a weighted sampler."
    )
    repeats = (np.diff(position[order]) == 0).any()
    if not weights.sliceable or (repeats and np.ptp(weights.log_weight) != 0):
        raise InputError(cause)
    evidence = cause if isinstance(weights.evidence, Evidence) else weights.evidence
    return replace(weights, evidence=evidence)
