"""A likelihood that is noisy but unbiased gives the right answer, and no collapsed fit passes."""

import numpy as np
import pytest
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups
from arviz_mcis.data.labels import label_points

pytestmark = pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
LOG_Z = 4 * stats.norm.logpdf(1, 0, 1.01**0.5)


def noisy_model(sd, seed):
    rng = np.random.default_rng(seed)

    def log_likelihood(x):
        return stats.norm.logpdf(x, 1, 0.1).sum(-1) + sd * rng.normal(size=len(x)) - sd**2 / 2

    return mcis.Target.from_likelihood(log_likelihood, [stats.norm()] * 4, vectorized=True)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(
    ("sd", "arguments"),
    [
        *[(1.0, {"target_ess": 400, "random_seed": seed}) for seed in range(4)],
        (0.3, {"target_ess": 400, "random_seed": 1}),
        (1.3, {"draws": 3000, "proposal": "random_walk", "random_seed": 1}),
    ],
)
def test_warm_up_sees_through_the_noise(sd, arguments):
    model = noisy_model(sd, 10 + arguments["random_seed"])
    idata = mcis.reweight(mcis.sample(model=model, **arguments))
    evidence = mcis.evidence(idata)
    assert evidence.reliable
    assert abs(evidence.log_evidence - LOG_Z) < 4 * evidence.mcse < 0.5
    assert any("is random" in warning for warning in evidence.warnings)
    table = mcis.summary(idata, round_to="none")
    assert (abs(table["sd"] - 101**-0.5) < 4.5 * table["mcse_sd"]).all()


@pytest.mark.parametrize("proposal", ["independent", "random_walk"])
@pytest.mark.parametrize("variance", [1e-6, 1e-40])
def test_a_kernel_that_is_far_too_narrow_never_passes(proposal, variance):
    target = mcis.Target(lambda x: stats.norm.logpdf(x, 1).sum(-1), np.ones(2), vectorized=True)
    cov = np.diag([variance, 2])
    idata = mcis.sample(500, tune=10, model=target, proposal=proposal, cov=cov, random_seed=1)
    with pytest.warns(mcis.MCISWarning, match="collapsed" if variance < 1e-30 else None):
        assert not mcis.evidence(mcis.reweight(idata)).reliable


@pytest.mark.parametrize("sd", [0.07, 0.5])
def test_fresh_points_do_not_bridge_with_a_noisy_model(sd):
    rng = np.random.default_rng(1)
    draws = rng.normal(1 / 1.01, 101**-0.5, (4, 1000, 4))
    trace = from_groups({"posterior": label_points(draws, None)})
    evidence = mcis.evidence(mcis.reweight(trace, model=noisy_model(sd, 2), random_seed=1))
    assert evidence.reliable
    assert abs(evidence.log_evidence - LOG_Z) < 4 * evidence.mcse
    assert any("is random" in warning for warning in evidence.warnings)


def test_collapsed_importance_samples_never_pass():
    target = mcis.Target(lambda x: stats.norm.logpdf(x, 1).sum(-1), np.ones(2), vectorized=True)
    initial = stats.multivariate_normal(np.ones(2), 1e-40)
    idata = mcis.importance_sample(500, model=target, initial=initial, random_seed=1)
    assert "collapsed" in mcis.evidence(idata).warnings[0]


@pytest.mark.parametrize("dim", [1, 2])
def test_a_point_null_averages_the_noise(dim):
    rng = np.random.default_rng(0)

    def log_likelihood(x):
        return stats.norm.logpdf(1, x).sum(axis=1) + rng.normal(-(0.5**2) / 2, 0.5, len(x))

    priors = dict.fromkeys("ab"[:dim], stats.norm())
    model = mcis.Target.from_likelihood(log_likelihood, priors, vectorized=True)
    options = {"model": model, "random_seed": 1, "progressbar": False}
    result = mcis.bayes_factor(mcis.reweight(mcis.sample(1000, **options)), {"a": 0}, **options)
    exact = stats.norm.logpdf(1, 0, np.sqrt(2)) - stats.norm.logpdf(1)
    assert result.reliable
    assert abs(result.log_bf10 - exact) < 4.5 * result.mcse < 0.1
