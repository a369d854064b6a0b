"""Traces whose own draws carry the weights, so that ArviZ's groups belong to them."""

import numpy as np
import xarray as xr

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups


def equally_weighted(**draws):
    """Return independent `draws`, each ``(draw, ...)``, as one weighted chain."""
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 1))), x[None])
        for name, x in draws.items()
    }
    posterior = xr.Dataset(variables)
    posterior = posterior.assign_coords({dim: np.arange(n) for dim, n in posterior.sizes.items()})
    return mcis.reweight(from_groups({"posterior": posterior}), method="chain", progressbar=False)
