import numpy as np
import pytest
from known_targets import normal
from scipy import special, stats

import arviz_mcis as mcis

STEP = 3.0


@pytest.fixture(scope="module")
def chains():
    settings = {"tune": 50, "chains": 50, "step_size": STEP, "random_seed": 1, "cores": 1}
    return mcis.sample(400, model=normal(1).target(), **settings)


def test_bound_matches_the_closed_form_and_holds(chains):
    weighted = mcis.reweight(chains, method="single")
    # The double integral of Theorem 20, for a standard normal and a random walk.
    form = np.array([[1, 0], [0, 2]]) - np.array([[1, -1], [-1, 1]]) / STEP**2
    integral = STEP / np.sqrt(np.linalg.det(form))
    log_weight = weighted["importance_weights"]["log_weight"].to_numpy()
    squares = np.exp(2 * (log_weight - normal(1).log_z))
    bound = mcis.mse_bound(weighted, sup_norm=0.5)
    assert abs(bound * squares.size - integral) < 4 * stats.sem(squares, axis=None)
    assert mcis.mse_bound(weighted) == pytest.approx(4 * bound)
    positive = weighted["proposals"]["x"].to_numpy()[..., 0] > 0
    estimates = (special.softmax(log_weight, axis=1) * positive).sum(axis=1)
    assert np.mean((estimates - 0.5) ** 2) < 50 * bound  # Each chain has a 50th of the draws.


def test_other_weights_are_refused(chains):
    with pytest.raises(mcis.MCISError, match="not proven"):
        mcis.mse_bound(mcis.reweight(chains, method="chain"))


@pytest.mark.filterwarnings("ignore:The .* result is doubtful")
def test_an_infinite_bound_is_warned_about():
    settings = {"initial": stats.norm(0, 0.4), "random_seed": 1}
    idata = mcis.importance_sample(5000, model=normal(1).target(), **settings)
    with pytest.warns(mcis.MCISWarning, match="second moment is infinite"):
        mcis.mse_bound(idata)
