import known_targets as known
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from arviz_mcis.fitting.autoregression import fit_autoregression, promising_orders
from arviz_mcis.fitting.margins import fit_margins
from arviz_mcis.fitting.normal_fit import fit_normal, match_density
from arviz_mcis.fitting.surrogate import Surrogate
from arviz_mcis.fitting.surrogate_fit import Training, fit_surrogate


def fitted(target, rng, order=np.s_[:]):
    points = target.draw(2000, rng)
    data = Training(points[:, order], target.log_density(points), np.zeros(2000, int), 1.0)
    return fit_surrogate(data, rng)


@given(seed=st.integers(0, 1000), dim=st.integers(2, 8), regression=st.booleans())
def test_layers_invert_and_report_their_jacobian(seed, dim, regression):
    rng = np.random.default_rng(seed)
    points = known.funnel(dim).draw(500, rng) + known.banana(dim).draw(500, rng) / 2
    layer = (
        fit_autoregression(points, rng.permutation(dim), 1.0)
        if regression
        else fit_margins(points, 1.0)
    )
    far = 4 * rng.normal(size=(20, dim))
    np.testing.assert_allclose(layer.inverse(layer.forward(far)[0]), far, atol=1e-6)
    mapped, log_jacobian = layer.forward(far[:1] + 1e-7 * np.r_[np.zeros((1, dim)), np.eye(dim)])
    numeric = np.linalg.slogdet((mapped[1:] - mapped[0]) / 1e-7)[1]
    assert log_jacobian[0] == pytest.approx(numeric, abs=1e-3)


def test_margins_straighten_a_skewed_column_and_leave_a_normal_one():
    rng = np.random.default_rng(0)
    points = np.c_[rng.normal(size=4000), rng.gamma(2, size=4000)]
    margins = fit_margins(points, 1.0)
    assert margins.columns.tolist() == [1]
    assert stats.kstest(margins.forward(points)[0][:, 1], "norm").statistic < 0.02


def test_one_promising_order_starts_with_the_scale_of_a_funnel():
    points = known.funnel(6, 2).draw(2000, np.random.default_rng(0))[:, ::-1]
    assert 5 in [order[0] for order in promising_orders(points, 1.0)]


def test_cross_validation_removes_the_noise_of_many_correlations():
    scale = fit_normal(np.random.default_rng(0).normal(size=(300, 100))).scale[0]
    assert np.linalg.cond(scale) < 2  # 3.7 for the sample covariance


def test_the_density_gives_the_normal_that_wrong_draws_do_not():
    target = known.mixed(known.normal(4), decades=0)
    points = target.mean + 0.3 + 0.5 * np.random.default_rng(0).normal(size=(1000, 4))
    fit = match_density(fit_normal(points), points, target.log_density(points))
    np.testing.assert_allclose(fit.location[0], target.mean, atol=0.01)
    np.testing.assert_allclose(np.linalg.norm(fit.scale[0], axis=1), target.sd, rtol=0.01)


@pytest.mark.parametrize(
    "target",
    [known.banana(2), known.funnel(5, 3), known.two_modes(3), known.log_gamma(5)],
    ids=lambda target: target.name,
)
def test_surrogates_are_close_whatever_the_order_of_coordinates(target):
    rng = np.random.default_rng(1)
    surrogate, points = fitted(target, rng, np.s_[::-1]), target.draw(2000, rng)
    # The best normal is 0.2 to 8 nats from these targets.
    assert np.mean(target.log_pdf(points) - surrogate.log_density(points[:, ::-1])) < 0.06


@pytest.mark.parametrize("kind", ["fitted", "defensive", "mixed"])
def test_surrogates_draw_from_their_own_normalised_density(kind):
    rng, target = np.random.default_rng(2), known.log_gamma(2)
    surrogate = fitted(target, rng)
    if kind == "defensive":
        surrogate = surrogate.defensive()
    elif kind == "mixed":
        normal = Surrogate.of(fit_normal(target.draw(50, rng)))
        surrogate = Surrogate.mix([1, 2, 4], [surrogate, normal, surrogate.defensive()])
        assert len(surrogate.parts) == 2
    points = surrogate.sample(20_000, rng)
    narrow = known.normal(2, 0.4, 0.4)
    ratio = np.exp(narrow.log_pdf(points) - surrogate.log_density(points))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio)
