"""`loo` holds only the largest ratios, and must give what ArviZ makes of them all."""

import tracemalloc

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, to_groups
from arviz_mcis.entry import loo as entry
from arviz_mcis.targets import blocks

EACH = "elpd_i" if USES_DATATREE else "loo_i"
Y = xr.DataArray(np.random.default_rng(0).normal(0, 1, (3, 4)), dims=["site", "day"])


def weighted(count):
    """Return uneven weights, a tenth of them zero, with a stored log likelihood."""
    rng = np.random.default_rng(1)
    mu = rng.normal(0, 0.5, count)
    weights = np.exp(-2 * mu**2) * (np.arange(count) % 10 > 0)
    idata = mcis.from_weights({"mu": mu}, weights=weights, independent=True)
    score = lambda draws: xr.apply_ufunc(stats.norm.logpdf, draws["mu"] - Y)  # noqa: E731
    return mcis.compute_log_likelihood(idata, func=score), mu[weights > 0], weights[weights > 0]


def smoothed_whole(log_ratio, reff):
    if not USES_DATATREE:
        return az.psislw(log_ratio, reff)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_ratio, r_eff=reff)


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize(("count", "reff"), [(103, 1.0), (2000, 1.0), (2000, 0.3), (2000, 0.01)])
@pytest.mark.parametrize("is_tight", [False, True])
def test_any_blocks_give_arvizs_smoothing_of_all_ratios(monkeypatch, count, reff, is_tight):
    if is_tight:  # Blocks shorter than the tail, and several passes over them.
        monkeypatch.setattr(blocks, "BLOCK_VALUES", count // 6)
        monkeypatch.setattr(entry, "_HELD_RATIOS", count // 2)
    idata, mu, weights = weighted(count)
    result = mcis.loo(idata, reff=reff)
    for cell in np.ndindex(Y.shape):
        values = stats.norm.logpdf(Y.values[cell], mu)
        smoothed, k = smoothed_whole(np.log(weights) - values, reff)
        assert result[EACH].values[cell] == pytest.approx(special.logsumexp(smoothed + values))
        assert result["pareto_k"].values[cell] == pytest.approx(k)


@pytest.fixture(scope="module")
def regression():
    """Return a model of many rows, and exact draws of its posterior."""
    import pymc as pm

    rng = np.random.default_rng(0)
    y = rng.normal(size=1000)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=y)
    mu = rng.normal(y.mean(), y.size**-0.5, 8000)
    return model, mcis.from_weights({"mu": mu}, weights=np.ones(mu.size), independent=True), y


@pytest.mark.slow
@pytest.mark.one_stack
def test_loo_of_a_model_never_holds_its_log_likelihood(monkeypatch, regression):
    model, idata, y = regression
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 10**5)
    monkeypatch.setattr(entry, "_HELD_RATIOS", 10**6)
    mcis.loo(mcis.resample(idata, 3000, random_seed=1), model=model)  # What is imported, once.
    tracemalloc.start()
    try:
        result = mcis.loo(idata, model=model)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 8000 * y.size / 2
    exact = stats.norm.logpdf(y, (y.sum() - y) / (y.size - 1), np.sqrt(1 + 1 / (y.size - 1)))
    # The sum's error is that of the mean of a chi-square with one degree, 0.016.
    assert abs(result[EACH].sum() - exact.sum()) < 0.08


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(
    "function", [mcis.compute_log_likelihood, mcis.sample_posterior_predictive]
)
def test_a_group_too_large_is_refused_with_a_remedy_that_works(monkeypatch, regression, function):
    model, idata, y = regression
    monkeypatch.setattr(blocks, "MAX_VALUES", 2 * 10**6)
    with pytest.raises(mcis.InputError, match=r"1,000 values.*8,000 points.*mcis\.resample"):
        function(idata, model=model)
    fewer = mcis.resample(idata, draws=1000, random_seed=1)
    [added] = to_groups(groups := function(fewer, model=model)).keys() - to_groups(fewer).keys()
    assert groups[added]["y"].shape == (1, 1000, y.size)


def test_a_function_that_runs_out_of_memory_gets_the_remedy():
    def greedy(draws):
        raise MemoryError

    with pytest.raises(mcis.InputError, match=r"mcis\.resample"):
        mcis.compute_log_likelihood(weighted(2000)[0], func=greedy)
