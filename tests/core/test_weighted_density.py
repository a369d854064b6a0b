import numpy as np
import pytest
from scipy import integrate, stats
from weighted_cases import shifted_normal

from arviz_mcis.core.kde import kde
from arviz_mcis.core.quantiles import Distribution


def distance(curve, pdf):
    return integrate.trapezoid(np.abs(curve.density - pdf(curve.grid)), curve.grid)


@pytest.fixture(scope="module")
def normal():
    x, log_weights = shifted_normal()
    return Distribution.of(np.r_[x, 1e9], np.exp(np.r_[log_weights, -40]))


def test_it_is_weighted_and_ignores_far_points_of_no_weight(normal):
    curve = kde(normal)
    assert integrate.trapezoid(curve.density, curve.grid) == pytest.approx(1)
    assert -3 < curve.grid[0] < curve.grid[-1] < 5
    assert distance(curve, stats.norm(1).pdf) < 0.04 < distance(curve, stats.norm(0, 2).pdf)


def test_the_bandwidth_follows_the_ess(normal):
    assert kde(normal, 100).bandwidth == pytest.approx(1.06 * 100**-0.2, rel=0.1)
    assert kde(normal, 1e9).bandwidth == kde(normal).bandwidth


@pytest.mark.parametrize("target", [stats.expon(), stats.uniform()])
def test_no_mass_crosses_a_bound(target):
    curve = kde(Distribution.of(target.rvs(20_000, np.random.default_rng(1))))
    assert curve.grid[0] >= 0
    assert curve.density[0] == pytest.approx(1, abs=0.1)


def test_distant_modes_are_not_blurred():
    rng = np.random.default_rng(1)
    curve = kde(Distribution.of(rng.normal(rng.choice([0, 50], 10_000))))
    assert distance(curve, lambda x: (stats.norm.pdf(x) + stats.norm.pdf(x - 50)) / 2) < 0.06


def test_repeated_states_add_no_detail():
    x = np.random.default_rng(1).normal(size=300)
    once, often = (kde(Distribution.of(np.repeat(x, times))) for times in (1, 3))
    assert often.bandwidth == pytest.approx(once.bandwidth)


@pytest.mark.parametrize("values", [[2.0, 2.0], [1.0, np.nan], [1.0, np.inf]])
def test_there_is_no_density_of_a_constant_or_of_values_that_are_not_finite(values):
    assert kde(Distribution.of(np.array(values))) is None
