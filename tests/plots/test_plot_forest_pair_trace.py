import arviz as az
import numpy as np
import pytest
from matplotlib.path import Path
from plots.drawn import area_and_mean, artists, line, texts, titles

import arviz_mcis as mcis


def intervals(ax):
    """Return the rows (low, high, height) of the thin lines, from the top."""
    segments = np.array(artists(ax, "_interval")[0].get_segments())
    rows = np.c_[segments[:, :, 0], segments[:, 0, 1]]
    return rows[rows[:, 2].argsort()]


def test_forest_of_models_with_different_variables(tilted, shifted):
    models = {"left": tilted(mean=-1), "right": shifted}
    ax, sizes = mcis.plot_forest(models, combined=True, hdi_prob=0.94, ess=True)
    expected = [
        mcis.hdi(models[model], 0.94)[name].values
        for model, name in (("left", "x"), ("right", "x"), ("right", "y"))
    ]
    assert intervals(ax)[:, :2] == pytest.approx(np.array(expected))
    assert intervals(ax)[:, 2].round().tolist() == [0, 0, 1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "y"]
    assert {"left", "right"} <= set(texts(ax.figure))
    assert sizes.lines[-1].get_xdata()[0] == pytest.approx(
        mcis.ess(shifted, method="bulk")["y"].item()
    )


def test_forest_has_a_line_for_each_chain_and_the_plain_one(schools):
    ax, r_hat = mcis.plot_forest(schools, var_names="mu", hdi_prob=0.9, plain=True, r_hat=True)
    mu = schools["posterior"]["mu"].values
    expected = [az.hdi(values, 0.9) for values in (*mu, mu.ravel())]
    assert intervals(ax)[:, :2] == pytest.approx(np.array(expected))
    assert r_hat.lines[0].get_xdata()[0] == pytest.approx(float(az.rhat(mu)))


def test_ridges_peak_at_the_weighted_means(tilted):
    (ax,) = mcis.plot_forest([tilted(mean=-1), tilted(mean=1)], kind="ridgeplot")
    peaks = [ridge.get_xdata()[ridge.get_ydata().argmin()] for ridge in ax.lines]
    assert peaks == pytest.approx([-1, 1], abs=0.25)


def test_forest_names_the_model_at_fault(shifted):
    with pytest.raises(mcis.MCISError, match="Model 'bad': Expected an ArviZ"):
        mcis.plot_forest([shifted, 3], model_names=["good", "bad"])


def test_scatter_and_hexagons_are_weighted(shifted):
    dots = mcis.plot_pair(shifted, marginals=False).collections[0]
    centre = np.average(dots.get_offsets(), axis=0, weights=dots.get_sizes())
    assert list(centre) == pytest.approx([1, 1], abs=4 * np.sqrt(2 / 3000))
    cells = mcis.plot_pair(shifted, kind="hexbin", marginal=False).collections[0]
    centre = np.average(cells.get_offsets(), axis=0, weights=cells.get_array())
    assert list(centre) == pytest.approx([1, 1], abs=4 * np.sqrt(2 / 11_000))


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "kde", "kde_kwargs": {"hdi_probs": [0.8]}},
        {"levels": [0.8], "visuals": {"contour": True, "scatter": False}},
    ],
)
def test_contours_hold_their_probability(shifted, options):
    ax = mcis.plot_pair(shifted, marginals=False, **options)
    fresh = np.random.default_rng(2).multivariate_normal([1, 1], [[1, 1], [1, 2]], 20_000)
    inside = Path(ax.collections[-1].get_paths()[0].vertices).contains_points(fresh)
    assert inside.mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 11_000 + 0.16 / 20_000))


def test_contours_reach_a_bound_and_stop_there(tilted):
    rng = np.random.default_rng(3)
    idata = tilted(positive=lambda x: rng.exponential(size=x.size))
    ax = mcis.plot_pair(idata, kind="kde", levels=[0.1], marginals=False)
    x, positive = ax.collections[-1].get_paths()[0].vertices.T
    assert -0.05 < positive.min() < 0.05
    assert np.ptp(x[positive < 0.05]) > 0.9 * np.ptp(x)  # The region is widest at the bound.


def test_pair_layout_references_and_divergences(schools):
    axes = mcis.plot_pair(schools, marginals=True, divergences=True, reference_values={"mu": 7})
    assert axes.shape == (4, 4) and not axes[0, 1].axison
    assert (axes[3, 0].get_xlabel(), axes[3, 0].get_ylabel()) == ("mu", "theta\nC")
    assert axes[3, 0].get_xlim()[1] > 7
    expected = schools["posterior"]["mu"].values[1, [5, 50, 400]]
    assert list(line(axes[1, 0], "divergence")[0]) == list(expected)


def test_degenerate_pairs_fall_back_to_points(tilted):
    idata = tilted(2000, twice=lambda x: 2 * x, flag=lambda x: x > 1)
    axes = mcis.plot_pair(idata, kind="kde", marginals=False)
    for ax in axes[np.tril_indices(2)]:
        (dots,) = ax.collections
        assert len(dots.get_offsets()) > 500


def test_trace_shows_the_chains_and_exactly_the_rejected_proposals(recorded):
    ((left, right),) = mcis.plot_trace(recorded, "b", combined=True)
    assert np.array_equal(line(right, "_chain 1")[1], recorded["posterior"]["b"][1])
    rejected = ~recorded["proposal_stats"]["accepted"].values
    draw, value = line(right, "rejected proposals")
    assert np.array_equal(value, recorded["proposals"]["b"].values[rejected])
    assert np.array_equal(draw, np.nonzero(rejected)[1])
    mean = mcis.summary(recorded, round_to="none").loc["b", "mean"]
    assert area_and_mean(*left.lines[0].get_xydata().T) == pytest.approx((1, mean), abs=0.01)
    assert not artists(mcis.plot_trace(recorded, rejected=False)[0, 1], "rejected proposals")


def test_chain_densities_carry_their_weights():
    x = np.random.default_rng(0).normal([[-5], [5]], size=(2, 1000))
    with pytest.warns(mcis.MCISWarning):
        idata = mcis.from_weights({"x": x}, weights=np.repeat([[0.2], [0.8]], 1000, axis=1))
        left = mcis.plot_trace(idata)[0, 0]
    areas = [area_and_mean(*curve.get_xydata().T)[0] / 2 for curve in left.lines]
    assert areas == pytest.approx([0.2, 0.8], abs=1e-3)


def test_trace_rows_lines_and_divergences(schools):
    axes = mcis.plot_trace(schools, lines=[("theta", {"school": "B"}, [9.0])])
    assert titles(axes[:, 0]) == ["mu", "theta"]
    assert line(axes[1, 1], "_ref_val")[1][0] == 9
    assert list(line(axes[0, 1], "divergence")[0]) == [5, 50, 400]
    assert titles(mcis.plot_trace(schools, "theta", compact=False)[:, 0])[-1] == "theta[C]"
