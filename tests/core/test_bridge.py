import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from arviz_mcis.core.bridge import imbalance, solve_bridge


def chains(rng, correlation=0.0, count=2, shared=0.0):
    """Return standard normal AR(1) series (half, chain, draw)."""
    noise = (1 - shared) ** 0.5 * rng.normal(size=(count, 1200)) + shared**0.5 * rng.normal(
        size=1200
    )
    series = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)[:, 200:]
    return np.stack(np.split(series, 2, axis=1))


def bridge_to_shifted_normal(draws, rng, constant=0.0):
    """Bridge N(0, 1), times exp(constant), with the surrogate N(1, 1)."""
    fresh = rng.normal(1, 1, (2, 500))
    old, new = constant + 0.5 - draws, constant + 0.5 - fresh
    return solve_bridge(old, new, new), fresh


@pytest.mark.parametrize(
    "options", [{}, {"correlation": 0.9}, {"correlation": 0.8, "count": 16, "shared": 0.5}]
)
def test_errors_are_calibrated(options):
    rng = np.random.default_rng(0)
    runs = [bridge_to_shifted_normal(chains(rng, **options), rng)[0] for _ in range(150)]
    error, mcse = np.array([run[:2] for run in runs]).T
    assert abs(error.mean()) < 4 * error.std() / len(runs) ** 0.5
    assert 0.8 < np.sqrt(np.mean(mcse**2) / np.mean(error**2)) < 1.25


@given(constant=st.floats(-1e5, 1e5))
def test_a_constant_factor_only_moves_the_estimate(constant):
    draws = chains(np.random.default_rng(0))
    plain, moved = (
        bridge_to_shifted_normal(draws, np.random.default_rng(1), c)[0] for c in (0, constant)
    )
    assert moved.log_evidence - constant == pytest.approx(plain.log_evidence, abs=1e-7)
    assert moved.mcse == pytest.approx(plain.mcse)


@pytest.mark.parametrize(("sd", "balanced"), [(1.0, True), (0.7, False)])
def test_imbalance_tells_whether_the_draws_follow_the_target(sd, balanced):
    rng = np.random.default_rng(3)
    draws = sd * chains(rng, count=4)
    bridge, fresh = bridge_to_shifted_normal(draws, rng)
    score = imbalance(bridge, np.abs(draws[None] - 0.5), np.abs(fresh[None] - 0.5))
    assert (abs(score[0]) < 4) == balanced
