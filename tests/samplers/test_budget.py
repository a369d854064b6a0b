from concurrent.futures import ThreadPoolExecutor

import known_targets as known
import numpy as np
import pytest
from checking import Counting, assert_recovers
from scipy import stats

import arviz_mcis as mcis


def least_ess(idata):
    return mcis.summary(idata, round_to="none")[["ess_bulk", "ess_tail"]].to_numpy().min()


def cost(idata):
    return idata["posterior"].attrs["n_evaluations"]


def test_five_parameters_reach_a_thousand_effective_draws_in_four_thousand_evaluations():
    counted = Counting()
    target = mcis.Target.from_likelihood(counted, [stats.uniform(-10, 25)] * 5)
    idata = mcis.reweight(mcis.sample(model=target, target_ess=1000, random_seed=1))
    assert counted.calls == cost(idata) <= 4000
    assert least_ess(idata) >= 1000
    evidence = mcis.evidence(idata)
    assert evidence.reliable
    assert abs(evidence.log_evidence - 5 * np.log(np.sqrt(2 * np.pi) / 25)) < 4 * evidence.mcse


@pytest.mark.parametrize(("proposal", "goal"), [("auto", 100_000), ("mala", 1500)])
def test_rounds_go_on_to_the_goal_and_not_far_beyond(proposal, goal):
    target = known.log_gamma(3)
    idata = mcis.sample(model=target.target(), proposal=proposal, target_ess=goal, random_seed=2)
    idata = mcis.reweight(idata)
    assert goal <= least_ess(idata) < 10 * goal
    assert_recovers(idata, target)


@pytest.mark.parametrize("limit", [{"draws": 200}, {"max_evaluations": 1500}])
def test_a_run_that_falls_short_of_its_goal_says_so(limit):
    with pytest.warns(mcis.MCISWarning, match="not the 1,000,000 asked for"):
        idata = mcis.sample(model=known.normal(2).target(), target_ess=1e6, random_seed=3, **limit)
    assert idata["posterior"].sizes["draw"] <= limit.get("draws", 1500 / 4)


def test_draws_that_meet_missed_mass_fit_the_proposal_again():
    target = known.two_modes()
    model = target.target(np.full(3, 7.0))  # The climb finds this mode alone.
    idata = mcis.sample(model=model, target_ess=2000, random_seed=1)
    assert cost(idata) < 30_000
    idata = mcis.reweight(idata)
    assert least_ess(idata) >= 2000
    assert_recovers(idata, target, mcses=5)


def test_a_run_that_cannot_reach_its_goal_is_given_up():
    model = known.normal(10).target()
    with pytest.warns(mcis.MCISWarning, match="keeps failing its checks"):
        idata = mcis.sample(model=model, step_size=0.01, tune=0, target_ess=500, random_seed=3)
    assert cost(idata) < 20_000  # The limit is 100,000.


@pytest.mark.parametrize("most", [260, 2000])
@pytest.mark.parametrize(
    "arguments", [{}, {"proposal": "pcn"}, {"step_size": 1.0}, {"tune": 30}, {"chains": 1}]
)
def test_max_evaluations_counts_every_call(most, arguments):
    counted = Counting()
    target = mcis.Target.from_likelihood(counted, [stats.norm(0, 5)] * 3)
    mcis.sample(model=target, max_evaluations=most, random_seed=4, **arguments)
    assert 0.9 * most < counted.calls <= most


def test_max_evaluations_counts_the_checks_of_workers(tmp_path):
    log = tmp_path / "calls"

    def log_density(x):
        with log.open("a") as file:
            file.write(".")
        return -0.5 * x @ x

    with ThreadPoolExecutor(2) as pool:
        mcis.sample(model=mcis.Target(log_density, [0.0]), max_evaluations=500, executor=pool)
    assert 450 < log.stat().st_size <= 500


def test_warm_up_ends_early_only_if_tune_is_left_to_us():
    model = known.normal(2).target()
    assert cost(mcis.sample(1000, model=model, random_seed=5)) < 4 * (1000 + 1000)
    assert cost(mcis.sample(1000, model=model, tune=2000, random_seed=5)) == 4 * (1 + 1000 + 2000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target_ess": 0}, "positive"),
        ({"target_ess": "many"}, "must be a number"),
        ({"max_evaluations": 1e4}, "whole number"),
        ({"max_evaluations": 50}, "Allow at least 251"),
        ({"max_evaluations": 3000, "tune": 1000}, "lower `chains` or `tune`"),
    ],
)
def test_bad_limits_are_refused_before_any_evaluation(arguments, message):
    counted = Counting()
    with pytest.raises(mcis.MCISError, match=message):
        mcis.sample(model=mcis.Target(counted, [0.0]), **arguments)
    assert counted.calls == 0


@pytest.mark.slow
def test_the_search_runs_on_a_dask_cluster_and_is_saved(tmp_path):
    from distributed import Client, LocalCluster

    here = []

    def two_peaks(x):  # The start lies near at most one of them.
        here.append(len(x))
        left, right = (stats.norm.logpdf(x, at, 0.1).sum(axis=1) for at in (-4, 4))
        return np.logaddexp(left + np.log(0.2), right + np.log(0.8))

    model = mcis.Target.from_likelihood(two_peaks, [stats.uniform(-10, 20)] * 2, vectorized=True)
    arguments = {"model": model, "chains": 1, "target_ess": 1000, "random_seed": 6}
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        spread = mcis.sample(executor=client, checkpoint=tmp_path / "run", **arguments)
    assert sum(here) < cost(spread) / 2  # Only the start and the checks of the workers.
    for again in (mcis.sample(**arguments), mcis.sample(checkpoint=tmp_path / "run", **arguments)):
        np.testing.assert_array_equal(again["proposals"]["x"], spread["proposals"]["x"])
    idata = mcis.reweight(spread)
    assert mcis.diagnose(idata).loc["search", "value"] == 2
    evidence = mcis.evidence(idata)
    assert abs(evidence.log_evidence - np.log(1 / 400)) < 5 * evidence.mcse
