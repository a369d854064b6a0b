"""Record emcee's Gaussian move, and read any emcee run as a trace."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arviz_mcis.adapters.arrays import from_arrays
from arviz_mcis.aliases import Array, IData
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, sample_coords, to_groups
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.data.labels import as_names, label_points
from arviz_mcis.data.record import read_record, record_to_dataset
from arviz_mcis.errors import InputError, InputTypeError, require, warn
from arviz_mcis.validation import as_cholesky, as_count, as_floats

require("emcee", "emcee")

import emcee  # noqa: E402

__all__ = ["GaussianMove", "as_trace"]

_LAIS = 'reweight the run with `method="lais"` and `model=mcis.Target(log_prob, start)`'
_SHARED = (
    "With a covariance matrix emcee moves all walkers by the same displacement, so they are not "
    f"independent and error bars may be too small. Give the move a vector of variances, or {_LAIS}."
)


class _Step(NamedTuple):
    """One step of all walkers."""

    state: Array
    proposal: Array
    log_density: Array
    accepted: Array

    @property
    def after(self) -> Array:
        return np.where(self.accepted[..., None], self.proposal, self.state)


class GaussianMove(emcee.moves.GaussianMove):
    """emcee's Gaussian move, which also keeps its proposals. It makes the very same draws.

    Parameters
    ----------
    cov : array_like
        One variance, a vector of variances, or a covariance matrix.
    mode : {"vector"}
    factor : None
        emcee's other choices have no proposal density that could be used.

    Examples
    --------
    >>> import emcee
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> move = mcis.adapters.emcee.GaussianMove(3.0)
    >>> sampler = emcee.EnsembleSampler(8, 2, lambda x: -0.5 * x @ x, moves=move)
    >>> state = sampler.run_mcmc(np.random.default_rng(1).normal(size=(8, 2)), 300)
    >>> mcis.adapters.emcee.as_trace(sampler, discard=100)["proposals"]["x"].shape
    (8, 200, 2)
    """

    def __init__(self, cov: ArrayLike, mode: str = "vector", factor: float | None = None) -> None:
        if mode != "vector" or factor is not None:
            raise InputError(
                f"With mode={mode!r} and factor={factor!r} the move has no Gaussian proposal "
                f"density. Leave both out, or use emcee's own move and {_LAIS}."
            )
        self.cov = np.array(as_floats("cov", cov))
        if self.cov.ndim > 2 or len(set(self.cov.shape)) > 1:
            raise InputError(f"`cov` must be a number, a vector or a square matrix, got {cov!r}.")
        as_cholesky("cov", self.cov if self.cov.ndim == 2 else np.diag(self.cov.ravel()))
        self._steps: list[_Step] = []
        super().__init__(cov)

    def update(self, old_state: Any, new_state: Any, accepted: Array, subset: Any = None) -> Any:
        """Keep the step, then let emcee take it."""
        parts = old_state.coords, new_state.coords, new_state.log_prob, accepted
        self._steps.append(_Step(*map(np.array, parts)))
        return super().update(old_state, new_state, accepted, subset)


def as_trace(sampler: Any, *, discard: int = 0, var_names: Sequence[str] | None = None) -> IData:
    """Return an emcee run as a trace, with a chain for each walker.

    If the sampler's only move is this module's `GaussianMove`, the trace is a recorded one, with
    the steps that `thin_by` skipped. Any other run gives a plain trace, for ``method="lais"``.

    Parameters
    ----------
    sampler : emcee.EnsembleSampler or emcee.backends.Backend
        A backend, such as the `HDFBackend` of a saved run, gives a plain trace.
    discard : int, default 0
        Stored steps to drop as burn-in. Steps before a ``sampler.reset()`` are always dropped.
    var_names : sequence of str, optional
        Names of the d scalars. By default they form one vector variable ``x``.

    Returns
    -------
    InferenceData or DataTree

    Examples
    --------
    >>> import emcee
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> sampler = emcee.EnsembleSampler(8, 2, lambda x: -0.5 * x @ x)
    >>> state = sampler.run_mcmc(np.random.default_rng(1).normal(size=(8, 2)), 50)
    >>> mcis.adapters.emcee.as_trace(sampler, var_names=["a", "b"])["posterior"]["a"].shape
    (8, 50)
    """
    if isinstance(sampler, emcee.EnsembleSampler):
        move = _recording_move(sampler)
        backend = sampler.backend
    elif isinstance(sampler, emcee.backends.Backend):
        move = None
        backend = sampler
    else:
        raise InputTypeError(
            f"Expected an emcee.EnsembleSampler or its backend, got {type(sampler).__name__}. "
            "Open a saved run with `emcee.backends.HDFBackend(path, read_only=True)`."
        )
    if not backend.initialized:
        raise InputError(
            "The backend holds no run. For an `HDFBackend`, check the file's path and `name=`."
        )
    discard = as_count("discard", discard, minimum=0)
    names = as_names(var_names, int(backend.shape[1]))
    if discard >= backend.iteration:
        raise InputError(
            f"The sampler has stored {backend.iteration} steps, which leaves none after "
            f"`discard={discard}`. Run it for longer, with `store=True`."
        )
    chain = backend.get_chain(discard=discard)
    if move is None:
        posterior = label_points(np.array(chain.swapaxes(0, 1), order="C"), names)
        stats = xr.Dataset(
            {"lp": (SAMPLE_DIMS, backend.get_log_prob(discard=discard).T.copy())},
            coords=sample_coords(posterior.sizes["chain"], len(chain)),
            attrs={"inference_library": "emcee"},
        )
        return from_groups(
            {"posterior": posterior.assign_attrs(stats.attrs), "sample_stats": stats}
        )
    steps = _Step(*(np.stack(x, axis=1) for x in zip(*_behind(chain, move._steps), strict=True)))
    idata = from_arrays(
        steps.proposal,
        steps.log_density,
        centers=steps.state,
        cov=move.cov,
        states=steps.state,
        accepted=steps.accepted,
        var_names=names,
    )
    if move.cov.ndim < 2 or sampler.nwalkers == 1:
        return idata
    warn(_SHARED)
    groups = to_groups(idata)
    record = replace(read_record(groups), normalization=Normalization(problems=(_SHARED,)))
    return from_groups({**groups, fmt.PROPOSAL_STATS: record_to_dataset(record)})


def _recording_move(sampler: Any) -> GaussianMove | None:
    """Return the sampler's only move, if it records. Without emcee's private name, it is None."""
    moves = getattr(sampler, "_moves", [])
    return moves[0] if len(moves) == 1 and isinstance(moves[0], GaussianMove) else None


def _behind(chain: Array, steps: list[_Step]) -> list[_Step]:
    """Return the last of `steps`, as many as made the stored `chain` at some thinning."""
    for thin in range(1, len(steps) // len(chain) + 1):
        last = steps[-thin * len(chain) :]
        pairs = zip(last[thin - 1 :: thin], chain, strict=True)
        if all(np.array_equal(step.after.astype(row.dtype), row) for step, row in pairs):
            return last
    raise InputError(
        "The move's record does not match the stored chain: the move served another sampler too, "
        "the run was resumed from a file, or `thin_by` changed. Give each sampler a new move, and "
        "`discard` the steps from before the change."
    )
