"""The evidence from the traces of other libraries' samplers."""

import arviz as az
import known_targets as known
import numpy as np
import pytest
from checking import SOBOL_MCSES
from scipy import special, stats

import arviz_mcis as mcis

Y = np.array([0.3, -1.2, 2.1, 0.8, 1.4, -0.1, 0.9, 1.7])
#: Of `model`: with its normal-gamma prior the data follow a multivariate Student-t.
LOG_Z = stats.multivariate_t(np.zeros(8), 2 / 3 * (np.eye(8) + 1), df=6).logpdf(Y)
SMALL = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def assert_evidence(trace, model, log_z=LOG_Z):
    result = mcis.evidence(mcis.reweight(trace, model=model, random_seed=0, cores=1))
    assert result.reliable
    assert abs(result.log_evidence - log_z) < SOBOL_MCSES * result.mcse
    assert result.mcse < 0.01


@pytest.fixture(scope="module")
def model():
    import pymc as pm

    with pm.Model() as model:
        precision = pm.Gamma("precision", 3, 2)
        mean = pm.Normal("mean", 0, tau=precision)
        pm.Normal("y", mean, tau=precision, observed=pm.Data("data", Y))
    return model


@pytest.fixture(scope="module")
def nuts(model):
    import pymc as pm

    return pm.sample(500, tune=300, model=model, nuts_sampler="pymc", **SMALL)


@pytest.mark.slow
def test_nuts_whole_thinned_and_reloaded(model, nuts, tmp_path):
    assert_evidence(nuts, model)
    assert_evidence(nuts.sel(draw=slice(1, None, 3)), model)
    nuts.to_netcdf(tmp_path / "trace.nc")
    assert_evidence(az.from_netcdf(tmp_path / "trace.nc"), model)


@pytest.mark.slow
def test_data_changed_since_sampling(model, nuts):
    model.set_data("data", Y + 0.1)
    try:
        with pytest.raises(mcis.MCISError, match="does not match"):
            mcis.reweight(nuts, model=model)
    finally:
        model.set_data("data", Y)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["metropolis", "smc", "advi", "nutpie", "numpyro"])
def test_other_samplers_of_pymc(model, sampler):
    import pymc as pm

    with model:
        if sampler == "metropolis":
            trace = pm.sample(1500, tune=500, step=pm.Metropolis(), **SMALL)
        elif sampler == "smc":
            trace = pm.sample_smc(400, **SMALL)
        elif sampler == "advi":
            trace = pm.fit(3000, random_seed=0, progressbar=False).sample(1000, random_seed=0)
        else:
            trace = pm.sample(500, tune=300, nuts_sampler=sampler, **SMALL)
    assert_evidence(trace, model)


@pytest.mark.slow
def test_bambi():
    import bambi
    import pandas as pd

    x = np.linspace(0, 1, Y.size)
    priors = {name: bambi.Prior("Normal", mu=0, sigma=1) for name in ("Intercept", "x")}
    priors["sigma"] = bambi.Prior("HalfNormal", sigma=1)
    model = bambi.Model("y ~ x", pd.DataFrame({"x": x, "y": Y}), priors=priors)
    # Bambi puts the intercept's prior on the centred predictors.
    shared = 1 + np.outer(x - x.mean(), x - x.mean())
    sds, step = np.linspace(0.01, 6, 600, retstep=True)
    terms = [stats.multivariate_normal(cov=shared + sd**2 * np.eye(8)).logpdf(Y) for sd in sds]
    log_z = special.logsumexp(terms + stats.halfnorm.logpdf(sds)) + np.log(step)
    assert_evidence(model.fit(500, tune=300, **SMALL), model, log_z)


def test_emcee_as_a_sampler_and_as_an_arviz_trace():
    import emcee

    target = known.log_gamma(2)
    sampler = emcee.EnsembleSampler(16, 2, target.log_density, vectorize=True)
    start = target.draw(16, np.random.default_rng(0))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 600)
    assert_evidence(sampler, target.target(), known.LOG_Z)
    assert_evidence(az.from_emcee(sampler, var_names=["a", "b"]), target.target(), known.LOG_Z)
