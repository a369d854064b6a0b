"""The evidence of models with a long latent field."""

import numpy as np
import pytest
from benchmarks.evidence import as_trace
from known_targets import LOG_Z
from long_targets import Series

import arviz_mcis as mcis
from arviz_mcis.data.weights import read_weighted
from arviz_mcis.weighting.lais import field

pytestmark = pytest.mark.filterwarnings("ignore:The (weighted result is doubtful|evidence is not)")
SIZE = 120


def reweighted(series, target=None, options=None, **flaws):
    rng = np.random.default_rng(0)
    trace = as_trace(series.chains(rng, 500, **flaws))
    model = target or series.target()
    return mcis.reweight(trace, model=model, method="lais", random_seed=rng, **(options or {}))


def verdicts(idata):
    return {check.name: check.verdict for check in read_weighted(idata).weights.checks}


def assert_evidence(idata, mcse, log_z=LOG_Z):
    result = mcis.evidence(idata)
    assert result.reliable
    assert abs(result.log_evidence - log_z) < 4 * result.mcse < 4 * mcse


@pytest.fixture
def fit_to_draws(monkeypatch):
    """Make the fit over all coordinates quick, by taking the first normal."""
    fit = field.fit_surrogate
    monkeypatch.setattr(field, "fit_surrogate", lambda *given: fit(*given[:3], noise=np.inf))


@pytest.mark.parametrize(
    ("series", "mcse"),
    [(Series(SIZE), 0.005), (Series(SIZE, shape=10), 0.05), (Series(SIZE, dense=True), 0.05)],
    ids=["normal", "skewed", "dense"],
)
def test_a_slowly_mixing_scale_is_no_reason_to_drop_the_bridge(series, mcse):
    idata = reweighted(series, ess=250)
    assert verdicts(idata)["bridge"] == "ok"
    assert_evidence(idata, mcse)


def test_chains_that_have_not_mixed_leave_the_evidence_and_means_to_fresh_points():
    idata = reweighted(Series(SIZE), ess=25)
    assert "bridge" not in verdicts(idata)
    assert_evidence(idata, 0.01)
    result = mcis.expectation(idata, lambda draws: draws["x"][..., [1, 2, -1]])
    assert (abs(result["mean"]) < 0.02 + 4 * result["mcse"]).all()  # The skew moves them by 0.02.


def test_a_neck_that_the_chains_missed_is_flagged():
    idata = reweighted(Series(SIZE, neck=3), missed=0.15)
    assert verdicts(idata)["neck"] == "fail"
    assert not mcis.evidence(idata).reliable


def test_a_sliver_of_missed_neck_widens_the_error_bar():
    result = mcis.evidence(reweighted(Series(SIZE, neck=3), missed=0.015))
    assert result.mcse > 0.003  # Twice what the points' scatter gives.
    assert not result.reliable or abs(result.log_evidence - LOG_Z) < 4 * result.mcse


def test_the_same_neck_is_not_flagged_when_they_enter_it():
    assert_evidence(reweighted(Series(SIZE, neck=3)), 0.01)


def test_the_field_counts_towards_a_given_number_of_evaluations():
    series, counts = Series(SIZE), []

    def log_density(x):
        counts.append(len(x))
        return series.log_density(x)

    target = mcis.Target(log_density, np.zeros(SIZE + 2), grad=series.gradient, vectorized=True)
    idata = reweighted(series, target, {"draws": 5000})
    assert_evidence(idata, 0.01)
    assert mcis.evidence(idata).n_evaluations == 5000
    assert sum(counts) == pytest.approx(5000 + 2000, abs=20)


def test_a_wrong_gradient_gives_no_wrong_evidence():
    series = Series(SIZE)
    target = series.target(grad=lambda x: 1.2 * series.gradient(x + 0.01))
    assert_evidence(reweighted(series, target), 0.1)


@pytest.mark.usefixtures("fit_to_draws")
def test_a_failing_gradient_is_told_and_done_without():
    def broken(x):
        raise NotImplementedError("no gradient yet")

    series = Series(SIZE, neck=3000)
    with pytest.warns(mcis.MCISWarning, match="gradient could not be used.*no gradient yet"):
        assert_evidence(reweighted(series, series.target(grad=broken)), 0.2)


@pytest.mark.usefixtures("fit_to_draws")
def test_adaptation_is_skipped_where_it_has_too_few_points_to_learn_from():
    series = Series(300)
    result = mcis.evidence(reweighted(series, series.target(grad=None), ess=25))
    assert not result.reliable
    assert result.n_evaluations < 9000  # Adaptation would take 32,000.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Local level", "Stochastic volatility"])
def test_a_default_nuts_trace_agrees_with_a_filter_or_quadrature(name):
    import pymc as pm
    from long_models import MODELS

    case = MODELS[name](200)
    trace = pm.sample(500, tune=500, chains=2, cores=1, model=case.model, random_seed=1)
    idata = mcis.reweight(trace, model=case.model, random_seed=1)
    assert_evidence(idata, 0.05, case.log_evidence(trace.posterior))
