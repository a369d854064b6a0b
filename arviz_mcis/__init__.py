"""Markov chain importance sampling for ArviZ: record, reweight, report."""

import importlib
from typing import TYPE_CHECKING, Any

from arviz_mcis.data.evidence import Evidence
from arviz_mcis.errors import MCISError, MCISWarning, SamplingError
from arviz_mcis.targets.function import Target
from arviz_mcis.version import __version__

_HOMES = {
    "sample": "samplers.sample",
    "amcs": "samplers.amcs",
    "ais": "samplers.ais",
    "importance_sample": "samplers.importance",
    "optimal_is": "samplers.optimal",
    "Metropolis": "adapters.metropolis",
    "from_pymc": "adapters.pymc",
    "from_arrays": "adapters.arrays",
    "from_weights": "adapters.weights",
    "reweight": "weighting.reweight",
    "summary": "stats.summary",
    "evidence": "stats.evidence",
    "compare": "stats.compare",
    "expectation": "stats.expectation",
    "quantile": "stats.quantiles",
    "cdf": "stats.quantiles",
    "eti": "stats.intervals",
    "hdi": "stats.intervals",
    "ess": "stats.precision",
    "mcse": "stats.precision",
    "asymptotic_variance": "stats.precision",
    "mse_bound": "stats.bound",
    "resample": "stats.resample",
    "diagnose": "stats.diagnose",
    "plot_posterior": "plots.posterior",
    "plot_dist": "plots.posterior",
    "plot_forest": "plots.forest",
    "plot_pair": "plots.pair",
    "plot_trace": "plots.trace",
    "plot_ess": "plots.ess",
    "plot_weights": "plots.weights",
    "plot_convergence": "plots.convergence",
    "plot_proposals": "plots.proposals",
    "plot_compare": "plots.compare",
}


def __getattr__(name: str) -> Any:
    if name == "adapters":
        return importlib.import_module("arviz_mcis.adapters")
    if name in _HOMES:
        return getattr(importlib.import_module(f"arviz_mcis.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'arviz_mcis' has no attribute {name!r}")
