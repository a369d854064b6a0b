"""Control variates for the mixture density (Schuster & Klebanov 2021, Appendix B).

A state and its successor have one distribution, so any difference between them has mean zero. For
the same reason the optimal coefficient, ``Cov(a, a - b) / Var(a - b)``, is exactly one half at
every point, and is not estimated.
"""

from math import ceil

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.mixture.normal import mixture_log_density
from arviz_mcis.core.student import StudentMixture, normal_log_density, whiten
from arviz_mcis.data.record import Record, local_share
from arviz_mcis.errors import InputError
from arviz_mcis.validation import check_choice

#: The log version follows at most this many steps of all chains, which keeps its cost linear.
_MAX_STEPS = 20_000
#: The linear version may lower the density by at most this share, which keeps it positive.
_MAX_DECREASE = 0.5


def controlled_log_mixture(
    record: Record, kind: str, log_mixture: Array, cores: int | None = None
) -> Array:
    """Return `log_mixture` ``(chain, draw)``, the density at the proposals, with a control variate.

    Only the part of the kernel that depends on the state is controlled.
    """
    check_choice("control_variate", kind, ("linear", "log"))
    if record.kernel_omitted:
        return log_mixture
    if record.center is None or record.scale is None:
        raise InputError(
            "`control_variate` needs a Gaussian kernel, and this one is known only through a "
            "callable. Leave `control_variate` out, or record `centers` and `cov`."
        )
    chains, draws, dim = record.proposal.shape
    points, flat = record.proposal.reshape(-1, dim), log_mixture.ravel()
    parts = record.global_part or (StudentMixture.empty(dim),) * chains
    kernels = list(zip(record.center, record.scale, parts, strict=True))
    if kind == "linear":
        change = np.zeros(len(points))
        for center, scale, part in kernels:
            # The sum of differences telescopes to the first and the last state.
            first, last = (normal_log_density(points, end, scale) for end in center[[0, -1]])
            ends = np.exp(np.minimum(np.stack([first, last]) - flat, np.log(flat.size)))
            change += local_share(part) * (ends[1] - ends[0]) / (2 * flat.size)
        return log_mixture + np.log1p(np.maximum(change, -_MAX_DECREASE)).reshape(chains, draws)
    stride = ceil(flat.size / _MAX_STEPS)
    sums = [_plain_and_log_controlled(points, *kernel, stride, cores) for kernel in kernels]
    plain, controlled = np.logaddexp.reduce(sums, axis=0)
    return log_mixture + (controlled - plain).reshape(chains, draws)


def _plain_and_log_controlled(
    points: Array, center: Array, scale: Array, part: StudentMixture, stride: int, cores: int | None
) -> Array:
    """Return one chain's log mixture ``(2, n)`` without and with the control on ``log q``."""
    sums = np.tile(part.log_density(points), (2, 1))
    if local_share(part) and len(center) > 1:
        before, after = center[:-1:stride], center[1::stride]
        # The geometric mean of two normals is a normal at their midpoint, with less mass.
        log_mass = -np.sum(whiten(after, before, scale) ** 2, axis=1) / 8
        midpoints = mixture_log_density(points, (before + after) / 2, scale, log_mass, cores)
        local = [
            mixture_log_density(points, before, scale, cores=cores),
            midpoints + np.logaddexp.reduce(log_mass) - np.log(len(before)),
        ]
        sums = np.logaddexp(sums, np.log(local_share(part)) + np.array(local))
    return sums
