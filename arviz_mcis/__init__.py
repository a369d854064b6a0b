"""Markov chain importance sampling for ArviZ: record, reweight, report."""

import importlib
from typing import TYPE_CHECKING, Any

from arviz_mcis.data.bayes_factor import BayesFactor
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.errors import InputError, MCISError, MCISWarning, SamplingError
from arviz_mcis.targets.function import Target
from arviz_mcis.version import __version__

if TYPE_CHECKING:
    from arviz_mcis import adapters
    from arviz_mcis.adapters.arrays import from_arrays
    from arviz_mcis.adapters.metropolis import Metropolis
    from arviz_mcis.adapters.nested import from_nested
    from arviz_mcis.adapters.pymc import from_pymc
    from arviz_mcis.adapters.weights import from_weights
    from arviz_mcis.entry.bayes_factor import bayes_factor
    from arviz_mcis.entry.loo import loo
    from arviz_mcis.entry.predictive import compute_log_likelihood, sample_posterior_predictive
    from arviz_mcis.entry.retarget import retarget
    from arviz_mcis.entry.reweight import reweight
    from arviz_mcis.entry.sensitivity import sensitivity
    from arviz_mcis.plots.compare import plot_compare
    from arviz_mcis.plots.convergence import plot_convergence
    from arviz_mcis.plots.ess import plot_ess
    from arviz_mcis.plots.forest import plot_forest
    from arviz_mcis.plots.pair import plot_pair
    from arviz_mcis.plots.posterior import plot_dist, plot_posterior
    from arviz_mcis.plots.proposals import plot_proposals
    from arviz_mcis.plots.sensitivity import plot_sensitivity
    from arviz_mcis.plots.trace import plot_trace
    from arviz_mcis.plots.weights import plot_weights
    from arviz_mcis.samplers.chains.sample import sample
    from arviz_mcis.samplers.weighted.ais import ais
    from arviz_mcis.samplers.weighted.amcs import amcs
    from arviz_mcis.samplers.weighted.importance import importance_sample
    from arviz_mcis.samplers.weighted.optimal import optimal_is
    from arviz_mcis.stats.bound import mse_bound
    from arviz_mcis.stats.compare import compare
    from arviz_mcis.stats.diagnose import diagnose
    from arviz_mcis.stats.evidence import evidence
    from arviz_mcis.stats.expectation import expectation
    from arviz_mcis.stats.intervals import eti, hdi
    from arviz_mcis.stats.precision import asymptotic_variance, ess, mcse
    from arviz_mcis.stats.quantiles import cdf, quantile
    from arviz_mcis.stats.resample import resample
    from arviz_mcis.stats.summary import summary

__all__ = [
    "BayesFactor",
    "Evidence",
    "InputError",
    "MCISError",
    "MCISWarning",
    "Metropolis",
    "SamplingError",
    "Target",
    "__version__",
    "adapters",
    "ais",
    "amcs",
    "asymptotic_variance",
    "bayes_factor",
    "cdf",
    "compare",
    "compute_log_likelihood",
    "diagnose",
    "ess",
    "eti",
    "evidence",
    "expectation",
    "from_arrays",
    "from_nested",
    "from_pymc",
    "from_weights",
    "hdi",
    "importance_sample",
    "loo",
    "mcse",
    "mse_bound",
    "optimal_is",
    "plot_compare",
    "plot_convergence",
    "plot_dist",
    "plot_ess",
    "plot_forest",
    "plot_pair",
    "plot_posterior",
    "plot_proposals",
    "plot_sensitivity",
    "plot_trace",
    "plot_weights",
    "quantile",
    "resample",
    "retarget",
    "reweight",
    "sample",
    "sample_posterior_predictive",
    "sensitivity",
    "summary",
]

#: These load on first use, which keeps numba and matplotlib out of `import arviz_mcis`.
_HOMES = {
    "sample": "samplers.chains.sample",
    "amcs": "samplers.weighted.amcs",
    "ais": "samplers.weighted.ais",
    "importance_sample": "samplers.weighted.importance",
    "optimal_is": "samplers.weighted.optimal",
    "Metropolis": "adapters.metropolis",
    "from_pymc": "adapters.pymc",
    "from_arrays": "adapters.arrays",
    "from_nested": "adapters.nested",
    "from_weights": "adapters.weights",
    "reweight": "entry.reweight",
    "retarget": "entry.retarget",
    "sensitivity": "entry.sensitivity",
    "bayes_factor": "entry.bayes_factor",
    "loo": "entry.loo",
    "compute_log_likelihood": "entry.predictive",
    "sample_posterior_predictive": "entry.predictive",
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
    "plot_sensitivity": "plots.sensitivity",
}


def __getattr__(name: str) -> Any:
    if name == "adapters":
        return importlib.import_module("arviz_mcis.adapters")
    if name in _HOMES:
        return getattr(importlib.import_module(f"arviz_mcis.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'arviz_mcis' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
