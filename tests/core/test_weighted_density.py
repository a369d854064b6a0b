import numpy as np
import pytest
from scipy import integrate, stats
from weighted_cases import shifted_normal

from arviz_mcis.core.intervals import highest_density
from arviz_mcis.core.kde import kde
from arviz_mcis.core.quantiles import WeightedEcdf


def distance(curve, pdf):
    return integrate.trapezoid(np.abs(curve.density - pdf(curve.grid)), curve.grid)


@pytest.fixture(scope="module")
def normal():
    x, log_weights = shifted_normal()
    return WeightedEcdf.of(np.r_[x, 1e9], np.exp(np.r_[log_weights, -40]))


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
    curve = kde(WeightedEcdf.of(target.rvs(20_000, np.random.default_rng(1))))
    assert curve.grid[0] >= 0
    assert curve.density[0] == pytest.approx(1, abs=0.1)


def test_distant_modes_are_not_blurred():
    rng = np.random.default_rng(1)
    curve = kde(WeightedEcdf.of(rng.normal(rng.choice([0, 50], 10_000))))
    assert distance(curve, lambda x: (stats.norm.pdf(x) + stats.norm.pdf(x - 50)) / 2) < 0.06


def test_repeated_states_add_no_detail():
    x = np.random.default_rng(1).normal(size=300)
    once, often = (kde(WeightedEcdf.of(np.repeat(x, times))) for times in (1, 3))
    assert often.bandwidth == pytest.approx(once.bandwidth)


@pytest.mark.parametrize("values", [[2.0, 2.0], [1.0, np.nan], [1.0, np.inf]])
def test_there_is_no_density_of_a_constant_or_of_values_that_are_not_finite(values):
    assert kde(WeightedEcdf.of(np.array(values))) is None


@pytest.mark.parametrize("size", [2_000, 200_000])
def test_the_density_falls_to_ends_that_are_no_bounds(size):
    points = stats.norm.ppf((np.arange(size) + 0.5) / size)
    curve = kde(WeightedEcdf.of(points), tail=0.01)
    ends = [0, -1]
    smoothed = stats.norm(0, np.hypot(1, curve.bandwidth)).pdf(curve.grid[ends])
    np.testing.assert_allclose(curve.density[ends], smoothed, rtol=0.1)


def rounded_modes(step):
    rng = np.random.default_rng(0)
    return step * np.round(rng.normal(rng.choice([0, 10], 8000)) / step)


def test_the_modes_of_counts_stay_apart():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.choice([3, 25], 8000))
    found = highest_density(WeightedEcdf.of(counts), 0.9)
    np.testing.assert_allclose(found, [[0, 6], [18, 31]], atol=1)
    assert len(highest_density(WeightedEcdf.of(np.log1p(counts)), 0.9)) == 2


@pytest.mark.parametrize("step", [0.01, 0.1, 0.5, 1])
@pytest.mark.parametrize("factor", [1, 5, 1 / 3])
def test_the_modes_of_rounded_values_stay_apart(step, factor):
    found = highest_density(WeightedEcdf.of(factor * rounded_modes(step)), 0.9) / factor
    np.testing.assert_allclose(found, [[-1.645, 1.645], [8.355, 11.645]], atol=step + 0.2)


@pytest.mark.parametrize("step", [0.1, 0.5, 1.5])
def test_rounding_and_repeats_make_no_modes(step):
    x = np.random.default_rng(0).normal(size=20_000)
    assert len(highest_density(WeightedEcdf.of(step * np.round(x / step)), 0.9)) == 1
    assert len(highest_density(WeightedEcdf.of(np.repeat(x[:200], 100)), 0.9)) == 1
