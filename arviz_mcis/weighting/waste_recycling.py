"""Waste recycling: each state and its proposal, weighted by the acceptance probability."""

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import SAMPLE_DIMS, draws_of, take_draws
from arviz_mcis.data.record import Record
from arviz_mcis.data.weights import Weights, plain_chain
from arviz_mcis.errors import InputError
from arviz_mcis.weighting.request import Outcome, Request

#: The share of moves that may break the chain, as joins between runs do. More is thinning.
_MAX_BREAKS = 0.02
_OTHERWISE = 'or use `method="mcis"`.'
_NO_EVIDENCE = (
    'Waste recycling gives no evidence. Call `reweight` with `method="mcis"` on the same trace.'
)


def waste_recycling(request: Request) -> Outcome:
    """Replace each draw by its expectation over the accept step (Frenkel 2004).

    Draws ``2k`` and ``2k + 1`` of the result are the state before step ``k`` and its proposal.
    """
    record, chain = request.record, plain_chain(request.groups)
    if not record.exact:
        raise InputError(
            "This chain has no accept step, so waste recycling would return its biased draws "
            f'unchanged. Sample with `proposal="mala"`, {_OTHERWISE}'
        )
    if chain is None or record.state is None or record.accepted is None:
        raise InputError(
            "Waste recycling needs the chain itself. Keep the `posterior` group, give "
            f"`from_arrays` both `states` and `accepted`, {_OTHERWISE}"
        )
    proposals = draws_of(request.groups, fmt.PROPOSALS)
    if not all(np.array_equal(chain[dim], proposals[dim]) for dim in SAMPLE_DIMS):
        raise InputError(
            "`posterior` and `proposals` hold different draws, so one was sliced without the "
            f"other. Slice the whole trace, {_OTHERWISE}"
        )
    linked = _follows_previous(record.state, record.proposal, record.accepted)
    probability = record.acceptance_probability
    if probability is None:
        probability = _symmetric_probability(record, record.accepted, linked)
    # Where the state before a step is not in the trace, the step's own outcome stands in.
    probability = np.where(linked & ~np.isnan(probability), probability, record.accepted)
    step = np.arange(linked.size).reshape(linked.shape)
    with np.errstate(divide="ignore"):
        log_weight = np.log(_interleave(1 - probability, probability))
    errors = ErrorModel("autocorrelated", unit=_interleave(step, step))
    weights = Weights("waste_recycling", fmt.FRESH_DRAWS, log_weight, errors, _NO_EVIDENCE)
    return Outcome(weights, record.normalization, _pairs(chain, proposals, linked))


def _follows_previous(state: Array, proposal: Array, accepted: Array) -> Array:
    """Return which steps ``(chain, draw)`` start where the step before them ended."""
    after = np.where(accepted[..., None], proposal, state)
    linked = (state[:, 1:] == after[:, :-1]).all(axis=-1)
    # A few breaks are joins between runs. With many, which steps are linked depends on the state.
    if (~linked).sum() > _MAX_BREAKS * accepted.sum():
        raise InputError(
            f"The trace is thinned: {int((~linked).sum())} steps do not start at the draw before "
            f"them, so their states are missing. Pass the unthinned trace, {_OTHERWISE}"
        )
    return np.pad(linked, ((0, 0), (1, 0)))


def _symmetric_probability(record: Record, accepted: Array, linked: Array) -> Array:
    """Return a random walk's acceptance probabilities; NaN until a state's density is known."""
    has_global_part = any(part.weight.size for part in record.global_part)
    if record.center is None or has_global_part or (record.center != record.state).any():
        raise InputError(
            "The trace has no acceptance probabilities, and they can be recovered only for a "
            f"Gaussian random walk. Record the run with `mcis.sample`, {_OTHERWISE}"
        )
    time = np.arange(accepted.shape[1])
    arrival = np.maximum.accumulate(np.where(np.roll(accepted, 1, axis=1), time, 0), axis=1)
    run_start = np.maximum.accumulate(np.where(linked, 0, time), axis=1)
    at_state = np.take_along_axis(record.log_target, arrival - 1, axis=1)
    at_state = np.where(arrival > run_start, at_state, np.nan)
    return np.exp(np.minimum(record.log_target - at_state, 0.0))


def _pairs(chain: xr.Dataset, proposals: xr.Dataset, linked: Array) -> xr.Dataset:
    names = [name for name in proposals.data_vars if name in chain]
    both = xr.concat(
        [chain[names], proposals[names]], "draw", data_vars="minimal", coords="minimal",
        compat="override", join="inner",
    )  # fmt: skip
    chains, draws = linked.shape
    position = 2 * draws * np.arange(chains)[:, None] + np.arange(draws)
    return take_draws(both, _interleave(position - linked, position + draws))


def _interleave(first: Array, second: Array) -> Array:
    return np.stack([first, second], axis=-1).reshape(len(first), -1)
