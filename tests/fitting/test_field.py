"""The density of a long field given its hyperparameters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from long_targets import Series
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.fitting.field.conditional import Skew
from arviz_mcis.fitting.field.fit import fit_conditional
from arviz_mcis.fitting.field.polynomial import fit_polynomial
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets.engine import Engine
from arviz_mcis.targets.resolve import as_density


def fitted(target, draws):
    with Workers(as_density(target), None, None) as workers:
        engine = Engine(workers)
        log_density = engine.evaluate(draws).log_density
        return fit_conditional(
            engine.explore, engine.density.blocks, draws, log_density, np.random.default_rng(0)
        )


@pytest.mark.parametrize("dense", [False, True])
def test_the_density_is_that_of_the_draws_it_makes(dense):
    series, rng = Series(70, shape=5, dense=dense), np.random.default_rng(1)
    draws = np.concatenate(series.chains(rng, 200))
    conditional = fitted(series.target(), draws)
    structure, size = conditional.structure, len(conditional.parents)
    assert (structure.basis is not None) == dense
    assert 0 in structure.hubs

    step, scores = 1e-6, rng.normal(size=(size, 1))
    hubs = np.tile(draws[0, structure.hubs], (size + 1, 1))
    points, log_density = conditional.draw(hubs, scores + step * np.eye(size, size + 1, 1))
    jacobian = (points[1:] - points[0])[:, structure.columns] / step
    expected = stats.norm.logpdf(scores).sum() - np.linalg.slogdet(jacobian)[1]
    assert log_density[0] == pytest.approx(expected, abs=1e-3)
    assert conditional.log_density(points) == pytest.approx(log_density)


def test_a_series_has_two_hubs_and_one_parent_for_each_value():
    series = Series(70)
    draws = np.concatenate(series.chains(np.random.default_rng(2), 200))
    conditional = fitted(series.target(), draws)
    assert conditional.structure.hubs.tolist() == [0, 1]
    assert conditional.structure.colours.max() == 2
    assert max(parents.size for parents in conditional.parents) == 1


def test_a_field_with_no_peak_between_its_modes_is_refused():
    target = mcis.Target(
        lambda x: -((x**2 - 1) ** 2).sum(axis=1) - x.sum(axis=1) ** 2 / 200,
        np.ones(80),
        grad=lambda x: -4 * x * (x**2 - 1) - x.sum(axis=1, keepdims=True) / 100,
        vectorized=True,
    )
    assert fitted(target, np.random.default_rng(3).normal(size=(400, 80))) is None


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.floats(0.1, 10), st.floats(-0.8, 0.8))
def test_a_skewing_map_is_invertible(shift, scale, skew):
    scores, mapping = np.linspace(-30, 30, 61), Skew(shift, scale, skew)
    assert mapping.undo(mapping.apply(scores)[0]) == pytest.approx(scores, abs=1e-9)


def test_a_polynomial_finds_its_few_terms_among_many_variables():
    def truth(x):
        return np.c_[x[:, 3] ** 2 + x[:, 7], x[:, 7] * x[:, 3] ** 2]

    points, others = np.random.default_rng(4).uniform(-2, 2, (2, 100, 12))
    polynomial = fit_polynomial(points, np.full(100, 0.01), truth(points), truth(points))
    assert len(polynomial.powers) <= 6
    predicted = (polynomial.coefficients @ polynomial.terms(others / 2)).T
    assert predicted == pytest.approx(truth(others / 2), abs=1e-8)
