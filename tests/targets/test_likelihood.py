import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.targets.resolve import as_density

PRIORS = {
    "normal": stats.norm(3, 2),
    "uniform far from zero": stats.uniform(1.1e9, 0.2),
    "log-uniform": stats.loguniform(1e-8, 1e4),
    "singular at both bounds": stats.beta(0.1, 0.1),
    "vague gamma": stats.gamma(0.01, scale=100),
    "shifted": stats.gamma(0.3, loc=5),
    "upper bound": stats.weibull_max(2),
    "truncated": stats.truncnorm(-1, 2),
    "circular": stats.vonmises(2, loc=1),
}


def flat(prior):
    return as_density(mcis.Target.from_likelihood(lambda x: 0.0, prior))


@pytest.mark.parametrize("name", PRIORS)
def test_each_prior_integrates_to_one_on_the_unconstrained_line(name):
    angle, step = np.linspace(-9, 9, 40_001, retstep=True)
    log_density = flat([PRIORS[name]]).log_prior(np.sinh(angle)[:, None]).log_density
    assert np.exp(log_density) @ np.cosh(angle) * step == pytest.approx(1, abs=1e-4)


@given(seed=st.integers(0, 1000))
def test_labels_round_trip_and_the_gradient_is_that_of_the_density(seed):
    prior = {"a": stats.norm(), "b": stats.uniform([0, -2], [1, 5]), "c": stats.weibull_max(2)}
    prior["d"] = stats.gamma(2)
    target = mcis.Target.from_likelihood(lambda x: np.sin(x).sum(), prior, grad=np.cos)
    density = as_density(target)
    points = density.sample_prior(30, np.random.default_rng(seed))
    labelled = density.to_dataset(points[None], np.empty((1, 30, 0)))
    assert labelled["b"].shape == (1, 30, 2)
    np.testing.assert_allclose(density.unconstrain(labelled)[0], points, atol=1e-8)
    ahead, behind = (density.evaluate(points[0] + s * np.eye(5)).log_density for s in (1e-5, -1e-5))
    gradient = next(density.evaluate_each(points, gradient=True)).gradient[0]
    np.testing.assert_allclose(gradient, (ahead - behind) / 2e-5, atol=1e-5)


def conjugate(**options):
    """Two successes in ten trials, and a Poisson count of 4."""

    def log_likelihood(x):
        rate, mean = x.T
        assert np.all((rate > 0) & (rate < 1) & (mean > 0))
        return np.log(45 / 24) + 2 * np.log(rate) + 8 * np.log1p(-rate) + 4 * np.log(mean) - mean

    prior = {"rate": stats.beta(2, 3), "mean": stats.gamma(3)}
    log_z = np.log(45) + special.betaln(4, 11) - special.betaln(2, 3) + np.log(15 / 2**7)
    return mcis.Target.from_likelihood(log_likelihood, prior, **options), log_z


@pytest.mark.parametrize(
    "run",
    [
        lambda **given: mcis.reweight(mcis.sample(1000, tune=700, **given)),
        lambda **given: mcis.importance_sample(4000, **given),
        lambda **given: mcis.ais(400, steps=20, **given),
        lambda **given: mcis.amcs(4000, **given),
    ],
    ids=["sample", "importance_sample", "ais", "amcs"],
)
def test_every_sampler_starts_from_the_prior_and_gives_the_evidence(run):
    target, log_z = conjugate(vectorized=True)
    idata = run(model=target, random_seed=1)
    result, table = mcis.evidence(idata), mcis.summary(idata, round_to="none")
    assert abs(result.log_evidence - log_z) < 4 * result.mcse
    assert (abs(table["mean"] - [4 / 15, 7 / 2]) < 4 * table["mcse_mean"]).all()


def test_a_function_may_read_its_parameters_by_name():
    prior = {"a": stats.norm(), "b": stats.expon(scale=[1, 2])}
    by_name = mcis.Target.from_likelihood(
        lambda p: p["a"] * p["b"][1], prior, grad=lambda p: {"b": [0, p["a"]], "a": p["b"][1]}
    )
    by_place = mcis.Target.from_likelihood(
        lambda x: x[0] * x[2], prior, grad=lambda x: [x[2], 0, x[0]]
    )
    points = np.random.default_rng(0).normal(size=(3, 3))
    ours, theirs = (as_density(each).evaluate(points, True) for each in (by_name, by_place))
    np.testing.assert_array_equal(ours.log_density, theirs.log_density)
    np.testing.assert_array_equal(ours.gradient, theirs.gradient)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ([], "must be a list"),
        (lambda cube: cube, "must be a list"),
        ([(0, 1)], "parameter 0 must be a frozen"),
        ({"n": stats.poisson(3)}, "'n' must be a frozen, continuous"),
        ([stats.multivariate_normal([0, 0])], "univariate"),
        ([stats.gamma], "lacks parameters"),
        ([stats.uniform(1, -1)], "invalid parameters"),
        ({"chain": stats.norm()}, "as dimensions"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(mcis.MCISError, match=message):
        flat(prior)


def test_a_likelihood_that_is_nowhere_finite_is_refused():
    with pytest.raises(mcis.InputError, match="not finite at any"):
        mcis.sample(model=mcis.Target.from_likelihood(lambda x: -np.inf, [stats.norm()]))
