"""Whether the weights divide by the density that their points were really drawn from."""

from dataclasses import replace

import numpy as np

from arviz_mcis.checks.rule import Rule
from arviz_mcis.core.student import whiten
from arviz_mcis.data.record import Record
from arviz_mcis.data.weights import Check

#: Standard errors that one entry of the proposals' covariance, and its trace, may be off.
_ENTRY_ERRORS, _TRACE_ERRORS = 10, 8
#: More values than this cost time and tell no more.
_MAX_VALUES = 4_000_000

ORIGIN = Rule(
    "origin",
    measures="None",
    when="Fails the evidence unless something shows that the weights carry it.",
    ok="{reason}",
    problem="{reason}",
    scope="evidence",
    vouches=True,
)
OWN_DRAWS = replace(ORIGIN, ok="The points were drawn here, from a density that is known exactly.")
KERNEL = Rule(
    "kernel",
    measures="Variance of the proposals over the stated one",
    when="Fails if `cov` or `centers` do not describe the proposals.",
    ok="The proposals scatter as their recorded distribution says.",
    problem="The proposals do not scatter about their centres as `cov` says.",
    remedy="Pass the covariance, not the standard deviation, and the centre from which each "
    "proposal was drawn.",
    vouches=True,
)
RULES = (KERNEL, ORIGIN)


def kernel_check(record: Record) -> Check:
    """Notice proposals that were not drawn from the stated kernel: every weight would be wrong."""
    assert record.center is not None and record.scale is not None
    some = np.s_[:, :: 1 + record.proposal.size // _MAX_VALUES]
    triples = zip(record.proposal[some], record.center[some], record.scale, strict=True)
    white = np.concatenate([whiten(*triple) for triple in triples])
    count, dim = white.shape
    excess = white.T @ white / count - np.eye(dim)
    # Chains may share their noise, as emcee's walkers do, so only one chain's draws count.
    noise = np.sqrt(2 * len(record.scale) / count)
    entries_agree = np.abs(excess).max() < _ENTRY_ERRORS * noise
    traces_agree = abs(np.trace(excess)) < _TRACE_ERRORS * noise * np.sqrt(dim)
    return KERNEL.require(entries_agree and traces_agree, 1 + np.trace(excess) / dim)
