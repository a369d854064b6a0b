"""A recorded run: every proposal with the kernel that made it, and its stored form."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture, normal_log_density
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, Groups, sample_coords
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.weights import Check
from arviz_mcis.errors import InputError
from arviz_mcis.version import __version__

#: A local share below this is what rounding leaves of global weights that sum to one.
_LEAST_SHARE = 1e-6
#: Draws of each chain at which a stored kernel is verified. More would slow down every read.
_VERIFIED_DRAWS = 200
#: How far a stored log density may lie from the kernel's: single precision passes, an edit fails.
_RELATIVE_TOLERANCE = 1e-5
_ABSOLUTE_TOLERANCE = 0.02

_POINT = (*SAMPLE_DIMS, "parameter")
_MATRIX = ("parameter", "parameter_bis")
_PER_DRAW = {
    "proposal": _POINT,
    "log_density": SAMPLE_DIMS,
    "log_proposal": SAMPLE_DIMS,
    "state": _POINT,
    "accepted": SAMPLE_DIMS,
    "acceptance_probability": SAMPLE_DIMS,
    "center": _POINT,
}
_GLOBAL = {
    "global_weight": ("chain", "component"),
    "global_df": ("chain", "component"),
    "global_location": ("chain", "component", "parameter"),
    "global_scale": ("chain", "component", *_MATRIX),
}
_MIXTURE = {
    "log_mixture": SAMPLE_DIMS,
    "log_mixture_dropped": SAMPLE_DIMS,
    "log_mixture_published": SAMPLE_DIMS,
    "partner": (*SAMPLE_DIMS, "partner_slot"),
    "log_mixture_telescoped": SAMPLE_DIMS,
}


class Mixture(NamedTuple):
    """The log density ``(chain, draw)`` of each proposal under the mixture of all kernels.

    Attributes
    ----------
    corrected : array
        The states just after the proposal are left out, and those just before it count twice.
    dropped : array
        The states just after it are left out.
    published : array or None
        Every state counts once.
    partner : (chain, draw, m) int array or None
        As in `ErrorModel`. None if all proposals come from one distribution.
    telescoped : array or None
        What an unbiased weight divides by. `corrected` is its first-order approximation, and stands
        in for it in the files of releases up to 0.2.0.
    """

    corrected: Array
    dropped: Array
    published: Array | None
    partner: Array | None
    telescoped: Array | None = None


@dataclass(frozen=True)
class Record:
    """The proposals of a run, in unconstrained space.

    Chain ``c`` proposes from ``(1 - g) N(center, scale[c] scale[c]') + global_part[c]``, where
    ``g`` is the total weight of the global part. Draw ``k`` of the `posterior` group is the state
    after proposal ``k`` was accepted or rejected.

    Attributes
    ----------
    proposal : (chain, draw, d) array
    log_density : (chain, draw) array
        The target at each proposal; -inf outside the support, NaN where it failed.
    log_proposal : (chain, draw) array
        The density with which each proposal was drawn.
    state : (chain, draw, d) array or None
        The state each proposal was made from.
    accepted, acceptance_probability : (chain, draw) arrays or None
    center : (chain, draw, d) array or None
        None, with `scale`, for a kernel known only through a callable.
    scale : (chain, d, d) array or None
        Lower Cholesky factors.
    global_part : tuple of StudentMixture
        For each chain, the part of the kernel that ignores the state. Empty if there is none.
    kernel : str
        The kernel's name, for people.
    exact : bool
        Whether the chain's own draws follow the target. False for ULA.
    kernel_omitted : bool
        Whether proposals came from a fixed distribution that is not stored. `log_proposal` is
        then all that weights need, and a record read from a trace has no `center` or `scale`.
    normalization : Normalization
    mixture : Mixture or None
        Kept for a kernel known only through a callable, which cannot be stored. None once the
        trace has been sliced.
    checks : tuple of Check
        Those that only the sampler could make. They bear on all weights for this run.
    scramble : (chain, draw) int array or None
        As in `ErrorModel`, if the proposals are scrambled Sobol points.
    """

    proposal: Array
    log_density: Array
    log_proposal: Array
    state: Array | None = None
    accepted: Array | None = None
    acceptance_probability: Array | None = None
    center: Array | None = None
    scale: Array | None = None
    global_part: tuple[StudentMixture, ...] = ()
    kernel: str = "user"
    exact: bool = True
    kernel_omitted: bool = False
    normalization: Normalization = field(default_factory=Normalization)
    mixture: Mixture | None = None
    checks: tuple[Check, ...] = ()
    scramble: Array | None = None

    @property
    def log_target(self) -> Array:
        """The log density with failed evaluations counted as outside the support."""
        return np.where(np.isnan(self.log_density), -np.inf, self.log_density)


def kernel_log_density(
    proposal: Array, center: Array, scale: Array, global_part: tuple[StudentMixture, ...] = ()
) -> Array:
    """Return each proposal's density ``(chain, draw)`` under its own kernel."""
    log_proposal = np.full(proposal.shape[:2], -np.inf)
    for chain, points in enumerate(proposal):
        part = global_part[chain] if global_part else StudentMixture.empty(points.shape[1])
        share = local_share(part)
        if share:
            local = normal_log_density(points, center[chain], scale[chain])
            log_proposal[chain] = np.log(share) + local
        log_proposal[chain] = np.logaddexp(log_proposal[chain], part.log_density(points))
    return log_proposal


def local_share(global_part: StudentMixture) -> float:
    """Return the share of proposals that depend on the state."""
    share = 1 - float(global_part.weight.sum())
    return share if share > _LEAST_SHARE else 0.0


def record_to_dataset(record: Record) -> xr.Dataset:
    """Return the `proposal_stats` group."""
    chains, draws, dim = record.proposal.shape
    variables: dict[str, Any] = {
        name: (dims, getattr(record, name))
        for name, dims in _PER_DRAW.items()
        if getattr(record, name) is not None
    }
    coords = sample_coords(chains, draws)
    if record.scale is not None:
        variables["scale"] = (("chain", *_MATRIX), record.scale)
        # Indexed and never empty, so that runs with different kernels can be concatenated.
        parts = record.global_part or (StudentMixture.empty(dim),) * chains
        width = max(1, *(part.weight.size for part in parts))
        coords["component"] = np.arange(width)
        for index, (name, dims) in enumerate(_GLOBAL.items()):
            padded = np.zeros((chains, width, *parts[0][index].shape[1:]))
            for row, part in zip(padded, parts, strict=True):
                row[: part.weight.size] = part[index]
            variables[name] = (dims, padded)
    if record.mixture is not None:
        for (name, dims), values in zip(_MIXTURE.items(), record.mixture, strict=True):
            if values is not None:
                variables[name] = (dims, values)
        variables["position"] = (SAMPLE_DIMS, _positions(chains, draws))
    # Always there, since only runs with the same variables can be concatenated.
    scramble = np.full((chains, draws), -1) if record.scramble is None else record.scramble
    variables["scramble"] = (SAMPLE_DIMS, scramble.astype("i4"))
    variables["exact"] = (("chain",), np.full(chains, record.exact))
    variables["opaque"] = (("chain",), np.full(chains, record.kernel_omitted))
    attrs = {"kernel": record.kernel, **fmt.normalization_attrs(record.normalization)}
    if record.checks:
        attrs["checks"] = fmt.to_json(record.checks)
    failed = tuple(check for check in record.checks if check.verdict == "fail")
    if failed:
        # Joining runs keeps the attributes of the first alone, but the labels of them all.
        coords["failed_checks"] = np.array([fmt.to_json(failed)], object)
    # `az.concat` refuses to join along `draw` if a data variable lacks that dimension.
    per_chain = [name for name, (dims, _) in variables.items() if "draw" not in dims]
    stored = xr.Dataset(variables, coords=coords, attrs=attrs).set_coords(per_chain)
    return fmt.stamp(stored, 2 if failed or record.scramble is not None else 1)


def recorded_groups(
    record: Record,
    posterior: xr.Dataset | None,
    proposals: xr.Dataset,
    log_density: Array | None = None,
    attrs: dict[str, Any] | None = None,
) -> Groups:
    """Return the groups of a recorded run. `log_density` is that of the `posterior` draws."""
    stats = {
        "lp": log_density,
        "accepted": record.accepted,
        "acceptance_rate": record.acceptance_probability,
    }
    library = {"inference_library": "arviz_mcis", "inference_library_version": __version__}
    attrs = {**library, **(attrs or {})}
    sample_stats = xr.Dataset(
        {name: (SAMPLE_DIMS, values) for name, values in stats.items() if values is not None},
        coords=sample_coords(*record.log_density.shape),
        attrs={**attrs, "n_nan": int(np.isnan(record.log_density).sum())},
    )
    return {
        **({} if posterior is None else {"posterior": posterior.assign_attrs(attrs)}),
        **({"sample_stats": sample_stats} if sample_stats else {}),
        fmt.PROPOSALS: fmt.stamp(proposals),
        fmt.PROPOSAL_STATS: record_to_dataset(record),
    }


def read_record(groups: Groups) -> Record:
    """Return the recorded run, after checking that it is consistent."""
    group = fmt.PROPOSAL_STATS
    if group not in groups:
        raise InputError(
            "The trace has no recorded proposals. Record them with `mcis.sample`, "
            '`mcis.Metropolis` or an adapter, or use `method="lais"` with the model.'
        )
    required = ("proposal", "log_density", "log_proposal", "exact")
    stored = fmt.open_group(groups, group, required, ("kernel", "normalization"))
    fields: dict[str, Any] = {
        name: fmt.read_array(stored, group, name, dims, bool if name == "accepted" else np.float64)
        for name, dims in _PER_DRAW.items()
        if name in stored
    }
    if "opaque" in stored and stored["opaque"].any():
        fields.update(kernel_omitted=True, center=None)
    elif "center" in stored or "scale" in stored:
        fields["center"] = fmt.read_array(stored, group, "center", _POINT)
        fields["scale"] = _per_chain(stored, "scale", ("chain", *_MATRIX))
        arrays = [_per_chain(stored, name, dims) for name, dims in _GLOBAL.items()]
        fields["global_part"] = tuple(
            StudentMixture(*(array[chain][weight > 0] for array in arrays))
            for chain, weight in enumerate(arrays[0])
        )
    elif "position" in stored:
        position = fmt.read_array(stored, group, "position", SAMPLE_DIMS, np.int64)
        if np.array_equal(position, _positions(*position.shape)):
            fields["mixture"] = _read_mixture(stored)
    _check_aligned(groups, stored)
    record = Record(
        **fields,
        kernel=str(stored.attrs["kernel"]),
        exact=bool(stored["exact"].all()),
        normalization=fmt.read_normalization(stored, group),
        checks=_read_checks(stored),
        scramble=_read_scramble(stored),
    )
    _check_kernel(record)
    return record


def _read_mixture(stored: xr.Dataset) -> Mixture:
    def read(name: str) -> Array:
        return fmt.read_array(stored, fmt.PROPOSAL_STATS, name, _MIXTURE[name])

    *required, telescoped = _MIXTURE
    corrected, dropped, published, partner = map(read, required)
    mixture = Mixture(corrected, dropped, published, partner.astype(np.int64))
    # Releases up to 0.2.0 did not store it.
    return mixture._replace(telescoped=read(telescoped)) if telescoped in stored else mixture


def _read_scramble(stored: xr.Dataset) -> Array | None:
    """Return the scrambles, numbered from 0, unless some proposal belongs to none."""
    if "scramble" not in stored:
        return None
    labels = fmt.read_array(stored, fmt.PROPOSAL_STATS, "scramble", SAMPLE_DIMS)
    if not (labels >= 0).all():
        return None
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)


def _read_checks(stored: xr.Dataset) -> tuple[Check, ...]:
    """Return the sampler's checks. Of runs that were joined, a failure in any one counts."""
    texts = [stored.attrs.get("checks", "[]"), *stored.indexes.get("failed_checks", ())]
    found: dict[str, Check] = {}
    for text in texts:
        holder = xr.Dataset(attrs={"checks": text})
        for check in fmt.from_json(holder, fmt.PROPOSAL_STATS, "checks", Check, many=True):
            found[check.name] = check
    return tuple(found.values())


def _positions(chains: int, draws: int) -> Array:
    """Count the draws from ``size`` up, so that no slice of them looks whole."""
    return (chains * draws + np.arange(chains * draws)).reshape(chains, draws)


def _check_aligned(groups: Groups, stored: xr.Dataset) -> None:
    points = fmt.open_group(groups, fmt.PROPOSALS)
    if not all(np.array_equal(points[dim], stored[dim]) for dim in SAMPLE_DIMS):
        raise InputError(
            f"`{fmt.PROPOSALS}` and `{fmt.PROPOSAL_STATS}` hold different chains or draws, so one "
            "was sliced without the other. Slice the whole trace, with `idata.sel(...)`."
        )


def _per_chain(stored: xr.Dataset, name: str, dims: tuple[str, ...]) -> Array:
    if name in stored and "draw" in stored[name].dims:
        # Concatenating along `draw` broadcasts; `_check_kernel` notices if the kernel changes.
        stored = stored.isel(draw=0)
    if name in stored and "chain" not in stored[name].dims and stored.sizes["chain"] == 1:
        # As `sel(chain=0)` leaves it.
        stored = xr.Dataset({name: stored[name].variable.set_dims(("chain", *stored[name].dims))})
    return fmt.read_array(stored, fmt.PROPOSAL_STATS, name, dims)


def _check_kernel(record: Record) -> None:
    """Compare a spread of stored proposal densities with those the stored kernel gives."""
    if not np.isfinite(record.proposal).all() or not np.isfinite(record.log_proposal).all():
        raise InputError(
            "Some recorded proposals or their densities are NaN or infinite. Either the chain "
            "diverged, or runs of unequal length were joined and padded. Cut those draws off."
        )
    if record.center is None or record.scale is None:
        return
    diagonal = np.diagonal(record.scale, axis1=1, axis2=2)
    if not (np.isfinite(record.center).all() and np.isfinite(record.scale).all()):
        raise fmt.damaged(fmt.PROPOSAL_STATS, "`center` or `scale` is not finite")
    if (diagonal <= 0).any():
        raise fmt.damaged(fmt.PROPOSAL_STATS, "`scale` is not a Cholesky factor")
    some = np.s_[:, :: max(1, record.proposal.shape[1] // _VERIFIED_DRAWS)]
    again = kernel_log_density(
        record.proposal[some], record.center[some], record.scale, record.global_part
    )
    if not np.allclose(again, record.log_proposal[some], _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE):
        raise InputError(
            "The stored kernel does not give the stored proposal densities. Runs with different "
            'kernels were concatenated along `draw` (use dim="chain"), or `proposal_stats` was '
            "edited or rounded to too few digits (keep it in float64)."
        )
