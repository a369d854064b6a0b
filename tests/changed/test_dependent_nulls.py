"""Nulls on a parameter that bounds another, and on parts of a joint prior."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from changed_cases import QUIET
from scipy import integrate, special, stats

import arviz_mcis as mcis

Y, NOISE = np.array([0.0, 0.4]), 0.3
GRID = np.linspace(-6, 6, 24_001)


def pymc_truncated():
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Normal("y", pm.math.stack([a, pm.TruncatedNormal("b", lower=a)]), NOISE, observed=Y)
    return model


def pymc_bounded():
    with pm.Model() as model:
        a = pm.TruncatedNormal("a", lower=-6, upper=6)
        pm.Normal("y", pm.math.stack([a, pm.TruncatedNormal("b", lower=a)]), NOISE, observed=Y)
    return model


def pymc_ordered():
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        pm.Normal("y", pm.Normal("c", shape=2, transform=ordered, initval=Y), NOISE, observed=Y)
    return model


def numpyro_truncated():
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions

    def model():
        a = numpyro.sample("a", distributions.TruncatedNormal(low=-6.0, high=6.0))
        b = numpyro.sample("b", distributions.TruncatedNormal(low=a))
        numpyro.sample("y", distributions.Normal(jnp.stack([a, b]), NOISE), obs=Y)

    return model


@cache
def fitted(make):
    return mcis.reweight(mcis.sample(2000, model=(model := make()), **QUIET)), model


def exact(prior, null):
    """Return log BF10 for the lower value, which has this `prior` on the grid."""
    upper = stats.norm.pdf(Y[1], 0, np.hypot(1, NOISE)) * stats.norm.sf(
        GRID, Y[1] / (1 + NOISE**2), NOISE / np.hypot(1, NOISE)
    )
    likelihood = stats.norm.pdf(Y[0], GRID, NOISE) * upper / stats.norm.sf(GRID)
    before, after = (
        integrate.cumulative_trapezoid(each, GRID, initial=0)
        for each in (prior, prior * likelihood)
    )
    if not isinstance(null, tuple):
        return np.log(after[-1] / np.interp(null, GRID, likelihood))
    ends = [-6 if null[0] is None else null[0], null[1]]
    shares = [np.diff(np.interp(ends, GRID, cdf)).item() / cdf[-1] for cdf in (after, before)]
    return np.diff(special.logit(shares)).item()


def assert_close(result, log_bf10):
    assert result.reliable
    assert abs(result.log_bf10 - log_bf10) < 4.5 * result.mcse < 0.15


SLOW = (pytest.mark.slow, pytest.mark.one_stack)


@pytest.mark.parametrize(
    ("make", "null"),
    [
        *((pymc_truncated, null) for null in [(-0.1, 0.1), (None, 0), 0]),
        *(pytest.param(pymc_bounded, null, marks=pytest.mark.slow) for null in [(0.5, 1), 1.5]),
        *(pytest.param(numpyro_truncated, null, marks=SLOW) for null in [(-0.1, 0.1), 0]),
    ],
)
def test_a_null_on_the_bound_of_another_parameter(make, null):
    idata, model = fitted(make)
    result = mcis.bayes_factor(idata, {"a": null}, model=model, **QUIET)
    assert_close(result, exact(stats.norm.pdf(GRID), null))


@pytest.mark.slow
def test_the_first_of_an_ordered_vector_has_the_prior_of_a_minimum():
    idata, model = fitted(pymc_ordered)
    result = mcis.bayes_factor(idata, {"c[0]": (-0.1, 0.1)}, model=model, **QUIET)
    assert_close(result, exact(2 * stats.norm.pdf(GRID) * stats.norm.sf(GRID), (-0.1, 0.1)))
    with pytest.raises(mcis.InputError, match="one joint prior"):
        mcis.bayes_factor(idata, {"c[0]": 0}, model=model, **QUIET)


@pytest.mark.slow
def test_an_end_that_only_the_prior_reaches_still_counts():
    """No posterior draw of `a` lets `b` fall to -1.5, but some of the prior does."""
    idata, model = fitted(pymc_truncated)
    result = mcis.bayes_factor(idata, {"b": (-1.5, 0)}, model=model, **QUIET)
    spread = stats.norm.pdf(GRID) / stats.norm.sf(GRID)
    prior, posterior = (
        np.cumsum(spread * stats.norm.pdf(Y[0], GRID, NOISE) ** power)
        * stats.norm.pdf(GRID)
        * stats.norm.pdf(Y[1], GRID, NOISE) ** power
        for power in (0, 1)
    )
    shares = [each[(GRID > -1.5) & (GRID < 0)].sum() / each.sum() for each in (posterior, prior)]
    assert result.reliable
    assert abs(result.log_bf10 - np.diff(special.logit(shares)).item()) < 4.5 * result.mcse
    with pytest.raises(mcis.InputError, match="depends on other free values"):
        mcis.bayes_factor(idata, {"b": 0}, model=model, **QUIET)


@pytest.mark.slow
@pytest.mark.one_stack
def test_a_numpyro_element_loses_its_own_prior_and_a_flat_one_cancels():
    import numpyro
    from numpyro import distributions

    def model():
        flat = distributions.ImproperUniform(distributions.constraints.real, (), ())
        mean = numpyro.sample("mean", flat)
        effects = numpyro.sample("effects", distributions.Normal().expand([2]).to_event(1))
        numpyro.sample("y", distributions.Normal(mean + effects, NOISE), obs=np.array([0.0, 2.0]))

    idata = mcis.reweight(mcis.sample(2000, model=model, **QUIET))
    result = mcis.bayes_factor(idata, {"effects[1]": 0}, model=model, **QUIET)
    full, null = (stats.norm.logpdf(2, 0, np.sqrt(count + 2 * NOISE**2)) for count in (2, 1))
    assert_close(result, full - null)


def pymc_free_scale():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("d", 0, pm.HalfCauchy("s", 1)), NOISE, observed=Y + 1)
    return model


def numpyro_free_scale():
    import numpyro
    from numpyro import distributions

    def model():
        scale = numpyro.sample("s", distributions.HalfCauchy(1.0))
        effect = numpyro.sample("d", distributions.Normal(0, scale))
        numpyro.sample("y", distributions.Normal(effect, NOISE), obs=Y + 1)

    return model


@pytest.mark.parametrize(
    ("make", "null"),
    [
        (pymc_free_scale, 0),
        pytest.param(pymc_free_scale, 1, marks=pytest.mark.slow),
        pytest.param(numpyro_free_scale, 0, marks=pytest.mark.slow),
    ],
)
def test_a_huge_prior_term_does_not_swamp_the_null_model(make, null):
    """As the scale goes to zero, the fixed value's log prior reaches -1e300."""
    spread = NOISE / np.sqrt(len(Y))
    full = integrate.quad(
        lambda s: stats.halfcauchy.pdf(s) * stats.norm.pdf(Y.mean() + 1, 0, np.hypot(s, spread)),
        0,
        np.inf,
    )[0]
    idata, model = fitted(make)
    result = mcis.bayes_factor(idata, {"d": null}, model=model, **QUIET)
    assert_close(result, np.log(full) - stats.norm.logpdf(Y.mean() + 1, null, spread))


@pytest.mark.parametrize(
    ("prior", "null"),
    [
        (stats.gamma(2), 1e4),  # Ten thousand posterior sds out.
        (stats.invgamma(3, scale=2), 0),
        (stats.uniform(np.float32(0.1), 3), 0.1),  # A hair outside the rounded bound.
    ],
)
def test_a_point_null_has_a_place_however_far_or_near_a_bound(prior, null):
    model = mcis.Target.from_likelihood(
        lambda x: stats.norm.logpdf(1, x[:, 0]), {"a": prior}, vectorized=True
    )
    idata = mcis.reweight(mcis.sample(1000, model=model, **QUIET))
    full = integrate.quad(lambda a: prior.pdf(a) * stats.norm.pdf(1, a), *prior.support())[0]
    result = mcis.bayes_factor(idata, {"a": null}, model=model, **QUIET)
    assert_close(result, np.log(full) - stats.norm.logpdf(1, null))
