"""What all plots share: results of every method, arguments, labels and limits."""

import copy
import functools
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from plots.drawn import area_and_mean, line, texts, titles
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.defaults import default_labeller

NAMES = ["posterior", "forest", "pair", "trace", "ess", "convergence", "proposals"]
LABELLED = [getattr(mcis, f"plot_{name}") for name in NAMES]
PLOTS = [*LABELLED, mcis.plot_weights]
WIDE = {"initial": stats.multivariate_normal([1, -2], 3), "random_seed": 0, "progressbar": False}
RESULTS = {
    "chain": lambda run, target: mcis.reweight(run, method="chain"),
    "lais": lambda run, target: mcis.reweight(run, method="lais", model=target, random_seed=0),
    "importance": lambda run, target: mcis.importance_sample(2000, model=target, **WIDE),
    "waste": lambda run, target: mcis.reweight(run, method="waste_recycling"),
    "amcs": lambda run, target: mcis.amcs(2000, model=target, **WIDE),
    "resampled": lambda run, target: mcis.resample(run, random_seed=0),
}


@pytest.mark.parametrize(
    "name", [*list(RESULTS)[:3], *(pytest.param(n, marks=pytest.mark.slow) for n in [*RESULTS][3:])]
)
def test_every_plot_takes_every_result_and_leaves_it_alone(name, recorded, target):
    idata = RESULTS[name](recorded, target)
    before = copy.deepcopy(to_groups(idata))
    drawn = {plot: np.ravel(plot(idata)) for plot in PLOTS}
    assert all(axes[0].has_data() for axes in drawn.values())
    row = mcis.summary(idata, round_to="none").loc["a"]
    assert line(drawn[mcis.plot_posterior][0], "_point estimate")[0] == pytest.approx([row["mean"]])
    assert np.isfinite(mcis.plot_ess(idata, "a", kind="evolution").lines[0].get_ydata()).all()
    for group, dataset in to_groups(idata).items():
        xr.testing.assert_identical(dataset, before[group])


@pytest.mark.parametrize("plot", LABELLED)
def test_names_show_as_typed(plot):
    names = [r"$\bad{ $_1", "_größe_λ"]
    x = np.random.default_rng(0).normal(size=(200, 2))
    idata = mcis.from_weights(x, weights=np.ones(200), var_names=names)
    figure = np.ravel(plot(idata, figsize=(5, 4)))[0].figure
    assert tuple(figure.get_size_inches()) == (5, 4)
    for name in names:
        found = [text for text in figure.findobj(Text) if text.get_text() == name]
        assert found
        for text in found:
            assert text.get_window_extent().width > 0  # As mathtext, the first name would raise.


def test_a_labellers_mathtext_is_typeset(schools):
    labeller = sys.modules[type(default_labeller()).__module__].MapLabeller({"mu": r"$\mu$"})
    ax = mcis.plot_posterior(schools, "mu", labeller=labeller)
    assert ax.get_title() == r"$\mu$" and ax.title.get_parse_math()


@functools.cache
def many_variables():
    x = np.random.default_rng(0).normal(size=(100, 200))
    names = [f"v{index}" for index in range(200)]
    return mcis.from_weights(x, weights=np.ones(100), var_names=names, independent=True)


@pytest.mark.parametrize("plot", [plot for plot in LABELLED if plot is not mcis.plot_forest])
def test_subplot_limit(plot):
    with az.rc_context({"plot.max_subplots": 4}), pytest.warns(mcis.MCISWarning, match="of 200"):
        axes = plot(many_variables())
    assert 3 <= sum(ax.has_data() for ax in np.ravel(axes)) <= 4


@pytest.mark.slow
def test_default_subplot_limit():
    with pytest.warns(mcis.MCISWarning, match="first 40 of 200"):
        assert len(titles(mcis.plot_posterior(many_variables()))) == 40
    assert len(mcis.plot_forest(many_variables())[0].get_yticks()) == 200


@pytest.mark.one_stack
@pytest.mark.slow
def test_a_million_draws_give_small_figures(tilted):
    idata = tilted(1_000_000, y=np.sin)
    for plot in PLOTS:
        options = {"n_points": 3} if plot is mcis.plot_ess else {}
        for ax in np.ravel(plot(idata, **options)):
            assert all(len(each.get_xdata()) <= 20_000 for each in ax.lines)
            assert all(len(each.get_offsets()) <= 20_000 for each in ax.collections)
    curve = line(mcis.plot_posterior(idata, "x"), "weighted")
    assert area_and_mean(*curve) == pytest.approx((1, 1), abs=4 / np.sqrt(550_000))


def test_spellings_of_both_arviz_versions(schools):
    new = {"figure_kwargs": {"figsize": (3, 7)}, "col_wrap": 1, "sample_dims": ["chain", "draw"]}
    visuals = {"credible_interval": False}
    old = {"backend_kwargs": {"figsize": (3, 7)}, "grid": (4, 1), "hdi_prob": "hide"}
    for options in {**new, "visuals": visuals}, {**old, "group": "posterior"}:
        axes = mcis.plot_dist(schools, backend="matplotlib", **options)
        assert tuple(axes[0].figure.get_size_inches()) == (3, 7)
        assert axes[0].get_gridspec().get_geometry() == (4, 1)
        assert not any("%" in text for text in texts(axes[0]))
    assert visuals == {"credible_interval": False}


def test_any_property_of_a_line_styles_the_density(schools):
    ax = mcis.plot_posterior(schools, "mu", drawstyle="steps-mid", lw=4)
    assert (ax.lines[0].get_drawstyle(), ax.lines[0].get_linewidth()) == ("steps-mid", 4)


def test_styling_that_is_not_supported_still_gives_the_plot(schools):
    with pytest.warns(mcis.MCISWarning, match="ignores `shade_label"):
        (ax,) = mcis.plot_forest(schools, shade_label="school")
    assert ax.has_data()


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (mcis.plot_posterior, {"var_names": "nu"}, "Choose from 'mu', 'theta'"),
        (mcis.plot_posterior, {"hdi_prob": 94}, "probability"),
        (mcis.plot_posterior, {"hdi_porb": 0.9}, "no argument `hdi_porb`"),
        (mcis.plot_posterior, {"combine_dims": {"school"}}, "resample"),
        (mcis.plot_posterior, {"group": "prior"}, "no `prior` group"),
        (mcis.plot_posterior, {"kind": "violin"}, "Unknown kind"),
        (mcis.plot_posterior, {"bins": [2, 1]}, "rising edges"),
        (mcis.plot_posterior, {"ref_val": {"nu": 0}}, "matches nothing"),
        (mcis.plot_posterior, {"ref_val": [0, 1]}, "one for each"),
        (mcis.plot_posterior, {"rope": (1, 0)}, "low, high"),
        (mcis.plot_posterior, {"grid": (1, 2)}, "no room"),
        (mcis.plot_posterior, {"figsize": 3}, "width, height"),
        (mcis.plot_posterior, {"ax": "left"}, "matplotlib Axes"),
        (mcis.plot_posterior, {"labeller": "short"}, "ArviZ labeller"),
        (mcis.plot_posterior, {"transform": np.mean}, "same chains and draws"),
        (mcis.plot_forest, {"colors": ["nocolor"]}, "one colour"),
        (mcis.plot_forest, {"model_names": ["a", "b"]}, "1 distinct"),
        (mcis.plot_pair, {"var_names": "mu"}, "two variables"),
        (mcis.plot_pair, {"levels": [50]}, "between 0 and 1"),
        (mcis.plot_trace, {"kind": "rank_bars"}, "Rank plots"),
        (mcis.plot_trace, {"lines": [("nu", {}, 1)]}, "not among"),
        (mcis.plot_ess, {"kind": "bulk"}, "Unknown kind"),
        (mcis.plot_convergence, {"ref_log_evidence": 0}, "no evidence"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(schools, plot, options, message):
    with pytest.raises(mcis.MCISError, match=message):
        plot(schools, **options)
    assert not plt.get_fignums()


def test_missing_matplotlib_is_named(schools, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(mcis.MCISError, match="pip install matplotlib"):
        mcis.plot_posterior(schools)
