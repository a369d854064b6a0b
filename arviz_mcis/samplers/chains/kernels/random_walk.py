"""The Gaussian random walk."""

from arviz_mcis.aliases import Array
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel


def build(mean: Array, shape: Array, width: float) -> Kernel:
    """Return ``N(x, width**2 S)``."""
    return Kernel.local("random_walk", width * shape)


# The optimal scaling of Roberts, Gelman and Gilks (1997), which accepts more in few dimensions.
FAMILY = Family(build, width=lambda dim: 2.38 / dim**0.5, acceptance=lambda dim: 0.23 + 0.2 / dim)
