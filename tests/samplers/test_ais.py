import numpy as np
import pytest
from known_targets import exponential, mixed, normal, two_modes
from scipy import stats

import arviz_mcis as mcis


def ais(known, initial, draws=1000, **settings):
    settings = {"steps": 25, "random_seed": 1, "cores": 1, **settings}
    return mcis.ais(draws, model=known.target(), initial=initial, **settings)


def assert_right(idata, known):
    evidence, result = mcis.evidence(idata), mcis.expectation(idata, lambda draws: draws["x"])
    assert abs(evidence.log_evidence - known.log_z) < 4 * evidence.mcse < 0.4
    assert (abs(result["mean"] - known.mean) < 4 * result["mcse"]).all()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"proposal": "random_walk"},
        {"proposal": "mala"},
        {"step_size": 1.0},
        {"proposal": "mala", "step_size": 0.7},
        {"schedule": np.linspace(0, 1, 26) ** 2},
    ],
    ids=["pcn", "walk", "mala", "fixed walk", "fixed mala", "own schedule"],
)
def test_every_kernel_gives_the_evidence_and_the_mean(settings):
    known = normal(2, mean=1.0, sd=0.5)
    assert_right(ais(known, stats.norm(0, 3), **settings), known)


@pytest.mark.parametrize(
    ("known", "initial"),
    [
        (two_modes(2, masses=(0.2, 0.8)), stats.norm(5, 5)),
        (exponential(2), stats.t(3, 1, 2)),
        (mixed(normal(3), decades=3), stats.norm(10, [1, 10, 100])),
    ],
    ids=["two modes", "bounded", "badly scaled"],
)
def test_defaults_cope_with_hard_shapes(known, initial):
    assert_right(ais(known, initial, steps=40), known)


def test_the_default_schedule_is_the_fourth_power_and_costs_what_it_says():
    settings = {"step_size": 1.0, "steps": 5, "moves": 2}
    first, second = (
        mcis.evidence(ais(normal(1), stats.norm(0, 2), schedule=schedule, **settings))
        for schedule in ("power4", [(step / 5) ** 4 for step in range(1, 6)])
    )
    assert first.log_evidence == pytest.approx(second.log_evidence)
    assert first.n_evaluations == 1000 * (1 + 5 * 2)


class Remembering:
    """N(0, 4 I) with no quantile map, so that its draws are independent. It keeps the latest."""

    frozen = stats.multivariate_normal(np.zeros(2), 4)
    logpdf = frozen.logpdf

    def rvs(self, size, random_state):
        self.points = self.frozen.rvs(size, random_state)
        return self.points


def test_homogeneous_chains_keep_the_weight_of_their_start_and_sharpen_means():
    known, initial = normal(2), Remembering()
    idata = ais(known, initial, schedule="homogeneous", steps=10, step_size=1.7)
    assert_right(idata, known)
    assert idata["proposals"].sizes["draw"] == 10_000
    weight = np.exp(known.log_density(initial.points) - initial.logpdf(initial.points))
    assert mcis.evidence(idata).log_evidence == pytest.approx(np.log(weight.mean()))
    assert mcis.evidence(idata).mcse == pytest.approx(stats.sem(weight) / weight.mean())
    plain = mcis.importance_sample(1000, model=known.target(), initial=initial, random_seed=1)
    assert (mcis.mcse(idata)["x"] < 0.8 * mcis.mcse(plain)["x"]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schedule": "linear"}, "'power4', 'homogeneous'"),
        ({"schedule": [0.5, 0.2, 1]}, "rise from 0 to 1"),
        ({"schedule": [0.2, 0.5]}, "power 1"),
        ({"schedule": [0.5, 1], "steps": 3}, "Leave `steps` out"),
        ({"proposal": "ula"}, "'mala'"),
        ({"proposal": "mala"}, "needs a gradient"),
        ({"proposal": "pcn", "step_size": 0.5}, "fitted by the pilot"),
        ({"moves": 0}, "at least 1"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(mcis.MCISError, match=message):
        ais(exponential(1), stats.expon(), **settings)
