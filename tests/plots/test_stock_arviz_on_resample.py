"""ArviZ and PyMC themselves, on a trace resampled from N(0, 2^2) to N(1, 1)."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from plots.drawn import area_and_mean

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE

#: 11,000 effective draws, resampled to as many.
MCSE = np.sqrt(2 / 11_000)


@pytest.fixture(scope="module")
def resampled(tilted):
    return mcis.resample(tilted(), random_seed=0)


def stock_density(idata, backend):
    """Return the figure of ArviZ's density plot. Version 0.23 leaves plotly to arviz-plots."""
    if USES_DATATREE or backend == "plotly":
        import arviz_plots

        tree = idata if USES_DATATREE else idata.to_datatree()
        return arviz_plots.plot_dist(tree, kind="kde", backend=backend).viz["figure"].item()
    return np.ravel(az.plot_posterior(idata, backend=backend, show=False))[0]


def curves_of(figure, backend):
    if backend == "matplotlib":
        return [each.get_xydata().T for each in plt.gcf().axes[0].lines]
    if backend == "plotly":
        return [(each.x, each.y) for each in figure.data]
    from bokeh.models import ColumnDataSource

    sources = [each.data for each in figure.select({"type": ColumnDataSource})]
    return [(data["x"], data["y"]) for data in sources if {"x", "y"} <= set(data)]


@pytest.mark.parametrize("backend", ["matplotlib", "bokeh", "plotly"])
def test_stock_density_is_the_weighted_one(resampled, backend):
    curves = curves_of(stock_density(resampled, backend), backend)
    x, density = np.array(max(curves, key=lambda curve: len(curve[0])))
    assert area_and_mean(x, density) == pytest.approx((1, 1), abs=4 * MCSE)


@pytest.mark.slow
def test_posterior_predictive(resampled):
    import pymc as pm

    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 2), 1, observed=0.0)
        predicted = pm.sample_posterior_predictive(resampled, random_seed=0, progressbar=False)
    y = predicted["posterior_predictive"]["y"].values
    assert y.mean() == pytest.approx(1, abs=4 * np.sqrt(MCSE**2 + 1 / y.size))
    assert y.var() == pytest.approx(2, abs=4 * 2 * np.sqrt(2) * MCSE)
