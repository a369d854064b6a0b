"""A model may fail far beyond its mass, but not where the posterior has some."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from checking import verdicts
from scipy import integrate, special, stats

import arviz_mcis as mcis

MCSES = 4.5
SHORT = {"draws": 500, "tune": 300, "random_seed": 1}


def normal_up_to(edge, failure, dim=1):
    """A standard normal that gives `failure`, or raises it, beyond `edge`."""

    def log_density(x):
        beyond = x[:, -1] > edge
        if isinstance(failure, Exception) and beyond.any():
            raise failure
        value = -0.5 * (x**2).sum(axis=1) - dim / 2 * np.log(2 * np.pi)
        return value if isinstance(failure, Exception) else np.where(beyond, failure, value)

    names = [f"x{at}" for at in range(dim)]
    return mcis.Target(
        log_density, np.zeros(dim), grad=np.negative, vectorized=True, var_names=names
    )


def assert_evidence(idata, expected):
    result = mcis.evidence(idata)
    assert result.reliable
    assert abs(result.log_evidence - expected) < MCSES * result.mcse


@pytest.mark.parametrize("failure", [np.nan, np.inf, OverflowError("math range error")])
@pytest.mark.parametrize("kernel", [{}, {"proposal": "random_walk", "step_size": 3.0}])
def test_failures_far_out_are_dropped_and_counted(failure, kernel):
    idata = mcis.sample(1500, model=normal_up_to(5.5, failure), tune=300, random_seed=1, **kernel)
    idata = mcis.reweight(idata)
    assert_evidence(idata, 0)
    beyond = int((idata["proposals"]["x0"] > 5.5).sum())
    assert mcis.diagnose(idata).loc["nan_log_density", "value"] == beyond > 0


def test_dropped_exceptions_do_not_depend_on_the_workers():
    def log_density(x):
        return math.log(5 - x[0]) * 0 - x[0] ** 2 / 2

    options = {"proposal": "mala", "step_size": 2.5, "draws": 150, "tune": 0, "random_seed": 1}
    target = mcis.Target(log_density, [0.0], grad=np.negative)
    alone = mcis.sample(model=target, cores=1, **options)
    with ThreadPoolExecutor(2) as executor:
        spread = mcis.sample(model=target, executor=executor, **options)
    assert (alone["proposals"]["x"] > 5).any()
    np.testing.assert_array_equal(alone["proposals"]["x"], spread["proposals"]["x"])


def test_nan_with_mass_is_flagged_by_name():
    with pytest.warns(mcis.MCISWarning, match="NaN at"):
        idata = mcis.reweight(mcis.sample(model=normal_up_to(2, np.nan, dim=3), **SHORT))
    row = mcis.diagnose(idata).loc["failed_mass"]
    assert row["verdict"] == "fail"
    assert "`x2` = 2" in row["advice"]
    assert 1 / 4 < row["value"] / stats.norm.sf(2) < 4


def test_nan_on_both_sides_is_flagged():
    target = mcis.Target(lambda x: np.nan if abs(x[0]) > 2 else -(x[0] ** 2) / 2, [0.0])
    with pytest.warns(mcis.MCISWarning, match="NaN at"):
        assert verdicts(mcis.reweight(mcis.sample(model=target, **SHORT)))["failed_mass"] == "fail"


@pytest.mark.parametrize(("failure", "cause"), [(np.inf, r"\+inf"), (KeyError("k"), "KeyError")])
def test_an_error_with_mass_is_refused_briefly_and_keeps_the_draws(failure, cause):
    with pytest.raises(mcis.SamplingError, match=cause + ".* at `x3`") as raised:
        mcis.sample(100, model=normal_up_to(1, failure, dim=4), tune=200, random_seed=1)
    assert len(str(raised.value)) < 300
    assert raised.value.idata["posterior"].sizes["draw"] == 100


@pytest.mark.slow
@pytest.mark.one_stack
def test_annealing_passes_prior_draws_that_overflow():
    prior = stats.cauchy(0, 30)
    target = mcis.Target.from_likelihood(lambda x: 3 * x[0] - math.exp(x[0]), [prior])
    mass = integrate.quad(lambda b: np.exp(3 * b - np.exp(b)) * prior.pdf(b), -20, 5)[0]
    idata = mcis.ais(400, model=target, random_seed=1)
    result = mcis.evidence(idata)
    assert abs(result.log_evidence - np.log(mass)) < MCSES * result.mcse
    assert mcis.diagnose(idata).loc["nan_log_density", "value"] > 0


COUNTS, TRIALS, SIZE_PRIOR = np.tile([3, 4, 5, 6, 6, 7, 9, 11], 4), 20, stats.pareto(0.3)


def beta_binomial(x):
    """Its terms cancel: to noise from a size of 1e13 on, and then to a smooth, far too high 0."""
    a, b = 0.3 * x, 0.7 * x
    terms = special.betaln(a + COUNTS, b + TRIALS - COUNTS) - special.betaln(a, b)
    return terms.sum(axis=1)


def exact_beta_binomial():
    def integrand(log_size):
        size = np.exp(log_size)
        rising = [np.r_[0, np.log(s * size + np.arange(TRIALS)).cumsum()] for s in (0.3, 0.7, 1)]
        terms = rising[0][COUNTS] + rising[1][TRIALS - COUNTS] - rising[2][TRIALS]
        return np.exp(terms.sum() + 400) * SIZE_PRIOR.pdf(size) * size

    return np.log(integrate.quad(integrand, 0, 100, points=[2, 5, 10, 30], epsabs=0)[0]) - 400


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(
    "run",
    [
        lambda target: mcis.reweight(mcis.sample(model=target, random_seed=1)),
        lambda target: mcis.reweight(mcis.sample(model=target, search=False, random_seed=1)),
        lambda target: mcis.importance_sample(200_000, model=target, random_seed=1),
    ],
)
def test_rounding_error_is_no_mode(run):
    assert beta_binomial(np.array([[1e20]])) > beta_binomial(np.array([[100.0]])) + 100
    target = mcis.Target.from_likelihood(beta_binomial, [SIZE_PRIOR], vectorized=True)
    assert_evidence(run(target), exact_beta_binomial())


def test_a_narrow_peak_far_from_zero_is_not_taken_for_rounding_error():
    peak = stats.laplace(2459000.0, 1e-3)
    target = mcis.Target(lambda x: peak.logpdf(x[:, 0]), [2459000.5], vectorized=True)
    idata = mcis.reweight(mcis.sample(model=target, **SHORT))
    assert_evidence(idata, 0)
    assert "cancellation" not in verdicts(idata)


@pytest.mark.parametrize("scales", [[1e-21], [1e100], [1e-30, 1, 1e21]])
@pytest.mark.parametrize("start", [0, 1])
def test_parameters_may_have_any_scale(scales, start):
    def log_density(x):
        inside = (np.abs(x / scales) < 10).all(axis=1)
        heights = stats.norm.logpdf(x / scales, 1, 0.1) - np.log(scales)
        return np.where(inside, heights.sum(axis=1), -np.inf)

    target = mcis.Target(log_density, start * np.array(scales), vectorized=True)
    idata = mcis.reweight(mcis.sample(model=target, **SHORT))
    assert_evidence(idata, 0)
    assert mcis.evidence(idata).mcse < 0.01
