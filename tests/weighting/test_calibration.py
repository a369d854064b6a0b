"""A small version of examples/benchmarks/calibration.py."""

import numpy as np
import pytest
from benchmarks import calibration
from scipy import stats

REPEATS = 24
#: A shortfall that docs/benchmarks/calibration.md states. A random walk that has not been far into
#: an exponential tail has both too small an sd and too small an MCSE of it.
COVERAGE = {("exponential-3", "sd"): 0.83}


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("normal-1", "ula"),
        pytest.param("skewed-2", "auto", marks=pytest.mark.slow),
        pytest.param("exponential-3", "random_walk", marks=pytest.mark.slow),
    ],
)
@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_error_bars_match_the_real_error(name, kernel, monkeypatch):
    monkeypatch.setitem(calibration.RUN, "draws", 800)
    monkeypatch.setitem(calibration.RUN, "tune", 400)
    figures = calibration.study(name, kernel, REPEATS)["auto"]
    for kind in calibration.KINDS:
        coverage, ratio, kept = figures[kind]
        assert kept >= 0.8 * REPEATS
        # Three standard errors of a binomial count, and of the log of an RMSE.
        fewest = stats.binom.ppf(stats.norm.cdf(-3), kept, COVERAGE.get((name, kind), 0.95))
        assert coverage >= fewest / kept, kind
        assert abs(np.log(ratio)) < 3 / np.sqrt(2 * kept), kind
    assert figures["mse"] < 1.2
    assert figures["wrong"] == 0


def test_the_score_notices_error_bars_that_are_too_small():
    errors = np.random.default_rng(1).normal(size=(400, 1))
    coverage, ratio, _ = calibration.score([(error, np.array([0.5]), False) for error in errors])
    assert coverage < 0.75
    assert ratio == pytest.approx(0.5, abs=3 * 0.5 / np.sqrt(800))
