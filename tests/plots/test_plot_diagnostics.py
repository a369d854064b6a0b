import arviz as az
import numpy as np
import pandas as pd
import pytest
from plots.drawn import artists, line, texts, titles
from scipy import integrate

import arviz_mcis as mcis


@pytest.fixture(scope="module")
def set_aside():
    """A random walk in 30 dimensions, whose weights are hopeless."""
    target = mcis.Target(lambda x: -0.5 * (x**2).sum(axis=1), np.zeros(30), vectorized=True)
    options = {"tune": 100, "chains": 2, "step_size": 0.43, "progressbar": False}
    with pytest.warns(mcis.MCISWarning):
        return mcis.reweight(mcis.sample(500, model=target, random_seed=0, **options))


def test_ess_with_equal_weights_is_that_of_arviz(schools):
    ax = mcis.plot_ess(schools, "mu", kind="quantile", n_points=4, min_ess=5000)
    mu = schools["posterior"]["mu"].values
    probs, ess = line(ax, "equal weights")
    assert ess == pytest.approx([float(az.ess(mu, method="quantile", prob=p)) for p in probs], 0.02)
    assert ax.get_ylim()[1] > 5000


def test_local_ess_has_its_closed_form(tilted):
    ax = mcis.plot_ess(tilted(200_000), "x", n_points=2, relative=True)
    x = np.linspace(-9, 11, 2001)
    square = integrate.trapezoid(np.exp(-((x - 1) ** 2) + x**2 / 8), x) * 2 / np.sqrt(2 * np.pi)
    assert line(ax, "weighted")[1] == pytest.approx([1 / square] * 2, rel=0.03)


def test_ess_evolution_ends_at_the_reported_values(recorded):
    ax = mcis.plot_ess(recorded, "a", kind="evolution", n_points=4, plain=True)
    row = mcis.summary(recorded, round_to="none").loc["a"]
    points, bulk = line(ax, "weighted, bulk")
    assert list(points) == [750, 1500, 2250, 3000] and (np.diff(bulk) > 0).all()
    assert bulk[-1] == pytest.approx(row["ess_bulk"])
    assert line(ax, "weighted, tail")[1][-1] == pytest.approx(row["ess_tail"])
    assert line(ax, "plain chain, bulk")[1][-1] == pytest.approx(row["ess_bulk"] / row["ess_gain"])


def test_weights_show_a_known_tail_index():
    rng = np.random.default_rng(0)
    weights = rng.random(50_000) ** -0.4
    _, tail, concentration = mcis.plot_weights(
        mcis.from_weights(rng.normal(size=50_000), weights=weights)
    )
    ratios = tail.lines[0].get_xdata()
    k = float(tail.get_title().split()[3])
    assert k == pytest.approx(0.4, abs=4 * 1.4 / np.sqrt(ratios.size))
    assert ratios[0] == pytest.approx(weights.max() / weights.mean())
    share, held = concentration.lines[0].get_xydata().T
    assert np.abs(held - share**0.6).max() < 0.01


def test_equal_weights_have_no_tail(schools):
    _, tail, concentration = mcis.plot_weights(schools)
    assert any("No tail" in text for text in texts(tail))
    assert concentration.get_title() == "Worth 1,000 equal weights"


def last_band(ax):
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    return y[x == x.max()].min(), y[x == x.max()].max()


def test_convergence_ends_at_the_reported_values(recorded):
    mean, evidence = mcis.plot_convergence(recorded, "a", ref_log_evidence=np.log(2 * np.pi))
    row, result = mcis.summary(recorded, round_to="none").loc["a"], mcis.evidence(recorded)
    reach = np.array([-2, 2])
    assert last_band(mean) == pytest.approx(row["mean"] + reach * row["mcse_mean"])
    assert last_band(evidence) == pytest.approx(result.log_evidence + reach * result.mcse)
    count, plain = line(mean, "plain chain")
    early = recorded["posterior"]["a"].values[:, : int(count[50]) // 2]
    assert plain[50] == pytest.approx(early.mean())


def test_running_band_of_independent_points_shrinks_as_the_root(shifted):
    ax = mcis.plot_convergence(shifted, "x", evidence=False)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    widths = [np.ptp(y[x == count]) * np.sqrt(count) for count in np.unique(x)]
    assert np.ptp(widths) < 0.1 * np.mean(widths)


def test_proposals_are_split_by_fate_and_sized_by_weight(recorded):
    ax = mcis.plot_proposals(recorded)
    accepted = recorded["proposal_stats"]["accepted"].values
    weight = np.exp(recorded["importance_weights"]["log_weight"].values)
    for dots, members in zip(ax.collections, (~accepted, accepted), strict=True):
        assert np.array_equal(dots.get_offsets()[:, 0], recorded["proposals"]["a"].values[members])
        large = dots.get_sizes() > 1
        ratio = dots.get_sizes()[large] / weight[members][large]
        assert ratio == pytest.approx(ratio[0])
    assert ax.collections[1].get_label() == f"accepted ({accepted.mean():.0%})"


def test_thinned_proposals_keep_the_heaviest(shifted):
    (dots,) = artists(mcis.plot_proposals(shifted, "x", max_points=50), "weighted points")
    weight = np.exp(shifted["importance_weights"]["log_weight"].values)
    assert len(dots.get_offsets()) <= 60
    assert dots.get_offsets()[:, 1].max() == pytest.approx(weight.max() / weight.mean())


def test_diagnostics_show_the_weights_that_were_set_aside(set_aside):
    coords = {"x_dim_0": [0, 1]}
    weights = mcis.plot_weights(set_aside)
    convergence = mcis.plot_convergence(set_aside, coords=coords)
    proposals = mcis.plot_proposals(set_aside, coords=coords)
    for ax in weights[0], convergence[0], proposals:
        assert "set aside" in ax.figure.get_suptitle()
    assert int(weights[2].get_title().split()[1]) < 100
    assert titles(convergence)[-1] == "log evidence (NOT reliable)"


def test_a_doubtful_result_says_so_in_the_figure(set_aside, shifted):
    with pytest.warns(mcis.MCISWarning, match="doubtful"):
        ax = mcis.plot_posterior(set_aside, coords={"x_dim_0": 0})
        (forest,) = mcis.plot_forest({"bad": set_aside, "good": shifted}, coords={"x_dim_0": 0})
    assert "Doubtful" in ax.figure.get_suptitle()
    assert {"bad (doubtful)", "good"} <= set(texts(forest.figure))
    assert not mcis.plot_posterior(shifted, "x").figure.get_suptitle()


def test_compare_draws_the_table():
    models = {
        "b": mcis.Evidence(-12.0, 0.25, "lais", False),
        "a": mcis.Evidence(-10.0, 0.1, "mcis"),
    }
    with pytest.warns(mcis.MCISWarning, match="not reliable"):
        ax = mcis.plot_compare(models)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    bars = [bar.get_segments()[0][:, 0] for bar in ax.collections]
    assert np.array(bars) == pytest.approx(np.array([[-0.2, 0.2], [-2.5, -1.5]]))
    assert ["NOT reliable" in text.get_text() for text in ax.texts] == [False, True]
    with pytest.raises(mcis.MCISError, match=r"az\.plot_compare"):
        mcis.plot_compare(pd.DataFrame({"elpd": [1.0]}))
