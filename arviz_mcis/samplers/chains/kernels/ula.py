"""The unadjusted Langevin kernel. Its chain is biased; its reweighted proposals are not."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.samplers.chains.kernels import mala
from arviz_mcis.samplers.chains.kernels.base import Kernel


def build(mean: Array, shape: Array, width: float) -> Kernel:
    """Return MALA's proposal, always accepted."""
    return replace(mala.build(mean, shape, width), name="ula", exact=False)


# Warm-up runs it adjusted. A step that would nearly always be accepted keeps it stable.
FAMILY = mala.FAMILY._replace(build=build, acceptance=lambda dim: 0.85)
