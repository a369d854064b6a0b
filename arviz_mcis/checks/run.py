"""Checks of the run that the weights were made from."""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.r_hat import rank_r_hat
from arviz_mcis.core.student import whiten
from arviz_mcis.data.container import SAMPLE_DIMS, numeric_rows
from arviz_mcis.data.record import Record, local_share
from arviz_mcis.data.weights import Check
from arviz_mcis.errors import InputError

#: Scalars that the checks look at, and values in all; a larger trace is sampled evenly.
_MAX_SCALARS, _MAX_VALUES = 400, 4_000_000
#: The least ESS of a chain that is read directly, and of one that only places kernels.
_MIN_ESS, _MIN_POOLED_ESS = 100, 12
_MAX_R_HAT = 1.05

#: How much a method leans on the chain: on its draws following the target, on each chain having
#: explored its own region, or not at all.
Reliance = Literal["mixed", "explored", "none"]


def scalars(dataset: xr.Dataset, names: list[str] | None = None, limit: int = 0) -> Array:
    """Return an even spread of the numeric scalars ``(scalar, chain, draw)`` of each variable."""
    names, limit = (
        numeric_names(dataset) if names is None else names,
        limit or scalar_limit(dataset),
    )
    names = names[:: -(-len(names) // limit) or 1]
    each = max(limit // max(len(names), 1), 1)
    rows = [numeric_rows(dataset[name]) for name in names]
    rows = [part[:: -(-len(part) // each) or 1] for part in rows]
    shape = [dataset.sizes[dim] for dim in SAMPLE_DIMS]
    return np.concatenate([np.empty((0, *shape)), *rows], dtype=np.float64)


def numeric_names(dataset: xr.Dataset) -> list[str]:
    """Return the variables that hold a number for each draw."""
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "biuf" and set(SAMPLE_DIMS) <= set(array.dims)
    ]


def scalar_limit(dataset: xr.Dataset) -> int:
    """Return how many scalars of `dataset` are affordable."""
    points = dataset.sizes["chain"] * dataset.sizes["draw"]
    return int(np.clip(_MAX_VALUES // max(points, 1), 10, _MAX_SCALARS))


def check_distinct(draws: xr.Dataset) -> None:
    """Refuse a run that was joined to itself, which would pass for twice the information."""
    values = np.nan_to_num(scalars(draws, limit=10))
    chains, half = values.shape[1], values.shape[2] // 2
    if not len(values) or not np.ptp(values, axis=2).any(axis=0).all():
        return
    copied = len({values[:, chain].tobytes() for chain in range(chains)}) < chains
    if copied or np.array_equal(values[..., :half], values[..., half:]):
        raise InputError(
            "The trace holds the same draws twice, as when a run is concatenated with itself or "
            "with one of the same seed. Drop the copy, or sample again with another `random_seed`."
        )


def check_moved(posterior: xr.Dataset) -> None:
    """Refuse a chain that stayed at one point."""
    if posterior.sizes["draw"] < 2 or not (names := numeric_names(posterior)):
        return
    stuck = np.ones(posterior.sizes["chain"], bool)
    for name in names:
        rows = numeric_rows(posterior[name])
        stuck &= (rows == rows[..., :1]).all(axis=(0, 2))
        if not stuck.any():
            return
    raise InputError(
        f"Chains {posterior['chain'].to_numpy()[stuck].tolist()} never moved: no proposal was "
        "accepted. Sample again with a smaller step size or a longer warm-up, or drop them with "
        "`idata.sel(chain=[...])`."
    )


class Mixing(NamedTuple):
    """The worst R-hat of a trace, and its least ESS with each chain about its own mean."""

    r_hat: float
    ess: float
    size: int

    @classmethod
    def of(cls, posterior: xr.Dataset) -> "Mixing | None":
        """Measure `posterior`. None if it has nothing to measure."""
        values = scalars(posterior)
        values = values[np.isfinite(values).all(axis=(1, 2))]
        values = values[np.ptp(values, axis=(1, 2)) > 0]
        if not len(values) or values.shape[2] < 8:
            return None
        # Thinning hardly changes an R-hat that is large enough to matter.
        r_hat = rank_r_hat(values[..., :: max(values.shape[2] // 1000, 1)])
        time = autocorrelation_time(values - values.mean(axis=2, keepdims=True))
        return cls(float(np.fmax.reduce(r_hat)), float(values[0].size / time.max()), values[0].size)

    def checks(self, reliance: Reliance) -> tuple[Check, Check]:
        """Judge both for a method with this `reliance` on the chain."""
        longer = "Sample for longer, or reparameterise the model."
        differ = f"The chains disagree (R-hat {self.r_hat:.2f})."
        if self.r_hat <= 1.01:
            mixed = Check("r_hat", self.r_hat, "ok", "The chains agree.")
        elif reliance != "mixed":
            advice = "The weights correct for that, but cannot find a mode that no chain came near."
            mixed = Check("r_hat", self.r_hat, "note", f"{differ} {advice}")
        elif self.r_hat > _MAX_R_HAT:
            mixed = Check("r_hat", self.r_hat, "fail", f"{differ} {longer}")
        else:
            advice = "The chains differ a little. A longer run would be safer."
            mixed = Check("r_hat", self.r_hat, "note", advice)
        if self.ess >= min(_MIN_ESS, self.size / 4):
            return mixed, Check("chain_ess", self.ess, "ok", "Each chain has explored its region.")
        advice = f"The chains hold only about {self.ess:.0f} effective draws."
        if reliance == "mixed" or (reliance == "explored" and self.ess < _MIN_POOLED_ESS):
            return mixed, Check("chain_ess", self.ess, "fail", f"{advice} {longer}")
        return mixed, Check("chain_ess", self.ess, "note", f"{advice} The weights need few.")


def record_checks(record: Record) -> tuple[Check, ...]:
    """Return the checks of the acceptance rate, of failed evaluations and of the stated kernel."""
    checks = []
    if record.accepted is not None:
        rate = float(record.accepted.mean())
        advice = 'Few proposals were accepted. Use a smaller step, or `proposal="auto"`.'
        checks.append(
            Check("acceptance_rate", rate, "note", advice)
            if rate < 0.05
            else Check("acceptance_rate", rate, "ok", "The chains move.")
        )
    if failed := int(np.isnan(record.log_density).sum()):
        advice = (
            f"The log density was NaN at {failed} proposals, which count as impossible. If they "
            "are possible, fix the model and sample again."
        )
        checks.append(Check("nan_log_density", failed, "note", advice))
    if record.center is not None and not any(part.weight.size for part in record.global_part):
        checks += _kernel_checks(record)
    return tuple(checks)


def _kernel_checks(record: Record) -> list[Check]:
    """Notice proposals that were not drawn from the stated kernel: every weight would be wrong."""
    assert record.center is not None and record.scale is not None
    some = np.s_[:, :: -(-record.proposal.size // _MAX_VALUES)]
    triples = zip(record.proposal[some], record.center[some], record.scale, strict=True)
    white = np.concatenate([whiten(*triple) for triple in triples])
    count, dim = white.shape
    excess = white.T @ white / count - np.eye(dim)
    # Chains may share their noise, as emcee's walkers do, so only one chain's draws count.
    noise = np.sqrt(2 / (count / len(record.scale)))
    worst = max(np.abs(excess).max() / 10, abs(np.trace(excess)) / dim**0.5 / 8) / noise
    if worst < 1:
        return []
    advice = (
        "The proposals do not scatter about their centres as `cov` says. Pass the covariance, not "
        "the standard deviation, and the centre from which each proposal was drawn."
    )
    return [Check("kernel", 1 + np.trace(excess) / dim, "fail", advice)]


def ignores_state(record: Record) -> bool:
    """Whether the proposals were drawn without regard to the chain."""
    if record.center is None:
        return record.opaque
    local = not record.global_part or any(map(local_share, record.global_part))
    return not local or bool((record.center == record.center[:, :1]).all())
