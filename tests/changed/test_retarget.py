import json

import arviz as az
import known_targets as known
import numpy as np
import pytest
from changed_cases import QUIET, as_trace, assert_matches, exact, fit, ratio, target
from checking import verdicts
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import arviz_mcis as mcis

NEAR = stats.norm(0.1, 0.9)
WEIGHTED = ["unweighted", "recorded", "fresh", "auto", "sampler", "user"]


@pytest.mark.parametrize("kind", WEIGHTED)
def test_a_ratio_moves_any_result(kind):
    assert_matches(mcis.retarget(fit(kind), log_ratio=ratio(NEAR)), NEAR)


@pytest.mark.parametrize("kind", ["plain", *WEIGHTED])
def test_a_model_moves_any_result_and_reweights_where_the_old_density_is_stored(kind):
    changed = mcis.retarget(fit(kind), model=target(NEAR), **QUIET)
    assert_matches(changed, NEAR)
    is_reweighted = mcis.evidence(changed).method == "retarget"
    assert is_reweighted == (kind not in ("plain", "sampler", "user"))


@pytest.mark.parametrize(
    "prior",
    [stats.norm(12, 0.2), stats.halfnorm(0, 2), stats.uniform(3, 2)],
    ids=["far", "bounded", "disjoint"],
)
def test_fresh_points_take_over_and_say_what_they_cost(prior):
    changed = mcis.retarget(fit("recorded"), model=target(prior), **QUIET)
    assert_matches(changed, prior)
    result = mcis.evidence(changed)
    assert result.mcse < 0.01
    assert f"{result.n_evaluations:,} evaluations" in result.warnings[-1]


def test_a_wider_support_is_found_with_a_model_and_flagged_with_a_ratio():
    old, new = stats.uniform(0, 1), stats.uniform(0, 3)
    idata = mcis.reweight(mcis.sample(1000, model=target(old), **QUIET))
    assert_matches(mcis.retarget(idata, model=target(new), **QUIET), new)
    with pytest.warns(mcis.MCISWarning, match="allows values of `mu`"):
        mcis.retarget(idata, log_ratio=ratio(new, old))
    assert_matches(mcis.retarget(idata, log_ratio=ratio(stats.beta(2, 1), old)), stats.beta(2, 1))


def test_a_wall_that_a_function_drops_is_noticed():
    def cut(x):
        return np.where(x[:, 0] > 0, -(x[:, 0] ** 2) / 2, -np.inf)

    idata = mcis.reweight(mcis.sample(1000, model=mcis.Target(cut, [1], vectorized=True), **QUIET))
    whole = mcis.Target(lambda x: -(x[:, 0] ** 2) / 2, [1], vectorized=True)
    result = mcis.evidence(mcis.retarget(idata, model=whole, **QUIET))
    assert abs(result.log_evidence - np.log(2 * np.pi) / 2) < 4.5 * result.mcse


def test_a_mode_that_the_old_prior_hid_is_found():
    def make(prior):
        return mcis.Target.from_likelihood(
            lambda x: stats.norm.logpdf(3, np.abs(x[:, 0]), 0.1), {"mu": prior}, vectorized=True
        )

    idata = mcis.reweight(mcis.sample(1000, model=make(stats.norm(3, 1)), **QUIET))
    result = mcis.evidence(mcis.retarget(idata, model=make(stats.norm(0, 4)), **QUIET))
    both = np.log(2) + stats.norm.logpdf(3, 0, np.hypot(4, 0.1))
    assert result.reliable
    assert abs(result.log_evidence - both) < 4.5 * result.mcse


def test_a_ratio_flags_a_far_prior():
    with pytest.warns(mcis.MCISWarning, match="cover the new posterior too poorly"):
        changed = mcis.retarget(fit("recorded"), log_ratio=ratio(stats.norm(12, 0.2)))
    with pytest.warns(mcis.MCISWarning, match="not reliable"):
        assert not mcis.evidence(changed).reliable


@settings(max_examples=5)
@given(st.sampled_from(WEIGHTED[1:]), st.floats(-1000, 1000))
def test_a_constant_ratio_moves_the_evidence_and_keeps_its_error(kind, constant):
    old = mcis.evidence(fit(kind))
    new = mcis.evidence(
        mcis.retarget(fit(kind), log_ratio=lambda draws: constant + 0 * draws["mu"])
    )
    assert new.log_evidence == pytest.approx(old.log_evidence + constant)
    assert new.mcse == pytest.approx(old.mcse, rel=1e-3)


@pytest.mark.parametrize("kind", ["recorded", "fresh", "user"])
def test_an_array_is_applied_to_the_points_that_it_was_computed_at(kind):
    idata = fit(kind)
    for group in ("posterior", idata["importance_weights"].attrs["source"]):
        assert_matches(mcis.retarget(idata, log_ratio=ratio(NEAR)(idata[group])), NEAR)


def test_an_array_that_belongs_to_no_points_is_flagged():
    noise = np.random.default_rng(0).normal(0, 0.1, fit("recorded")["posterior"]["mu"].shape)
    with pytest.warns(mcis.MCISWarning, match="function of neither"):
        mcis.retarget(fit("recorded"), log_ratio=noise)


def test_a_plain_trace_and_a_ratio_give_summaries_and_the_change_of_the_evidence():
    changed = mcis.retarget(fit("plain"), log_ratio=ratio(NEAR))
    found = mcis.expectation(changed, lambda draws: draws["mu"])
    assert abs(found["mean"] - exact(NEAR)[1]) < 4.5 * found["mcse"]
    with pytest.raises(mcis.InputError, match="only its change is known"):
        mcis.evidence(changed)


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_old_doubts_are_kept():
    mu = fit("plain")["posterior"]["mu"].to_numpy()
    apart = as_trace(mu=mu + np.arange(4)[:, None])
    assert verdicts(mcis.retarget(apart, log_ratio=0 * mu))["r_hat"] == "fail"
    unknown = mcis.from_weights({"mu": mu.ravel()}, weights=np.full(mu.size, 1 / mu.size))
    assert not mcis.evidence(mcis.retarget(unknown, log_ratio=ratio(NEAR))).reliable


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_divergences_in_a_funnel_still_count():
    funnel = known.funnel(5, width=3)
    x = funnel.draw(4000, np.random.default_rng(0)).reshape(4, 1000, 5)
    trace = as_trace(x=x)
    trace["sample_stats"] = as_trace(diverging=x[..., 0] < -5)["posterior"].to_dataset()
    assert verdicts(mcis.retarget(trace, model=funnel.target(), **QUIET))["neck"] == "fail"


@pytest.mark.slow
def test_one_labelling_of_a_mixture_is_not_reweighted():
    def log_likelihood(mu):
        y = np.repeat([-2.0, 2.0], 10)[:, None, None]
        return np.log(stats.norm.pdf(y, mu).mean(axis=2) + 1e-300).sum(axis=0)

    def make(means):
        prior = {"mu": stats.norm(means, 2)}
        return mcis.Target.from_likelihood(log_likelihood, prior, vectorized=True)

    idata = mcis.reweight(mcis.sample(1000, model=make([0, 0]), **QUIET))
    with pytest.warns(mcis.MCISWarning, match="one labelling"):
        mcis.retarget(idata, log_ratio=lambda draws: draws["mu"][..., 0] / 10)
    tilted = make([0.5, 0])
    grid = np.stack(np.meshgrid(*[np.arange(-5, 5, 0.1)] * 2), axis=-1)
    expected = np.log(np.exp(tilted.log_density(grid)).sum() * 0.1**2)
    result = mcis.evidence(mcis.retarget(idata, model=tilted, **QUIET))
    assert abs(result.log_evidence - expected) < 4.5 * result.mcse


@pytest.mark.slow
def test_a_result_can_be_stored_and_retargeted_again(tmp_path):
    mcis.retarget(fit("recorded"), model=target(NEAR), **QUIET).to_netcdf(tmp_path / "changed.nc")
    again = mcis.retarget(
        az.from_netcdf(tmp_path / "changed.nc"), model=target(stats.norm()), **QUIET
    )
    old = mcis.evidence(fit("recorded"))
    assert mcis.evidence(again).log_evidence == pytest.approx(old.log_evidence)


@pytest.mark.slow
def test_nested_sampling_keeps_the_noise_of_its_volumes():
    from library_runs import LOG_EVIDENCE, log_likelihood, perfect_run

    idata = mcis.from_nested(perfect_run(0))
    values = log_likelihood(np.stack([idata["proposals"][name] for name in "ab"], axis=-1))
    result = mcis.evidence(mcis.retarget(idata, log_ratio=values))
    assert abs(result.log_evidence - LOG_EVIDENCE + np.log(4 * np.pi * 0.7)) < 4.5 * result.mcse
    assert result.mcse > mcis.evidence(idata).mcse
    # Nautilus reports no error, and so none can be given.
    stored = idata["importance_weights"].attrs
    stored["evidence"] = json.dumps(json.loads(stored["evidence"]) | {"mcse": np.nan})
    unknown = mcis.evidence(mcis.retarget(idata, log_ratio=values))
    assert unknown.log_evidence == result.log_evidence
    assert np.isnan(unknown.mcse)


@pytest.mark.parametrize("kind", ["plain", "recorded"])
def test_other_parameters_are_named(kind):
    def make(**prior):
        return mcis.Target.from_likelihood(lambda x: 0.0, prior)

    with pytest.raises(mcis.InputError, match=r"new model has \['nu'\].*trace has \['mu'\]"):
        mcis.retarget(fit(kind), model=make(nu=NEAR))
    with pytest.raises(mcis.InputError, match=r"only the new model has \['nu'\]"):
        mcis.retarget(fit(kind), model=make(mu=NEAR, nu=NEAR))
    with pytest.raises(mcis.InputError, match=r"`mu` has shape \(2,\)"):
        mcis.retarget(fit(kind), model=make(mu=stats.norm([0, 0])))


def test_a_dropped_parameter_is_named_and_a_derived_variable_is_not():
    mu = fit("plain")["posterior"]["mu"].to_numpy()
    with pytest.raises(mcis.InputError, match=r"only the trace has \['nu'\]"):
        mcis.retarget(as_trace(mu=mu, nu=mu[::-1]), model=target(NEAR))
    assert_matches(
        mcis.retarget(as_trace(mu=mu, odds=np.exp(mu)), model=target(NEAR), **QUIET), NEAR
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"model": target(NEAR), "log_ratio": ratio(NEAR)}, "exactly one"),
        ({"log_ratio": np.zeros(7)}, r"shape \(7,\)"),
        ({"log_ratio": lambda draws: draws["mu"][0]}, "returned shape"),
        ({"log_ratio": lambda draws: np.log(draws["mu"])}, "NaN at"),
        ({"log_ratio": np.full((4, 1000), np.inf)}, r"\+inf at"),
        ({"log_ratio": np.full((4, 1000), -np.inf)}, "-inf at every point"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mcis.InputError, match=message):
        mcis.retarget(fit("plain"), **arguments)
