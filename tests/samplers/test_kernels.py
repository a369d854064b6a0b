"""One conformance test for every kernel."""

from dataclasses import replace
from functools import cache

import known_targets
import numpy as np
import pytest
from checking import Counting, assert_recovers, mean_z
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.record import kernel_log_density, read_record
from arviz_mcis.samplers.chains.kernels import FAMILIES

SKEWED = known_targets.mixed(known_targets.log_gamma(3, shape=6.0), decades=1.0, shift=1.0)
every_kernel = pytest.mark.parametrize("name", list(FAMILIES))


@cache
def run(name):
    return mcis.sample(2500, model=SKEWED.target(), tune=800, proposal=name, random_seed=1)


@every_kernel
def test_weights_recover_the_target_within_4_mcse(name):
    assert_recovers(mcis.reweight(run(name), method="mcis"), SKEWED)


@every_kernel
def test_a_shifted_target_is_told_apart(name):
    shifted = replace(SKEWED, mean=SKEWED.mean + 0.2 * SKEWED.sd)
    assert np.abs(mean_z(mcis.reweight(run(name), method="mcis"), shifted)).min() > 4


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "ula"])
def test_the_chain_follows_the_target_within_4_mcse(name):
    chain = mcis.reweight(run(name), method="chain")
    squares = mcis.expectation(chain, lambda draws: (draws["x"] - SKEWED.mean) ** 2)
    assert np.abs(mean_z(chain, SKEWED)).max() < 4
    assert np.abs((squares["mean"] - SKEWED.sd**2) / squares["mcse"]).max() < 4


@every_kernel
def test_the_record_tells_what_happened(name):
    idata = run(name)
    record, after = read_record(to_groups(idata)), idata["posterior"]["x"].to_numpy()
    stored = kernel_log_density(record.proposal, record.center, record.scale, record.global_part)
    np.testing.assert_allclose(record.log_proposal, stored, atol=1e-8)
    np.testing.assert_allclose(record.log_density[0], SKEWED.log_density(record.proposal[0]))
    np.testing.assert_allclose(idata["sample_stats"]["lp"][0], SKEWED.log_density(after[0]))
    moved = np.where(record.accepted[..., None], record.proposal, record.state)
    np.testing.assert_array_equal(after, moved)
    np.testing.assert_array_equal(record.state[:, 1:], after[:, :-1])
    np.testing.assert_array_equal(idata["proposals"]["x"], record.proposal)


@every_kernel
def test_a_given_step_size_is_the_isotropic_sd(name):
    normal = known_targets.normal(2)
    idata = mcis.sample(
        1000, model=normal.target(), tune=50, proposal=name, step_size=0.8, random_seed=2
    )
    record = read_record(to_groups(idata))
    noise = (record.proposal - record.center).ravel()
    assert stats.kstest(noise / 0.8, "norm").pvalue > 1e-3
    assert stats.kstest(noise / 0.64, "norm").pvalue < 1e-3
    if FAMILIES[name].needs_gradient:
        np.testing.assert_allclose(record.center, record.state * (1 - 0.8**2 / 2))


@pytest.mark.parametrize("step_size", [None, 0.7])
@pytest.mark.parametrize("name", ["auto", *FAMILIES])
def test_each_proposal_costs_one_evaluation(name, step_size):
    counted = Counting()
    target = mcis.Target(counted, [1.0, 2.0], grad=np.negative)
    idata = mcis.sample(
        100, model=target, tune=200, chains=3, proposal=name, step_size=step_size, random_seed=3
    )
    assert counted.calls == 3 * (1 + 200 + 100) == idata["posterior"].attrs["n_evaluations"]
