from dataclasses import replace

import known_targets as known
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arviz_mcis.core.controls import TERM_SETS, Controls, term_count
from arviz_mcis.core.weights import normalize
from arviz_mcis.weighting.stein.terms import balancing_log_weights


def controls_of(target, terms, chains=4, draws=250, seed=1):
    x = target.draw(chains * draws, np.random.default_rng(seed))
    shape = chains, draws, target.dim
    return replace(Controls.of(x.reshape(shape), target.grad(x).reshape(shape)), terms=terms)


@pytest.mark.parametrize("terms", TERM_SETS)
@pytest.mark.parametrize("dim", [1, 2, 4])
def test_every_term_has_mean_zero(terms, dim):
    target = known.mixed(known.log_gamma(dim, 10.0), decades=0.5)
    values = controls_of(target, terms, 1, 20_000).values()[:, 0]
    assert len(values) == term_count(terms, dim)
    assert (np.abs(values.mean(axis=1)) < 5 * values.std(axis=1) / np.sqrt(20_000)).all()


def test_each_part_is_predicted_by_least_squares_on_the_others():
    controls = controls_of(known.log_gamma(3), "pairs", chains=8, draws=50)
    values = np.sin(controls.points[..., 0].astype(float))
    design = np.c_[np.ones(400), controls.values().reshape(-1, 400).T]
    coefficients = np.linalg.lstsq(design[50:], values[1:].ravel(), rcond=None)[0]
    expected = values[0] - design[:50] @ coefficients
    assert controls.residuals(values)[0] == pytest.approx(expected, abs=1e-5)


@given(st.sampled_from(TERM_SETS), st.integers(1, 3), st.integers(1, 12), st.integers(0, 2**16))
def test_the_weights_balance_every_term_and_equal_ones_do_not(terms, dim, chains, seed):
    controls = controls_of(known.log_gamma(dim, 10.0), terms, chains, 1000 // chains, seed)
    weight = normalize(balancing_log_weights(controls))
    values = controls.values()
    assert (np.abs((values * weight).sum(axis=(1, 2))) < 1e-6 * values.std(axis=(1, 2))).all()
    assert not controls.are_balanced(normalize(np.zeros(weight.shape)))


def test_no_weights_balance_draws_that_all_lie_on_one_side():
    x = np.abs(np.random.default_rng(1).normal(size=(4, 100, 1))) + 1
    assert balancing_log_weights(Controls.of(x, -x)) is None
