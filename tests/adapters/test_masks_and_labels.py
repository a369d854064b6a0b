"""Masks and labels count at every door through which arrays come."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from weighted_cases import reweighted, shifted_normal, table, walk

import arviz_mcis as mcis
from arviz_mcis.targets.resolve import as_density

X, LOG_WEIGHT = shifted_normal(2000)
HIDDEN = X < 0
SHUFFLE = np.random.default_rng(1).permutation(len(X))


def masked(values, filler=-999.0):
    return np.ma.array(np.where(HIDDEN, filler, values), mask=HIDDEN)


def assert_same(found, expected):
    np.testing.assert_allclose(table(found)[["mean", "sd"]], table(expected)[["mean", "sd"]])


CONTAINERS = {
    "array": lambda x: x,
    "dict": lambda x: {"b": x},
    "frame": lambda x: pd.DataFrame({"b": x}),
    "dataset": lambda x: xr.Dataset({"b": (("chain", "draw"), x[None])}),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_masked_weight_is_zero(container):
    weight = np.where(HIDDEN, 0, np.exp(LOG_WEIGHT))
    expected, draws = mcis.from_weights(X, weights=weight), CONTAINERS[container](masked(X))
    assert_same(mcis.from_weights(draws, log_weights=np.ma.log(weight)), expected)
    assert_same(mcis.from_weights(draws, weights=masked(weight, 5.0)), expected)


@pytest.mark.parametrize(
    "draws",
    [
        masked(X),
        {"b": masked(X)},
        list(np.ma.stack([X, masked(X)], 1)),
        masked(X).astype([("b", float)]),
    ],
)
def test_masked_draws_with_weight_are_refused(draws):
    with pytest.raises(mcis.MCISError, match=f"{HIDDEN.sum()} of the draws are masked"):
        mcis.from_weights(draws, log_weights=LOG_WEIGHT)


def test_series_must_agree_in_their_index():
    x, log_weight = pd.Series(X), pd.Series(LOG_WEIGHT)
    shuffled = mcis.from_weights({"b": x[SHUFFLE]}, log_weights=log_weight[SHUFFLE])
    assert_same(shuffled, mcis.from_weights(X, log_weights=LOG_WEIGHT))
    for draws, given in [
        ({"b": x[SHUFFLE]}, log_weight),
        ({"b": x[SHUFFLE], "w": log_weight}, "w"),
        ({"a": x, "b": x[SHUFFLE]}, LOG_WEIGHT),
        ({"b": x[SHUFFLE].to_xarray()}, log_weight.to_xarray()),
        (x[SHUFFLE].to_frame(), log_weight.to_xarray()),
    ]:
        with pytest.raises(mcis.MCISError, match="different indexes"):
            mcis.from_weights(draws, log_weights=given)


def on_grid(values):
    coords = {"chain": range(2), "draw": range(len(values) // 2)}
    return xr.DataArray(values.reshape(2, -1), coords)


REORDERED = {
    "transposed": lambda array: array.T,
    "reversed": lambda array: array[::-1, ::-1],
    "stacked": lambda array: array.stack(sample=["chain", "draw"])[SHUFFLE],
    "series": lambda array: array.to_series().iloc[SHUFFLE],
}


@pytest.mark.parametrize("form", REORDERED)
def test_values_that_name_their_chain_and_draw_are_aligned(form):
    reorder, draws = REORDERED[form], on_grid(X).to_dataset(name="b")
    idata = mcis.from_weights(draws, log_weights=reorder(on_grid(LOG_WEIGHT)))
    assert_same(idata, mcis.from_weights(X, log_weights=LOG_WEIGHT))
    expected = mcis.from_weights(X, log_weights=LOG_WEIGHT + X / 4)
    assert_same(mcis.retarget(idata, log_ratio=reorder(draws["b"] / 4)), expected)


def test_dims_are_matched_by_name():
    idata = mcis.from_weights({"b": on_grid(X).T}, log_weights=on_grid(LOG_WEIGHT))
    assert_same(idata, mcis.from_weights(X, log_weights=LOG_WEIGHT))


def test_a_ratio_or_a_density_for_the_draws():
    idata = mcis.from_weights({"b": X}, log_weights=LOG_WEIGHT)
    expected = mcis.from_weights(X, log_weights=np.where(HIDDEN, -np.inf, LOG_WEIGHT + X / 4))
    assert_same(mcis.retarget(idata, log_ratio=masked(X / 4, 9.0)), expected)
    changed = mcis.retarget(idata, log_ratio=lambda d: np.ma.masked_less(d["b"].values, 0) / 4)
    assert_same(changed, expected)
    with pytest.raises(mcis.MCISError, match="masked"):
        mcis.reweight(idata, log_density=masked(stats.norm.logpdf(X, 1)))
    with pytest.raises(mcis.MCISError, match="out of order"):
        mcis.reweight(idata, log_density=pd.Series(stats.norm.logpdf(X, 1))[SHUFFLE])
    with pytest.warns(mcis.MCISWarning, match="masked"):
        mcis.expectation(idata, lambda d: np.ma.masked_less(d["b"].values, 0) > 1)


def test_a_recorded_run():
    run = {name: value if name == "cov" else value[0] for name, value in walk(1, 2000).items()}
    outside = run["log_density"] < -10
    expected = reweighted(
        mcis.from_arrays(**{**run, "log_density": np.where(outside, -np.inf, run["log_density"])})
    )
    labelled = {
        "proposals": pd.DataFrame(run["proposals"], columns=["a", "b"]),
        "log_density": np.ma.array(np.where(outside, 0, run["log_density"]), mask=outside),
        "centers": pd.DataFrame(run["centers"], columns=["a", "b"])[["b", "a"]],
        "cov": pd.Series(run["cov"], ["a", "b"])[["b", "a"]],
    }
    assert_same(reweighted(mcis.from_arrays(**labelled)), expected)
    with pytest.raises(mcis.MCISError, match="different indexes"):
        mcis.from_arrays(**{**labelled, "log_density": pd.Series(run["log_density"])[SHUFFLE]})


POINTS = np.array([[3.0, 1.0], [-1.0, 2.0], [2.0, 5.0]])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_log_density_is_outside_the_support(vectorized):
    target = mcis.Target(lambda x: np.ma.log(x[..., 0]), [1, 1], vectorized=vectorized)
    found = as_density(target).evaluate(POINTS).log_density
    np.testing.assert_array_equal(found, [np.log(3), -np.inf, np.log(2)])


def test_a_target_may_return_tables_in_any_order():
    def evaluated(grad):
        target = mcis.Target(
            lambda x: pd.Series(x[:, 0]).sort_values(),
            pd.Series({"b": 2.0, "a": 1.0}),
            grad=grad,
            vectorized=True,
            var_names=["a", "b"],
        )
        np.testing.assert_array_equal(target.initial_point, [1, 2])
        return as_density(target).evaluate(POINTS, gradient=True)

    found = evaluated(lambda x: pd.DataFrame({"b": x[:, 1], "a": x[:, 0]}).sort_values("a"))
    np.testing.assert_array_equal(found.log_density, POINTS[:, 0])
    np.testing.assert_array_equal(found.gradient, POINTS)
    assert np.isnan(evaluated(lambda x: np.ma.masked_less(x, 0)).gradient[1, 0])
    with pytest.raises(mcis.MCISError, match=r"shape \(3, 2\)"):
        evaluated(lambda x: x.T)
