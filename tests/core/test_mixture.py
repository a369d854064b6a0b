from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

from arviz_mcis.core.mixture import normal
from arviz_mcis.core.mixture.normal import NormalMixture, mixture_log_density, mixture_sums
from arviz_mcis.runtime.threads import map_threads


@pytest.fixture(autouse=True, scope="module", params=[False, True], ids=["plain", "winograd"])
def on_either_processor(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(normal, "ADDS_APART", request.param)
        yield


def log_terms(points, centers, scale):
    white = [
        linalg.solve_triangular(scale, (x - centers[0]).T, lower=True).T for x in (points, centers)
    ]
    constant = stats.norm.logpdf(0) * len(scale) - np.log(np.diag(scale)).sum()
    return constant - cdist(*white, "sqeuclidean") / 2


def problem(rng, dim, step, count=400, offset=0.0, gap=0.0):
    shape = np.linalg.cholesky(0.5 * np.eye(dim) + 0.5) * np.logspace(-1, 1, dim)[:, None]
    centers = rng.standard_normal((count, dim))
    centers[::2, 0] += gap
    points = centers + step * rng.standard_normal((count, dim))
    points[:12] *= np.logspace(0.3, 3, 12)[:, None]
    return offset + points @ shape.T, offset + centers @ shape.T, step * shape


@pytest.mark.parametrize("dim", [1, 3, 10, 30, 100])
@pytest.mark.parametrize(
    ("step", "offset", "gap"), [(1.0, 0, 0), (0.2, 1e8, 0), (3.0, 0, 40), (0.5, 0, 1e6)]
)
def test_agrees_with_scipy(dim, step, offset, gap):
    points, centers, scale = problem(np.random.default_rng(dim), dim, step, 700, offset, gap)
    expected = special.logsumexp(log_terms(points, centers, scale), axis=1) - np.log(len(centers))
    # The relative part only admits float64's own rounding, for log densities beyond -1e9.
    np.testing.assert_allclose(
        mixture_log_density(points, centers, scale), expected, rtol=1e-13, atol=1e-4
    )


@given(st.integers(1, 40), st.integers(1, 300), st.floats(-2.5, 1), st.integers(0, 2**32))
def test_any_size_width_and_weights(dim, count, log_step, seed):
    rng = np.random.default_rng(seed)
    points, centers, scale = problem(rng, dim, 10**log_step, 300)
    log_weight = special.log_softmax(3 * rng.standard_normal(count))
    expected = special.logsumexp(log_terms(points, centers[:count], scale) + log_weight, axis=1)
    got = mixture_log_density(points, centers[:count], scale, log_weight + 7)
    np.testing.assert_allclose(got, expected, rtol=1e-13, atol=1e-4)


@pytest.mark.parametrize("dim", [2, 9, 60])
def test_points_at_every_distance_from_a_correlated_cloud(dim):
    """They pass the limits of each form, where its rounding or its range gives out."""
    rng = np.random.default_rng(dim)
    centers = rng.standard_normal((500, 1)) + 0.3 * rng.standard_normal((500, dim))
    points = stats.uniform_direction(dim).rvs(3000, rng) * np.linspace(0, 30, 3000)[:, None]
    points += rng.choice(centers, 3000)
    expected = special.logsumexp(log_terms(points, centers, np.eye(dim)), axis=1) - np.log(500)
    found = mixture_log_density(points, centers, np.eye(dim))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


def test_threads_do_not_change_the_result():
    points, centers, scale = problem(np.random.default_rng(0), 4, 1.0, 3000)
    results = [mixture_log_density(points, centers, scale, cores=cores) for cores in (1, 3)]
    np.testing.assert_array_equal(*results)


def merged_problem(rng, dim):
    counts = rng.geometric(0.3, 500)
    ends = np.cumsum(counts)
    centers = rng.standard_normal((500, dim))
    mixture = NormalMixture(centers, np.eye(dim), np.log(counts), np.c_[ends - counts, ends])
    return mixture, np.repeat(centers, counts, axis=0)


@pytest.mark.parametrize(("dim", "window"), [(2, 1), (2, 40), (10, 7), (200, 7)])
def test_window_is_summed_without_cancellation(dim, window):
    rng = np.random.default_rng(1)
    mixture, states = merged_problem(rng, dim)
    points = np.roll(states, -1, axis=0)  # The dropped term is by far the largest at d = 200.
    times = np.arange(len(states))
    uniform = np.empty((len(states), 0))
    sums = mixture_sums(mixture, points, times, window, uniform, partial(map_threads, 1))
    lag, terms = times - times[:, None], log_terms(points, states, np.eye(dim))
    kept = np.where((lag > 0) & (lag <= window), -np.inf, terms)
    doubled = kept + np.log(2) * ((lag < 0) & (lag >= -window))
    np.testing.assert_allclose(sums.dropped, special.logsumexp(kept, axis=1), rtol=0, atol=1e-4)
    np.testing.assert_allclose(sums.doubled, special.logsumexp(doubled, axis=1), rtol=0, atol=1e-4)


@pytest.mark.parametrize("dim", [2, 7])
def test_picks_follow_the_terms(dim):
    rng = np.random.default_rng(2)
    mixture, states = merged_problem(rng, dim)
    point = np.r_[1.5, np.full(dim - 1, -0.5)][None]
    picked = mixture.sums(point, np.array([-9]), 0, rng.random((1, 20_000))).picked[0]
    share = special.softmax(log_terms(point, states, np.eye(dim))[0])
    for values in (states[:, 0], np.arange(len(states)) % 2):
        mcse = values[picked].std() / np.sqrt(picked.size)
        assert abs(values[picked].mean() - share @ values) < 4 * mcse
    assert states[picked, 0].mean() - states[:, 0].mean() > 0.3  # Uniform picks would fail.
