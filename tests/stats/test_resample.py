import arviz as az
import numpy as np
import pytest
import xarray as xr
from weighted_cases import ar1, assert_right, reweighted, shifted_normal, table, walk

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups


@pytest.fixture(scope="module")
def weighted():
    return reweighted(mcis.from_arrays(**walk()))


def test_it_follows_the_target_and_holds_no_weights(weighted):
    plain = mcis.resample(weighted, random_seed=1)
    assert list(to_groups(plain)) == ["posterior"]
    assert_right(plain)
    np.testing.assert_allclose(table(plain)["mean"], az.summary(plain, round_to="none")["mean"])


def test_a_seed_fixes_the_draws(weighted):
    first, again, other = (mcis.resample(weighted, 77, random_seed=s) for s in (1, 1, 2))
    assert first["posterior"]["x"].shape == (1, 77, 2)
    assert first["posterior"]["x"].equals(again["posterior"]["x"])
    assert not first["posterior"]["x"].equals(other["posterior"]["x"])


def test_resampling_twice_changes_nothing(weighted):
    once = mcis.resample(weighted, random_seed=1)
    twice = mcis.resample(once, random_seed=2)
    xr.testing.assert_identical(to_groups(once)["posterior"], to_groups(twice)["posterior"])


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_more_draws_do_not_pass_for_more_information(correlation):
    x = 2 * ar1(np.random.default_rng(1), (1, 4000), correlation)[0]
    source = mcis.from_weights(x, log_weights=x**2 / 8 - (x - 1) ** 2 / 2)
    held = mcis.ess(source)["x"].item()
    many = mcis.resample(source, 40_000, random_seed=1)
    for trace in many, mcis.resample(many, 80_000, random_seed=2):
        assert mcis.ess(trace)["x"] < held
        assert az.ess(trace)["x"] < 1.2 * held
    weighted_again = mcis.from_weights(many, weights=np.ones(40_000), independent=True)
    assert mcis.ess(weighted_again)["x"] < held


def test_sorted_points_come_back_in_random_order():
    x, log_weights = shifted_normal(4000)
    order = np.argsort(x)
    plain = mcis.resample(
        mcis.from_weights(x[order], log_weights=log_weights[order]), random_seed=1
    )
    assert az.ess(plain)["x"] > 1000


def test_doubts_outlive_resampling():
    x, _ = shifted_normal(2000)
    with pytest.warns(mcis.MCISWarning):
        plain = mcis.resample(mcis.from_weights(x, log_weights=5 * x), 1000, random_seed=1)
    with pytest.warns(mcis.MCISWarning, match="rest on about"):
        mcis.summary(plain)


def test_pointwise_groups_stay_with_their_draws(weighted):
    posterior = to_groups(weighted)["posterior"]
    data = xr.Dataset({"y": ("obs", [1.0, 2.0])})
    groups = {"posterior": posterior, "log_likelihood": -posterior, "observed_data": data}
    plain = mcis.resample(reweighted(from_groups(groups), "chain"), 50, random_seed=1)
    np.testing.assert_array_equal(plain["log_likelihood"]["x"], -plain["posterior"]["x"])
    assert plain["observed_data"]["y"].equals(data["y"])
