"""Predictions and leave-one-out results of a conjugate model, whose exact values are known."""

import warnings
from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from weighted_cases import QUIET, edited, load, save, table

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, from_groups, to_groups

# y ~ N(mu, 1) with mu ~ N(0, 1).
Y = xr.DataArray(np.random.default_rng(0).normal(1, 1, 12), dims="case")
VARIANCE = 1 / (Y.size + 1)
MEAN = float(Y.sum()) * VARIANCE
EXACT_LOO = stats.norm.logpdf(Y, (Y.sum() - Y) / Y.size, np.sqrt(1 + 1 / Y.size))
TARGET = mcis.Target(
    lambda x: -0.5 * (x[:, 0] - MEAN) ** 2 / VARIANCE,
    [MEAN],
    grad=lambda x: (MEAN - x) / VARIANCE,
    vectorized=True,
    var_names=["mu"],
)
ELPD, EACH, P = ("elpd", "elpd_i", "p") if USES_DATATREE else ("elpd_loo", "loo_i", "p_loo")


def log_likelihood(draws):
    return xr.apply_ufunc(stats.norm.logpdf, draws["mu"] - Y)


def predict(draws, rng):
    return rng.normal(draws["mu"])


def completed(idata):
    idata = mcis.compute_log_likelihood(idata, func=log_likelihood)
    return mcis.sample_posterior_predictive(idata, func=predict, random_seed=1)


@cache
def run(proposal="random_walk", step=2.0):
    """Return a trace with ArviZ's own log likelihood, at the draws of the chain."""
    options = {"proposal": proposal, "step_size": step * np.sqrt(VARIANCE), "random_seed": 1}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This chain has no accept step")
        groups = to_groups(mcis.sample(4000, model=TARGET, tune=0, **options, **QUIET))
    at_chain = log_likelihood(groups["posterior"]).to_dataset(name="y")
    return from_groups({**groups, "log_likelihood": at_chain})


@cache
def weighted(method="mcis", **options):
    fresh = {"model": TARGET, "random_seed": 1} if method == "lais" else {}
    return completed(mcis.reweight(run(**options), method=method, **fresh, **QUIET))


@pytest.mark.parametrize("method", ["mcis", "lais", "waste_recycling", "chain"])
def test_loo_is_the_exact_value(method):
    """The Monte Carlo error of the sum is below 0.02, so 0.1 is five of them or more."""
    result = mcis.loo(weighted(method))
    assert abs(result[ELPD] - EXACT_LOO.sum()) < 0.1
    np.testing.assert_allclose(result[EACH], EXACT_LOO, atol=0.05)
    fitted = stats.norm.logpdf(Y, MEAN, np.sqrt(1 + VARIANCE)).sum()
    assert abs(result[P] - (fitted - EXACT_LOO.sum())) < 0.1
    assert not result["warning"]


def test_loo_of_a_ula_run_is_exact_where_arvizs_is_not():
    idata = weighted(proposal="ula", step=1.4)
    assert abs(mcis.loo(idata)[ELPD] - EXACT_LOO.sum()) < 0.1
    assert abs(az.loo(idata)[ELPD] - EXACT_LOO.sum()) > 0.3


def test_a_ula_trace_says_that_it_is_biased_and_a_mala_trace_does_not():
    options = {"model": TARGET, "tune": 0, "step_size": 0.3, "random_seed": 1, **QUIET}
    with pytest.warns(mcis.MCISWarning, match="`posterior` group is biased"):
        mcis.sample(50, proposal="ula", **options)
    mcis.sample(50, proposal="mala", **options)  # A warning would be an error here.


def test_an_approximate_posterior_keeps_its_log_likelihood_under_its_weights():
    mu = np.random.default_rng(1).normal(MEAN + 0.2, 2 * np.sqrt(VARIANCE), (1, 20_000))
    coords = {"chain": [0], "draw": np.arange(mu.size)}
    posterior = xr.Dataset({"mu": (("chain", "draw"), mu)}, coords)
    groups = {
        "posterior": posterior,
        "log_likelihood": log_likelihood(posterior).to_dataset(name="y"),
    }
    log_weights = ((mu - MEAN - 0.2) ** 2 / 4 - (mu - MEAN) ** 2) / (2 * VARIANCE)
    idata = mcis.from_weights(from_groups(groups), log_weights=log_weights, independent=True)
    assert abs(mcis.loo(idata)[ELPD] - EXACT_LOO.sum()) < 0.1


def test_with_equal_weights_it_is_arvizs():
    ours, theirs = mcis.loo(weighted("chain")), az.loo(run())
    assert type(ours) is type(theirs)
    assert str(ours) == str(theirs)
    for name in (ELPD, EACH, P, "se", "pareto_k", "good_k"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-3, atol=1e-3)
    if USES_DATATREE:  # Smoothing ranks the copies of a repeated draw in any order.
        mu = weighted("chain")["posterior"]["mu"]
        found, expected = (np.exp(result["log_weights"]) for result in (ours, theirs))
        for values in (1, mu, mu**2):
            means = [(weight * values).sum(["chain", "draw"]) for weight in (found, expected)]
            np.testing.assert_allclose(*means, rtol=1e-4)


def test_arviz_compares_and_plots_the_results():
    def worse(draws):
        return log_likelihood(draws) - 0.5

    other = mcis.compute_log_likelihood(weighted("lais"), func=worse)
    results = {"worse": mcis.loo(other), "better": mcis.loo(weighted())}
    assert list(az.compare(results).index) == ["better", "worse"]
    assert az.plot_khat(results["better"]) is not None
    with pytest.raises(mcis.MCISError, match=r"az\.compare"):
        mcis.compare(results)


def test_arvizs_arguments_of_loo():
    plain = mcis.loo(weighted())
    shifted = mcis.loo(weighted(), log_jacobian=xr.ones_like(Y))
    assert (shifted[ELPD], shifted[P]) == pytest.approx((plain[ELPD] + Y.size, plain[P]))
    assert "Pareto k" not in str(mcis.loo(weighted(), pointwise=False, reff=0.5))
    if not USES_DATATREE:
        assert mcis.loo(weighted(), scale="deviance")[ELPD] == pytest.approx(-2 * plain[ELPD])


def test_an_observation_that_cannot_be_left_out_is_flagged():
    def decisive(draws):
        """Without this one the posterior would be the prior, whose ratio has a k near 1."""
        return -0.5 * (draws["mu"] - MEAN) ** 2 / VARIANCE * xr.DataArray([1.5, 0.0], dims="case")

    mu = np.random.default_rng(1).normal(MEAN, np.sqrt(VARIANCE), 20_000)
    idata = mcis.from_weights({"mu": mu}, weights=np.ones(mu.size), independent=True)
    with pytest.warns(mcis.MCISWarning, match="k of 1 of 2 observations"):
        result = mcis.loo(mcis.compute_log_likelihood(idata, func=decisive))
    assert result["warning"]
    assert result[EACH][1] == pytest.approx(0)


@pytest.mark.parametrize("method", ["mcis", "lais", "chain"])
def test_predictions_have_the_exact_mean_and_sd(method):
    row = table(weighted(method), group="posterior_predictive").loc["y"]
    assert abs(row["mean"] - MEAN) < 4 * row["mcse_mean"] < 0.1
    assert abs(row["sd"] - np.sqrt(1 + VARIANCE)) < 4 * row["mcse_sd"]


@pytest.mark.parametrize(
    ("name", "args"),
    [
        *[(name, ()) for name in ("summary", "hdi", "eti", "ess", "mcse", "asymptotic_variance")],
        ("quantile", (0.3,)),
        ("cdf", (-1,)),
        ("expectation", (lambda draws: draws["y"] ** 2,)),
    ],
)
def test_every_statistic_reads_a_group_as_it_would_the_points(name, args):
    idata = weighted()
    moved = edited(
        idata, lambda d: d.assign(y=log_likelihood(d)).drop_vars("mu"), ["proposals", "posterior"]
    )
    found = getattr(mcis, name)(idata, *args, group="log_likelihood")
    assert found.equals(getattr(mcis, name)(moved, *args))


@pytest.mark.parametrize("name", ["posterior", "forest", "pair", "trace", "ess", "convergence"])
def test_every_plot_takes_a_group(name):

    options = {"group": "log_likelihood", "coords": {"case": [0, 1]}}
    figure = np.ravel(getattr(mcis, f"plot_{name}")(weighted(), **options))[0].figure
    shown = [text.get_text() for text in figure.findobj(plt.Text)]
    plt.close("all")
    assert any(text.startswith("y") for text in shown) and "mu" not in shown


def test_the_prior_is_not_weighted():
    groups = to_groups(weighted())
    idata = from_groups({**groups, "prior": groups["proposals"]})
    found = table(idata, group="prior").loc["mu", "sd"]
    assert found == pytest.approx(groups["proposals"]["mu"].std(ddof=1))
    assert found > 2 * np.sqrt(VARIANCE)


def test_the_chains_group_is_never_read_under_the_weights_of_other_points():
    """`posterior` and `proposals` have the same shape, so this would pass unseen."""
    idata = mcis.reweight(run(), method="mcis", **QUIET)
    with pytest.raises(mcis.MCISError, match=r"other points.*mcis\.compute_log_likelihood"):
        mcis.summary(idata, group="log_likelihood")
    with pytest.raises(mcis.MCISError, match=r"other points.*`model=`"):
        mcis.loo(idata)
    with pytest.warns(mcis.MCISWarning, match="drops a group. `log_likelihood`"):
        assert list(to_groups(mcis.resample(idata))) == ["posterior"]


def test_values_at_earlier_fresh_points_are_not_used():
    again = mcis.reweight(weighted("lais"), method="lais", model=TARGET, random_seed=2, **QUIET)
    with pytest.raises(mcis.MCISError, match="other points"):
        mcis.summary(again, group="posterior_predictive")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_stored_or_sliced_trace_keeps_its_groups(tmp_path, suffix):
    idata = load(save(weighted(), tmp_path / f"trace{suffix}"))
    assert mcis.loo(idata)[ELPD] == pytest.approx(mcis.loo(weighted())[ELPD])
    half = mcis.reweight(edited(idata, lambda g: g.sel(chain=[1, 2])), method="mcis", **QUIET)
    assert abs(mcis.loo(half)[ELPD] - EXACT_LOO.sum()) < 0.1


@pytest.mark.parametrize("method", ["mcis", "chain"])
def test_resample_carries_the_groups_of_its_points(method):
    groups = to_groups(mcis.resample(weighted(method), 500, random_seed=1))
    np.testing.assert_allclose(groups["log_likelihood"]["y"], log_likelihood(groups["posterior"]))
    expected = {"posterior", "log_likelihood", "posterior_predictive"}
    assert set(groups) == expected | ({"sample_stats"} if method == "chain" else set())


def test_points_of_weight_zero_are_not_given_to_the_model():
    rate = np.random.default_rng(1).uniform(-1, 3, 5000)
    idata = mcis.from_weights({"rate": rate}, weights=1.0 * (rate > 0), independent=True)
    idata = mcis.sample_posterior_predictive(
        idata, func=lambda draws, rng: rng.poisson(draws["rate"]), random_seed=1, predictions=True
    )
    row = table(idata, group="predictions").loc["y"]
    assert abs(row["mean"] - 1.5) < 4 * row["mcse_mean"]
    widened = mcis.from_weights({"rate": rate}, weights=np.ones(rate.size), independent=True)
    stale = from_groups({**to_groups(idata), **to_groups(widened)})
    with pytest.raises(mcis.MCISError, match="other points"):
        mcis.summary(stale, group="predictions")


def two_variables(draws):
    return {"a": log_likelihood(draws), "b": np.nan * log_likelihood(draws)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mcis.summary(d, group="priors"), "Choose from 'posterior', .*'log_likelihood'"),
        (lambda d: mcis.summary(d, group="importance_weights"), "Choose from"),
        (lambda d: mcis.summary(d, group="predictions"), "predictions=True"),
        (lambda d: mcis.summary(d, group=["posterior"]), "must be a name"),
        (lambda d: mcis.compute_log_likelihood(d), "No model.*func="),
        (lambda d: mcis.compute_log_likelihood(d, model=TARGET), "single observations.*func="),
        (lambda d: mcis.compute_log_likelihood(d, model=TARGET, func=abs), "only one"),
        (lambda d: mcis.compute_log_likelihood(d, func=lambda _: Y), "every chain and draw"),
        (lambda d: mcis.sample_posterior_predictive(d, extend_inferencedata=True), "keep that"),
        (lambda d: mcis.loo(mcis.compute_log_likelihood(d, func=two_variables)), "'a', 'b'"),
        (lambda d: mcis.loo(mcis.compute_log_likelihood(d, func=two_variables), True, "b"), "NaN"),
        (lambda d: mcis.loo(d, log_jacobian=Y[:3]), "dims and coords"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mcis.MCISError, match=message):
        call(weighted())
