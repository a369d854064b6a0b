"""Bokeh and plotly: arviz-plots draws the weighted numbers on ArviZ 1.x, and 0.23 says why not."""

import arviz as az
import numpy as np
import pytest
from plots.drawn import area_and_mean

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
needs_arviz_plots = pytest.mark.skipif(not USES_DATATREE, reason="ArviZ 0.23 has no arviz-plots")


def drawn(collection, visual, name, **where):
    """Return what the backend "none" was asked to draw."""
    return collection.get_viz(visual, name, where)


@pytest.mark.skipif(USES_DATATREE, reason="ArviZ 1.x has arviz-plots")
def test_the_older_arviz_names_the_alternative(shifted):
    with pytest.raises(mcis.MCISError, match=r"needs ArviZ 1\.x.*resample"):
        mcis.plot_posterior(shifted, backend="bokeh")


@needs_arviz_plots
@pytest.mark.parametrize("backend", ["bokeh", pytest.param("plotly", marks=pytest.mark.slow)])
def test_each_shared_plot_is_drawn(recorded, backend):
    models = {key: mcis.Evidence(-1.0, 0.1, "mcis") for key in "ab"}
    for name in "dist", "forest", "pair", "trace", "ess", "compare":
        data = models if name == "compare" else recorded
        collection = getattr(mcis, f"plot_{name}")(data, backend=backend, figsize=(6, 4))
        assert isinstance(collection, az.PlotCollection) and collection.backend == backend


@needs_arviz_plots
def test_matplotlib_gives_a_collection_on_request_and_draws_into_one(shifted):
    collection = mcis.plot_dist(shifted, "x", backend="arviz")
    assert collection.backend == "matplotlib"
    assert mcis.plot_dist(shifted, "x", plot_collection=collection) is collection


@needs_arviz_plots
def test_the_numbers_are_the_weighted_ones(tilted):
    idata = tilted(long=lambda x: np.exp(2 * x))
    table = mcis.summary(idata, round_to="none", ci_prob=0.8)
    collection = mcis.plot_dist(idata, backend="none", ci_prob=0.8)
    for name in "x", "long":
        assert drawn(collection, "point_estimate", name)["x"] == pytest.approx(table["mean"][name])
    ends = drawn(collection, "credible_interval", "x")["x"]
    np.testing.assert_allclose(ends, table.loc["x"].iloc[2:4], atol=0.1 * table["mcse_mean"]["x"])
    found = drawn(
        mcis.plot_ess(idata, "x", kind="quantile", n_points=4, backend="none"), "ess", "x"
    )
    np.testing.assert_allclose(found["y"], mcis.ess(idata, method="quantile", prob=found["x"])["x"])


@needs_arviz_plots
def test_the_extra_levels_of_ess_are_weighted(shifted):
    collection = mcis.plot_ess(shifted, "x", n_points=2, extra_methods=True, backend="none")
    for method in "mean", "sd":
        expected = mcis.ess(shifted, method=method)["x"].item()
        np.testing.assert_allclose(drawn(collection, method, "x")["y"], expected)


@needs_arviz_plots
def test_a_trace_plot_has_the_chain_and_weighted_densities(recorded):
    collection = mcis.plot_trace(recorded, "a", combined=True, backend="none")
    path = drawn(collection, "trace", "a", chain=1)["y"]
    np.testing.assert_array_equal(path, recorded["posterior"]["a"][1])
    curve = drawn(collection, "dist", "a")
    mean = mcis.summary(recorded, round_to="none")["mean"]["a"]
    assert area_and_mean(curve["x"], curve["y"])[1] == pytest.approx(mean, abs=0.005)


@needs_arviz_plots
def test_models_of_different_sizes_all_get_their_interval(tilted):
    models = {"small": tilted(2000, mean=-1.0), "large": tilted(8000)}
    collection = mcis.plot_forest(models, combined=True, hdi_prob=0.9, backend="none")
    for name, idata in models.items():
        ends = drawn(collection, "twig", "x", model=name)["x"]
        np.testing.assert_allclose(np.ptp(ends), np.ptp(mcis.hdi(idata, 0.9)["x"].values), 0.01)


@needs_arviz_plots
@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (mcis.plot_weights, {}, "Only matplotlib draws `plot_weights`"),
        (mcis.plot_dist, {"plain": True}, "with `plain`"),
        (mcis.plot_pair, {"divergences": True}, "belong to the chain"),
        (mcis.plot_ess, {"kind": "evolution"}, "Leave `backend` out"),
    ],
)
def test_what_only_matplotlib_draws(recorded, plot, options, message):
    with pytest.raises(mcis.MCISError, match=message):
        plot(recorded, backend="bokeh", **options)
