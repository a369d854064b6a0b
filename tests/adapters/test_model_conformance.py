"""What a model of any library must do, checked against the real libraries."""

import functools

import cloudpickle
import dynesty
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import real_models
from scipy import optimize, special, stats
from stan_models import NEEDS_STAN, build

import arviz_mcis as mcis
from arviz_mcis.data.container import to_groups
from arviz_mcis.targets.resolve import as_density

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SIGMA = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(sigma, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(sigma)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("eta", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def pima(design, y):
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([design.shape[1]]))
    numpyro.sample("type", dist.Bernoulli(logits=design @ beta), obs=y)


@functools.cache
def model_of(library, name="eight schools"):
    design, outcome = real_models.pima_data() if name == "pima" else (np.ones((1, 5)), [1])
    if library == "stan":
        data = {"y": EFFECT, "sigma": SIGMA, "design": design, "outcome": outcome}
        return build("normalized", schools=int(name != "pima"), women=len(design), **data)
    if name == "pima":
        return functools.partial(pima, design, outcome)
    return functools.partial(eight_schools, SIGMA, y=EFFECT)


@functools.cache
def density_of(library):
    return as_density(model_of(library))


@functools.cache
def fit(library, name):
    """Return what the library's own sampler gives."""
    model = model_of(library, name)
    if library == "stan":
        return model.sample(num_chains=2, num_warmup=500, num_samples=1000, delta=0.9)
    kernel = numpyro.infer.NUTS(model.func, target_accept_prob=0.9)
    run = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)
    run.run(jax.random.key(1), *model.args, extra_fields=["potential_energy"], **model.keywords)
    return run


@functools.cache
def weighted(library, name):
    model = None if library == "numpyro" else model_of(library, name)
    return mcis.reweight(fit(library, name), model=model, random_seed=1)


LIBRARIES = ["numpyro", pytest.param("stan", marks=NEEDS_STAN)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["eight schools", pytest.param("pima", marks=pytest.mark.one_stack)]
)
@pytest.mark.parametrize("library", LIBRARIES)
def test_the_evidence_is_the_known_one(library, name):
    found = mcis.evidence(weighted(library, name))
    assert found.reliable
    # Pima's value is known to 0.001.
    assert abs(found.log_evidence - real_models.LOG_EVIDENCE[name]) < 4 * found.mcse + 0.001 < 0.05


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_density_has_all_constants_and_the_jacobian(library):
    density = density_of(library)
    points, found = density.initial_points(4, np.random.default_rng(1))
    draws = density.to_dataset(points[None], found.outputs[None])
    mu, tau, eta = (draws[name].to_numpy().reshape(4, -1) for name in ("mu", "tau", "eta"))
    terms = [
        stats.norm.logpdf(mu, 0, 5),
        stats.halfcauchy.logpdf(tau, 0, 5) + np.log(tau),
        stats.norm.logpdf(eta) + stats.norm.logpdf(EFFECT, mu + tau * eta, SIGMA),
    ]
    np.testing.assert_allclose(found.log_density, np.hstack(terms).sum(axis=1), rtol=1e-12)
    np.testing.assert_allclose(density.unconstrain(draws)[0], points, atol=1e-12)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_gradient_is_that_of_the_density(library):
    density = density_of(library)
    point = np.random.default_rng(1).normal(size=density.dim)
    expected = optimize.approx_fprime(point, lambda x: density.evaluate(x[None]).log_density[0])
    assert density.has_gradient
    np.testing.assert_allclose(density.evaluate(point[None], True).gradient[0], expected, atol=1e-5)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_density_can_be_sent_to_a_worker(library):
    density = density_of(library)
    points = np.random.default_rng(1).normal(size=(3, density.dim))
    copy = cloudpickle.loads(cloudpickle.dumps(density))
    np.testing.assert_array_equal(copy.evaluate(points)[0], density.evaluate(points)[0])


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_fresh_points_are_labelled_as_the_trace_is(library):
    posterior = to_groups(weighted(library, "eight schools"))["posterior"]
    named = posterior.rename({posterior["eta"].dims[-1]: "pupil"}).assign(pupil=list("ABCDEFGH"))
    density = as_density(model_of(library), like=named)
    draws = density.to_dataset(np.empty(0), np.zeros((1, 2, density.output_size)))
    assert set(draws.data_vars) == set(posterior.data_vars)
    assert draws["eta"]["pupil"].to_numpy().tolist() == list("ABCDEFGH")


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_a_model_with_other_data_is_refused(library):
    if library == "stan":
        other = build("normalized", **{**model_of(library).data, "sigma": 2 * SIGMA})
    else:
        other = functools.partial(eight_schools, 2 * SIGMA, y=EFFECT)
    with pytest.raises(mcis.MCISError, match="does not match the trace"):
        mcis.reweight(fit(library, "eight schools"), model=other)


@pytest.mark.slow
def test_pymc_numpyro_and_dynesty_compare_at_a_bayes_factor_of_one():
    def from_cube(cube):
        normal = special.ndtri(cube)
        return np.r_[5 * normal[0], 5 * np.tan(np.pi / 2 * cube[1]), normal[2:]]

    def log_likelihood(x):
        residual = (EFFECT - x[0] - x[1] * x[2:]) / SIGMA
        return -residual @ residual / 2 - np.log(np.sqrt(2 * np.pi) * SIGMA).sum()

    rng = np.random.default_rng(1)
    sampler = dynesty.NestedSampler(log_likelihood, from_cube, 10, 300, "none", "unif", rstate=rng)
    sampler.run_nested(print_progress=False)
    with real_models.eight_schools():
        trace = mcis.reweight(mcis.sample(random_seed=1))
    fits = {
        "pymc": trace,
        "numpyro": weighted("numpyro", "eight schools"),
        "dynesty": mcis.from_nested(sampler),
    }
    table = mcis.compare(fits)
    assert table["reliable"].all()
    assert (-table["log_bayes_factor"] <= 4 * table["log_bayes_factor_mcse"]).all()
