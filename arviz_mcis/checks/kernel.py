"""Test a record's claim about its proposals. If it is false, every weight is wrong.

Under a normal kernel the whitened steps are independent standard normal vectors, whatever the chain
has done so far. Each test has its distribution from that alone, and the first ones are blind to the
faults that later ones look for. So the first to reject names the cause.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special, stats

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.core.rounding import rounding_step
from arviz_mcis.core.student import whiten
from arviz_mcis.data.record import Record
from arviz_mcis.data.weights import Check

#: The run is tested in halves, quarters and eighths, and in ever shorter beginnings down to so many
#: draws, since adaptation is strongest there.
_PARTS = (2, 4, 8)
_SHORTEST = 8
#: Normality is tested by the characteristic function at this frequency, and by so many orders of
#: Neyman's smooth test. Both are bounded, so their means are normal even in short runs.
_FREQUENCY = 2.0
_ORDERS = 4

_FRESH = "or give `reweight` the model, so that it can draw fresh points."
KERNEL = Rule(
    "kernel",
    measures="Variance of the proposals over the stated one",
    when="Fails unless the whitened steps are independent and standard normal all along the run. "
    "Each test has a significance level of {limit:.3%}.",
    ok="The proposals scatter as their recorded distribution says.",
    problem="The proposals do not scatter about their centres as `cov` says.",
    remedy="Pass the covariance, not the standard deviation, and only draws made with that very "
    "one, after any adaptation had ended.",
    limit=3e-5,
    vouches=True,
)
_PARTIAL = replace(
    KERNEL,
    problem="Proposals leave some coordinates unchanged, as those of Metropolis-within-Gibbs do, "
    "so they have no joint density.",
    remedy=f"Propose all coordinates at once, {_FRESH}",
)
_SHARED = replace(
    KERNEL,
    problem="The chains share their random steps, so they are not independent.",
    remedy=f"Give each chain its own random numbers, {_FRESH}",
    scope="evidence",
)
_OFF_CENTRE = replace(
    KERNEL,
    problem="The proposals are not centred on `centers`: the steps have a drift.",
    remedy="Pass the mean of the normal distribution from which each proposal was drawn.",
)
_CHANGING = replace(
    KERNEL,
    problem="The size of the steps changes along the run, between chains or with the state, as "
    "under adaptation, so one `cov` cannot describe them.",
    remedy=f"Keep only draws made after the kernel was frozen, {_FRESH}",
)
_NOT_NORMAL = replace(
    KERNEL,
    problem="The steps are not normal, as when their scale is random or their tails are heavy.",
    remedy=f"Pass their density to `from_arrays` as `proposal_logpdf`, {_FRESH}",
)


def kernel_checks(record: Record) -> tuple[Check, ...]:
    """Return the verdict on the stated kernel. One given as a function can only be seen to fail."""
    origins = [each for each in (record.state, record.center) if each is not None]
    is_partial = any(_unmoved(record.proposal, each) < KERNEL.limit for each in origins)
    if record.center is None or record.scale is None:
        return (_PARTIAL.failed(),) if is_partial else ()
    steps = _whitened(record.proposal, record.center, record.scale)
    ratio = float(np.mean(steps**2))
    if is_partial:
        return (_PARTIAL.failed(ratio),)
    is_shared = _sharing(steps) < KERNEL.limit
    chains = np.s_[: 1 if is_shared else None]
    # Where the chain stands, from its mean so far. That is known before the step is drawn.
    so_far = record.center.cumsum(axis=1) / np.arange(1, steps.shape[1] + 1)[:, None]
    places = _whitened(record.center, so_far, record.scale)
    for rule, p_value in _tests(steps[chains], places[chains]):
        if p_value < KERNEL.limit:
            return (rule.failed(ratio),)
    return (_SHARED.failed(ratio) if is_shared else KERNEL.passed(ratio),)


def _whitened(points: Array, centers: Array, scales: Array) -> Array:
    return np.array([whiten(*chain) for chain in zip(points, centers, scales, strict=True)])


def _tests(steps: Array, places: Array) -> Iterator[tuple[Rule, float]]:
    """Yield each fault with the p-value of its absence."""
    yield _OFF_CENTRE, _drift(steps, places)
    yield _CHANGING, _change_of_length(steps, places)
    yield _NOT_NORMAL, _marginal_shape(steps)
    yield KERNEL, _covariance(steps)
    yield _CHANGING, _least([_covariance(part) for part in _parts(steps)])
    yield _NOT_NORMAL, _joint_shape(steps)


def _unmoved(proposal: Array, origin: Array) -> float:
    """Test that coordinates stay exactly as they were no more often than rounding explains."""
    steps = (proposal - origin).reshape(-1, proposal.shape[2])
    p_values = []
    for column in np.flatnonzero((steps == 0).any(axis=0)):
        moved = np.abs(steps[steps[:, column] != 0, column])
        values = np.sort(np.abs(proposal[..., column]), axis=None)
        grid = rounding_step(values, values[len(values) * 9 // 10])
        chance = min(grid / np.median(moved), 1) if moved.size else 0
        p_values.append(special.bdtrc(len(steps) - moved.size - 1, len(steps), chance))
    return _least(p_values)


def _sharing(steps: Array) -> float:
    """Test that the steps of different chains at one time do not point the same way."""
    if len(steps) == 1:
        return 1.0
    products = (steps.sum(axis=0) ** 2 - (steps**2).sum(axis=0)).sum(axis=1)
    return float(special.ndtr(-_score(products[None])))


def _drift(steps: Array, places: Array) -> float:
    """Test that steps have no mean, and lean neither on the place nor on the step before."""
    leaning = _score((steps * places).sum(axis=2)), _score((steps[:, 1:] * steps[:, :-1]).sum(2))
    return _least(_two_sided(np.r_[_score(steps), _score(steps.sum(axis=2)), leaning]))


def _change_of_length(steps: Array, places: Array) -> float:
    """Test by ranks that a step's length is independent of the time, the chain and the past."""
    ranks = stats.rankdata((steps**2).sum(axis=2)).reshape(steps.shape[:2])
    length = special.ndtri(ranks / (ranks.size + 1))
    parts = [*_parts(length), *length]
    scores = [
        part.sum() / np.sqrt(part.size * (1 - part.size / (length.size + 1))) for part in parts
    ]
    distance = np.log1p((places**2).sum(axis=2))
    distance -= distance.cumsum(axis=1) / np.arange(1, length.shape[1] + 1)
    scores += [_score(length * distance), _score(length[:, 1:] * length[:, :-1])]
    return _least(_two_sided(np.r_[scores, _score(length[..., None] * places)]))


def _marginal_shape(steps: Array) -> float:
    """Test that each coordinate is normal, whatever its variance."""
    steps = steps.reshape(-1, steps.shape[2])
    expected = np.exp(-(_FREQUENCY**2) / 2)
    # The last term is what scaling the steps takes out.
    variance = (1 - expected**2) ** 2 / 2 - (_FREQUENCY**2 * expected) ** 2 / 2
    scaled = steps / np.maximum(np.sqrt(np.mean(steps**2, axis=0)), np.finfo(float).tiny)
    excess = np.cos(_FREQUENCY * scaled).mean(axis=0) - expected
    return _least(_two_sided(excess * np.sqrt(len(steps) / variance)))


def _covariance(steps: Array) -> float:
    """Test that the covariance is the identity: its trace, its worst entry, and all together.

    By Bartlett's decomposition the triangular factor of the steps has independent entries, which
    are chi-distributed on the diagonal and standard normal above it.
    """
    steps = steps.reshape(-1, steps.shape[2])
    factor = np.linalg.qr(steps, mode="r")
    diagonal = special.chdtr(len(steps) - np.arange(len(factor)), np.diag(factor) ** 2)
    scores = np.r_[special.ndtri(diagonal), factor[np.triu_indices(len(factor), 1, steps.shape[1])]]
    trace = special.ndtri(special.chdtr(steps.size, np.sum(steps**2)))
    together = special.chdtrc(scores.size, scores @ scores)
    return _least([_two_sided(trace), _least(_two_sided(scores)), together])


def _joint_shape(steps: Array) -> float:
    """Test that the squared lengths are chi-squared. A scale that all coordinates share shows."""
    uniform = special.chdtr(steps.shape[2], (steps**2).sum(axis=2)).ravel()
    means = np.polynomial.legendre.legvander(2 * uniform - 1, _ORDERS).mean(axis=0)
    scores = (means * np.sqrt(uniform.size * (2 * np.arange(_ORDERS + 1) + 1)))[1:]
    return _least(_two_sided(scores))


def _parts(series: Array) -> list[Array]:
    """Return stretches of the draws of `series` ``(chain, draw, ...)``."""
    draws = series.shape[1]
    parts = [
        part
        for count in _PARTS
        if draws // count >= _SHORTEST
        for part in np.array_split(series, count, axis=1)
    ]
    length = draws // _PARTS[-1]
    while (length := length // 2) >= _SHORTEST:
        parts.append(series[:, :length])
    return parts


def _score(terms: Array) -> Array:
    """Return the sum over ``(chain, draw)`` of martingale differences, in its standard errors."""
    spread = np.sqrt((terms**2).sum(axis=(0, 1)))
    return terms.sum(axis=(0, 1)) / np.maximum(spread, np.finfo(float).tiny)


def _two_sided(scores: Array) -> Array:
    return 2 * special.ndtr(-np.abs(scores))


def _least(p_values: Array | list) -> float:
    """Return Bonferroni's p-value for several tests."""
    return float(np.min(p_values) * len(p_values)) if len(p_values) else 1.0
