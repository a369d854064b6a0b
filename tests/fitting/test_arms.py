"""A thin arm of the posterior, which holds a percent of the mass far along one axis, is covered."""

import numpy as np
import pytest
from checking import SOBOL_MCSES
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.fitting.arms import ArmSearch

ARM_MASS, ARM_LENGTH = 0.02, 300


def log_density(x):
    """A standard normal, but that the first coordinate now and then is a long exponential."""
    body = np.log1p(-ARM_MASS) + stats.norm.logpdf(x[:, 0])
    arm = np.log(ARM_MASS) + stats.expon.logpdf(x[:, 0], scale=ARM_LENGTH)
    return np.logaddexp(body, arm) + stats.norm.logpdf(x[:, 1:]).sum(axis=1)


TARGET = mcis.Target(log_density, np.zeros(4), vectorized=True)


def sampled(seed):
    return mcis.reweight(mcis.sample(model=TARGET, random_seed=seed, progressbar=False))


def from_draws_that_missed_it(seed):
    draws = np.random.default_rng(seed).normal(size=(4, 1000, 4))
    trace = mcis.from_weights({"x": draws}, weights=np.ones((4, 1000)))
    return mcis.reweight(trace, model=TARGET, random_seed=seed, progressbar=False)


def errors(idata):
    """Return the errors of log Z and of the arm's mass, in MCSEs."""
    evidence = mcis.evidence(idata)
    far = mcis.expectation(idata, lambda draws: draws["x"][..., 0] > 30)
    mass = ARM_MASS * np.exp(-30 / ARM_LENGTH) + special.ndtr(-30)
    return np.abs([evidence.log_evidence / evidence.mcse, (far["mean"] - mass) / far["mcse"]])


@pytest.mark.parametrize("run", [sampled, from_draws_that_missed_it])
def test_the_arm_counts_in_the_evidence_and_the_summaries(run):
    idata = run(1)
    assert mcis.evidence(idata).reliable
    assert errors(idata).max() < SOBOL_MCSES


@pytest.mark.filterwarnings("ignore")
def test_without_the_search_the_arm_is_lost(monkeypatch):
    monkeypatch.setattr(ArmSearch, "run", lambda *_: None)
    assert max(errors(sampled(seed))[0] for seed in range(3)) > SOBOL_MCSES


def test_a_normal_posterior_pays_at_most_two_steps_of_each_walk():
    target = mcis.Target(lambda x: -0.5 * (x**2).sum(axis=1), np.zeros(4), vectorized=True)
    trace = mcis.from_weights(
        {"x": np.random.default_rng(1).normal(size=(4, 1000, 4))}, weights=np.ones((4, 1000))
    )
    idata = mcis.reweight(trace, model=target, random_seed=1, progressbar=False)
    assert 8000 < mcis.evidence(idata).n_evaluations <= 8000 + 2 * 16 * 4


PRIOR_SD, RIDGE_HEIGHT = 100, 1e-4


def with_diagonal_ridge(x):
    """A peak, and a low ridge along the diagonal that holds 2% of the mass and follows no axis."""
    ridge = np.log(RIDGE_HEIGHT) + stats.norm.logpdf(x[:, 0] - x[:, 1])
    return np.logaddexp(stats.norm.logpdf(x).sum(axis=1), ridge)


def ridge_error(source, seed):
    """Return the error of log Z in MCSEs, and whether it is reliable."""
    priors = {"a": stats.norm(0, PRIOR_SD), "b": stats.norm(0, PRIOR_SD)}
    model = mcis.Target.from_likelihood(with_diagonal_ridge, priors, vectorized=True)
    options = {"model": model, "random_seed": seed, "progressbar": False}
    if source == "sample":
        trace = mcis.sample(**options)
    else:
        draws = dict(zip("ab", np.random.default_rng(seed).normal(size=(2, 4, 1000)), strict=True))
        trace = mcis.from_weights(draws, weights=np.ones((4, 1000)))
    evidence = mcis.evidence(mcis.reweight(trace, **options))
    exact = stats.norm.pdf(0, 0, np.hypot(PRIOR_SD, 1)) ** 2
    exact += RIDGE_HEIGHT * stats.norm.pdf(0, 0, np.sqrt(2 * PRIOR_SD**2 + 1))
    return abs(evidence.log_evidence - np.log(exact)) / evidence.mcse, evidence.reliable


@pytest.mark.parametrize("source", ["sample", "draws that missed it"])
def test_an_arm_that_follows_no_axis_is_found_from_the_prior(source):
    error, is_reliable = ridge_error(source, 1)
    assert is_reliable or source != "sample"  # With no bridge, the uneven weights may be flagged.
    assert error < SOBOL_MCSES


@pytest.mark.filterwarnings("ignore")
def test_without_the_priors_draws_that_arm_is_lost(monkeypatch):
    monkeypatch.setattr(ArmSearch, "_cover", lambda *_: None)
    assert max(ridge_error("draws that missed it", seed)[0] for seed in range(3)) > SOBOL_MCSES
