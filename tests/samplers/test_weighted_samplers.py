"""What every sampler with weighted output must do."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from checking import SOBOL_MCSES
from known_targets import log_gamma, normal
from scipy import special, stats

import arviz_mcis as mcis

WIDE = stats.norm(0, 2)
SAMPLERS = {
    "importance_sample": partial(mcis.importance_sample, 3000, initial=WIDE),
    "amcs": partial(mcis.amcs, 3000, initial=WIDE, pilot=500),
    "ais": partial(mcis.ais, 400, initial=WIDE, steps=8, moves=2),
    "optimal_is": partial(mcis.optimal_is, 400, tune=200, chains=8),
}
each_sampler = pytest.mark.parametrize("name", SAMPLERS)
KNOWN = log_gamma(2)


def run(name, model, **settings):
    return SAMPLERS[name](model=model, **{"random_seed": 1, "cores": 1, **settings})


def log_weight(idata):
    return idata["importance_weights"]["log_weight"].to_numpy()


class Counted:
    """The known target, which counts its points and can fail after some."""

    def __init__(self, limit=np.inf, error=OSError):
        self.points, self.limit, self.error = 0, limit, error
        self.target = mcis.Target(self, KNOWN.mean, grad=KNOWN.grad, vectorized=True)

    def __call__(self, x):
        self.points += len(x)
        if self.points > self.limit:
            raise self.error("solver crashed")
        return KNOWN.log_density(x)


@each_sampler
def test_result_is_right_and_its_cost_is_reported(name):
    counted = Counted()
    idata = run(name, counted.target)
    result = mcis.expectation(idata, lambda draws: draws["x"])
    assert (abs(result["mean"] - KNOWN.mean) < 4 * result["mcse"]).all()
    assert (result["mcse"] < 0.1 * KNOWN.sd).all()
    assert idata["importance_weights"].attrs["n_evaluations"] == counted.points
    assert len(mcis.summary(idata)) == 2
    if name != "optimal_is":
        evidence = mcis.evidence(idata)
        assert abs(evidence.log_evidence - KNOWN.log_z) < 4 * evidence.mcse < 0.3
        assert (evidence.reliable, evidence.n_evaluations) == (True, counted.points)


@each_sampler
def test_a_seed_fixes_the_result_on_any_executor(name):
    with ThreadPoolExecutor(2) as executor:
        outside = run(name, KNOWN.target(), executor=executor)
    np.testing.assert_array_equal(log_weight(outside), log_weight(run(name, KNOWN.target())))


@each_sampler
def test_nan_counts_as_impossible_and_is_warned_about(name):
    def log_density(x):
        return np.where(x[:, 0] < -1, np.nan, -(x[:, 0] ** 2) / 2)

    target = mcis.Target(log_density, [0.5], grad=np.negative, vectorized=True)
    with pytest.warns(mcis.MCISWarning, match="NaN at"):
        result = mcis.expectation(run(name, target), lambda draws: draws["x"])
    assert abs(result["mean"] - stats.truncnorm.mean(-1, np.inf)) < SOBOL_MCSES * result["mcse"]


@pytest.mark.filterwarnings("ignore:The .* result is doubtful")
@pytest.mark.parametrize("name", ["importance_sample", "amcs", "optimal_is"])
def test_complete_draws_survive_an_exception_and_ctrl_c(name):
    with pytest.raises(mcis.SamplingError, match="solver crashed") as caught:
        run(name, Counted(2600).target)
    with pytest.warns(mcis.MCISWarning, match="Interrupted"):
        kept = run(name, Counted(2600, KeyboardInterrupt).target)
    assert 100 <= log_weight(kept).size <= 2600
    np.testing.assert_array_equal(log_weight(kept), log_weight(caught.value.idata))


@each_sampler
def test_a_failure_before_any_draw_is_reported(name):
    with pytest.raises(mcis.SamplingError, match="solver crashed") as caught:
        run(name, Counted(30).target)
    assert caught.value.idata is None


@pytest.mark.parametrize("name", ["importance_sample", "amcs", "ais"])
def test_an_initial_distribution_that_cuts_the_posterior_off_is_noticed(name):
    with pytest.warns(mcis.MCISWarning, match="mass where `initial` has none"):
        idata = run(name, normal(1).target(), initial=stats.uniform(-1, 5))
    with pytest.warns(mcis.MCISWarning, match="not reliable"):
        assert not mcis.evidence(idata).reliable
    assert mcis.evidence(run(name, normal(1).target(), initial=stats.uniform(-5, 10))).reliable


def test_a_model_that_raises_outside_a_bounded_start_keeps_its_draws():
    target = mcis.Target(lambda x: math.log(x[0]) + math.log(1 - x[0]), [0.5])
    idata = run("importance_sample", target, initial=stats.uniform())
    with pytest.warns(mcis.MCISWarning, match="any mass there is unseen"):
        evidence = mcis.evidence(idata)
    assert abs(evidence.log_evidence - np.log(1 / 6)) < 4 * evidence.mcse


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (None, "no prior"),
        (stats.norm, "frozen"),
        (stats.poisson(3), "continuous"),
        (stats.norm([0, 0, 0]), "2 unconstrained dimensions"),
        (stats.multivariate_normal([0, 0, 0]), "2 unconstrained dimensions"),
        (stats.norm(0, -1), "drawing from it failed"),
    ],
)
def test_a_bad_initial_distribution_is_refused(initial, message):
    with pytest.raises(mcis.MCISError, match=message):
        run("importance_sample", KNOWN.target(), initial=initial)


@pytest.mark.parametrize(
    "initial", [stats.norm([1, -1], [2, 3]), stats.multivariate_t([1, -1], [[2, 1], [1, 3]], df=4)]
)
def test_importance_weights_are_the_ratio_of_densities(initial):
    idata = run("importance_sample", KNOWN.target(), initial=initial)
    points = idata["proposals"]["x"].to_numpy()[0]
    expected = KNOWN.log_density(points) - initial.logpdf(points).reshape(3000, -1).sum(axis=1)
    np.testing.assert_allclose(log_weight(idata)[0], expected)


@pytest.mark.parametrize("name", ["importance_sample", "amcs", "ais"])
def test_a_hopeless_start_is_not_called_reliable(name):
    with pytest.warns(mcis.MCISWarning, match="doubtful"):
        idata = run(name, normal(10, sd=0.01).target())
    with pytest.warns(mcis.MCISWarning, match="not reliable"):
        assert not mcis.evidence(idata).reliable


@pytest.mark.slow
def test_pymc_models_start_from_their_prior():
    import pymc as pm

    with pm.Model():
        p = pm.Beta("p", 2, 3)
        pm.Deterministic("odds", p / (1 - p))
        pm.Binomial("y", 10, p, observed=2)
        settings = {"random_seed": 1, "cores": 1}
        traces = [
            mcis.importance_sample(2000, **settings),
            mcis.amcs(2000, kernel="langevin", integrand=lambda draws: draws["odds"], **settings),
            mcis.ais(300, steps=4, moves=1, proposal="mala", **settings),
            mcis.optimal_is(300, func=lambda draws: draws["odds"], tune=200, **settings),
        ]
    for idata in traces:
        result = mcis.expectation(idata, lambda draws: draws["odds"])
        assert abs(result["mean"] - 4 / 10) < 4 * result["mcse"]
        assert idata["observed_data"]["y"].item() == 2
    truth = np.log(45) + special.betaln(4, 11) - special.betaln(2, 3)
    for evidence in map(mcis.evidence, traces[:3]):
        assert abs(evidence.log_evidence - truth) < 4 * evidence.mcse
