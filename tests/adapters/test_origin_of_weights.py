"""The mean of a user's weights is an evidence only if they are proper."""

import warnings
from functools import cache

import dynesty
import nautilus
import numpy as np
import pytest
from scipy import special, stats
from weighted_cases import ar1, table

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups
from arviz_mcis.data.labels import label_points


def log_likelihood(x):
    """Under a uniform prior on (0, 10), the posterior is exponential: it lies against a bound."""
    return -3 * x.sum(axis=-1)


def ideal_run():
    volume = np.exp(-np.arange(1, 3601) / 300)
    radius = 10 * np.sqrt(2 * volume)
    share = np.random.default_rng(0).random(3600)
    return np.c_[radius * share, radius * (1 - share)], -3 * radius + np.log(volume / 300)


def dynesty_run():
    rng = np.random.default_rng(0)
    sampler = dynesty.NestedSampler(
        log_likelihood, lambda u: 10 * u, 2, nlive=300, bound="single", bootstrap=0, rstate=rng
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.samples, sampler.results.logwt


def dynamic_run():
    rng = np.random.default_rng(0)
    sampler = dynesty.DynamicNestedSampler(
        log_likelihood, lambda u: 10 * u, 2, bound="single", bootstrap=0, rstate=rng
    )
    sampler.run_nested(nlive_init=150, nlive_batch=300, n_effective=2000, print_progress=False)
    return sampler.results.samples, sampler.results.logwt


def nautilus_run():
    sampler = nautilus.Sampler(
        lambda u: 10 * u, log_likelihood, 2, n_live=400, n_networks=0, vectorized=True, seed=0
    )
    sampler.run(n_eff=1000, f_live=0.1)
    return sampler.posterior()[:2]


RUNS = {run.__name__: cache(run) for run in (ideal_run, dynesty_run, dynamic_run, nautilus_run)}
ORDERS = {
    "as made": np.arange,
    "reversed": lambda size: np.arange(size)[::-1],
    "shuffled": np.random.default_rng(1).permutation,
}


def evidence_of(*args, **options):
    idata = mcis.from_weights(*args, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcis.MCISWarning)
        return mcis.evidence(idata)


@pytest.mark.parametrize("extra_rate", [0, 2])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("run", RUNS)
def test_nested_sampling_gives_sound_summaries_and_no_evidence(run, order, extra_rate):
    points, log_weights = RUNS[run]()
    rows = ORDERS[order](len(points))
    points = points[rows]
    log_weights = log_weights[rows] - extra_rate * points[:, 0]
    found = table(mcis.from_weights(points, log_weights=log_weights))  # A failed R-hat would warn.
    assert (found["ess_tail"] > 0.3 / (special.softmax(log_weights) ** 2).sum()).all()
    # The error bars leave out the noise of the volumes, which is about as large again.
    assert (abs(found["mean"] - [1 / (3 + extra_rate), 1 / 3]) < 8 * found["mcse_mean"]).all()
    for independent in (None, True):
        evidence = evidence_of(points, log_weights=log_weights, independent=independent)
        assert not evidence.reliable
        assert "sampler's own value" in " ".join(evidence.warnings)


PROPOSALS = {
    "normal": stats.norm(0.5, 1.5),
    "uniform": stats.uniform(-6, 12),
    "student": stats.t(3, 0, 1.5),
    "cauchy": stats.cauchy(),
    "laplace": stats.laplace(),
}


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_proper_weights_keep_their_evidence(proposal, dim):
    points = PROPOSALS[proposal].rvs((8000, dim), np.random.default_rng(1))
    log_weights = (stats.norm.logpdf(points) - PROPOSALS[proposal].logpdf(points)).sum(axis=1) - 7
    found = evidence_of(points, log_weights=log_weights)
    assert found.reliable
    assert abs(found.log_evidence + 7) < 4 * found.mcse
    assert not evidence_of(points, log_weights=log_weights, proper=False).reliable


def test_a_layered_proposal_has_an_evidence_if_declared():
    rng = np.random.default_rng(1)
    points = rng.normal(size=(8000, 5)) * rng.choice([1, 4], (8000, 1), p=[0.8, 0.2])
    narrow, wide = (stats.norm(0, sd).logpdf(points).sum(axis=1) for sd in (1, 4))
    log_proposal = np.logaddexp(np.log(0.8) + narrow, np.log(0.2) + wide)
    found = evidence_of(points, log_weights=narrow - log_proposal - 7, proper=True)
    assert found.reliable
    assert abs(found.log_evidence + 7) < 4 * found.mcse


def test_a_reweighted_chain_or_posterior_has_an_evidence_only_if_declared():
    rng = np.random.default_rng(1)
    chain = ar1(rng, (4, 4000), 0.7)
    draws = rng.normal(size=chain.shape)
    trace = from_groups({"posterior": label_points(draws[..., None], ["x"])})
    for given, x in ((chain, chain), (trace, draws)):
        assert (
            "ratio of two evidences" in evidence_of(given, log_weights=-(x**2) / 2 - 1).warnings[0]
        )
        found = evidence_of(given, log_weights=-(x**2) / 2 - 1, proper=True)
        assert found.reliable
        assert abs(found.log_evidence + 1 + np.log(2) / 2) < 4 * found.mcse


def test_a_declaration_does_not_save_normalised_weights():
    x = np.random.default_rng(1).normal(size=2000)
    assert not evidence_of(x, weights=special.softmax(-(x**2)), proper=True).reliable


@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_a_chain_that_starts_wide_and_light_is_still_a_chain(correlation):
    x = ar1(np.random.default_rng(1), (1, 8000), correlation)[0]
    x[:400] *= 5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcis.MCISWarning)
        idata = mcis.from_weights(x, log_weights=-(x**2) / 8)
        assert mcis.ess(idata)["x"] < 8000 * 1.5 * (1 - correlation) / (1 + correlation)
