import default_tests
import numpy as np
import pymc as pm
import pytest
from changed_cases import QUIET, as_trace
from scipy import special, stats

import arviz_mcis as mcis

Y = np.array([0.3, 1.4, 0.9, 1.1, 0.2, 1.8])


def fitted(model):
    return mcis.reweight(mcis.sample(1500, model=model, **QUIET))


def assert_close(result, log_bf10):
    assert result.reliable
    assert abs(result.log_bf10 - log_bf10) < 4.5 * result.mcse < 0.15


def mean_model(prior, y=Y, derived="double"):
    with pm.Model() as model:
        mu = prior("mu")
        pm.Deterministic(derived, {"double": 2, "triple": 3}[derived] * mu)
        pm.Normal("y", mu, 1, observed=y)
    return model


def log_evidence(y):
    return stats.multivariate_normal(0 * y, np.eye(len(y)) + 1).logpdf(y)


@pytest.fixture(scope="module")
def normal():
    model = mean_model(pm.Normal)
    return fitted(model), model


def test_deterministics_and_data_are_the_new_models(normal):
    more = np.r_[Y, 1.0]
    with mean_model(pm.Normal, more, "triple"):
        changed = mcis.retarget(normal[0], **QUIET)
    result = mcis.evidence(changed)
    assert result.method == "retarget"
    assert abs(result.log_evidence - log_evidence(more)) < 4.5 * result.mcse
    assert list(changed["posterior"].data_vars) == ["mu", "triple"]
    np.testing.assert_allclose(changed["proposals"]["triple"], 3 * changed["proposals"]["mu"])
    np.testing.assert_array_equal(changed["observed_data"]["y"], more)


def test_the_new_normalisation_is_checked_and_the_old_one_forgotten(normal):
    flat = mcis.retarget(normal[0], model=mean_model(pm.Flat), **QUIET)
    with pytest.warns(mcis.MCISWarning, match="prior of `mu`"):
        assert not mcis.evidence(flat).reliable
    back = mcis.evidence(mcis.retarget(flat, model=normal[1], **QUIET))
    assert back.reliable
    assert abs(back.log_evidence - log_evidence(Y)) < 4.5 * back.mcse


@pytest.mark.slow
def test_a_corrected_prior_counts_once(normal):
    def make(sd):
        log = pm.distributions.transforms.log
        return mean_model(lambda name: pm.Normal(name, 0, sd, default_transform=log, initval=1))

    half = mcis.retarget(normal[0], model=make(1.1), **QUIET)
    result = mcis.evidence(mcis.retarget(half, model=make(1), **QUIET))
    expected = log_evidence(Y) + np.log(2) + stats.norm.logsf(0, Y.sum() / 7, 7**-0.5)
    assert result.method == "retarget"
    assert abs(result.log_evidence - expected) < 4.5 * result.mcse


def test_a_model_with_no_free_parameter_stands_in_compare(normal):
    with pm.Model() as null:
        pm.Normal("y", 0, 1, observed=Y)
    assert mcis.evidence(null).log_evidence == pytest.approx(stats.norm.logpdf(Y).sum())
    table = mcis.compare({"free": normal[0], "null": null}, reference="null")
    result = mcis.bayes_factor(normal[0], {"mu": 0}, model=normal[1], **QUIET)
    assert result.log_bf10 == pytest.approx(table.loc["free", "log_bayes_factor"])
    assert mcis.evidence(pm.do(normal[1], {"mu": 0.0})).mcse == 0
    with pytest.raises(mcis.InputError, match="needs a fit"):
        mcis.evidence(normal[1])


def test_a_derived_value_can_lie_in_an_interval_but_not_be_fixed(normal):
    result = mcis.bayes_factor(normal[0], {"double": (-1, 1)}, model=normal[1], **QUIET)
    masses = [
        np.diff(d.cdf([-0.5, 0.5]))[0] for d in (stats.norm, stats.norm(Y.sum() / 7, 7**-0.5))
    ]
    assert result.reliable
    assert abs(result.log_bf10 + np.diff(special.logit(masses))) < 4.5 * result.mcse
    with pytest.warns(mcis.MCISWarning, match="one side of the null"):
        mcis.bayes_factor(normal[0], {"double": (-9, -8)}, model=normal[1], **QUIET)
    with pytest.raises(mcis.InputError, match="derived"):
        mcis.bayes_factor(normal[0], {"double": 0}, model=normal[1], **QUIET)


def test_an_improper_prior_on_the_tested_parameter_is_flagged(normal):
    with pytest.warns(mcis.MCISWarning) as caught:
        result = mcis.bayes_factor(normal[0], {"mu": 0}, model=mean_model(pm.Flat), **QUIET)
    for words in ("not of the one that was sampled", "prior of `mu`"):
        assert any(words in str(warning.message) for warning in caught)
        assert any(words in text for text in result.warnings)
    assert not result.reliable


@pytest.mark.parametrize(
    ("make", "effect"),
    [
        (default_tests.t_test, 12),
        pytest.param(default_tests.correlation, 0.5, marks=pytest.mark.slow),
        pytest.param(default_tests.regression, 7, marks=pytest.mark.slow),
    ],
)
def test_default_tests_whose_improper_priors_cancel(make, effect):
    case = make(effect)
    with case.model:
        assert_close(mcis.bayes_factor(fitted(case.model), case.null, **QUIET), case.log_bf10)


def test_the_quadrature_of_the_t_test_agrees_with_the_noncentral_t():
    delta = np.linspace(-1, 2, 601)
    terms = stats.nct.pdf(3, 99, 10 * delta) * stats.cauchy.pdf(delta, 0, default_tests.MEAN_SCALE)
    expected = np.log(np.nansum(terms) * 0.005 / stats.t.pdf(3, 99))
    assert default_tests.t_test(3).log_bf10 == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_an_element_of_a_joint_normal_is_picked_by_its_label():
    cov, y = np.array([[1, 0.8], [0.8, 1]]), np.array([1.0, 3.0])
    with pm.Model(coords={"term": ["age", "dose"]}) as model:
        pm.Normal("y", pm.MvNormal("beta", np.zeros(2), cov, dims="term"), 1, observed=y)
    null = stats.norm.logpdf(y[1]) + stats.norm.logpdf(y[0], 0, 0.36**0.5 * np.hypot(1, 1 / 0.6))
    result = mcis.bayes_factor(fitted(model), {"beta[dose]": 0}, model=model, **QUIET)
    assert_close(result, stats.multivariate_normal([0, 0], cov + np.eye(2)).logpdf(y) - null)


@pytest.mark.slow
def test_a_simplex_is_fixed_as_a_whole():
    counts = np.array([20, 5, 11])
    with pm.Model() as model:
        pm.Multinomial("counts", 36, pm.Dirichlet("p", np.ones(3)), observed=counts)
    trace = as_trace(p=stats.dirichlet(counts + 1).rvs((4, 500), random_state=0))
    expected = -np.log(special.comb(38, 2)) - stats.multinomial.logpmf(counts, 36, [1 / 3] * 3)
    assert_close(mcis.bayes_factor(trace, {"p": 1 / 3}, model=model, **QUIET), expected)
    for null, message in (({"p[0]": 0.5}, "cannot be fixed"), ({"p": 0.5}, "outside the support")):
        with pytest.raises(mcis.InputError, match=message):
            mcis.bayes_factor(trace, null, model=model, **QUIET)


@pytest.mark.slow
def test_a_scale_of_zero_needs_non_centred_effects():
    def make(centred):
        with pm.Model() as model:
            tau = pm.HalfNormal("tau")
            z = pm.Normal("z", 0, tau if centred else 1, shape=6)
            pm.Normal("y", z if centred else tau * z, 1, observed=2 * Y)
        return model

    tau = np.linspace(0, 8, 4001)
    likelihood = stats.norm.pdf(2 * Y[:, None], 0, np.hypot(1, tau)).prod(axis=0)
    expected = np.log(np.average(likelihood, weights=stats.halfnorm.pdf(tau)) / likelihood[0])
    idata = fitted(model := make(False))
    assert_close(mcis.bayes_factor(idata, {"tau": 0}, model=model, **QUIET), expected)
    with (
        pytest.warns(mcis.MCISWarning, match="does not match the trace"),
        pytest.raises(mcis.InputError, match="non-centred"),
    ):
        mcis.bayes_factor(idata, {"tau": 0}, model=make(True), **QUIET)
