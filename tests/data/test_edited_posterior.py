"""An edit of `posterior` is carried over or refused, wherever the weighted points lie."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from weighted_cases import MEAN, SD, TARGET, edited, load, reweighted, save, table, walk

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups


@cache
def result(route):
    """Return a weighted trace, and the group that holds its points."""
    recorded = mcis.from_arrays(**walk())
    if route == "recorded":
        return reweighted(recorded), "proposals"
    if route == "resampled":
        x = np.random.default_rng(1).normal(MEAN, SD, (2, 500, 2))
        return mcis.from_weights(x, log_weights=x[..., 0] / 2), "proposals"
    plain = from_groups({"posterior": to_groups(recorded)["posterior"]})
    fresh = reweighted(plain, "lais", model=TARGET, draws=1000, search=False, random_seed=1)
    return fresh, "importance_draws"


every_route = pytest.mark.parametrize("route", ["recorded", "resampled", "fresh"])


def only_posterior(idata, change):
    return edited(idata, change, ["posterior"])


def exponential(group):
    return group.assign(x=np.exp(group["x"]))


def hundredfold(group):
    return group.assign(x=100 * group["x"])


CARRIED = {
    "rescaled": hundredfold,
    "each element in its own units": lambda g: g.assign(x=g["x"] * [-1e-9, 3] + [0, 2e6]),
    "set to a constant": lambda g: g.assign(x=g["x"] * [0, 1]),
    "renamed": lambda g: g.rename(x="beta"),
    "relabelled": lambda g: g.rename(x_dim_0="place").assign_coords(place=["a", "b"]),
    "reordered": lambda g: g.isel(x_dim_0=[1, 0]),
    "one element": lambda g: g.sel(x_dim_0=1, drop=True),
    "split": lambda g: g["x"].assign_coords(x_dim_0=["a", "b"]).to_dataset("x_dim_0"),
    "added in other units": lambda g: g.assign(percent=100 * g["x"]),
}


@every_route
@pytest.mark.parametrize("edit", CARRIED)
def test_an_edit_that_follows_from_the_points_is_carried_over(route, edit):
    idata, source = result(route)
    points = CARRIED[edit](to_groups(idata)[source])
    weight = np.exp(idata["importance_weights"]["log_weight"])
    expected = points.weighted(weight).mean(["chain", "draw"])
    changed = only_posterior(idata, CARRIED[edit])
    found = mcis.summary(changed, fmt="xarray", round_to="none")
    found = found.sel({"summary" if "summary" in found.dims else "metric": "mean"}, drop=True)
    xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=0)


@every_route
@pytest.mark.parametrize(
    "edit",
    [
        exponential,
        lambda g: g.assign(x=g["x"].clip(max=3)),
        lambda g: g.assign(x=g["x"].where(g["x"] < 3)),
        lambda g: g.assign(x=g["x"] + (g["chain"] == 0)),
    ],
)
def test_another_edit_is_refused(route, edit):
    idata, source = result(route)
    changed = only_posterior(idata, edit)
    for statistic in mcis.summary, mcis.hdi, mcis.resample, mcis.plot_posterior:
        with pytest.raises(mcis.MCISError, match=f"'x' changed in `posterior`.*{source}"):
            statistic(changed)


@every_route
def test_the_remedies_work(route):
    idata, source = result(route)
    changed = only_posterior(idata, exponential)
    expected = mcis.expectation(idata, lambda draws: np.exp(draws["x"]))["mean"]
    np.testing.assert_allclose(table(edited(changed, exponential, [source]))["mean"], expected)
    assert mcis.evidence(changed) == mcis.evidence(idata)
    plain = table(reweighted(changed, "chain"))["mean"]
    np.testing.assert_allclose(plain, changed["posterior"]["x"].mean(["chain", "draw"]))


@every_route
def test_an_added_variable_is_named_and_a_dropped_one_is_not_listed(route):
    idata, _ = result(route)
    added = only_posterior(idata, lambda g: g.assign(y=g["x"].prod("x_dim_0"), never=g["x"] > 99))
    with pytest.warns(mcis.MCISWarning, match="only `posterior` has 'y', 'never'"):
        pd.testing.assert_frame_equal(table(added), table(idata))
    with pytest.raises(mcis.MCISError, match="only `posterior` has 'y'"):
        mcis.summary(added, ["x", "y"])
    pd.testing.assert_frame_equal(table(added, var_names="x"), table(idata))
    with pytest.raises(mcis.MCISError, match="only `posterior` has"):
        mcis.summary(only_posterior(added, lambda g: g.drop_vars("x")))


@every_route
@pytest.mark.parametrize("cut", [{"draw": slice(100, None)}, {"chain": [0]}])
def test_a_selection_of_draws_warns(route, cut):
    with pytest.warns(mcis.MCISWarning, match="`posterior` was sliced"):
        mcis.summary(only_posterior(result(route)[0], lambda g: g.sel(cut)))


@every_route
def test_harmless_changes_hide_no_edit_and_raise_no_alarm(route, tmp_path):
    idata, source = result(route)
    messy = edited(idata, lambda g: g.astype("f4").transpose(), ["posterior", source])
    messy = edited(messy, lambda g: g.isel(chain=slice(None, None, -1)))
    messy = load(save(messy, tmp_path / "trace.nc"))
    np.testing.assert_allclose(table(messy)["mean"], table(idata)["mean"], rtol=1e-6)
    found = table(only_posterior(messy, hundredfold))["mean"]
    np.testing.assert_allclose(found, 100 * table(idata)["mean"], rtol=1e-5)


@pytest.mark.parametrize("route", ["recorded", "resampled"])
@pytest.mark.parametrize("cut", [{}, {"draw": slice(100, None)}])
def test_weighting_again_keeps_an_edit(route, cut):
    idata = result(route)[0].sel(**cut)
    method = "mcis" if route == "recorded" else "auto"
    found = table(reweighted(only_posterior(idata, hundredfold), method))
    np.testing.assert_allclose(found["mean"], 100 * table(reweighted(idata, method))["mean"])


def test_a_large_variable_is_followed_as_a_whole():
    x = np.random.default_rng(1).normal(size=(200, 1500))
    idata = mcis.from_weights(x, log_weights=x[:, 0] / 2, independent=True, proper=False)
    some = {"coords": {"x_dim_0": [0, 7]}}
    found = table(only_posterior(idata, lambda g: hundredfold(g).rename(x="y")), **some)
    np.testing.assert_allclose(found["mean"], 100 * table(idata, **some)["mean"])
    with pytest.raises(mcis.MCISError, match="changed in `posterior`"):
        mcis.summary(only_posterior(idata, lambda g: g.isel(x_dim_0=slice(None, None, -1))))


@pytest.mark.parametrize(
    "file", ["format_1/arviz_0.nc", "format_2/shrinkage_arviz_0.nc", "release_0_1/user_weights.nc"]
)
def test_edits_of_an_earlier_releases_file_count(file):
    idata = load(Path(__file__).parent / file)
    found = table(
        only_posterior(idata, lambda group: group.map(lambda x: 100 * x, keep_attrs=True))
    )
    np.testing.assert_allclose(found["mean"], 100 * table(idata)["mean"])
