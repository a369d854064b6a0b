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
