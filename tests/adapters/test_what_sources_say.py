"""What a sampler's result says about itself is heeded."""

import anesthetic
import dynesty
import getdist
import jax
import nautilus
import numpy as np
import pandas as pd
import pytest
from library_runs import MEAN, NAMES, SD, from_cube, log_likelihood, perfect_run
from scipy import stats
from weighted_cases import LOG_Z, sampled, table

import arviz_mcis as mcis


def hot_draws(temperature):
    return np.random.default_rng(1).normal(MEAN, SD * np.sqrt(temperature), (10_000, 2))


def test_a_hot_chain_is_refused_until_it_is_cooled():
    draws = hot_draws(3)
    chain = getdist.MCSamples(samples=draws, loglikes=-log_likelihood(draws) / 3, temperature=3)
    with pytest.raises(mcis.MCISError, match=r"temperature of 3.*`cool\(\)`"):
        mcis.from_weights(chain)
    chain.cool()
    idata = mcis.reweight(mcis.from_weights(chain), log_density=-chain.loglikes, random_seed=1)
    assert (abs(table(idata)["sd"] - SD) < 4 * table(idata)["mcse_sd"]).all()
    assert abs(mcis.evidence(idata).log_evidence) < 4 * mcis.evidence(idata).mcse


def test_cobayas_columns_show_its_temperature():
    def chain(temperature):
        draws = hot_draws(temperature)
        samples = anesthetic.MCMCSamples(draws, columns=NAMES, logL=log_likelihood(draws))
        samples["minuslogprior"] = np.log(400)
        samples["logP"] = (log_likelihood(draws) - np.log(400)) / temperature
        return samples

    assert list(table(mcis.from_weights(chain(1), var_names=NAMES)).index) == NAMES
    with pytest.raises(mcis.MCISError, match="temperature of 2"):
        mcis.from_weights(chain(2))


def test_a_nested_run_at_another_temperature_is_flagged():
    with pytest.warns(mcis.MCISWarning, match=r"beta=0\.5"):
        assert not mcis.evidence(mcis.from_nested(perfect_run(seed=1).set_beta(0.5))).reliable


@pytest.mark.slow
@pytest.mark.one_stack
def test_nautilus_with_empty_shells_is_flagged():
    sampler = nautilus.Sampler(from_cube, log_likelihood, 2, n_live=200, n_networks=0, seed=1)
    while not sampler.explored:
        sampler.run(n_like_max=sampler.n_like + 1, discard_exploration=True)
    with pytest.raises(mcis.MCISError, match="every shell"):
        mcis.from_nested(sampler)
    sampler.run(n_like_max=sampler.n_like + 200)
    with pytest.warns(mcis.MCISWarning, match="every shell"):
        assert not mcis.evidence(mcis.from_nested(sampler)).reliable
    sampler.run(n_eff=1000)
    assert mcis.evidence(mcis.from_nested(sampler)).reliable


def run_dynesty(function, live, seed=1):
    rng = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(function, from_cube, 2, live, bound="none", rstate=rng)
    sampler.run_nested(print_progress=False)
    return sampler


@pytest.mark.filterwarnings("ignore:.*plateau")
def test_a_run_that_saw_one_value_is_flagged():
    sampler = run_dynesty(lambda x: 20.0 * (x @ x < 1e-6), 200)
    with pytest.warns(mcis.MCISWarning, match="only one value"):
        assert not mcis.evidence(mcis.from_nested(sampler)).reliable


@pytest.mark.filterwarnings("ignore:.*plateau", "ignore:The weighted result")  # It is short.
def test_a_run_may_end_on_a_plateau():
    sampler = run_dynesty(lambda x: min(-x @ x / 2, -3.0), 30)
    assert mcis.diagnose(mcis.from_nested(sampler)).loc["nested_run", "verdict"] == "ok"


@pytest.mark.filterwarnings("ignore:.*plateau")
def test_the_error_includes_the_search_for_a_finite_likelihood():
    share = np.pi * 9 / 400
    sampler = run_dynesty(lambda x: 0.0 if x @ x < 9 else -np.inf, 200)
    found = mcis.evidence(mcis.from_nested(sampler))
    assert found.reliable
    assert abs(found.log_evidence - np.log(share)) < 4 * found.mcse
    # dynesty stops at about 100 finite points, whose count has a binomial error.
    assert found.mcse == pytest.approx(np.sqrt((1 - share) / 100), rel=0.2)


def stan_frame():
    """Return draws of a log-normal `sigma`, laid out as by CmdStanPy's `draws_pd`."""
    rng = np.random.default_rng(1)
    free = rng.normal(3, 0.01, 4000)
    chain, step = np.divmod(np.arange(4000), 1000)
    return pd.DataFrame(
        {
            "chain__": chain + 1,
            "iter__": step + 1,
            "lp__": stats.norm.logpdf(free, 3, 0.01),
            "treedepth__": rng.integers(1, 4, 4000),
            "sigma": np.exp(free),
        }
    )


def test_stans_log_density_is_doubted_until_it_is_corrected():
    frame = stan_frame()
    idata = mcis.from_weights(frame, weights=np.ones(len(frame)))
    assert idata["proposals"]["sigma"].shape == (4, 1000)
    for given in "lp__", frame["lp__"]:
        with pytest.warns(mcis.MCISWarning, match="Jacobian"):
            assert not mcis.evidence(
                mcis.reweight(idata, log_density=given, random_seed=1)
            ).reliable
    corrected = frame["lp__"] - np.log(frame["sigma"])
    found = mcis.evidence(mcis.reweight(idata, log_density=corrected, random_seed=1))
    assert found.reliable
    assert abs(found.log_evidence) < 4 * found.mcse


def test_the_lp_of_a_recorded_function_has_no_jacobian():
    found = mcis.evidence(mcis.reweight(sampled(), log_density="lp", random_seed=1))
    assert found.reliable
    assert abs(found.log_evidence - LOG_Z) < 4 * found.mcse


def test_a_log_likelihood_is_not_taken_for_the_log_density():
    draws = hot_draws(1)
    idata = mcis.from_weights({"x": draws, "logL": log_likelihood(draws)}, weights=np.ones(10_000))
    with pytest.warns(mcis.MCISWarning, match="must be their sum"):
        assert not mcis.evidence(mcis.reweight(idata, log_density="logL", random_seed=1)).reliable


@pytest.mark.slow
@pytest.mark.one_stack
def test_the_names_of_a_blackjax_position_stay_on_their_values():
    blackjax = mcis.adapters.blackjax
    walk = blackjax.normal_random_walk(lambda p: -((p["mu"] - 9) ** 2 + p["log_sd"] ** 2) / 2, 1.0)
    keys = jax.random.split(jax.random.key(1), 200)
    start = walk.init({"mu": 9.0, "log_sd": 0.0})
    _, info = jax.lax.scan(lambda state, key: walk.step(key, state), start, keys)
    posterior = blackjax.as_trace(walk, info, var_names=["mu", "log_sd"])["posterior"]
    assert list(posterior.data_vars) == ["mu", "log_sd"]
    assert posterior["mu"].min() > posterior["log_sd"].max() - 2
    with pytest.raises(mcis.MCISError, match="JAX's order"):
        blackjax.as_trace(walk, info, var_names=["location", "scale"])
