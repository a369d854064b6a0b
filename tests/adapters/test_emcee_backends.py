import emcee
import numpy as np
import pytest
import xarray as xr

import arviz_mcis as mcis


def log_prob(x):
    return -0.5 * x @ x


def test_a_saved_run_gives_the_trace_of_its_sampler_and_the_evidence(tmp_path):
    path = str(tmp_path / "run.h5")
    sampler = emcee.EnsembleSampler(32, 2, log_prob, backend=emcee.backends.HDFBackend(path))
    start = np.random.default_rng(1).normal(size=(32, 2))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), 200)
    saved = emcee.backends.HDFBackend(path, read_only=True)
    ours, theirs = (mcis.adapters.emcee.as_trace(run, discard=50) for run in (saved, sampler))
    xr.testing.assert_equal(ours["posterior"]["x"], theirs["posterior"]["x"])
    found = mcis.evidence(mcis.reweight(saved, model=mcis.Target(log_prob, [0, 0]), random_seed=1))
    assert abs(found.log_evidence - np.log(2 * np.pi)) < 4 * found.mcse


def test_a_backend_without_a_run_is_named(tmp_path):
    with pytest.raises(ValueError, match="check the file's path"):
        mcis.adapters.emcee.as_trace(emcee.backends.HDFBackend(str(tmp_path / "none.h5")))


def test_without_the_private_list_of_moves_a_run_is_a_plain_trace():
    sampler = emcee.EnsembleSampler(8, 1, log_prob, moves=mcis.adapters.emcee.GaussianMove(3.0))
    sampler.run_mcmc(np.arange(8.0)[:, None], 20)
    assert "proposals" in mcis.adapters.emcee.as_trace(sampler)
    del sampler._moves
    assert "proposals" not in mcis.adapters.emcee.as_trace(sampler)
