"""The mixture density of a kernel that is known only through a function."""

from collections.abc import Callable

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.mixture.normal import Sums
from arviz_mcis.errors import InputError

#: Maps proposals ``(n, d)`` and their states ``(n, d)`` to log densities ``(n,)``.
KernelDensity = Callable[[Array, Array], Array]

#: How far a float32 function's values may move with the size of its batch.
_ROUNDING = 1e-4
#: Terms are capped here, so that a sum of them stays below the largest float64, about e**709.
_LARGEST_EXPONENT = 600


def checked_kernel(function: KernelDensity, proposals: Array, states: Array) -> KernelDensity:
    """Return `function` in a form that takes one state ``(d,)`` or paired rows, and checks shapes.

    A function that takes only one state at a time is accepted too.
    """

    def call(points: Array, origins: Array) -> Array:
        return np.asarray(np.ma.filled(function(points, origins), -np.inf), float)

    def paired(points: Array, origins: Array) -> Array:
        return call(points, np.broadcast_to(origins, points.shape))

    def singly(points: Array, origins: Array) -> Array:
        if origins.ndim == 1:
            return call(points, origins).reshape(len(points))
        return np.concatenate([singly(y[None], x) for y, x in zip(points, origins, strict=True)])

    some = np.s_[: proposals.shape[1] + 2]
    problem = "it mixes the rows up"
    for form in (paired, singly):
        try:
            together = form(proposals[some], states[0]).reshape(len(proposals[some]))
            alone = [form(point[None], states[0]).item() for point in proposals[some]]
        except (TypeError, ValueError, IndexError) as error:
            problem = repr(error)
            continue
        if np.allclose(together, alone, _ROUNDING, _ROUNDING, equal_nan=True):
            return lambda points, origins: form(points, origins).reshape(len(points))
    raise InputError(
        "`proposal_logpdf(proposals, states)` must map two arrays of shape (n, d) to the n log "
        f"densities of the rows, but {problem}. Sum over the last axis only."
    )


def callable_sums(
    kernel: KernelDensity,
    states: Array,
    spans: Array,
    points: Array,
    own: Array,
    times: Array,
    window: int,
    slots: int,
    rng: np.random.Generator,
) -> tuple[Sums, Array]:
    """Return what `NormalMixture.sums` does, and the log sum over all states.

    `own` holds each point's log density under its own kernel, which scales the terms.
    """
    far = np.zeros(len(points))
    near = np.zeros((3, len(points)))
    picked = np.full((len(points), slots), -1)
    threshold = np.zeros((len(points), slots))
    for state, (first, end) in zip(states, spans, strict=True):
        with np.errstate(all="ignore"):
            term = np.exp(np.minimum(kernel(points, state) - own, _LARGEST_EXPONENT))
        close = np.s_[slice(*np.searchsorted(times, [first - window, end + window]))]
        now = times[close]
        following = np.clip(np.minimum(end, now + window + 1) - np.maximum(first, now + 1), 0, None)
        preceding = np.clip(np.minimum(end, now) - np.maximum(first, now - window), 0, None)
        beyond = end - first - following - preceding - ((first <= now) & (now < end))
        near[:, close] += term[close] * np.array([beyond, preceding, following])
        term[close] = 0.0
        far += (end - first) * term
        # A reservoir of one: the pick is replaced whenever the sum passes a random threshold.
        rows, columns = np.nonzero(far[:, None] > threshold)
        picked[rows, columns] = rng.integers(first, end, rows.size)
        threshold[rows, columns] = far[rows] / (1 - rng.random(rows.size))
    far += near[0]
    if np.isnan(far).any():
        raise InputError(
            f"`proposal_logpdf` gave NaN for {int(np.isnan(far).sum())} proposals. It is called "
            "for every pair of a proposal and a state: return -inf for impossible moves."
        )
    with np.errstate(divide="ignore"):
        sums = Sums(own + np.log(far), own + np.log(near[1]), own, picked)
    return sums, own + np.log(far + near[1] + 1 + near[2])
