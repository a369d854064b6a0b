import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import distance

from arviz_mcis.core.binned import BinnedSample


@pytest.mark.parametrize(("dim", "tolerance"), [(1, 0.002), (2, 0.02), (3, 0.08)])
def test_density_matches_the_direct_sum(dim, tolerance):
    points, width = np.random.default_rng(0).standard_normal((600, dim)), 0.4
    kernels = np.exp(-distance.cdist(points, points, "sqeuclidean") / (2 * width**2))
    np.fill_diagonal(kernels, 2 ** (-dim / 2))
    direct = kernels.mean(axis=1) / (np.sqrt(2 * np.pi) * width) ** dim
    np.testing.assert_allclose(BinnedSample(points, width).density(width), direct, rtol=tolerance)


@given(st.floats(-1e3, 1e3), st.floats(0.01, 100))
def test_density_follows_a_shift_and_a_scale(shift, scale):
    points = np.random.default_rng(0).standard_normal((100, 2))
    moved = BinnedSample(shift + scale * points, 0.3 * scale).density(0.3 * scale)
    np.testing.assert_allclose(moved * scale**2, BinnedSample(points, 0.3).density(0.3), rtol=1e-6)


def test_an_outlier_widens_the_bandwidth_and_not_the_grid():
    binned = BinnedSample(np.array([[0.0, 0.0], [1.0, 1.0], [1e6, 1e6]]), 0.1)
    assert binned.mass.size < 2.2e6
    assert binned.bandwidth > 100
