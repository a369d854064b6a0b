from dataclasses import replace

import known_targets as known
import numpy as np
import pytest
from checking import assert_recovers

import arviz_mcis as mcis

HARD = {
    "scales 1e6 apart": (known.mixed(known.normal(6), 0.95, decades=6, shift=1e3), np.zeros(6)),
    "centred at 1e8": (known.normal(3, mean=1e8), np.zeros(3)),
    "tiny and far": (known.normal(2, mean=5.0, sd=1e-6), np.zeros(2)),
    "skewed and far": (known.mixed(known.log_gamma(5, 5.0), shift=30.0), np.zeros(5)),
    "mode on the boundary": (known.exponential(3), np.full(3, 0.01)),
    "flat": (known.box(3), np.full(3, 0.9)),
    "curved": (known.banana(), np.array([8.0, -20.0])),
    "40 dimensions": (known.mixed(known.normal(40)), np.zeros(40)),
}


@pytest.mark.parametrize("case", list(HARD))
def test_auto_finds_the_posterior_without_a_gradient(case):
    target, start = HARD[case]
    model = replace(target, grad=None).target(start)
    idata = mcis.reweight(mcis.sample(2000, model=model, random_seed=1))
    assert_recovers(idata, target)
    assert mcis.ess(idata)["x"].min() > 8000 / 5


@pytest.mark.parametrize("proposal", ["random_walk", "pcn", "mala"])
def test_local_kernels_adapt_a_full_covariance(proposal):
    target, start = HARD["scales 1e6 apart"]
    idata = mcis.sample(1500, model=target.target(start), proposal=proposal, random_seed=2)
    scale = idata["proposal_stats"]["scale"][0].to_numpy()
    draws = target.draw(20_000, np.random.default_rng(0))
    spread = np.linalg.eigvalsh(np.cov(np.linalg.solve(scale, draws.T)))
    assert spread.max() < 2.5 * spread.min()
    assert 0.15 < idata["sample_stats"]["accepted"].mean() < 0.95


@pytest.mark.parametrize("proposal", ["auto", "random_walk"])
def test_modes_found_by_different_starts_get_their_masses(proposal):
    target = known.two_modes(2, means=(-20.0, 20.0), sds=(1.0, 1.0), masses=(0.2, 0.8))
    starts = np.array([[-19.0, -21], [-22, -20], [21, 20], [18, 19]])
    idata = mcis.sample(2000, model=target.target(starts), proposal=proposal, random_seed=3)
    idata = mcis.reweight(idata)
    assert_recovers(idata, target)
    assert abs(mcis.cdf(idata, 0.0)["x"][0] - 0.2) < 0.02


def test_a_curved_proposal_is_weighted_by_its_own_density():
    target = known.log_gamma(20)
    idata = mcis.sample(2000, model=target.target(), random_seed=4)
    assert idata["proposal_stats"]["opaque"].all()
    assert_recovers(mcis.reweight(idata), target)
    assert_recovers(mcis.reweight(idata, method="mcis", control_variate="linear"), target)
    with pytest.raises(mcis.MCISError, match="does not hold its kernel"):
        mcis.reweight(idata, method="lais", kernel="recorded", model=target.target())


@pytest.mark.parametrize("tune", [0, 1, 7, 60])
@pytest.mark.parametrize("proposal", ["auto", "independent", "pcn", "ula"])
def test_a_short_warm_up_stays_within_its_budget(proposal, tune):
    model = known.normal(2).target()
    idata = mcis.sample(20, model=model, tune=tune, chains=2, proposal=proposal, random_seed=5)
    assert idata["posterior"].attrs["n_evaluations"] <= 2 * (1 + max(tune, 1) + 20)
    assert np.isfinite(idata["proposal_stats"]["log_proposal"]).all()
