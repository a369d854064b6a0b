"""The density is the one that NumPyro computes from the user's own call, or it is refused."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import transforms
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.adapters.numpyro import as_trace
from arviz_mcis.targets.numpyro import widen
from arviz_mcis.targets.resolve import as_density

Y = np.array([0.5, -1.0, 2.0])
SINGLE = jnp.asarray(Y, dtype=np.float32)
KEPT = np.array([True, False, True])
COLUMNS = {"weight": 3 * Y, "age": Y**2}


def slow(test):
    return pytest.mark.slow(pytest.mark.one_stack(test))


def normal(y=Y):
    sample("y", dist.Normal(sample("x", dist.Normal())), obs=y)


def shifted_by(noise):
    return lambda: sample("y", dist.Normal(sample("x", dist.Normal()) + noise()), obs=6.0)


def regression(columns):
    beta = sample("beta", dist.Normal(0, np.array([3.0, 0.5])).to_event(1))
    design = np.stack([columns[name] for name in columns], axis=-1)
    sample("y", dist.Normal(design @ beta), obs=Y)


def log_density(model, *point):
    return as_density(model).evaluate(np.array([point])).log_density[0]


def nuts(model, *args, **options):
    kernel = numpyro.infer.NUTS(model)
    run = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=500, progress_bar=False)
    run.run(jax.random.key(1), *args, **options)
    return run


def regression_at(*beta):
    mean = beta[0] * COLUMNS["weight"] + beta[1] * COLUMNS["age"]
    return stats.norm.logpdf(beta, 0, [3, 0.5]).sum() + stats.norm.logpdf(Y, mean).sum()


@pytest.mark.parametrize("kind", [dict, pytest.param(pd.DataFrame, marks=pytest.mark.slow)])
def test_arguments_keep_their_order(kind):
    found = log_density(partial(regression, kind(COLUMNS)), 0.3, -0.7)
    assert found == pytest.approx(regression_at(0.3, -0.7), rel=1e-12)


@slow
def test_a_copy_that_differs_from_the_model_is_not_used(monkeypatch):
    faithful = widen._widen
    monkeypatch.setattr(
        widen, "_widen", lambda x: dict(sorted(x.items())) if x is COLUMNS else faithful(x)
    )
    found = log_density(partial(regression, COLUMNS), 0.3, -0.7)
    assert found == pytest.approx(regression_at(0.3, -0.7), rel=1e-12)


@slow
def test_random_numbers_from_a_fixed_key_are_those_of_the_users_precision():
    def noise():
        return jax.random.normal(jax.random.key(2))

    expected = stats.norm.logpdf([0, 6 - float(noise())]).sum()
    assert log_density(shifted_by(noise), 0.0) == pytest.approx(expected, rel=1e-5)


@slow
def test_a_run_gives_its_own_param_values_and_shows_a_changed_global():
    shift = [0.0]
    model = shifted_by(lambda: numpyro.param("w", jax.random.normal) + shift[0])
    run = nuts(model)
    x, energy = float(run.last_state.z["x"]), float(run.last_state.potential_energy)
    assert log_density(run, x) == pytest.approx(-energy, rel=1e-5)
    shift[0] = 0.1
    with pytest.raises(mcis.MCISError, match="a global has changed"):
        mcis.reweight(run)


def hidden():
    with handlers.block():
        return sample("k", dist.Bernoulli(0.5))


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: sample("k", dist.Poisson(3.0)), "`k` cannot be summed out"),
        (lambda: jax.random.normal(numpyro.prng_key()), "density of `y` is random"),
        (np.random.default_rng(1).normal, "density of `y` is random"),
        (hidden, "hides a latent site"),
        (lambda: numpyro.param("w", jax.random.normal), "`w` starts at random"),
    ],
)
def test_nothing_random_is_held_at_one_draw(noise, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.sample(model=shifted_by(noise))


def test_a_hidden_jacobian_is_refused():
    model = shifted_by(lambda: sample("s", dist.Exponential()))
    with pytest.raises(mcis.MCISError, match="Jacobian of `s`"):
        mcis.sample(model=handlers.block(model, expose=["x", "s", "y"]))


@slow
def test_a_count_without_obs_can_be_predicted():
    def counts():
        sample("y", dist.Poisson(jnp.exp(sample("x", dist.Normal()))))

    density, x = as_density(counts), np.ones((1, 1000, 1))
    mean = float(density.predict(density.to_dataset(x, x), np.random.default_rng(1))["y"].mean())
    assert abs(mean - np.e) < 4 * np.sqrt(np.e / 1000)


@slow
def test_a_hidden_markov_model_is_summed_out_inside_scan():
    move = np.array([[0.9, 0.1], [0.3, 0.7]])

    def chain():
        x = sample("x", dist.Normal())

        def step(state, y):
            state = sample("state", dist.Categorical(jnp.asarray(move)[state]))
            sample("y", dist.Normal(x * state), obs=y)
            return state, None

        scan(step, 0, SINGLE)

    forward = np.array([1.0, 0.0])
    for y in Y:
        forward = forward @ move * stats.norm.pdf(y, [0, 1.5])
    density, point = as_density(chain), np.array([[1.5]])
    prior = stats.norm.logpdf(1.5)
    assert density.evaluate(point).log_density == pytest.approx(prior + np.log(forward.sum()))
    assert density.log_prior(point).log_density == pytest.approx(prior)


@slow
@pytest.mark.parametrize(("loop", "precision"), [(scan, 1e-12), (jax.lax.scan, 1e-5)])
def test_a_carry_may_start_in_single_precision(loop, precision):
    start = jnp.zeros((), np.float32)

    def trend():
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(loop(lambda a, _: (a + x, a), start, SINGLE)[1]), obs=Y)

    expected = stats.norm.logpdf(0.3) + stats.norm.logpdf(Y, [0, 0.3, 0.6]).sum()
    assert log_density(trend, 0.3) == pytest.approx(expected, rel=precision)


@slow
def test_a_latent_site_with_a_value_and_a_seed_is_drawn_as_nuts_does():
    model = handlers.seed(handlers.substitute(normal, data={"x": 1.0}), 3)
    found = mcis.evidence(mcis.ais(200, steps=20, model=model, random_seed=1))
    exact = stats.multivariate_normal.logpdf(Y, cov=1 + np.eye(3))
    assert abs(found.log_evidence - exact) < 4 * found.mcse


def problems(make):
    return as_density(lambda: sample("x", make())).normalization().problems


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Normal().expand([3]).mask(KEPT).to_event(1),
        lambda: dist.Normal().mask(False).mask(True),
    ],
)
def test_a_mask_shows_under_any_wrapper(make):
    (problem,) = problems(make)
    assert "`x` is flat" in problem


@slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Normal().expand([3]).mask(np.ones(3, bool)).to_event(1), None),
        (lambda: dist.Uniform(sample("low", dist.Normal()), 1.0), "`x` has invalid parameters"),
        (lambda: dist.Normal(0, jnp.sqrt(sample("v", dist.Normal(1e3, 1e3)))), "invalid"),
        (lambda: dist.Normal(odds_share(sample("v", dist.Normal(0, 1e3)))), None),
        (
            lambda: dist.TransformedDistribution(dist.Normal(), transforms.PowerTransform(2.0)),
            "does not integrate to one",
        ),
    ],
)
def test_a_prior_that_loses_mass_is_told_from_one_that_overflows(make, message):
    assert [message in text for text in problems(make)] == [True] * (message is not None)


def odds_share(x):
    return jnp.exp(x) / (1 + jnp.exp(x))


@slow
def test_a_truncated_normal_keeps_its_density_far_in_the_upper_tail():
    def nested():
        a = sample("a", dist.Normal(0, 3))
        sample("b", dist.TruncatedNormal(low=a, high=a + 2))

    expected = stats.norm.logpdf(9, 0, 3) + stats.truncnorm.logpdf(10, 9, 11) + np.log(1 / 2)
    assert log_density(nested, 9.0, 0.0) == pytest.approx(expected)


@slow
def test_draws_that_numpyro_stored_with_stale_bounds_are_refused():
    def nested():
        sample("b", dist.Uniform(0, sample("a", dist.Exponential())).expand([2]).to_event(1))

    run = nuts(nested)
    draws = run.get_samples()
    assert (draws["a"] < draws["b"].T).any()
    with pytest.raises(mcis.MCISError, match="stored other draws of `b`"):
        mcis.reweight(run)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_masked_rows_are_no_observations():
    y = np.random.default_rng(1).normal(size=20)
    kept = np.arange(20) >= 3

    def masked(y):
        x = sample("group/x", dist.Normal())
        with numpyro.plate("row", 20), handlers.mask(mask=kept):
            sample("y", dist.Normal(x), obs=y)

    run = nuts(masked, np.where(kept, y, 99), extra_fields=["potential_energy"])
    idata = mcis.reweight(run, random_seed=1)
    found, y = mcis.evidence(idata), y[kept]
    exact = stats.multivariate_normal.logpdf(y, cov=1 + np.eye(17))
    assert abs(found.log_evidence - exact) < 4 * found.mcse
    np.testing.assert_array_equal(np.isnan(idata["observed_data"]["y"]), ~kept)
    result = mcis.loo(idata, model=run)
    assert result["n_data_points"] == 17
    exact = stats.norm.logpdf(y, (y.sum() - y) / 17, np.sqrt(1 + 1 / 17)).sum()
    assert abs(getattr(result, "elpd" if hasattr(result, "elpd") else "elpd_loo") - exact) < 0.2


@slow
def test_an_imputed_value_is_missing_and_a_residual_is_not():
    def model(fill):
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(x), obs=jnp.where(KEPT, Y, fill(sample("gap", dist.Normal()))))

    density = as_density(partial(model, lambda gap: gap))
    points = np.array([[[0.3, 0.8]]])
    draws = density.to_dataset(points, points)
    expected = np.where(KEPT, stats.norm.logpdf(Y, 0.3), np.nan)
    np.testing.assert_allclose(density.log_likelihood(draws)["y"][0, 0], expected)
    np.testing.assert_array_equal(
        density.data_groups()["observed_data"]["y"], np.where(KEPT, Y, np.nan)
    )
    with pytest.raises(mcis.MCISError, match="no observations to score"):
        as_density(partial(model, lambda gap: 1 - gap)).log_likelihood(draws)


@pytest.mark.slow
def test_a_run_is_read_though_a_draw_of_its_prior_overflows():
    def model():
        log_scale = numpyro.sample("log_scale", dist.Normal(0, 1e4))
        numpyro.sample("y", dist.Normal(0, jnp.exp(-jnp.abs(log_scale))), obs=np.array([0.1, -0.2]))

    start = numpyro.infer.init_to_value(values={"log_scale": 1.0})
    run = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, init_strategy=start),
        num_warmup=20,
        num_samples=20,
        progress_bar=False,
    )
    run.run(jax.random.key(0))
    assert as_trace(run)["posterior"]["log_scale"].shape == (1, 20)


@pytest.mark.slow
def test_the_users_arrays_still_work_in_their_own_precision():
    def model(x, y=None):
        sample("y", dist.Normal(sample("b", dist.Normal()) * x), obs=y)

    idata = mcis.from_weights({"b": np.random.default_rng(0).normal(size=200)}, weights=[1] * 200)
    x = np.array([5.0, 6.0])
    mcis.sample_posterior_predictive(idata, partial(model, x, np.zeros(2)), progressbar=False)
    with pytest.raises(mcis.InputError, match="shapes"):
        mcis.sample_posterior_predictive(idata, partial(model, x, Y), progressbar=False)
    np.testing.assert_array_equal(jnp.ones(()) * x, x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize("as_start", [float, jnp.asarray])
def test_stale_bounds_from_plain_floats_as_starts_are_refused(as_start):
    def model():
        value = sample("value", dist.Uniform(0.0, sample("top", dist.Uniform(1.0, 3.0))))
        sample("y", dist.Normal(value), obs=1.0)

    start = numpyro.infer.init_to_value(values={"top": as_start(1.001), "value": as_start(0.5)})
    nuts = numpyro.infer.NUTS(model, init_strategy=start)
    run = numpyro.infer.MCMC(nuts, num_warmup=200, num_samples=400, progress_bar=False)
    run.run(jax.random.key(0))
    if as_start is float:
        with pytest.raises(mcis.InputError, match="stored other draws"):
            mcis.reweight(run, progressbar=False)
    else:
        assert np.isfinite(mcis.evidence(mcis.reweight(run, progressbar=False)).log_evidence)
