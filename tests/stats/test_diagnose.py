import known_targets as known
import numpy as np
import pytest
from checking import verdicts

import arviz_mcis as mcis


def test_a_recorded_run_lists_every_check_and_prints_it_whole():
    idata = mcis.sample(1000, model=known.normal(2).target(), step_size=1.7, tune=0, random_seed=1)
    table = mcis.diagnose(mcis.reweight(idata))
    wanted = "pareto_k kish_ess max_weight correction chain_agreement r_hat acceptance_rate"
    assert {*wanted.split(), "pareto_k: x", "evidence"} <= set(table.index)
    assert table.index.is_unique
    assert table.loc["acceptance_rate", "value"] == idata["sample_stats"]["accepted"].mean()
    assert " ".join(table.loc["correction", "advice"].split()) in " ".join(repr(table).split())


@pytest.mark.parametrize("kind", ["constant", "uniform", "two values", "mostly zero"])
def test_bounded_weights_raise_no_alarm(kind):
    rng = np.random.default_rng(1)
    weights = {
        "constant": np.ones(4000),
        "uniform": rng.random(4000),
        "two values": 1 + 4 * (rng.random(4000) < 0.02) + 1e-6 * rng.random(4000),
        "mostly zero": 1.0 * (rng.random(4000) < 0.1),
    }[kind]
    idata = mcis.from_weights(rng.normal(size=(4000, 2)), weights=weights)
    assert "fail" not in verdicts(idata).values()


def test_heavy_weights_fail_with_advice():
    rng = np.random.default_rng(1)
    with pytest.warns(mcis.MCISWarning):
        idata = mcis.from_weights(rng.normal(size=(4000, 1)), weights=rng.random(4000) ** -1.2)
    row = mcis.diagnose(idata).loc["pareto_k"]
    assert row["verdict"] == "fail"
    assert "wider" in row["advice"]


def test_a_variable_without_a_mean_is_named():
    rng = np.random.default_rng(1)
    draws = {"fine": rng.normal(size=4000), "wild": rng.standard_cauchy(4000)}
    found = verdicts(mcis.from_weights(draws, weights=1 + rng.random(4000)))
    assert (found["pareto_k: fine"], found["pareto_k: wild"]) == ("ok", "fail")
