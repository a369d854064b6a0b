import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def tilted():
    """Return a function that weights N(0, 2^2) draws of `x` to N(mean, 1)."""

    def make(size=20_000, mean=1.0, seed=0, **others):
        x = np.random.default_rng(seed).normal(0, 2, size)
        draws = {"x": x, **{name: function(x) for name, function in others.items()}}
        return mcis.from_weights(draws, log_weights=x**2 / 8 - (x - mean) ** 2 / 2)

    return make


@pytest.fixture(scope="session")
def shifted(tilted):
    """x ~ N(1, 1), and y = x + N(0, 1)."""
    return tilted(y=lambda x: x + np.random.default_rng(1).normal(size=x.size))


@pytest.fixture(scope="session")
def target():
    """N((1, -2), I) without its constant."""
    return mcis.Target(
        lambda x: -0.5 * ((x - [1, -2]) ** 2).sum(axis=1),
        [1.0, -2.0],
        grad=lambda x: [1, -2] - x,
        vectorized=True,
        var_names=["a", "b"],
    )


@pytest.fixture(scope="session")
def recorded(target):
    options = {"tune": 0, "chains": 2, "step_size": 1.7, "progressbar": False}
    trace = mcis.sample(1500, model=target, random_seed=0, **options)
    return mcis.reweight(trace, method="mcis", progressbar=False)


@pytest.fixture(scope="session")
def schools():
    """Equal weights on independent draws, with a labelled vector and three divergences."""
    rng = np.random.default_rng(0)
    coords = {"chain": [0, 1], "draw": np.arange(500), "school": ["A", "B", "C"]}
    dims = ("chain", "draw")
    variables = {
        "mu": (dims, rng.normal(size=(2, 500))),
        "theta": ((*dims, "school"), rng.normal([0, 10, 20], size=(2, 500, 3))),
    }
    diverging = np.zeros((2, 500), bool)
    diverging[1, [5, 50, 400]] = True
    groups = {
        "posterior": xr.Dataset(variables, coords),
        "sample_stats": xr.Dataset({"diverging": (dims, diverging)}, {d: coords[d] for d in dims}),
    }
    return mcis.reweight(from_groups(groups), method="chain")
