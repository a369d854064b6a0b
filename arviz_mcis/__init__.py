"""Markov chain importance sampling for ArviZ: record, reweight, report."""

from arviz_mcis.data.evidence import Evidence
from arviz_mcis.errors import MCISError, MCISWarning, SamplingError
from arviz_mcis.targets.function import Target
from arviz_mcis.version import __version__

__all__ = [
    "Evidence",
    "MCISError",
    "MCISWarning",
    "SamplingError",
    "Target",
    "__version__",
]
