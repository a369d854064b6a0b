from dataclasses import replace
from functools import cache

import known_targets as known
import numpy as np
import pytest
from checking import assert_recovers, evidence_z, mean_z, verdicts

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups
from arviz_mcis.data.labels import label_points

WIDE = known.normal(30)


@cache
def hopeless():
    return mcis.sample(8000, model=WIDE.target(), tune=1000, step_size=0.43, random_seed=1)


def method_of(idata):
    return idata["importance_weights"].attrs["method"]


def plain_trace(draws):
    return from_groups({"posterior": label_points(draws, None)})


def test_good_weights_are_kept_without_a_warning():
    target = known.normal(3)
    idata = mcis.sample(2000, model=target.target(), tune=200, step_size=1.4, random_seed=1)
    idata = mcis.reweight(idata)
    assert method_of(idata) == "mcis"
    assert mcis.diagnose(idata).loc["choice", "value"] > 3
    noted = {name for name, verdict in verdicts(idata).items() if verdict != "ok"}
    assert noted == {"search", "evidence"}  # The evidence repeats that no search was made.


def test_hopeless_weights_give_way_to_the_chain_and_the_evidence_is_flagged():
    with pytest.warns(mcis.MCISWarning, match="Summaries come from the plain chain"):
        idata = mcis.reweight(hopeless())
    assert method_of(idata) == "chain"
    assert np.abs(mean_z(idata, WIDE)).max() < 4
    with pytest.warns(mcis.MCISWarning):
        assert not mcis.evidence(idata).reliable
    assert verdicts(idata)["mcis: kish_ess"] == verdicts(idata)["evidence"] == "fail"


def test_with_the_model_fresh_points_come_to_the_rescue():
    idata = mcis.reweight(hopeless(), model=WIDE.target(), random_seed=1)
    assert mcis.evidence(idata).method == "lais"
    assert_recovers(idata, WIDE)


def test_a_named_method_is_obeyed_with_a_warning():
    with pytest.warns(mcis.MCISWarning, match="The weighted result is doubtful"):
        assert method_of(mcis.reweight(hopeless(), method="mcis")) == "mcis"


def test_a_ula_chain_is_no_fallback():
    idata = mcis.sample(
        1000, model=WIDE.target(), tune=200, proposal="ula", step_size=0.3, random_seed=1
    )
    with pytest.warns(mcis.MCISWarning, match="doubtful"):
        assert method_of(mcis.reweight(idata)) == "mcis"


def test_a_better_chain_is_kept_quietly_and_still_gives_the_evidence():
    target = known.normal(3)
    draws = np.random.default_rng(1).normal(size=(4, 1000, 3))
    for step in range(1, 1000):  # Antithetic, as NUTS often is.
        draws[:, step] = -0.5 * draws[:, step - 1] + 0.75**0.5 * draws[:, step]
    idata = mcis.reweight(
        plain_trace(draws), model=replace(target, grad=None).target(), draws=400, random_seed=1
    )
    assert method_of(idata) == "chain"
    assert verdicts(idata)["choice"] == "note"
    assert_recovers(idata, target)


def test_approximate_draws_are_no_fallback():
    target = known.normal(2)
    draws = np.random.default_rng(1).normal(0.4, 1.1, size=(4, 1000, 2))
    idata = mcis.reweight(plain_trace(draws), model=target.target(), random_seed=1)
    assert method_of(idata) == "lais"
    assert np.abs(mean_z(idata, target)).max() < 4


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["neal", "schools"])
def test_a_funnel_is_right_or_flagged(name, seed):
    target = known.funnel(10, 3.0) if name == "neal" else known.centred(known.eight_schools())
    idata = mcis.sample(2500, model=replace(target, grad=None).target(), random_seed=seed)
    idata = mcis.reweight(idata)
    evidence = mcis.evidence(idata)
    assert not evidence.reliable or abs(evidence.log_evidence - target.log_z) < 4 * evidence.mcse
    # `neck` is listed only where the points show one, which depends on how far they got.
    assert verdicts(idata).get("neck") == "fail" or abs(mean_z(idata, target)[0]) < 4


@pytest.mark.parametrize(
    "target", [known.funnel(5), known.eight_schools()], ids=["mild", "schools"]
)
def test_a_mild_or_non_centred_funnel_is_right_and_not_flagged(target):
    model = replace(target, grad=None).target()
    idata = mcis.reweight(mcis.sample(2500, model=model, random_seed=0), model=model, random_seed=1)
    assert mcis.evidence(idata).reliable
    assert abs(evidence_z(idata, target)) < 4
    assert abs(mean_z(idata, target)[0]) < 4


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize(("step_size", "verdict"), [(0.6, "fail"), (2.4, "ok")])
def test_single_weights_of_infinite_variance_are_flagged(step_size, verdict):
    # On a standard normal the variance is finite for steps above the root of 3/2.
    model = known.normal(1).target()
    idata = mcis.sample(2000, model=model, tune=100, step_size=step_size, random_seed=1)
    assert verdicts(mcis.reweight(idata, method="single"))["unseen_weights"] == verdict


def test_single_weights_do_not_pass_for_pooled_ones():
    target = known.two_modes(1, means=(-30.0, 30.0), sds=(1.0, 1.0))
    model = target.target(np.array([[-30.0], [30.0]]))
    idata = mcis.sample(2000, model=model, tune=0, chains=2, step_size=3.0, random_seed=1)
    assert_recovers(mcis.reweight(idata), target)
    with pytest.warns(mcis.MCISWarning, match="chains disagree"):
        assert not mcis.evidence(mcis.reweight(idata, method="single")).reliable
