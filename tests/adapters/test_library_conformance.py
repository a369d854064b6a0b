"""What every library's weighted result must do, checked against the real libraries."""

import functools
import subprocess
import sys

import anesthetic
import arviz as az
import dynesty
import getdist
import matplotlib.pyplot as plt
import nautilus
import numpy as np
import pytest
import ultranest
import xarray as xr
from library_runs import (
    LOG_EVIDENCE,
    MEAN,
    NAMES,
    SD,
    counted_chains,
    from_cube,
    log_likelihood,
    perfect_run,
    run_dynesty,
)

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE


def run_dynamic_dynesty():
    rng = np.random.default_rng(1)
    sampler = dynesty.DynamicNestedSampler(log_likelihood, from_cube, 2, bootstrap=0, rstate=rng)
    sampler.run_nested(nlive_init=100, nlive_batch=100, maxbatch=1, print_progress=False)
    return sampler


def run_nautilus():
    prior = nautilus.Prior()
    for name in NAMES:
        prior.add_parameter(name, dist=(-10, 10))
    options = {"n_live": 500, "n_networks": 0, "vectorized": True, "pass_dict": False, "seed": 1}
    sampler = nautilus.Sampler(prior, log_likelihood, **options)
    sampler.run(n_eff=2000, discard_exploration=True)
    return sampler


def run_ultranest():
    np.random.seed(1)  # noqa: NPY002 (UltraNest draws from the global generator.)
    sampler = ultranest.ReactiveNestedSampler(NAMES, log_likelihood, from_cube, vectorized=True)
    return sampler.run(min_num_live_points=200, show_status=False, viz_callback=None)


def getdist_chains():
    draws, counts = zip(*counted_chains(), strict=True)
    return getdist.MCSamples(samples=list(draws), weights=list(counts), names=NAMES)


def anesthetic_chains():
    draws, counts = zip(*counted_chains(), strict=True)
    labels = ["$a$", "$b$"]
    table = anesthetic.MCMCSamples(
        np.concatenate(draws), weights=np.concatenate(counts), columns=NAMES, labels=labels
    )
    table["chain"] = np.repeat(np.arange(len(draws)), list(map(len, draws)))
    return table


#: For each nested sampler: how to run it, and its own log evidence and error.
NESTED = {
    "dynesty": (lambda: run_dynesty().results, lambda x: (x.logz[-1], x.logzerr[-1])),
    "dynamic dynesty": (run_dynamic_dynesty, lambda x: (x.results.logz[-1], x.results.logzerr[-1])),
    "nautilus": (run_nautilus, lambda x: (x.log_z, np.nan)),
    "ultranest": (run_ultranest, lambda x: (x["logz"], x["logzerr_single"])),
    "anesthetic": (lambda: perfect_run(seed=1), lambda x: (x.logZ(), x.logZ(3000).std())),
}
CHAINS = {"getdist": getdist_chains, "anesthetic chains": anesthetic_chains}


@functools.cache
def result_of(name):
    return NESTED[name][0]() if name in NESTED else CHAINS[name]()


@functools.cache
def trace_of(name):
    if name in CHAINS:
        return mcis.from_weights(result_of(name))
    return mcis.from_nested(result_of(name), var_names=NAMES if "dynesty" in name else None)


@pytest.mark.parametrize("name", [*NESTED, *CHAINS])
def test_summaries_have_the_names_and_find_the_truth(name):
    table = mcis.summary(trace_of(name), round_to="none")
    assert list(table.index) == NAMES
    assert (abs(table["mean"] - MEAN) < 4 * table["mcse_mean"]).all()
    assert (abs(table["sd"] - SD) < 4 * table["mcse_sd"]).all()
    assert (table["mcse_mean"] < 0.1 * SD).all()


@pytest.mark.parametrize("name", NESTED)
def test_the_evidence_and_its_error_are_the_samplers_own(name):
    found = mcis.evidence(trace_of(name))
    value, error = NESTED[name][1](result_of(name))
    assert found.reliable
    assert found.log_evidence == pytest.approx(value, abs=1e-12)
    # anesthetic simulates its error, to 1.3% here.
    assert found.mcse == pytest.approx(
        error, rel=0.1 * (name in ("anesthetic", "ultranest")), nan_ok=True
    )
    assert any("gives no error" in note for note in found.warnings) == np.isnan(error)
    assert abs(value - LOG_EVIDENCE) < 4 * np.nan_to_num(error, nan=0.025)


@pytest.mark.parametrize("name", NESTED)
def test_the_order_is_not_read_as_autocorrelation(name):
    idata = trace_of(name)
    assert (mcis.summary(idata)["ess_tail"] > 200).all()
    assert all(az.ess(idata, method="tail")[variable] > 100 for variable in NAMES)


def test_nested_runs_compare_with_each_other():
    table = mcis.compare({name: trace_of(name) for name in NESTED})
    assert table["reliable"].all()
    assert np.ptp(table["log_evidence"]) < 4 * np.sqrt(2) * table["mcse"].max()
    assert table["mcse"].isna().to_dict() == {name: name == "nautilus" for name in NESTED}
    mcis.plot_compare(table)
    plt.close("all")


@pytest.mark.parametrize("name", CHAINS)
def test_chains_give_their_evidence_only_with_the_model(name):
    with pytest.raises(mcis.MCISError, match="carry no evidence"):
        mcis.evidence(trace_of(name))
    target = mcis.Target(log_likelihood, MEAN, vectorized=True, var_names=NAMES)
    found = mcis.evidence(mcis.reweight(trace_of(name), model=target, random_seed=1))
    assert abs(found.log_evidence) < 4 * found.mcse


@pytest.mark.parametrize("name", ["dynesty", "nautilus", "getdist"])
def test_results_survive_a_file(name, tmp_path):
    trace_of(name).to_netcdf(str(tmp_path / "run.nc"), engine="h5netcdf")
    loaded = (xr.load_datatree if USES_DATATREE else az.from_netcdf)(tmp_path / "run.nc")
    assert mcis.summary(loaded).equals(mcis.summary(trace_of(name)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dynesty", "getdist"])
@pytest.mark.parametrize(
    "plot",
    [
        mcis.plot_posterior,
        mcis.plot_forest,
        mcis.plot_pair,
        mcis.plot_trace,
        mcis.plot_weights,
        mcis.plot_convergence,
        functools.partial(mcis.plot_ess, kind="evolution"),
    ],
)
def test_plots_draw_something(name, plot):
    axes = np.ravel(plot(trace_of(name)))
    assert any(ax.has_data() for ax in axes if ax is not None)
    plt.close("all")


def test_the_running_evidence_of_a_nested_run_is_its_sum():
    steps, drawn = mcis.plot_convergence(trace_of("dynesty"))[-1].lines[0].get_data()
    np.testing.assert_allclose(drawn, result_of("dynesty").logz[steps - 1])
    plt.close("all")


@pytest.mark.slow
def test_no_library_is_imported_before_it_is_used():
    code = """
import sys
import arviz_mcis as mcis
mcis.from_nested, mcis.from_weights, mcis.reweight
libraries = "anesthetic dynesty getdist nautilus ultranest stan httpstan numpyro.infer"
assert not set(libraries.split()) & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
