"""Weighted traces with known answers, and ways to edit and store them on either ArviZ."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, from_groups, to_groups

MEAN, SD = np.array([1.0, -2.0]), np.array([1.0, 0.5])
LOG_Z = np.log(2 * np.pi * SD.prod())
QUIET = {"progressbar": False, "cores": 1}


def log_density(x):
    return -0.5 * (((x - MEAN) / SD) ** 2).sum(axis=-1)


TARGET = mcis.Target(log_density, MEAN, grad=lambda x: (MEAN - x) / SD**2, vectorized=True)


def ar1(rng, shape, correlation):
    """Return stationary standard normal chains along the second axis."""
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


def shifted_normal(size=20_000, seed=1):
    """Return draws from N(0, 2^2), and the log weights that make them N(1, 1) with evidence 1."""
    x = np.random.default_rng(seed).normal(0, 2, size)
    return x, x**2 / 8 - (x - 1) ** 2 / 2 + np.log(2)


@cache
def walk(chains=4, draws=500, seed=1, step=1.3):
    """Return the arguments of `from_arrays` for a random walk on the target."""
    rng = np.random.default_rng(seed)
    state = rng.normal(MEAN, SD, (chains, 2))
    states, proposals = np.empty((2, chains, draws, 2))
    for draw in range(draws):
        proposal = state + step * SD * rng.standard_normal(state.shape)
        states[:, draw], proposals[:, draw] = state, proposal
        accept = np.log(rng.random(chains)) < log_density(proposal) - log_density(state)
        state = np.where(accept[:, None], proposal, state)
    return {
        "proposals": proposals,
        "log_density": log_density(proposals),
        "centers": states,
        "cov": (step * SD) ** 2,
    }


@cache
def sampled(seed=1):
    return mcis.sample(500, model=TARGET, tune=400, random_seed=seed, **QUIET)


def reweighted(idata, method="mcis", **options):
    return mcis.reweight(idata, method=method, **options, **QUIET)


def edited(idata, change, only=None):
    """Return the trace with `change` applied to the groups named, or to all that have draws."""
    groups = to_groups(idata)
    only = only or [name for name, group in groups.items() if "draw" in group.dims]
    return from_groups({k: change(g) if k in only else g for k, g in groups.items()})


def table(idata, **options):
    return pd.DataFrame(mcis.summary(idata, round_to="none", **options))


def assert_right(idata, rows=("x[0]", "x[1]")):
    """The means and sds are within 4 MCSE of the target's, and those are small enough to tell."""
    found = table(idata).loc[list(rows)]
    assert (found["mcse_mean"] < 0.2 * SD).all()
    assert (np.abs(found["mean"] - MEAN) < 4 * found["mcse_mean"]).all()
    assert (np.abs(found["sd"] - SD) < 4 * found["mcse_sd"]).all()


def save(idata, path):
    if path.suffix == ".nc":
        idata.to_netcdf(str(path))
    else:
        (idata if USES_DATATREE else idata.to_datatree()).to_zarr(path)
    return path


def load(path):
    """Open a file lazily."""
    return az.from_netcdf(path) if path.suffix == ".nc" else xr.open_datatree(path, engine="zarr")
