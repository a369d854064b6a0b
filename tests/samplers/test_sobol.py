"""Sobol points: their balance, and error bars that hold for whole runs and for parts of them."""

import arviz as az
import known_targets as known
import numpy as np
import pytest
import xarray as xr
from checking import assert_recovers, mean_z
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.core.sobol import scramble_variance, sobol_points
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.fitting.surrogate import Surrogate

TARGET = known.mixed(known.log_gamma(2, 5.0))


@pytest.fixture(scope="module")
def runs():
    model = TARGET.target()
    return [mcis.sample(1000, model=model, tune=500, random_seed=seed) for seed in (1, 2)]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.sampled_from([1, 2, 7, 300]))
def test_each_whole_scramble_has_one_point_in_each_stretch_of_a_coordinate(count, dim):
    uniform, scramble = sobol_points(count, dim, np.random.default_rng(count))
    sizes = np.bincount(scramble)
    assert uniform.shape == (count, dim)
    assert ((uniform > 0) & (uniform < 1)).all()
    assert min(count, 16) <= sizes.size <= 32
    assert (sizes[:-1] == sizes[0]).all()
    cells = np.sort((uniform[scramble == 0, :7] * sizes[0]).astype(int), axis=0)
    assert (cells == np.arange(sizes[0])[:, None]).all()


@pytest.mark.parametrize("kept", [np.s_[:], np.s_[:600], np.s_[::7], np.s_[:7]])
def test_the_variance_holds_for_a_sample_and_for_any_part_of_it(kept):
    rng = np.random.default_rng(1)
    errors, variances = [], []
    for _ in range(300):
        uniform, scramble = (array[kept] for array in sobol_points(700, 3, rng))
        values = np.exp(uniform.sum(axis=1))
        errors.append(values.mean() - (np.e - 1) ** 3)
        variances.append(scramble_variance((values - values.mean()) / values.size, scramble))
    # With 300 repeats the ratio has a standard error of 8%. Student's factor adds 10%.
    assert 0.8 < np.mean(variances) / np.mean(np.square(errors)) < 1.5
    assert abs(np.mean(errors)) < 4 * np.sqrt(np.mean(variances) / 300)


@pytest.mark.parametrize("df", [2.0, 30.0, 1e7])
def test_quantiles_of_a_mixture_have_its_distribution(df):
    first = StudentMixture.single(np.array([-3.0]), np.eye(1), df).scaled(0.3)
    second = StudentMixture.single(np.array([2.0]), 2 * np.eye(1), 5.0).scaled(0.7)
    uniform = sobol_points(2**15, 2, np.random.default_rng(2)).uniform
    points = Surrogate.of(first.joined(second)).quantiles(uniform)[:, 0]
    cdf = 0.3 * stats.t.cdf(points, df, -3) + 0.7 * stats.t.cdf(points, 5, 2, 2)
    assert stats.kstest(cdf, "uniform").statistic < 0.003  # Independent points give 0.005.


@pytest.mark.parametrize("method", ["auto", "single"])
def test_a_run_holds_more_effective_draws_than_points(runs, method):
    idata = mcis.reweight(runs[0], method=method)
    assert_recovers(idata, TARGET, mcses=5)
    assert mcis.ess(idata, method="mean")["x"].min() > 3 * 4000


def test_the_chain_looks_like_any_independence_chain_to_arviz(runs):
    table = az.summary(runs[0], round_to="none")
    assert (table["r_hat"] < 1.01).all()
    assert table["ess_bulk"].between(1000, 4400).all()
    assert (abs(table["mean"] - TARGET.mean) < 4 * table["mcse_mean"]).all()


@pytest.mark.parametrize("part", [{"chain": [1]}, {"draw": slice(300, None)}])
def test_a_slice_loses_its_balance_and_says_so(runs, part):
    def sliced(idata):
        return from_groups({name: group.isel(part) for name, group in to_groups(idata).items()})

    whole = mcis.reweight(runs[0], method="single")
    for idata in (sliced(whole), mcis.reweight(sliced(runs[0]))):
        assert np.abs(mean_z(idata, TARGET)).max() < 5
        assert (mcis.mcse(idata)["x"] > 1.3 * mcis.mcse(whole)["x"]).all()


def test_joined_runs_keep_their_gain(runs):
    first, second = map(to_groups, runs)
    options = {"join": "outer", "fill_value": 0, "coords": "all", "data_vars": "all"}
    joined = {name: xr.concat([first[name], second[name]], "chain", **options) for name in first}
    idata = mcis.reweight(
        from_groups({name: group.assign_coords(chain=range(8)) for name, group in joined.items()})
    )
    assert_recovers(idata, TARGET, mcses=5)
    assert mcis.ess(idata, method="mean")["x"].min() > 3 * 8000


def test_a_local_kernel_claims_no_scrambles():
    trace = mcis.sample(1000, model=TARGET.target(), proposal="random_walk", random_seed=3)
    assert (trace["proposal_stats"]["scramble"] == -1).all()
    assert "scramble" not in mcis.reweight(trace)["importance_weights"]


def test_fresh_points_are_sobol_points(runs):
    idata = mcis.reweight(runs[0], method="lais", model=TARGET.target(), random_seed=3)
    assert_recovers(idata, TARGET, mcses=5)
    assert mcis.ess(idata, method="mean")["x"].min() > 2 * 4000


@pytest.mark.parametrize(
    "initial",
    [
        stats.t(5, [0.3, 0.0]),
        stats.multivariate_normal([0.3, 0.0], [[2.0, 0.5], [0.5, 2.0]]),
        stats.multivariate_t([0.3, 0.0], [[2.0, 0.5], [0.5, 2.0]], df=4),
    ],
)
def test_importance_sample_spreads_the_points_of_scipy_distributions(initial):
    target = known.normal(2)
    idata = mcis.importance_sample(4096, model=target.target(), initial=initial, random_seed=4)
    assert_recovers(idata, target, mcses=5)
    assert mcis.ess(idata, method="mean")["x"].min() > 3 * 4096
