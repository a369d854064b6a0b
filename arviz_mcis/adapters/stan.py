"""The trace of a PyStan fit, for which ArviZ 1.x exports no converter."""

from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from arviz_mcis.aliases import IData
from arviz_mcis.data.container import from_groups
from arviz_mcis.data.labels import label_arrays

#: ArviZ's names for Stan's sample statistics.
_STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


def as_trace(fit: Any) -> IData:
    """Return the draws and sample statistics of `fit`, without its warm-up."""
    shapes = zip(fit.param_names, fit.dims, strict=True)
    posterior = {name: _draws(fit, name, shape) for name, shape in shapes if 0 not in shape}
    stored = [name for name in _STATISTICS if name in fit.sample_and_sampler_param_names]
    stats = {_STATISTICS[name]: _draws(fit, name, ()) for name in stored}
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"].astype(bool)
    return from_groups({"posterior": _group(posterior), "sample_stats": _group(stats)})


def _draws(fit: Any, name: str, shape: Any) -> Any:
    """Return a variable as ``(chain, draw, ...)``. PyStan interleaves the chains on a last axis."""
    values = np.moveaxis(fit[name].reshape(*shape, -1, fit.num_chains), (-1, -2), (0, 1))
    return values[:, -ceil(fit.num_samples / fit.num_thin) :].copy()


def _group(arrays: dict[str, Any]) -> xr.Dataset:
    grid = next(iter(arrays.values())).shape[:2]
    return label_arrays(arrays, grid, None).assign_attrs(inference_library="stan")
