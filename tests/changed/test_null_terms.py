"""What a null must notice: other data, and Potentials or factors that may be priors."""

import numpy as np
import pymc as pm
import pytest
from changed_cases import QUIET, fit
from scipy import special, stats

import arviz_mcis as mcis

Y = np.array([0.3, 1.4, 0.9, 1.1, 0.2, 1.8])


def fitted(model):
    return mcis.reweight(mcis.sample(1000, model=model, **QUIET))


@pytest.fixture(scope="module")
def with_prior_term():
    with pm.Model() as model:
        mu, other = pm.Uniform("mu", -10, 10), pm.Normal("other")
        pm.Potential("prior", pm.logp(pm.NormalMixture.dist([0.5, 0.5], 0, [1, 2]), mu))
        pm.Normal("y", pm.math.stack([mu, other]), 0.3, observed=[0.75, 0.5])
    return fitted(model), model


@pytest.mark.slow
@pytest.mark.parametrize("null", [0, (-0.1, 0.1)])
def test_a_potential_with_no_data_leaves_the_null_open(with_prior_term, null):
    idata, model = with_prior_term
    with pytest.warns(mcis.MCISWarning, match="`prior` involves `mu`, and shows no data"):
        assert not mcis.bayes_factor(idata, {"mu": null}, model=model, **QUIET).reliable


@pytest.mark.slow
def test_it_flags_the_rows_that_it_bears_on_and_no_other_null(with_prior_term):
    idata, model = with_prior_term
    for arguments in ({"models": {1: model}, "null": {"mu": 0}}, {"prior_powers": [1.1]}):
        with pytest.warns(mcis.MCISWarning, match="shows no data"):
            table = mcis.sensitivity(idata, **arguments, model=model, **QUIET)
        assert not table["reliable"].any()
        assert "counts the Potential `prior`" in repr(table)
    result = mcis.bayes_factor(idata, {"other": 0}, model=model, **QUIET)
    expected = stats.norm.logpdf(0.5, 0, np.hypot(1, 0.3)) - stats.norm.logpdf(0.5, 0, 0.3)
    assert result.reliable
    assert abs(result.log_bf10 - expected) < 4.5 * result.mcse


def test_a_potential_of_censored_rows_is_a_likelihood_with_a_note():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 2)
        pm.Exponential("t", rate, observed=Y)
        pm.Potential("censored", -rate * np.full(4, 3.0))
    result = mcis.bayes_factor(fitted(model), {"rate": 1}, model=model, **QUIET)
    exposure = Y.sum() + 12
    expected = np.log(4) + special.gammaln(8) - 8 * np.log(2 + exposure) + exposure
    assert result.reliable
    assert abs(result.log_bf10 - expected) < 4.5 * result.mcse
    assert "counts the Potential `censored`" in str(result)


@pytest.mark.slow
@pytest.mark.one_stack
def test_numpyro_factors_are_told_apart_in_the_same_way():
    import numpyro
    from numpyro import distributions

    def model():
        mu = numpyro.sample("mu", distributions.Uniform(-10, 10))
        numpyro.factor("prior", distributions.Normal().log_prob(mu))
        numpyro.factor("data", distributions.Normal(mu).log_prob(Y).sum())

    with pytest.warns(mcis.MCISWarning, match="factor `prior` involves `mu`"):
        assert not mcis.bayes_factor(fitted(model), {"mu": 0}, model=model, **QUIET).reliable


def test_a_null_and_its_model_must_have_the_traces_data():
    def fixed(y):
        with pm.Model() as null:
            pm.Normal("y", observed=y)
        return null

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=pm.Data("values", Y))
    idata = fitted(model)
    for entry in (model, lambda draws: 0 * draws["mu"]):
        assert mcis.sensitivity(idata, {1: entry}, null=fixed(Y), **QUIET)["reliable"].all()
        with pytest.warns(mcis.MCISWarning, match=r"`null` differ \(6 and 7 values"):
            table = mcis.sensitivity(idata, {1: entry}, null=fixed([*Y, 1.0]), **QUIET)
        assert not table["reliable"].any()
    pm.set_data({"values": 0 * Y}, model=model)
    with pytest.raises(mcis.InputError, match="data"):
        mcis.bayes_factor(idata, {"mu": 0}, model=model, **QUIET)
    with model, pytest.raises(mcis.InputError, match="data"):
        mcis.sensitivity(idata, prior_powers=[1.1], **QUIET)


@pytest.mark.parametrize(
    "wrong", [{"var_names": "nu"}, {"null": {"nu": 0}}, {"null": {"mu": (2, 1)}}, {"second": "x"}]
)
def test_a_wrong_argument_is_refused_before_the_first_row(wrong):
    calls = []

    def log_likelihood(x):
        calls.append(len(x))
        return stats.norm.logpdf(1, x[:, 0], 0.5)

    model = mcis.Target.from_likelihood(log_likelihood, {"mu": stats.norm()}, vectorized=True)
    arguments = dict(wrong)
    models = {1: model, 2: arguments.pop("second", model)}
    with pytest.raises(mcis.MCISError):
        mcis.sensitivity(fit("plain"), models, **arguments, **QUIET)
    assert sum(calls) < 10
