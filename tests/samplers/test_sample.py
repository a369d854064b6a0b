import arviz as az
import known_targets as known
import numpy as np
import pytest
from checking import Counting, assert_recovers, verdicts

import arviz_mcis as mcis

FIXED = {"tune": 0, "chains": 2, "step_size": 1.0, "random_seed": 1}


def test_stock_arviz_reads_the_result():
    target = mcis.Target(Counting(), [0.0, 0.0], var_names=["a", "b"])
    idata = mcis.sample(200, model=target, tune=200, random_seed=1)
    assert list(az.summary(idata).index) == ["a", "b"]


def test_a_seed_repeats_and_another_differs():
    model = known.normal(2).target()
    first, again, other = (
        mcis.sample(50, model=model, tune=100, random_seed=seed)["proposals"]["x"]
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).all()
    assert (first[0] != first[1]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"proposal": "nuts"}, "Choose from 'auto', 'random_walk'"),
        ({"proposal": "mala"}, "needs a gradient"),
        ({"proposal": "ula", "step_size": 0.1}, "needs a gradient"),
        ({"proposal": "pcn", "step_size": 2.0}, "at most 1"),
        ({"step_size": -1.0}, "positive"),
        ({"cov": np.eye(3)}, r"shape \(2, 2\)"),
        ({"cov": [[1.0, 2.0], [2.0, 1.0]]}, "not positive definite"),
        ({"draws": 0}, "at least 1"),
        ({"draws": 10.5}, "whole number"),
        ({"draws": 10**10}, "past the limit"),
        ({"cores": 0}, "at least 1"),
        ({"executor": "dask"}, "concurrent.futures.Executor"),
        ({"random_seed": -1}, "random_seed"),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(arguments, message):
    counted = Counting()
    with pytest.raises(mcis.MCISError, match=message):
        mcis.sample(model=mcis.Target(counted, [0.0, 0.0]), **arguments)
    assert counted.calls == 0


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (None, {}, "No model"),
        (np.sum, {}, "Wrap a plain function"),
        (mcis.Target(lambda x: -np.inf, [0.0]), {}, "at the initial point"),
        (mcis.Target(lambda x: x, [0.0, 0.0]), {}, "must return numbers of shape"),
        (mcis.Target(np.sum, np.zeros((3, 2))), {}, "there are 4 chains"),
        (mcis.Target(np.sum, [0.0, 0.0], grad=np.sum), {"proposal": "mala", **FIXED}, "`grad`"),
    ],
)
def test_bad_models_are_refused(model, arguments, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.sample(model=model, **arguments)


@pytest.mark.parametrize("proposal", ["auto", "random_walk"])
def test_nan_is_rejected_counted_and_warned_about(proposal):
    half = known.exponential(1)
    model = mcis.Target(
        lambda x: np.nan_to_num(half.log_density(x), neginf=np.nan), [1.0], vectorized=True
    )
    with pytest.warns(mcis.MCISWarning, match="NaN at") as caught:
        idata = mcis.sample(1500, model=model, tune=500, proposal=proposal, random_seed=1)
    outside = int((idata["proposals"]["x"] < 0).sum())
    assert f"NaN at {outside} of" in str(caught.pop(mcis.MCISWarning).message)
    assert (idata["posterior"]["x"] > 0).all()
    idata = mcis.reweight(idata)
    assert_recovers(idata, half)
    assert verdicts(idata)["nan_log_density"] == "note"


@pytest.mark.parametrize("proposal", ["random_walk", "independent"])
def test_draws_survive_an_exception_and_ctrl_c(proposal):
    def sample(**failure):
        return mcis.sample(
            200, model=mcis.Target(Counting(**failure), [0.0]), proposal=proposal, **FIXED
        )

    whole = sample()["proposals"]["x"]
    with pytest.raises(mcis.SamplingError, match="solver crashed") as raised:
        sample(fail_at=2 + 2 * 120 + 1, error=OSError("solver crashed"))
    assert isinstance(raised.value.__cause__, OSError)
    with pytest.warns(mcis.MCISWarning, match="Interrupted after 120 of 200"):
        interrupted = sample(fail_at=2 + 2 * 120 + 2, error=KeyboardInterrupt())
    for idata in (raised.value.idata, interrupted):
        np.testing.assert_array_equal(idata["proposals"]["x"], whole[:, :120])


def test_a_failure_in_warm_up_is_named():
    with pytest.raises(mcis.SamplingError, match=r"Warm-up stopped at OSError") as raised:
        mcis.sample(model=mcis.Target(Counting(50, OSError()), [0.0]))
    assert raised.value.idata is None
    with pytest.raises(KeyboardInterrupt):
        mcis.sample(model=mcis.Target(Counting(50, KeyboardInterrupt()), [0.0]))


@pytest.mark.parametrize("tune", [0, 500])
def test_a_diverging_ula_chain_says_so(tune):
    with pytest.raises(mcis.SamplingError, match=r"diverged.*smaller"):
        mcis.sample(model=known.normal(2).target(), proposal="ula", step_size=2.1, tune=tune)


def test_an_infinite_density_is_refused():
    model = mcis.Target(lambda x: np.inf if x[0] > 2 else -0.5 * x @ x, [0.0])
    with pytest.raises(mcis.MCISError, match=r"\+inf"):
        mcis.sample(model=model, **FIXED)
