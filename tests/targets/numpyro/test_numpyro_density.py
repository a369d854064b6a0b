from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE
from arviz_mcis.targets.resolve import as_density

Y = np.array([0.5, -1.0, 2.0])


def normal(y=Y):
    sample("y", dist.Normal(sample("x", dist.Normal())), obs=y)


def flat():
    sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))


def masked():
    sample("x", dist.Normal().mask(False).expand([2]))


def truncated():
    numpyro.factor("positive", jnp.where(sample("x", dist.Normal()) > 0, 0.0, -jnp.inf))


def negative_scale():
    sample("y", dist.Normal(0, sample("x", dist.Normal(1, 1))), obs=Y)


def with_factor():
    numpyro.factor("tilt", -(sample("x", dist.Normal()) ** 2))


def residual():
    sample("error", dist.Normal(), obs=Y - sample("x", dist.Normal()))


def vague():
    sample("y", dist.Normal(0, jnp.exp(sample("x", dist.Normal(0, 1000)))), obs=Y)


@pytest.mark.parametrize(
    ("model", "message", "has_prior"),
    [
        (flat, "`x` is flat", False),
        (masked, "`x` is flat", False),
        (handlers.scale(normal, 0.5), "`x`, `y` is scaled", False),
        (truncated, "`positive` cuts off about", True),
        (negative_scale, "`y` has invalid parameters", True),
    ],
)
def test_what_spoils_the_evidence_is_a_problem(model, message, has_prior):
    density = as_density(model)
    (problem,) = density.normalization().problems
    assert message in problem
    assert density.has_prior == has_prior


@pytest.mark.parametrize(
    ("model", "note"), [(vague, None), (with_factor, "`tilt`"), (residual, "`error`")]
)
def test_a_proper_model_is_no_problem_and_a_factor_gets_a_note(model, note):
    found = as_density(model).normalization()
    assert not found.problems
    assert [note in text for text in found.notes] == [True] * (note is not None)


def test_single_precision_data_are_evaluated_in_double_and_the_settings_stay():
    def counts(exposure, y):
        sample("y", dist.Poisson(exposure * jnp.exp(sample("x", dist.Normal()))), obs=y)

    y = np.array([1_000_000, 2_001_000])
    density = as_density(partial(counts, jnp.array([1e6, 2e6]), jnp.array(y)))
    expected = stats.poisson.logpmf(y, [1e6, 2e6]).sum() + stats.norm.logpdf(0)
    assert density.evaluate(np.zeros((1, 1))).log_density == pytest.approx(expected, abs=1e-7)
    assert not jax.config.jax_enable_x64
    assert jnp.ones(1).dtype == np.float32


def test_a_global_array_serves_in_single_precision_before_and_after():
    scale = np.array([0.1, 0.2, 0.3])
    rows = np.array([0, 1, 1])

    def grouped():
        sample("y", dist.Normal(sample("x", dist.Normal().expand([2]))[rows], scale), obs=Y)

    def in_single_precision():
        return jax.jit(lambda x: numpyro.infer.util.log_density(grouped, (), {}, {"x": x})[0])

    expected = 2 * stats.norm.logpdf(0) + stats.norm.logpdf(Y, 0, scale).sum()
    before = in_single_precision()
    assert before(jnp.zeros(2)) == pytest.approx(expected, rel=1e-5)
    density = as_density(grouped)
    assert density.evaluate(np.zeros((1, 2))).log_density == pytest.approx(expected, rel=1e-13)
    assert in_single_precision()(jnp.zeros(2)) == before(jnp.zeros(2))


def test_prior_draws_have_the_prior_density_where_a_bound_is_random():
    def nested_bounds():
        upper = sample("upper", dist.Exponential())
        sample("y", dist.Normal(sample("x", dist.Uniform(0, upper))), obs=Y)

    density = as_density(nested_bounds)
    points = density.sample_prior(4000, np.random.default_rng(1))
    expected = stats.gumbel_l.logpdf(points[:, 0]) + stats.logistic.logpdf(points[:, 1])
    np.testing.assert_allclose(density.log_prior(points).log_density, expected, rtol=1e-9)
    for column, law in zip(points.T, (stats.gumbel_l, stats.logistic), strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-4


@pytest.mark.slow
def test_our_own_samplers_take_the_model():
    expected = stats.multivariate_normal.logpdf(Y, cov=1 + np.eye(3))
    density = as_density(partial(normal, y=Y))
    chain = mcis.reweight(mcis.sample(500, model=density, tune=300, random_seed=1))
    for idata in (chain, mcis.importance_sample(model=density, random_seed=1)):
        found = mcis.evidence(idata)
        assert abs(found.log_evidence - expected) < 4 * found.mcse
        np.testing.assert_array_equal(idata["observed_data"]["y"], Y)


@pytest.mark.slow
def test_loo_is_the_exact_one():
    y = np.random.default_rng(1).normal(size=20)
    density = as_density(partial(normal, y=y))
    idata = mcis.reweight(mcis.sample(1000, model=density, tune=300, random_seed=1))
    found = mcis.loo(idata, model=density)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 20, np.sqrt(1 + 1 / 20)).sum()
    assert abs((found.elpd if USES_DATATREE else found.elpd_loo) - exact) < 0.1


@pytest.mark.slow
def test_log_likelihoods_and_predictions_have_one_value_for_each_observation():
    density = as_density(normal)
    x = np.linspace(-1, 1, 2000).reshape(2, -1, 1)
    draws = density.to_dataset(x, x)
    np.testing.assert_allclose(density.log_likelihood(draws)["y"], stats.norm.logpdf(Y, x))
    noise = density.predict(draws, np.random.default_rng(1))["y"].to_numpy() - x
    np.testing.assert_allclose(np.cov(noise.reshape(-1, 3).T), np.eye(3), atol=4 / np.sqrt(1000))
    unobserved = as_density(partial(normal, y=None)).predict(draws, np.random.default_rng(1))
    assert stats.kstest((unobserved["y"] - draws["x"]).data.ravel(), "norm").pvalue > 1e-4


@pytest.mark.slow
def test_sites_inside_scan():
    def walk():
        def step(level, y):
            level = level + sample("rise", dist.Exponential())
            sample("y", dist.Normal(level), obs=y)
            return level, None

        scan(step, 0.0, Y)

    density = as_density(walk)
    points, found = density.initial_points(2, np.random.default_rng(1))
    prior = stats.gumbel_l.logpdf(points).sum(axis=1)
    likelihood = stats.norm.logpdf(Y, np.exp(points).cumsum(axis=1)).sum(axis=1)
    np.testing.assert_allclose(found.log_density, prior + likelihood)
    np.testing.assert_allclose(density.log_prior(points).log_density, prior)
    draws = density.to_dataset(points[None], found.outputs[None])
    np.testing.assert_allclose(density.unconstrain(draws)[0], points)
    assert density.has_prior


@pytest.mark.slow
def test_discrete_sites_are_summed_out():
    def mixture():
        x = sample("x", dist.Normal())
        with numpyro.plate("row", len(Y)):
            sample("y", dist.Normal(x * sample("on", dist.Bernoulli(0.3))), obs=Y)

    density = as_density(mixture)
    terms = stats.norm.logpdf(Y[:, None], [0, 1.5]) + np.log([0.7, 0.3])
    expected = stats.norm.logpdf(1.5) + special.logsumexp(terms, axis=1).sum()
    point = np.array([[1.5]])
    assert density.evaluate(point).log_density == pytest.approx(expected)
    assert density.log_prior(point).log_density == pytest.approx(stats.norm.logpdf(1.5))
    assert density.has_prior


@pytest.mark.slow
def test_a_callback_is_evaluated_row_by_row_without_a_gradient():
    def solver():
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(jax.pure_callback(np.sin, jax.typeof(x), x)), obs=Y)

    density = as_density(solver)
    expected = stats.norm.logpdf(1) + stats.norm.logpdf(Y, np.sin(1)).sum()
    assert density.evaluate(np.ones((1, 1))).log_density == pytest.approx(expected)
    assert not density.has_gradient


def subsampled():
    x = sample("x", dist.Normal())
    with numpyro.plate("row", 3, subsample_size=2) as rows:
        sample("y", dist.Normal(x), obs=jnp.asarray(Y)[rows])


def unfinished(**kernel):
    return numpyro.infer.MCMC(numpyro.infer.NUTS(**kernel), num_warmup=1, num_samples=1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda y: normal(y), r"functools.partial\(model, \*args\)"),
        (lambda: 1.0, "no continuous `numpyro.sample` site"),
        (subsampled, "without `subsample_size`"),
        (unfinished(model=normal), "Run it first"),
        (unfinished(potential_fn=jnp.square), "mcis.Target"),
    ],
)
def test_what_cannot_serve_is_refused_with_a_remedy(model, message):
    with pytest.raises(mcis.MCISError, match=message):
        as_density(model)


def test_a_run_without_draws_is_refused():
    with pytest.raises(mcis.MCISError, match="has no draws"):
        mcis.reweight(unfinished(model=normal))
