"""Record the run of a user's own sampler, from plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arviz_mcis.aliases import Array, IData
from arviz_mcis.core.mixture.callable import checked_kernel
from arviz_mcis.data.alignment import aligned_run, as_log_values
from arviz_mcis.data.container import from_groups
from arviz_mcis.data.labels import as_names, label_points
from arviz_mcis.data.record import Record, kernel_log_density, recorded_groups
from arviz_mcis.errors import InputError, InputTypeError, warn
from arviz_mcis.validation import as_cholesky, as_floats, check_size
from arviz_mcis.weighting.mcis.method import mixture_of_callable


def from_arrays(
    proposals: ArrayLike,
    log_density: ArrayLike,
    *,
    centers: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    states: ArrayLike | None = None,
    accepted: ArrayLike | None = None,
    proposal_logpdf: Callable[[Array, Array], Array] | None = None,
    var_names: Sequence[str] | None = None,
) -> IData:
    """Build a recorded trace from the proposals of any Metropolis-Hastings or Langevin sampler.

    Leave warm-up out: the kernel must be the same at every draw of a chain. `reweight` tests that
    the proposals follow it.

    Parameters
    ----------
    proposals : array_like
        Every proposed point, accepted or not: ``(chain, draw, d)`` or ``(draw, d)``.
    log_density : array_like
        The target's log density at each proposal, ``-inf`` outside the support.
    centers : array_like, optional
        The mean of the Gaussian that each proposal was drawn from. For a random walk it is the
        state before the proposal.
    cov : array_like, optional
        That Gaussian's covariance: one variance, ``(d,)`` of them, ``(d, d)`` or ``(chain, d, d)``.
    states : array_like, optional
        The state that each proposal was made from. It is inferred for a random walk.
    accepted : array_like of bool, optional
        Inferred from `states`. If all proposals were accepted, the chain counts as unadjusted.
    proposal_logpdf : callable, optional
        With `states`, in place of `centers` and `cov`, for any family of proposals.
        ``proposal_logpdf(proposals, states)`` maps two ``(n, d)`` arrays to the n normalised log
        densities. It is called here, for many pairs, since a trace cannot store a function.
    var_names : sequence of str, optional
        Names of the d scalars. By default they form one vector variable ``x``.

    Returns
    -------
    InferenceData or DataTree
        A trace for `reweight`. Its `posterior` is the state after each proposal, if that is known.

    Examples
    --------
    >>> import numpy as np
    >>> import arviz_mcis as mcis
    >>> rng = np.random.default_rng(1)
    >>> state, states, proposals = np.zeros(2), [], []
    >>> for _ in range(2000):
    ...     proposal = state + 2.0 * rng.standard_normal(2)
    ...     states.append(state)
    ...     proposals.append(proposal)
    ...     if np.log(rng.random()) < (state @ state - proposal @ proposal) / 2:
    ...         state = proposal
    >>> log_density = -0.5 * np.sum(np.square(proposals), axis=1)
    >>> idata = mcis.from_arrays(proposals, log_density, centers=states, cov=4.0)
    >>> mcis.evidence(mcis.reweight(idata)).reliable
    True
    """
    arrays: dict[str, Any] = {
        "proposals": proposals,
        "log_density": log_density,
        "centers": centers,
        "states": states,
        "accepted": accepted,
    }
    arrays, cov = aligned_run(arrays, cov, var_names)
    proposals, log_density, centers, states, accepted = arrays.values()
    given = as_floats("proposals", proposals)
    values = as_log_values("log_density", log_density)
    if (
        values.ndim not in (1, 2)
        or values.shape not in (given.shape, given.shape[:-1])
        or not given.size
    ):
        raise InputError(
            "`proposals` must have shape (chain, draw, d) or (draw, d), and `log_density` one "
            f"value for each proposal, got shapes {given.shape} and {values.shape}."
        )
    shape = (*np.atleast_2d(values).shape, given.size // values.size)
    check_size(values.size, shape[2])
    names = as_names(var_names, shape[2])
    proposal = _points("proposals", given, given.shape, shape)
    center, state = (
        None if array is None else _points(name, array, given.shape, shape)
        for name, array in (("centers", centers), ("states", states))
    )
    flags = None if accepted is None else _flags(accepted, values.shape).reshape(shape[:2])
    values = values.reshape(shape[:2]).copy()
    _check_bounded(values, proposal)
    state, flags, after = _chain(proposal, center, state, flags)
    record = Record(
        proposal,
        values,
        log_proposal=np.empty(0),
        state=state,
        accepted=flags,
        exact=flags is None or not flags[:, :-1].all(),
    )
    if proposal_logpdf is None:
        record = _with_gaussian(record, center, cov)
    elif center is not None or cov is not None or states is None:
        raise InputError("Pass `proposal_logpdf` with `states`, and without `centers` and `cov`.")
    else:
        record = _with_callable(record, proposal_logpdf)
    if failed := int(np.isnan(values).sum()):
        warn(f"`log_density` is NaN at {failed} of {values.size} proposals, which get weight 0.")
    posterior = None if after is None else label_points(after, names)
    return from_groups(recorded_groups(record, posterior, label_points(proposal.copy(), names)))


def _points(name: str, value: Any, expected: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    points = as_floats(name, value)
    if points.shape != expected:
        raise InputError(
            f"`{name}` has shape {points.shape}, but `proposals` has shape {expected}. Give one "
            "row for each proposal."
        )
    if bad := int((~np.isfinite(points)).sum()):
        raise InputError(
            f"`{name}` holds {bad} NaN, masked or infinite values. Cut those draws off."
        )
    return np.array(points.reshape(shape), order="C")


def _flags(accepted: Any, shape: tuple[int, ...]) -> Array:
    flags = as_floats("accepted", accepted)
    if flags.shape != shape or not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"`accepted` must hold True or False for each proposal, in shape {shape}, got shape "
            f"{flags.shape}."
        )
    return flags.astype(bool)


def _chain(
    proposal: Array, center: Array | None, state: Array | None, accepted: Array | None
) -> tuple[Array | None, Array | None, Array | None]:
    """Return the state before each proposal, whether it was accepted, and the state after it."""
    if state is None and center is not None:
        stayed = _same(center[:, 1:], center[:, :-1])
        moved = _same(center[:, 1:], proposal[:, :-1])
        state = center if moved.any() and (stayed | moved).all() else None
    elif state is not None and _follows_proposal(state, proposal):
        if center is None:
            raise InputError(
                "`states` holds the state after each proposal was accepted or rejected. Pass the "
                "state from which each proposal was made."
            )
        return None, _same(state, proposal) if accepted is None else accepted, state
    if state is not None:
        if accepted is None:
            moved = _same(state[:, 1:], proposal[:, :-1])
            accepted = np.c_[moved, moved.all(axis=1)] if moved.any() else None
        if accepted is None:
            return state, None, state.copy()
        return state, accepted, np.where(accepted[..., None], proposal, state)
    if accepted is None:
        return None, None, None
    # The start is unknown, so the first accepted proposal stands in for it.
    latest = np.where(accepted, np.arange(accepted.shape[1]), accepted.argmax(axis=1)[:, None])
    after = np.take_along_axis(proposal, np.maximum.accumulate(latest, axis=1)[..., None], axis=1)
    return None, accepted, after


def _follows_proposal(state: Array, proposal: Array) -> bool:
    """Whether each state is the one after its proposal, and not the one before."""
    late = _same(state[:, 1:], proposal[:, :-1])
    return bool(_same(state, proposal).mean() > late.mean())


def _same(first: Array, second: Array) -> Array:
    return (first == second).all(axis=-1)


def _with_gaussian(record: Record, center: Array | None, cov: Any) -> Record:
    if center is None or cov is None:
        raise InputTypeError(
            "Say how the proposals were drawn: pass `centers` and `cov`, or `states` and "
            "`proposal_logpdf`."
        )
    chains, _, dim = center.shape
    matrix = as_floats("cov", cov)
    if matrix.shape in ((), (dim,)):
        matrix = matrix * np.eye(dim)
    if matrix.shape not in ((dim, dim), (chains, dim, dim)):
        raise InputError(
            f"`cov` must be one variance or have shape ({dim},), ({dim}, {dim}) or "
            f"({chains}, {dim}, {dim}), got shape {matrix.shape}."
        )
    scale = np.array(np.broadcast_to(as_cholesky("cov", matrix), (chains, dim, dim)))
    log_proposal = kernel_log_density(record.proposal, center, scale)
    return replace(record, center=center, scale=scale, log_proposal=log_proposal)


def _with_callable(record: Record, function: Callable[[Array, Array], Array]) -> Record:
    assert record.state is not None
    if not callable(function):
        raise InputTypeError(
            f"`proposal_logpdf` must be a function, got {type(function).__name__}."
        )
    pairs = [array.reshape(-1, array.shape[2]) for array in (record.proposal, record.state)]
    kernel = checked_kernel(function, *pairs)
    log_proposal = kernel(*pairs).reshape(record.log_density.shape)
    if bad := int((~np.isfinite(log_proposal)).sum()):
        raise InputError(
            f"`proposal_logpdf` is not finite for {bad} proposals at their own states, so they "
            "cannot have been drawn from it. Its arguments are (proposals, states), in that order."
        )
    record = replace(record, log_proposal=log_proposal)
    return replace(record, mixture=mixture_of_callable(record, kernel))


def _check_bounded(log_density: Array, points: Array) -> None:
    """Refuse a log density of +inf."""
    infinite = np.isposinf(log_density)
    if infinite.any():
        raise InputError(
            f"The log density is +inf at {int(infinite.sum())} of {infinite.size} points, such as "
            f"{np.array2string(points[infinite][0], threshold=6, precision=3)}. Return -inf "
            "outside the support, and remove the singularity."
        )
