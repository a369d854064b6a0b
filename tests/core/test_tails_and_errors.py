import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from arviz_mcis.core.autocorrelation import autocorrelation_time
from arviz_mcis.core.pareto import fit_tail
from arviz_mcis.core.r_hat import rank_r_hat
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.fitting.em import fit_student_mixture


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.7, 1.2])
def test_the_tail_index_is_found_within_4_standard_errors(k):
    fit = fit_tail(stats.genpareto(k).rvs(100_000, random_state=1))
    assert abs(fit.k - k) < 4 * (1 + k) / np.sqrt(fit.size)


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.9])
def test_autocorrelation_time_of_an_autoregression(rho):
    series = signal.lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=(30, 4, 4000)))
    times = autocorrelation_time(series)
    assert abs(times.mean() - (1 + rho) / (1 - rho)) < 4 * times.std() / np.sqrt(30) + 0.03


def test_r_hat_is_arvizs():
    series = np.random.default_rng(1).normal(size=(4, 300)) * np.array([[1], [1], [1], [3]])
    expected = az.rhat(xr.Dataset({"x": (("chain", "draw"), series)}))["x"]
    assert rank_r_hat(series) == pytest.approx(float(expected))
    assert expected > 1.05


def test_student_density_is_scipys_and_em_recovers_it():
    scale = np.array([[[1.0, 0.0], [0.5, 2.0]], [[0.3, 0.0], [0.0, 0.3]]])
    truth = StudentMixture(np.r_[0.3, 0.7], np.r_[4.0, 40.0], np.array([[-9.0, 0], [9, 1]]), scale)
    points = truth.sample(20_000, np.random.default_rng(1))
    parts = [
        weight * stats.multivariate_t(location, factor @ factor.T, df).pdf(points)
        for weight, df, location, factor in zip(*truth, strict=True)
    ]
    np.testing.assert_allclose(truth.log_density(points), np.log(sum(parts)))
    fit = truth._replace(df=np.r_[10.0, 10.0], location=truth.location / 2, scale=scale * 3)
    for _ in range(3):
        fit = fit_student_mixture(points, np.full(20_000, 1 / 20_000), fit, np.eye(2))
    gap = truth.log_density(points) - fit.log_density(points)
    assert abs(gap.mean()) < 4 * stats.sem(gap)
    assert gap.std() < 0.1


@pytest.mark.parametrize("draws", [2, 4, 12])
def test_many_short_chains_have_the_time_of_their_means(draws):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2000, draws))
    assert autocorrelation_time(noise) == pytest.approx(1, abs=0.15)  # 5 standard errors
    assert autocorrelation_time(noise[:, :1] + 0.01 * noise) > min(draws, 6) - 0.1
