import sys
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from weighted_cases import ar1, reweighted, shifted_normal, table, walk

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, from_groups

OURS = ["ess_gain", "pareto_k"]


@pytest.fixture(scope="module")
def chain():
    rng, dims = np.random.default_rng(1), ("chain", "draw")
    posterior = xr.Dataset(
        {
            "tau": (dims, np.exp(0.3 * ar1(rng, (4, 500), 0.7))),
            "theta": ((*dims, "school", "day"), ar1(rng, (4, 500, 3, 2), 0.5)),
            "count": (dims, rng.poisson(3, (4, 500))),
        },
        coords={
            "chain": range(4),
            "draw": range(500),
            "school": ["Zürich", "北京", "a"],
            "day": pd.date_range("2020-01-01", periods=2),
        },
    )
    return reweighted(from_groups({"posterior": posterior}), "chain")


def test_equal_weights_give_the_table_of_arviz(chain):
    ours, theirs = table(chain), az.summary(chain, round_to="none")
    assert list(ours.columns) == [*theirs.columns, *OURS]
    assert list(ours.index) == list(theirs.index)
    for column in theirs:
        # ArviZ interpolates an equal-tailed interval between neighbouring draws.
        gap = 0.02 if column.startswith("eti") else 0.0
        np.testing.assert_allclose(ours[column], theirs[column], rtol=1e-6, atol=gap)
    assert (ours["ess_gain"] == 1).all()


@pytest.mark.parametrize("rounding", [{}, {"round_to": 1}, {"round_to": None}])
def test_it_prints_as_arviz_does(chain, rounding):
    interval = {"ci_kind": "hdi", "ci_prob": 0.9} if USES_DATATREE else {"hdi_prob": 0.9}
    ours = mcis.summary(chain, **interval, **rounding).drop(columns=OURS)
    assert ours.to_string() == az.summary(chain, **interval, **rounding).to_string()


@pytest.mark.parametrize(
    "options",
    [
        {"var_names": "tau"},
        {"var_names": ["theta", "tau"]},
        {"var_names": ["~theta"]},
        {"var_names": ["t$", "^ta"], "filter_vars": "regex"},
        {"var_names": "~ta", "filter_vars": "like"},
        {"coords": {"school": ["a", "Zürich"]}},
        {"var_names": "theta", "coords": {"school": "北京", "day": ["2020-01-02"]}},
        {"kind": "stats"},
        {"kind": "diagnostics"},
    ],
)
def test_it_selects_as_arviz_does(chain, options):
    ours, theirs = table(chain, **options), az.summary(chain, round_to="none", **options)
    assert list(ours.index) == list(theirs.index)
    assert [name for name in ours if name not in OURS] == list(theirs.columns)
    np.testing.assert_allclose(ours.iloc[:, 0], theirs.iloc[:, 0])


def test_the_median_table_is_that_of_arviz(chain):
    focus = {"kind": "all_median"} if USES_DATATREE else {"stat_focus": "median"}
    theirs = az.summary(chain, var_names="theta", round_to="none", **focus)
    ours = table(chain, var_names="theta", kind="all_median").drop(columns=OURS)
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours, theirs, rtol=0.01, atol=0.01)


def test_it_follows_rc_params(chain):
    with az.rc_context({"stats.ci_prob": 0.5}):
        assert list(mcis.summary(chain).columns[:4]) == list(az.summary(chain).columns[:4])


def test_weighted_values_match_the_closed_form():
    x, log_weights = shifted_normal()
    row = table(mcis.from_weights(x, log_weights=log_weights), hdi_prob=0.94).iloc[0]
    assert abs(row["mean"] - 1) < 4 * row["mcse_mean"] < 0.03
    assert abs(row["sd"] - 1) < 4 * row["mcse_sd"] < 0.03
    np.testing.assert_allclose(row.iloc[2:4], [-0.88, 2.88], atol=0.15)
    assert np.isnan(row["ess_gain"])


def test_r_hat_is_the_chains_and_the_gain_is_over_it():
    idata = reweighted(mcis.from_arrays(**walk()))
    ours, plain = table(idata), az.summary(idata, round_to="none")
    np.testing.assert_allclose(ours["r_hat"], plain["r_hat"])
    np.testing.assert_allclose(ours["ess_gain"], ours["ess_bulk"] / plain["ess_bulk"])
    assert (ours["ess_gain"] > 2).all()


@pytest.mark.parametrize("k", [0.3, 0.8])
@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_pareto_k_finds_a_known_tail_index(k):
    rng = np.random.default_rng(2)
    weights = stats.genpareto(k).rvs(100_000, rng)
    idata = mcis.from_weights(rng.choice([-1.0, 1.0], weights.size), weights=weights)
    standard_error = (1 + k) / np.sqrt(3 * np.sqrt(weights.size))
    assert abs(table(idata)["pareto_k"].item() - k) < 4 * standard_error


@pytest.mark.parametrize("kind", ["constant", "uniform", "two levels", "clusters", "truncated"])
def test_bounded_weights_raise_no_alarm(kind):
    rng = np.random.default_rng(3)
    x, u = rng.normal(size=(2, 8000))
    weights = {
        "constant": np.ones(x.size),
        "uniform": rng.random(x.size),
        "two levels": np.where(u > 2, 3.0, 1.0),
        "clusters": np.where(u > 2.2, 3.0, 1.0) + 0.01 * rng.random(x.size),
        "truncated": 1.0 * (x > 0),
    }[kind]
    draws = {"x": x, "rare": x > 2.3, "count": rng.poisson(2, x.size), "sticky": x.round(1)}
    assert not (table(mcis.from_weights(draws, weights=weights))["pareto_k"] > 0.5).any()


def test_a_variable_without_a_mean_raises_the_alarm():
    x = np.random.default_rng(4).standard_cauchy(40_000)
    assert table(mcis.from_weights(x, weights=np.ones(x.size)))["pareto_k"].item() > 0.7


@pytest.mark.parametrize("private", [None, lambda table: {}], ids=["gone", "changed"])
def test_the_table_outlives_arvizs_private_formatter(monkeypatch, private):
    idata = mcis.from_weights(np.arange(50.0) % 7, weights=np.ones(50), independent=True)
    expected = mcis.summary(idata).to_numpy()
    module = SimpleNamespace(**({"_build_fmt_map": private} if private else {}))
    monkeypatch.setitem(sys.modules, "arviz_stats.summary", module)
    np.testing.assert_array_equal(mcis.summary(idata).to_numpy(), expected)
