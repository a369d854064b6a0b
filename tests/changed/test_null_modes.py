"""Near zero amplitude a frequency is free, so a null's posterior lies far from the fitted one."""

import warnings

import numpy as np
import pytest
from changed_cases import QUIET
from scipy import special, stats

import arviz_mcis as mcis

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(0, 30, 60))
Y = 1.2 * np.sin(2 * np.pi * 0.4 * TIMES + 1) + RNG.normal(0, 0.7, 60)
PRIORS = {"A": stats.uniform(0, 3), "f": stats.uniform(0.05, 0.95), "phase": stats.uniform(0, 6.3)}


def log_likelihood(x):
    wave = x[:, :1] * np.sin(2 * np.pi * x[:, 1:2] * TIMES + x[:, 2:])
    return (wave * (Y - wave / 2)).sum(axis=1) / 0.7**2


@pytest.fixture(scope="module")
def exact():
    """Return log BF10 for any null on the amplitude, by quadrature."""
    f, phase = (PRIORS[x].ppf((np.arange(n) + 0.5) / n) for x, n in (("f", 1000), ("phase", 64)))
    waves = np.sin(2 * np.pi * f[:, None, None] * TIMES + phase[:, None]).reshape(-1, len(Y)) / 0.7
    slope, curvature = waves @ Y / 0.7, (waves**2).sum(axis=1)

    def log_evidence(low, high):
        nodes, weights = special.roots_sh_legendre(40)
        amplitude = (low + (high - low) * nodes)[:, None]
        terms = amplitude * slope - amplitude**2 * curvature / 2
        return special.logsumexp(terms, b=weights[:, None] / len(slope))

    def log_bf10(null):
        if isinstance(null, tuple):
            return log_evidence(null[1], 3) - log_evidence(*null)
        return log_evidence(0, 3) - log_evidence(null, null)

    return log_bf10


@pytest.fixture(scope="module")
def fit():
    model = mcis.Target.from_likelihood(log_likelihood, PRIORS, vectorized=True)
    return mcis.reweight(mcis.sample(model=model, **QUIET)), model


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize("null", [(0, 0.13), 0, 0.1])
def test_the_null_gets_a_search_of_its_own(fit, exact, null):
    result = mcis.bayes_factor(fit[0], {"A": null}, model=fit[1], **QUIET)
    assert result.reliable
    assert abs(result.log_bf10 - exact(null)) < 4.5 * result.mcse < 0.06


@pytest.mark.slow
@pytest.mark.one_stack
def test_with_no_prior_to_search_from_the_result_is_right_or_flagged(fit, exact):
    model = mcis.Target(
        fit[1].log_density, [1.2, 0.4, 1.0], vectorized=True, var_names=list(PRIORS)
    )
    idata = mcis.reweight(mcis.sample(model=model, **QUIET))
    with warnings.catch_warnings(action="ignore", category=mcis.MCISWarning):
        result = mcis.bayes_factor(idata, {"A": (0, 0.13)}, model=model, prior=PRIORS, **QUIET)
    assert not result.reliable or abs(result.log_bf10 - exact((0, 0.13))) < 4.5 * result.mcse


@pytest.mark.slow
@pytest.mark.one_stack
def test_a_far_null_says_if_it_was_not_searched(fit):
    with warnings.catch_warnings(action="ignore", category=mcis.MCISWarning):
        result = mcis.bayes_factor(fit[0], {"A": 0.5}, model=fit[1], search=False, **QUIET)
    assert "no search was made for other modes of its own" in str(result)


@pytest.mark.slow
@pytest.mark.one_stack
def test_a_null_whose_search_cannot_run_is_flagged(fit, monkeypatch):
    def stalled(*args, **kwargs):
        raise mcis.errors.SamplingError("No chain moved.")

    monkeypatch.setattr("arviz_mcis.entry.null_model.sample", stalled)
    with pytest.warns(mcis.MCISWarning, match="far from the full model's draws"):
        assert not mcis.bayes_factor(fit[0], {"A": 0.5}, model=fit[1], **QUIET).reliable
