"""Power-scaling takes the prior from the density that was sampled, without the Jacobian."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from changed_cases import QUIET, as_trace, fit
from scipy import stats

import arviz_mcis as mcis

POWERS = np.array([0.7, 1.0, 1.4])


def target():
    prior = {"rate": stats.gamma(4, scale=1 / 2)}
    return mcis.Target.from_likelihood(
        lambda x: stats.poisson.logpmf(1, x[:, 0]), prior, vectorized=True
    )


def pymc_model():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 4, 2), observed=1)
    return model


def numpyro_model():
    import numpyro
    from numpyro import distributions

    def model():
        rate = numpyro.sample("rate", distributions.Gamma(4.0, 2.0))
        numpyro.sample("y", distributions.Poisson(rate), obs=1)

    return model


@pytest.mark.parametrize(
    "make",
    [
        target,
        pymc_model,
        pytest.param(numpyro_model, marks=[pytest.mark.slow, pytest.mark.one_stack]),
    ],
)
def test_powers_of_a_gamma_prior_are_gamma_priors(make):
    model = make()
    if make is numpyro_model:  # Sampling it would take long to compile.
        idata = as_trace(rate=stats.gamma(5, scale=1 / 3).rvs((4, 4000), random_state=0))
    else:
        idata = mcis.reweight(mcis.sample(2000, model=model, **QUIET))
    table = mcis.sensitivity(idata, prior_powers=POWERS, model=model, **QUIET)
    mean, with_jacobian = ((shape + 1) / (2 * POWERS + 1) for shape in (3 * POWERS + 1, 4 * POWERS))
    assert table["reliable"].all()
    assert table["log_evidence"].isna().all()
    assert (abs(table["rate_mean"] - mean) < 4.5 * table["rate_mcse"]).all()
    assert (abs(table["rate_mean"] - with_jacobian) > 4.5 * table["rate_mcse"]).sum() == 2


@pytest.mark.slow
def test_bambis_prior_is_that_of_the_centred_intercept():
    bmb = pytest.importorskip("bambi")
    x = np.linspace(9, 11, 8)
    y = 0.3 * x + np.array([0.5, -0.4, 0.1, 0.9, -1.0, 0.2, -0.3, 0.4])
    normal = bmb.Prior("Normal", mu=0, sigma=1)
    priors = {"Intercept": normal, "x": normal, "sigma": 1.0}
    model = bmb.Model("y ~ x", pd.DataFrame({"x": x, "y": y}), priors=priors)
    idata = mcis.reweight(mcis.sample(2000, model=model, **QUIET))
    row = mcis.sensitivity(idata, prior_powers=[1.25], model=model, **QUIET).iloc[0]
    assert row["reliable"]
    assert abs(row["x_mean"] - (x - 10) @ y / (((x - 10) ** 2).sum() + 1.25)) < 4.5 * row["x_mcse"]
    if hasattr(model, "compute_log_prior"):
        model.compute_log_prior(idata)
        stored = idata["log_prior"]
        with pytest.warns(mcis.MCISWarning, match="prior_powers"):
            mcis.sensitivity(idata, {1.01: 0.01 * (stored["Intercept"] + stored["x"])}, **QUIET)
        assert mcis.sensitivity(idata, {1.01: 0.01 * stored["x"]}, **QUIET)["reliable"].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior_powers": [0, 1]}, "must be positive"),
        ({"prior_powers": [1], "null": {"mu": 0}}, "no evidence"),
        ({"prior_powers": [1], "models": {}}, "takes the place"),
    ],
)
def test_bad_powers(arguments, message):
    with pytest.raises(mcis.InputError, match=message):
        mcis.sensitivity(fit("plain"), **arguments)


def test_one_function_has_no_prior_to_scale():
    model = mcis.Target(lambda x: -((x[0] - 0.8) ** 2) / 0.4, [0.0], var_names=["mu"])
    with pytest.raises(mcis.InputError, match="tells its prior"):
        mcis.sensitivity(fit("plain"), prior_powers=[1.1], model=model, **QUIET)
