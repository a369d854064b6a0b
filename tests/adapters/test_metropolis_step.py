"""The recording step inside `pm.sample`."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arviz_mcis as mcis
from arviz_mcis.adapters import strip
from arviz_mcis.data.container import from_groups, to_groups

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def binomial_model():
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        rate = pm.Uniform("rate", dims="arm")
        pm.Deterministic("better", rate[0] > rate[1])
        pm.Binomial("successes", 10, rate, observed=[2, 7], dims="arm")
    return model


def run(model, draws=500, cores=1, options=None, **kwargs):
    step = mcis.Metropolis(model=model, **(options or {}))
    return pm.sample(
        draws, tune=500, chains=2, cores=cores, step=step, model=model, **QUIET, **kwargs
    )


@pytest.fixture(scope="module")
def model():
    return binomial_model()


@pytest.fixture(scope="module")
def trace(model):
    return run(model)


def assert_right(idata):
    found = mcis.evidence(idata)
    assert abs(found.log_evidence + 2 * np.log(11)) < 4 * found.mcse < 0.2
    row = mcis.summary(idata, round_to="none").loc["rate[b]"]
    assert abs(row["mean"] - 8 / 12) < 4 * row["mcse_mean"]


def test_reweight_converts_by_itself_without_the_model(trace):
    idata = mcis.reweight(trace)
    assert_right(idata)
    assert idata["proposals"]["better"].dtype == bool
    assert set(idata["sample_stats"].data_vars) == {"lp", "accepted", "acceptance_rate"}
    assert "mcis_proposal" in trace["sample_stats"]


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["random_walk", "pcn", "mala"])
def test_the_kernels_of_sample_are_available(model, proposal):
    idata = mcis.reweight(run(model, options={"proposal": proposal}), method="mcis")
    assert idata["proposal_stats"].attrs["kernel"] == proposal
    assert_right(idata)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_processes_give_the_draws_of_one_process(model, trace, start):
    parallel = run(model, cores=2, mp_ctx=start)
    np.testing.assert_allclose(parallel["posterior"]["rate"], trace["posterior"]["rate"], 1e-6)
    assert_right(mcis.reweight(parallel))


def test_a_thinned_trace_still_holds_its_kernel(trace):
    thinned = mcis.from_pymc(trace.sel(draw=slice(100, None, 4)))
    whole = mcis.from_pymc(trace).sel(draw=slice(100, None, 4))
    assert to_groups(thinned)["proposal_stats"].equals(to_groups(whole)["proposal_stats"])


def test_traces_that_cannot_be_converted_say_why(trace):
    groups = to_groups(trace)
    with pytest.raises(mcis.MCISError, match="before you slice"):
        mcis.from_pymc(trace.sel(draw=[0, 1]))
    with pytest.raises(mcis.MCISError, match="lais"):
        mcis.from_pymc(from_groups({"posterior": groups["posterior"]}))
    with pytest.raises(mcis.MCISError, match="`rate` was changed"):
        mcis.from_pymc(from_groups({**groups, "posterior": groups["posterior"] * 2}))
    with pm.Model() as other, pytest.raises(mcis.MCISError, match="right model"):
        pm.Normal("z")
        mcis.from_pymc(trace, model=other)


def test_bad_steps_are_refused_before_sampling():
    with pytest.raises(mcis.MCISError, match="with model"):
        mcis.Metropolis()
    with pm.Model():
        a, _ = pm.Normal("a"), pm.Normal("b")
        with pytest.raises(mcis.MCISError, match=r"leaves out \['b'\]"):
            mcis.Metropolis([a])
        with pytest.raises(mcis.MCISError, match="random_walk"):
            mcis.Metropolis(proposal="nuts")
        pm.Poisson("count", 1)
        with pytest.raises(mcis.MCISError, match="count"):
            mcis.Metropolis()


@pytest.mark.parametrize("order", [1, -1])
def test_another_step_is_refused_at_once(order):
    with pm.Model():
        _, b = pm.Normal("a"), pm.Normal("b")
        other = pm.Slice([b], compile_kwargs={"mode": "FAST_COMPILE"})
        with pytest.raises(mcis.MCISError, match=r"Another step method also moves \['b'\]"):
            pm.sample(10**6, step=[mcis.Metropolis(), other][::order], chains=1, **QUIET)


@given(st.text(), st.integers(1, 40), st.integers(1, 6))
def test_a_strip_survives_any_thinning(text, dim, thin):
    matrix = np.random.default_rng(dim).normal(size=(dim, dim))
    pieces = strip.cut({"text": text}, {"matrix": matrix}, dim)
    found, arrays = strip.join(np.tile(pieces, (thin, 1))[::thin])
    assert found == {"text": text}
    np.testing.assert_array_equal(arrays["matrix"], matrix)


@pytest.mark.slow
def test_converting_needs_no_pymc():
    code = "import sys; sys.modules['pymc'] = None; import arviz_mcis.adapters.pymc"
    subprocess.run([sys.executable, "-c", code], check=True)
