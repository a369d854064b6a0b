"""The preconditioned Crank-Nicolson kernel, which leaves a fitted Gaussian invariant."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel


def build(mean: Array, shape: Array, width: float) -> Kernel:
    """Return ``N(m + sqrt(1 - width**2) (x - m), width**2 S)``."""
    kernel = Kernel.local("pcn", width * shape)
    return replace(kernel, anchor=mean, persistence=(1 - width**2) ** 0.5)


# Wider steps would forget the state, and stick wherever the Gaussian fits poorly.
FAMILY = Family(build, width=lambda dim: 0.9, acceptance=lambda dim: 0.25, max_width=0.9)
