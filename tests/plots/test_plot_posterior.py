import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plots.drawn import area_and_mean, artists, line, texts, titles
from scipy import signal, stats

import arviz_mcis as mcis

# `shifted` has 11,000 effective draws: the MCSE is 0.01 for the mean, and at most 0.005 for a
# probability. The ends of an HDI converge as the cube root, and scatter by 0.035.
MEAN_MCSE, PROBABILITY_MCSE, HDI_ERROR = 0.01, 0.005, 0.035


def test_density_interval_and_mean_are_weighted(shifted):
    ax = mcis.plot_posterior(shifted, "x", hdi_prob=0.94)
    x, density = line(ax, "weighted")
    area, mean = area_and_mean(x, density)
    assert area == pytest.approx(1, abs=1e-3)
    assert mean == pytest.approx(1, abs=4 * MEAN_MCSE)
    assert x[density.argmax()] == pytest.approx(1, abs=0.25)
    assert np.abs(density - stats.norm.pdf(x, 1)).max() < 0.03
    assert line(ax, "_interval")[0] == pytest.approx([-0.88, 2.88], abs=4 * HDI_ERROR)
    assert line(ax, "_point estimate")[0] == pytest.approx([1], abs=4 * MEAN_MCSE)
    assert "94% HDI" in texts(ax)


def test_without_the_weights_the_same_draws_look_different(shifted):
    equal = mcis.from_weights({"x": shifted["proposals"]["x"].values[0]}, weights=np.ones(20_000))
    ax = mcis.plot_dist(equal, hdi_prob=0.94)
    assert line(ax, "_interval")[0] == pytest.approx([-3.76, 3.76], abs=8 * HDI_ERROR)


@pytest.mark.parametrize("kind", ["hdi", "eti"])
def test_numbers_are_those_of_the_statistics(shifted, kind):
    ax = mcis.plot_dist(shifted, "y", ci_prob=0.8, ci_kind=kind, point_estimate="median")
    assert list(line(ax, "_interval")[0]) == list(getattr(mcis, kind)(shifted, 0.8)["y"].values)
    assert line(ax, "_point estimate")[0] == mcis.quantile(shifted, 0.5)["y"].item()


def test_defaults_follow_rcparams_and_style(shifted):
    estimate = next(key for key in az.rcParams if key.endswith("point_estimate"))
    settings = {"stats.ci_prob": 0.5, estimate: "mode", "plot.density_kind": "hist"}
    with az.rc_context(settings), plt.rc_context():
        az.style.use("arviz-darkgrid")
        ax = mcis.plot_posterior(shifted, "x")
        assert ax.get_facecolor()[:3] != (1, 1, 1)
    assert any(text.startswith("50% ") for text in texts(ax))
    assert any(text.startswith("mode = ") for text in texts(ax))
    assert np.unique(line(ax, "weighted")[1]).size < 62


def test_reference_and_rope_show_weighted_probabilities(shifted):
    ax = mcis.plot_posterior(shifted, "x", ref_val=0, rope=(0, 2))
    below, inside = (
        float(next(text for text in texts(ax) if key in text).split("%")[0]) / 100
        for key in ("< 0 <", "ROPE")
    )
    assert below == pytest.approx(stats.norm.cdf(-1), abs=4 * PROBABILITY_MCSE)
    assert inside == pytest.approx(0.6827, abs=4 * PROBABILITY_MCSE)


@pytest.mark.parametrize(
    "ref_val",
    [
        [1, 2, 3],
        {"theta": [1, 2, 3]},
        {"theta[A]": 1, "theta[B]": 2, "theta[C]": 3},
        {"theta": [{"school": s, "ref_val": v} for s, v in zip("CBA", (3, 2, 1), strict=True)]},
    ],
)
def test_ways_to_give_references(schools, ref_val):
    axes = mcis.plot_posterior(schools, "theta", ref_val=ref_val)
    assert [line(ax, "_ref_val")[0][0] for ax in axes] == [1, 2, 3]


def test_other_kinds_are_weighted(shifted):
    def curve(kind):
        return line(mcis.plot_posterior(shifted, "x", kind=kind), "weighted")

    assert area_and_mean(*curve("hist")) == pytest.approx((1, 1), abs=4 * MEAN_MCSE)
    x, share = curve("ecdf")
    assert np.abs(share - stats.norm.cdf(x, 1)).max() < 4 * PROBABILITY_MCSE
    assert curve("dot")[0].mean() == pytest.approx(1, abs=0.1)


def test_bounds_are_respected_and_negligible_points_ignored():
    x = np.r_[np.random.default_rng(0).exponential(2, 20_000), 1e9, np.nan]
    idata = mcis.from_weights({"x": x}, log_weights=np.r_[-x[:-2] / 2, -40, -np.inf])
    ax = mcis.plot_posterior(idata)
    grid, density = line(ax, "weighted")
    assert grid[0] >= 0
    assert density[0] > 0.85  # The truth is 1, and a kernel that leaks gives half of that.
    assert ax.get_xlim()[1] < 12


def test_bandwidth_follows_the_ess():
    noise = np.random.default_rng(0).normal(size=20_000)
    sticky = signal.lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], noise)  # Worth 200 draws.

    def blur(independent):
        idata = mcis.from_weights({"x": sticky}, weights=np.ones(20_000), independent=independent)
        x, density = line(mcis.plot_posterior(idata), "weighted")
        return np.sqrt(np.cov(x, aweights=density, ddof=0) - sticky.var() + 0.02)

    # The best bandwidth for n normal draws is 1.06 n^-0.2. Cutting the tails takes 0.02 away.
    assert blur(independent=False) == pytest.approx(1.06 * 200**-0.2, rel=0.3)
    assert blur(independent=True) < 0.6 * blur(independent=False)


def test_multimodal_region(tilted):
    idata = tilted(z=lambda x: x + 12 * (np.arange(x.size) % 2))
    parts = artists(mcis.plot_posterior(idata, "z", multimodal=True, ci_prob=0.94), "_interval")
    assert [part.get_xdata().mean() for part in parts] == pytest.approx([1, 13], abs=6 * HDI_ERROR)


def test_discrete_and_constant_variables(tilted):
    idata = tilted(flag=lambda x: x > 0, fixed=lambda x: np.full(x.size, 2.5))
    flag, fixed = mcis.plot_posterior(idata, ["flag", "fixed"])
    x, height = line(flag, "weighted")
    assert set(x) == {-0.5, 0.5, 1.5}
    assert height.max() == pytest.approx(stats.norm.cdf(1), abs=4 * PROBABILITY_MCSE)
    assert set(line(fixed, "weighted")[0]) == {2.5}
    assert "mean = 2.5" in texts(fixed)


def test_values_that_cannot_be_drawn_are_reported(shifted):
    with pytest.warns(
        mcis.MCISWarning, match=r"`x` is NaN or infinite at \d+ points with 1[56]\.?\d?%"
    ):
        ax = mcis.plot_posterior(shifted, "x", transform=np.log)
    assert np.isfinite(line(ax, "weighted")).all()
    with pytest.warns(mcis.MCISWarning, match="100%"):
        ax = mcis.plot_posterior(shifted, "x", transform={"x": lambda x: x * np.nan})
    assert "no finite values" in texts(ax)


def test_plain_chain_overlay(recorded, shifted):
    ax = mcis.plot_posterior(recorded, "a", plain=True, transform=lambda draws: draws + 5)
    chain_mean = float(recorded["posterior"]["a"].mean()) + 5
    assert area_and_mean(*line(ax, "plain chain")) == pytest.approx((1, chain_mean), abs=0.02)
    with pytest.raises(mcis.MCISError, match="no plain Markov chain"):
        mcis.plot_posterior(shifted, plain=True)


def test_two_results_share_the_users_axes(tilted):
    ax = plt.subplots()[1]
    for mean in (-1, 1):
        assert mcis.plot_posterior(tilted(2000, mean), ax=ax, label=f"m{mean}", c="red") is ax
    assert ax.get_xlim()[0] < -3.5 and ax.get_xlim()[1] > 3.5
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["m-1", "m1"]
    assert len(plt.get_fignums()) == 1


def test_selection_and_grid(schools):
    axes = mcis.plot_posterior(schools, "th", "like", coords={"school": ["C", "A"]}, grid=(2, 1))
    assert titles(axes) == ["theta\nC", "theta\nA"]
    assert line(axes[0], "_point estimate")[0] == pytest.approx([20], abs=4 / 1000**0.5)


@settings(max_examples=5)
@given(st.integers(-9, 9), st.sampled_from([0.0, -3.0, 1e6]))
def test_drawing_follows_an_affine_map(tilted, exponent, shift):
    scale = 10.0**exponent
    idata = tilted(500, z=lambda x: scale * (x + shift))
    first, second = mcis.plot_posterior(idata, hdi_prob=0.9)
    assert area_and_mean(*line(second, "weighted"))[0] == pytest.approx(1, abs=1e-3)
    ends = line(second, "_interval")[0]
    assert ends / scale - shift == pytest.approx(line(first, "_interval")[0], abs=1e-6)
    printed = [float(text.get_text()) for text in second.texts[:2]]
    assert printed == pytest.approx(ends, abs=0.01 * scale, rel=0)
    plt.close("all")
