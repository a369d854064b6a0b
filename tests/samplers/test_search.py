import multimodal_targets as problems
import numpy as np
import pytest
import xarray as xr
from checking import verdicts
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.fitting.search import Search
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.engine import Engine, States
from arviz_mcis.targets.resolve import as_density

LIGHT, HEAVY = np.array([-6.0, 5.0]), np.array([4.0, -3.0])


def two_peaks(x):
    """Normalised, with masses 0.3 and 0.7."""
    near = [
        np.log(m) + stats.norm.logpdf(x, at, 0.2).sum(axis=1)
        for m, at in ((0.3, LIGHT), (0.7, HEAVY))
    ]
    return np.logaddexp(*near)


def in_box(log_likelihood, dim=2):
    prior = [stats.uniform(-10, 20)] * dim
    return mcis.Target.from_likelihood(log_likelihood, prior, vectorized=True)


def trace_of(draws):
    coords = {"chain": np.arange(len(draws)), "draw": np.arange(draws.shape[1])}
    posterior = xr.Dataset({"x": (("chain", "draw", "x_dim_0"), draws)}, coords)
    return xr.DataTree.from_dict({"posterior": posterior})


def trace_near(center, sd=0.2):
    return trace_of(np.random.default_rng(0).normal(center, sd, (4, 1000, len(center))))


def assert_evidence(idata, log_z, known_to=0.0):
    result = mcis.evidence(idata)
    assert abs(result.log_evidence - log_z) < 5 * result.mcse + known_to
    assert result.mcse < 0.03


@pytest.mark.parametrize(
    "name", ["eggbox", "four modes", pytest.param("sinusoid", marks=pytest.mark.slow)]
)
def test_a_default_run_finds_every_mode(name):
    problem = problems.PROBLEMS[name]()
    run = mcis.sample(model=problem.target(), random_seed=1)
    idata = mcis.reweight(run)
    assert_evidence(idata, problem.log_z, known_to=5e-4)
    assert problem.mass_error(idata) < 0.02
    assert verdicts(idata)["search"] == "ok"
    assert run["posterior"].attrs["n_evaluations"] <= 60_000


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_without_the_search_modes_are_missed_and_the_evidence_says_that_none_was_made():
    problem = problems.eggbox()
    run = mcis.sample(1000, model=problem.target(), search=False, tune=200, random_seed=1)
    result = mcis.evidence(mcis.reweight(run))
    assert problem.log_z - result.log_evidence > 0.3
    assert any("No search for other modes was made" in text for text in result.warnings)


def test_too_small_a_tune_is_kept_to_and_flagged():
    problem, calls = problems.eggbox(), []

    def counted(x):
        calls.append(len(x))
        return problem.log_likelihood(x)

    target = mcis.Target.from_likelihood(
        counted, [stats.uniform(0, 10 * np.pi)] * 2, vectorized=True
    )
    run = mcis.sample(500, model=target, tune=250, random_seed=1)
    assert sum(calls) == run["posterior"].attrs["n_evaluations"] <= 4 * (250 + 500 + 1)
    with pytest.warns(mcis.MCISWarning, match="had not settled"):
        assert not mcis.evidence(mcis.reweight(run)).reliable


@pytest.mark.parametrize("proposal", ["auto", "random_walk"])
def test_a_phase_that_wraps_round_its_bounds_keeps_both_halves(proposal):
    prior = {"phase": stats.uniform(0, 2 * np.pi), "other": stats.norm()}
    target = mcis.Target.from_likelihood(lambda x: 400 * np.cos(x[:, 0]), prior, vectorized=True)
    idata = mcis.reweight(mcis.sample(2000, model=target, proposal=proposal, random_seed=2))
    assert_evidence(idata, 400 + np.log(special.i0e(400)))
    half = mcis.expectation(idata, lambda draws: draws["phase"] > np.pi)
    assert abs(half["mean"] - 0.5) < 5 * half["mcse"]


def test_one_mode_raises_no_alarm_and_costs_a_quarter_more_at_most():
    target = in_box(lambda x: stats.norm.logpdf(x, np.arange(5), 0.3).sum(axis=1), dim=5)
    runs = [mcis.sample(model=target, search=search, random_seed=3) for search in (None, False)]
    with_search, without = (run["posterior"].attrs["n_evaluations"] for run in runs)
    assert without < with_search < 1.25 * without
    assert mcis.evidence(mcis.reweight(runs[0])).warnings == ()


def test_points_at_which_the_model_raises_do_not_stop_the_search():
    def fragile(x):
        if x[0] < -9:
            raise RuntimeError("the solver gave up")
        return -50 * (x[0] - 5) ** 2

    target = mcis.Target.from_likelihood(fragile, [stats.uniform(-10, 20)])
    run = mcis.sample(
        200, model=target, tune=200, initvals={"x": [5.0]}, proposal="random_walk", random_seed=4
    )
    assert "the solver gave up" in " ".join(mcis.evidence(mcis.reweight(run)).warnings)


def test_reweight_adds_the_mode_that_a_trace_missed_and_says_where():
    idata = mcis.reweight(trace_near(LIGHT), model=in_box(two_peaks), random_seed=1)
    assert_evidence(idata, -np.log(400))
    result = mcis.evidence(idata)
    assert "near `x` = [4" in " ".join(result.warnings).replace("[3.9", "[4")
    assert result.n_evaluations <= 1.5 * 4000 + 50  # A few go on label switching.
    heavy = mcis.expectation(idata, lambda draws: draws["x"][..., 0] > 0)
    assert abs(heavy["mean"] - 0.7) < 5 * heavy["mcse"]


def test_reweight_without_a_search_misses_it_and_says_that_none_was_made():
    idata = mcis.reweight(trace_near(LIGHT), model=in_box(two_peaks), search=False, random_seed=1)
    assert_evidence(idata, np.log(0.3 / 400))
    assert "No search" in " ".join(mcis.evidence(idata).warnings)


def test_reweight_flags_more_modes_than_its_search_can_find():
    problem = problems.sinusoid(amplitude=0.2)
    alias = mcis.sample(1000, model=problem.target(), search=False, step_size=0.002, random_seed=1)
    with pytest.warns(mcis.MCISWarning):
        idata = mcis.reweight(
            trace_of(alias["posterior"]["x"].to_numpy()), model=problem.target(), random_seed=1
        )
        assert not mcis.evidence(idata).reliable
    assert "fail" in {verdicts(idata).get(name) for name in ("search", "missed_mass")}


def test_reweight_of_a_complete_trace_keeps_its_bridge_and_its_count():
    target = in_box(lambda x: stats.norm.logpdf(x, HEAVY, 0.2).sum(axis=1))
    idata = mcis.reweight(trace_near(HEAVY), model=target, method="lais", draws=3000, random_seed=1)
    assert_evidence(idata, -np.log(400))
    assert verdicts(idata)["search"] == verdicts(idata)["bridge"] == "ok"
    assert mcis.evidence(idata).n_evaluations == 3000


def test_search_must_be_a_truth_value():
    with pytest.raises(mcis.InputError, match="Unknown search"):
        mcis.sample(model=in_box(two_peaks), search="always")


def test_a_search_that_starts_on_the_shoulder_of_a_ridge_goes_on_to_its_top():
    density = as_density(problems.rosenbrock().target())
    shoulder = density.prior.unconstrain(np.r_[-0.2, 0.05, np.full(8, 0.01)][None])
    start = States(shoulder, *density.evaluate(shoulder))
    search = Search(Engine(Workers(density, cores=1)), start, 10_000, np.random.default_rng(1))
    search.run()
    top = density.evaluate(density.prior.unconstrain(np.ones((1, 10)))).log_density[0]
    assert start.log_density[0] < top - 8
    assert max(peak.height for peak in search.modes.peaks) > top - 3
