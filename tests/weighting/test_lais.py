from concurrent.futures import ThreadPoolExecutor
from functools import partial

import known_targets as known
import numpy as np
import pytest
import xarray as xr
from benchmarks.evidence import as_trace, independent, random_walk, too_narrow
from checking import SOBOL_MCSES

import arviz_mcis as mcis
from arviz_mcis.data.weights import read_weighted

small = partial(independent, draws=300)


def lais(source, target, **options):
    trace = as_trace(source) if isinstance(source, np.ndarray) else source
    model = target.target() if isinstance(target, known.Known) else target
    options = {"method": "lais", "random_seed": 0, "cores": 1, **options}
    return mcis.reweight(trace, model=model, **options)


def checks(idata):
    return {check.name: check for check in read_weighted(idata).weights.checks}


def assert_evidence(idata, log_z=known.LOG_Z, mcse=0.02):
    result = mcis.evidence(idata)
    assert result.reliable
    assert abs(result.log_evidence - log_z) < SOBOL_MCSES * result.mcse
    assert result.mcse < mcse


def assert_means(idata, target):
    result = mcis.expectation(idata, lambda draws: draws["x"])
    assert (abs(result["mean"] - target.mean) < SOBOL_MCSES * result["mcse"]).all()


@pytest.mark.parametrize(
    "target",
    [
        known.normal(1, mean=1e8),
        known.mixed(known.normal(30), decades=6),
        known.banana(2),
        known.two_modes(3),
        known.funnel(5, 3),
        known.exponential(3),
        known.student(3),
    ],
    ids=lambda target: target.name,
)
def test_evidence_and_means_of_known_targets(target):
    idata = lais(independent(target, np.random.default_rng(0)), target)
    assert "bridge" in checks(idata)
    assert_evidence(idata, mcse=0.006)
    assert_means(idata, target)


@pytest.mark.slow
def test_two_hundred_dimensions():
    target = known.mixed(known.normal(200))
    idata = lais(independent(target, np.random.default_rng(0)), target, method="auto")
    assert_evidence(idata, mcse=0.03)


@pytest.mark.one_stack
@pytest.mark.slow
def test_error_bars_cover_for_a_sticky_chain():
    target, rng, scores = known.log_gamma(1), np.random.default_rng(0), []
    for chains in random_walk(target, rng, 80, 600).reshape(40, 2, 600, 1):
        result = mcis.evidence(lais(chains, target, draws=600, random_seed=rng, method="auto"))
        scores.append((result.log_evidence - known.LOG_Z) / result.mcse)
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.35  # 3 sd of 40 standard normals


def test_chains_stuck_in_two_modes_get_the_right_masses():
    rng, target = np.random.default_rng(0), known.two_modes(3, (-8, 8), (1, 0.5), (0.2, 0.8))
    parts = known.normal(3, -8, 1), known.normal(3, 8, 0.5)
    draws = np.concatenate([random_walk(part, rng, 2, 1000) for part in parts])
    idata = lais(draws, target, method="auto")
    mass = mcis.expectation(idata, lambda draws: draws["x"].isel(x_dim_0=0) > 0)
    assert abs(mass["mean"] - 0.8) < min(0.02, 4 * mass["mcse"])
    assert_evidence(idata, mcse=0.01)
    assert "chains disagree" in mcis.evidence(idata).warnings[0]


def test_approximate_draws_are_not_bridged_unless_asked():
    target = known.log_gamma(3)
    draws = too_narrow(target, np.random.default_rng(0))
    idata = lais(draws, target, method="auto")
    assert_evidence(idata)
    assert_means(idata, target)
    assert "do not follow the model" in mcis.evidence(idata).warnings[0]
    with pytest.warns(mcis.MCISWarning):
        assert not mcis.evidence(lais(draws, target, method="auto", bridge=True)).reliable


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_a_trace_that_misses_a_neck_is_never_confidently_wrong():
    target = known.funnel(8, 3)
    draws = target.draw(6000, np.random.default_rng(0))
    draws = draws[draws[:, 0] > -3][:4000].reshape(4, 1000, 8)  # 16% of the mass is cut off.
    idata = lais(draws, target)
    result = mcis.evidence(idata)
    assert "bridge" not in checks(idata)
    assert not result.reliable or abs(result.log_evidence - known.LOG_Z) < 5 * result.mcse


def test_a_trace_that_enters_the_same_neck_is_not_flagged():
    target = known.funnel(8, 3)
    assert_evidence(lais(independent(target, np.random.default_rng(0)), target))


def test_divergences_set_the_bridge_aside():
    target = known.normal(2)
    trace = as_trace(small(target, np.random.default_rng(0)))
    trace["sample_stats"] = xr.Dataset({"diverging": trace["posterior"]["x"][..., 0] > 2})
    idata = lais(trace, target)
    assert_evidence(idata)
    assert "diverged" in mcis.evidence(idata).warnings[0]


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_too_short_a_trace_for_its_dimension_is_flagged():
    target = known.log_gamma(60, shape=0.5)
    draws = independent(target, np.random.default_rng(0), 1, 80)
    assert not mcis.evidence(lais(draws, target, draws=400)).reliable


def test_warm_up_left_in_the_trace_does_no_harm():
    target = known.log_gamma(2)
    draws = independent(target, np.random.default_rng(0))
    draws[:, :60] -= np.geomspace(300, 1, 60)[:, None]
    assert_evidence(lais(draws, target))


@pytest.mark.parametrize("shape", [(1, 401), (200, 2), (2, 30_000)])
def test_one_chain_few_steps_and_long_traces(shape):
    target = known.normal(2)
    idata = lais(independent(target, np.random.default_rng(0), *shape), target, draws=2000)
    assert_evidence(idata)
    assert checks(idata)["evaluations"].value <= 2000 + 40_000


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize("source", [small, too_narrow, partial(random_walk, draws=600)])
def test_the_cost_is_what_the_result_says(source):
    target, calls = known.log_gamma(2), []

    def counted(points):
        calls.append(len(points))
        return target.log_density(points)

    draws = source(target, np.random.default_rng(0))
    idata = lais(draws, mcis.Target(counted, [0, 0], vectorized=True), draws=3001, method="auto")
    assert mcis.evidence(idata).n_evaluations == 3001
    # One draw is evaluated twice, to see whether the model is random.
    assert sum(calls) == 3001 + len(np.unique(draws.reshape(-1, 2), axis=0)) + 1


def test_a_seed_fixes_the_result_for_any_workers():
    target = known.banana(2)
    draws = small(target, np.random.default_rng(0))
    with ThreadPoolExecutor(2) as pool:
        spread = mcis.evidence(lais(draws, target, executor=pool))
    assert spread == mcis.evidence(lais(draws, target))
    assert spread != mcis.evidence(lais(draws, target, random_seed=1))


def test_a_shift_of_the_density_moves_only_the_evidence():
    target = known.log_gamma(2)
    draws = small(target, np.random.default_rng(0))
    shifted = mcis.Target(lambda x: target.log_density(x) + 1e5, [0, 0], vectorized=True)
    plain, moved = (mcis.evidence(lais(draws, model)) for model in (target, shifted))
    assert moved.log_evidence - 1e5 == pytest.approx(plain.log_evidence, abs=1e-6)


def test_nan_at_fresh_points_counts_as_impossible():
    target = known.exponential(1)
    model = mcis.Target(lambda x: -x[0] if x[0] > 0 else np.nan, [1.0])
    idata = lais(small(target, np.random.default_rng(0)), model)
    assert_evidence(idata, 0.0)
    assert checks(idata)["nan_log_density"].value > 0


def test_a_target_elsewhere_is_noticed():
    draws = small(known.normal(2), np.random.default_rng(0))
    with pytest.warns(mcis.MCISWarning) as caught:
        assert not mcis.evidence(lais(draws, known.normal(2, mean=5.0))).reliable
    assert "does not match the model" in str(caught.pop(mcis.MCISWarning).message)
    with pytest.raises(mcis.MCISError, match="does not match the model"):
        lais(draws, known.exponential(2))


def test_a_stored_log_density_is_compared_up_to_sign_and_constant():
    target = known.normal(2)
    trace = as_trace(small(target, np.random.default_rng(0)))
    trace["sample_stats"] = xr.Dataset(
        {"lp": 7 + (trace["posterior"]["x"] ** 2).sum("x_dim_0") / 2}
    )
    assert_evidence(lais(trace, target))
    with pytest.warns(mcis.MCISWarning, match="sampler stored"):
        lais(trace, known.normal(2, mean=0.1))


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (300, {"target": None}, "pass `model=`"),
        (8, {}, "Too few draws"),
        (300, {"draws": 5}, "at least 40"),
        (300, {"kernel": "recorded"}, "no recorded proposals"),
        (300, {"target": known.normal(3)}, r"shape \(3,\) in the model"),
    ],
)
def test_refusals(size, options, message):
    options = {"target": known.normal(2), **options}
    trace = as_trace(independent(known.normal(2), np.random.default_rng(0), 4, size))
    with pytest.raises(mcis.MCISError, match=message):
        lais(trace, **options)


def test_a_parameter_that_never_moved_is_refused():
    draws = small(known.normal(3), np.random.default_rng(0))
    draws[..., 1] = 0.3
    with pytest.raises(mcis.MCISError, match=r"positions \[1\] never moved"):
        lais(draws, known.normal(3))


def recorded(target, **options):
    return mcis.sample(1000, model=target.target(), tune=300, cores=1, random_seed=0, **options)


@pytest.mark.parametrize(("proposal", "tune"), [("random_walk", 300), ("independent", 50)])
def test_fresh_points_from_the_recorded_kernel(proposal, tune):
    target = known.log_gamma(2)
    # A longer warm-up may give independent proposals a curved fit, which no trace holds.
    trace = mcis.sample(1000, model=target.target(), tune=tune, proposal=proposal, random_seed=0)
    idata = lais(trace, target, kernel="recorded", draws=3000)
    assert mcis.evidence(idata).n_evaluations == 3000
    assert_evidence(idata, mcse=0.03)
    assert_means(idata, target)
    with pytest.raises(mcis.MCISError, match="does not match the trace"):
        lais(trace, known.normal(2), kernel="recorded")
    with pytest.raises(mcis.MCISError, match="none to bridge"):
        lais(trace, target, kernel="recorded", bridge=True)


def test_unadjusted_and_resampled_draws_are_not_bridged():
    target = known.normal(2)
    trace = recorded(target, proposal="ula", step_size=1.0)
    for draws, reason in (
        (trace, "no accept step"),
        (mcis.resample(mcis.reweight(trace)), "resample"),
    ):
        idata = lais(draws, target)
        assert_evidence(idata)
        assert reason in mcis.evidence(idata).warnings[0]
