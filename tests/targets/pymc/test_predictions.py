"""Log likelihoods and predictions from PyMC and Bambi models, and the arguments of `pm.sample`."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from weighted_cases import QUIET, TARGET, table

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, to_groups
from arviz_mcis.samplers.chains.initvals import starting_points
from arviz_mcis.targets.resolve import as_density

# y ~ Poisson(rate * exposure) with rate ~ Gamma(2, 1).
Y = np.random.default_rng(0).poisson(4, 15)
SHAPE, RATE = 2 + Y.sum(), 1 + Y.size
EXACT_LOO = stats.nbinom.logpmf(Y, SHAPE - Y, (RATE - 1) / RATE).sum()
ELPD = "elpd" if USES_DATATREE else "elpd_loo"


def poisson_model():
    with pm.Model(coords={"case": list("abcdefghijklmno")}) as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("y", rate * pm.Data("exposure", 1.0), observed=Y, dims="case")
    return model


@pytest.fixture(scope="module")
def model():
    return poisson_model()


@pytest.fixture(scope="module")
def run(model):
    return mcis.sample(1000, model=model, tune=300, random_seed=1, **QUIET)


@pytest.fixture(scope="module")
def idata(run):
    return mcis.reweight(run, method="mcis", **QUIET)


def test_loo_from_the_model_in_context_is_exact(model, idata):
    with model:
        result = mcis.loo(idata, progressbar=False)
    assert abs(result[ELPD] - EXACT_LOO) < 0.1
    assert list(result["pareto_k"]["case"][:2]) == ["a", "b"]


def test_predictions_for_new_data_are_exact_and_loo_refuses_those_data(idata):
    with poisson_model():
        pm.set_data({"exposure": 10.0})
        new = mcis.sample_posterior_predictive(
            idata, predictions=True, random_seed=1, progressbar=False
        )
        with pytest.raises(mcis.MCISError, match="`exposure` differs"):
            mcis.loo(idata)
    row = table(new, group="predictions").loc["y[a]"]
    exact = stats.nbinom(SHAPE, RATE / (RATE + 10))
    assert abs(row["mean"] - exact.mean()) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - exact.std()) < 4 * row["mcse_sd"]
    assert to_groups(mcis.resample(new))["predictions"]["y"].dtype.kind == "i"


def test_idata_kwargs_serve_both_arviz_and_loo(model):
    options = {"idata_kwargs": {"log_likelihood": True}, "initvals": {"rate": 4}}
    extended = mcis.sample(1000, model=model, tune=300, random_seed=1, **options, **QUIET)
    rate = extended["posterior"]["rate"].values[..., None]
    np.testing.assert_allclose(extended["log_likelihood"]["y"], stats.poisson.logpmf(Y, rate))
    weighted = mcis.reweight(extended, method="mcis", **QUIET)
    assert abs(mcis.loo(weighted)[ELPD] - EXACT_LOO) < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"log_likelihood": ["z"]}, r"are \['y'\]"), ({"coords": {"k": [1]}}, "to the model")],
)
def test_bad_idata_kwargs_are_refused_before_the_run(model, options, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.sample(model=model, idata_kwargs=options)


def test_another_model_is_refused(idata):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("other", 2, 1), observed=Y)
        for function in mcis.loo, mcis.compute_log_likelihood, mcis.sample_posterior_predictive:
            with pytest.raises(mcis.MCISError, match="in the trace"):
                function(idata)


def test_initvals_are_on_the_scale_of_the_trace(model):
    rng = np.random.default_rng(1)
    points, _ = starting_points(as_density(model), [{"rate": 7}, None, {model.rate: 2}], 3, rng)
    np.testing.assert_allclose(points[[0, 2], 0], np.log([7, 2]))
    points, evaluation = starting_points(as_density(TARGET), {"x": [3, 4]}, 2, rng)
    np.testing.assert_array_equal(points, [[3, 4], [3, 4]])
    np.testing.assert_array_equal(evaluation.log_density, TARGET.log_density(points))


def test_chains_start_at_their_initvals(model):
    options = {"tune": 0, "step_size": 1e-6, "chains": 2, "random_seed": 1, **QUIET}
    trace = mcis.sample(20, model=model, initvals=[{"rate": 7}, {"rate": 2}], **options)
    np.testing.assert_allclose(trace["posterior"]["rate"][:, 0], [7, 2], rtol=1e-4)


@pytest.mark.parametrize(
    ("initvals", "message"),
    [
        ({"rate": -1}, "support"),
        ({"rate_log__": 0}, "without a transform"),
        ({"wait": 9}, "computed from other variables"),
        ({"rate": [1, 2]}, r"must have \(\)"),
        ([{"rate": 1}], "1 entries for 2 chains"),
        (np.ones(2), "must be a dict"),
    ],
)
def test_bad_initvals(model, initvals, message):
    with pytest.raises(mcis.MCISError, match=message):
        starting_points(as_density(model), initvals, 2, np.random.default_rng(1))


def test_no_argument_of_pm_sample_goes_unhandled():
    own = {*inspect.signature(mcis.sample).parameters, "kwargs"}
    for name in inspect.signature(pm.sample).parameters.keys() - own:
        with pytest.raises(mcis.MCISError, match=f"cannot take `{name}`"):
            mcis.sample(**{name: object()})


@pytest.mark.slow
def test_bambi_models_give_log_likelihoods_and_predictions():
    import bambi

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(5, 1, 20)})
    data["y"] = rng.normal(1 + 2 * data["x"])
    model = bambi.Model("y ~ x", data)
    trace = mcis.sample(1000, model=model, tune=500, random_seed=1, **QUIET)
    idata = mcis.compute_log_likelihood(mcis.reweight(trace, method="mcis", **QUIET), model=model)
    plain = to_groups(mcis.resample(idata, 50, random_seed=1))
    intercept, slope, sigma = (
        plain["posterior"][name].values[..., None] for name in ("Intercept", "x", "sigma")
    )
    expected = stats.norm.logpdf(data["y"], intercept + slope * data["x"].values, sigma)
    np.testing.assert_allclose(plain["log_likelihood"]["y"], expected)
    idata = mcis.sample_posterior_predictive(
        idata, model, data=pd.DataFrame({"x": [0.0, 1.0]}), predictions=True, random_seed=1
    )
    row = table(idata, group="predictions").iloc[0]
    assert abs(row["mean"] - table(idata).loc["Intercept", "mean"]) < 4 * row["mcse_mean"]


@pytest.mark.slow
def test_bambi_predicts_a_constrained_response():
    import bambi

    data = pd.DataFrame({"y": np.abs(np.random.default_rng(0).normal(0.5, 1, 20))})
    priors = {
        "Intercept": bambi.Prior("Normal", mu=0, sigma=1),
        "sigma": bambi.Prior("LogNormal", mu=0, sigma=0.3),
    }
    model = bambi.Model("constrained(y, lb=0) ~ 1", data, priors=priors)
    idata = mcis.reweight(mcis.sample(501, model=model, chains=3, random_seed=1, **QUIET))
    idata = mcis.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)

    def mean_above_zero(draws):
        ratio = draws["Intercept"] / draws["sigma"]
        hazard = np.exp(stats.norm.logpdf(ratio) - stats.norm.logcdf(ratio))
        return draws["sigma"] * (ratio + hazard)

    expected = mcis.expectation(idata, mean_above_zero)
    row = table(idata, group="posterior_predictive").iloc[0]
    # Bambi does not seed these draws, so the tolerance is wide.
    assert abs(row["mean"] - float(expected["mean"])) < 6 * row["mcse_mean"]


def test_predictions_leave_out_points_whose_weight_is_below_rounding():
    x = np.r_[np.random.default_rng(0).normal(size=999), 30]
    idata = mcis.from_weights({"x": x}, log_weights=np.where(x < 30, 0, -300))

    def predict(draws, rng):
        assert draws["x"].max() < 30
        return draws["x"]

    assert (
        "y"
        in table(
            mcis.sample_posterior_predictive(idata, func=predict), group="posterior_predictive"
        ).index
    )


def test_edits_and_ratios_that_change_what_the_model_means_are_warned_of():
    def model_of(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("b"), observed=y)
        return model

    y = np.array([0.3, 1.4, 0.9, 0.5])
    idata = mcis.reweight(mcis.sample(500, model=model_of(y), random_seed=1, **QUIET))
    dropped = mcis.retarget(idata, log_ratio=lambda draws: -stats.norm.logpdf(y[3], draws["b"]))
    with pytest.warns(mcis.MCISWarning, match="only if `log_ratio` changed the prior alone"):
        mcis.loo(dropped, model=model_of(y))
    with pytest.raises(mcis.InputError, match="call `retarget` with the new `model`"):
        mcis.loo(dropped, model=model_of(y[:3]))
    idata["posterior"]["b"] = idata["posterior"]["b"] * 100
    with pytest.warns(mcis.MCISWarning, match=r"values of \['b'\] that were edited"):
        mcis.sample_posterior_predictive(idata, model_of(y), progressbar=False)


@pytest.mark.slow
def test_a_model_with_another_reference_level_is_refused():
    import bambi

    data = pd.DataFrame({"g": np.repeat(list("abc"), 5), "y": np.arange(15) % 7})
    model = bambi.Model("y ~ g", data)
    idata = mcis.reweight(mcis.sample(500, model=model, random_seed=1, **QUIET))
    levels = pd.Categorical(data["g"], list("bac"), ordered=True)
    other = bambi.Model("y ~ g", data.assign(g=levels))
    with pytest.raises(mcis.InputError, match=r"labels \['a', 'c'\] in the model"):
        mcis.sample_posterior_predictive(idata, other, progressbar=False)
    with pytest.raises(mcis.InputError, match=r"labels \['a', 'c'\] in the model"):
        mcis.retarget(idata, model=other, progressbar=False)
