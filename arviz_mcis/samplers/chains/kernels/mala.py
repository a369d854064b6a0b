"""The Metropolis-adjusted Langevin kernel."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel


def build(mean: Array, shape: Array, width: float) -> Kernel:
    """Return ``N(x + width**2 / 2 S gradient(x), width**2 S)``."""
    scale = width * shape
    return replace(Kernel.local("mala", scale), drift=scale @ scale.T / 2)


# The optimal scaling of Roberts and Rosenthal (1998).
FAMILY = Family(
    build, width=lambda dim: 1.5 / dim ** (1 / 6), acceptance=lambda dim: 0.574, needs_gradient=True
)
