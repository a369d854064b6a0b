"""Proposals that ignore the state."""

from dataclasses import replace

from arviz_mcis.aliases import Array
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.samplers.chains.kernels.base import Family, Kernel


def build(mean: Array, shape: Array, width: float) -> Kernel:
    """Return ``N(m, width**2 S)``."""
    return replace(Kernel.local("independent", width * shape), anchor=mean, persistence=0.0)


def from_fit(mixture: StudentMixture, whole: Surrogate) -> Kernel:
    """Return the kernel that draws from `whole`, of which `mixture` is all or a part."""
    kernel = replace(build(mixture.location[0], mixture.scale[0], 1.0), global_part=mixture)
    return replace(kernel, fitted=whole) if whole.is_curved else kernel


FAMILY = Family(build, width=lambda dim: 1.0, acceptance=None)
