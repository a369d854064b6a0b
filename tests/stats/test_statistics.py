import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from weighted_cases import MEAN, ar1, reweighted, shifted_normal, table, walk

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, to_groups


@pytest.fixture(scope="module")
def normal():
    x, log_weights = shifted_normal()
    return mcis.from_weights(x, log_weights=log_weights)


@pytest.fixture(scope="module")
def equal():
    draws = {"x": ar1(np.random.default_rng(1), (4, 500, 3), 0.6)}
    return mcis.from_weights(draws, weights=np.ones((4, 500)))


def test_quantiles_invert_the_weighted_cdf():
    idata = mcis.from_weights([1, 10, 100, 1e6, -5] * 20, weights=[10, 10, 5, 0, 0] * 20)
    found = mcis.quantile(idata, [0, 0.4, 0.41, 0.8, 0.81, 1])["x"]
    assert found.values.tolist() == [1, 1, 10, 10, 100, 100]
    np.testing.assert_allclose(mcis.cdf(idata, [0.9, 1, 99, np.inf])["x"], [0, 0.4, 0.8, 1])


def test_the_largest_value_counts_however_small_its_weight():
    idata = mcis.from_weights(
        np.arange(200.0), weights=np.r_[np.ones(199), 1e-200], independent=True
    )
    assert mcis.quantile(idata, 1)["x"] == 199


def test_quantiles_match_the_closed_form(normal):
    probs = [0.03, 0.5, 0.9]
    error = mcis.quantile(normal, probs)["x"] - stats.norm(1).ppf(probs)
    assert (abs(error) < 4 * mcis.mcse(normal, method="quantile", prob=probs)["x"]).all()
    np.testing.assert_array_equal(
        mcis.eti(normal, 0.94)["x"], mcis.quantile(normal, [0.03, 0.97])["x"]
    )


def test_the_hdi_of_a_skewed_target_is_not_equal_tailed():
    x = np.random.default_rng(1).exponential(2, 20_000)
    idata = mcis.from_weights(x, log_weights=-x / 2)
    low, high = mcis.hdi(idata, 0.9)["x"].values
    assert low < 0.005
    assert abs(high - np.log(10)) < 4 * mcis.mcse(idata, method="quantile", prob=0.9)["x"]


def test_the_hdi_has_the_values_and_dims_of_arviz(equal):
    ours, theirs = mcis.hdi(equal)["x"], az.hdi(equal)["x"]
    xr.testing.assert_equal(ours, theirs)
    options = {"method": "multimodal"} if USES_DATATREE else {"multimodal": True}
    assert mcis.hdi(equal, multimodal=True)["x"].dims == az.hdi(equal, **options)["x"].dims


def test_multimodal_regions_match_the_closed_form():
    rng = np.random.default_rng(1)
    x = rng.uniform(-15, 15, 60_000)
    density = 0.2 * stats.norm(-8).pdf(x) + 0.8 * stats.norm(8).pdf(x)
    draws = {"two": x, "one": rng.normal(size=x.size), "flat": rng.random(x.size)}
    draws["levels"] = rng.choice([0, 1, 2, 7], x.size, p=[0.4, 0.3, 0.02, 0.28])
    idata = mcis.from_weights(draws, weights=density)
    found = mcis.hdi(idata, 0.9, multimodal=True)
    regions = {name: a.values[~np.isnan(a.values[:, 0])] for name, a in found.items()}
    # Both modes are cut at one density, which leaves 0.9 inside at these half-widths.
    np.testing.assert_allclose(regions["two"], [[-9.03, -6.97], [6.04, 9.96]], atol=0.08)
    inside = sum((x >= low) & (x <= high) for low, high in regions["two"])
    assert 0.9 <= np.average(inside, weights=density) < 0.902
    np.testing.assert_array_equal(regions["one"], [mcis.hdi(idata, 0.9)["one"]])
    assert len(regions["flat"]) == 1
    assert regions["levels"].tolist() == [[0, 1], [7, 7]]


@pytest.mark.parametrize(
    ("name", "method", "prob"),
    [
        *(("ess", method, None) for method in ("mean", "sd", "bulk", "median")),
        ("ess", "tail", 0.1),
        ("ess", "quantile", 0.2),
        # ArviZ 0.23's own "sd" fails with numba installed; the summary's test compares `mcse_sd`.
        *(("mcse", method, None) for method in ("mean", "median")),
        ("mcse", "quantile", 0.2),
    ],
)
def test_equal_weights_give_the_errors_of_arviz(equal, name, method, prob):
    options = {"method": method} if prob is None else {"method": method, "prob": prob}
    ours, theirs = (getattr(library, name)(equal, **options)["x"] for library in (mcis, az))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_ess_mcse_and_asymptotic_variance_agree_with_the_closed_form(normal):
    row, variance = table(normal).iloc[0], mcis.asymptotic_variance(normal)["x"].item()
    assert mcis.ess(normal)["x"].item() == pytest.approx((row["sd"] / row["mcse_mean"]) ** 2)
    assert mcis.ess(normal, relative=True)["x"].item() == pytest.approx(row["sd"] ** 2 / variance)
    exact = stats.norm(1).expect(lambda x: (x - 1) ** 2 * 2 * np.exp(x**2 / 8 - (x - 1) ** 2 / 2))
    assert mcis.mcse(normal, method="sd")["x"] == row["mcse_sd"]
    assert variance == pytest.approx(exact, rel=0.1)


def test_expectations_keep_labels_and_match_the_closed_form():
    idata = reweighted(mcis.from_arrays(**walk()))
    found = mcis.expectation(idata, lambda draws: draws["x"] > xr.DataArray(MEAN, dims="x_dim_0"))
    assert found["mean"].dims == ("x_dim_0",)
    assert (abs(found["mean"] - 0.5) < 4 * found["mcse"]).all()
    same = mcis.expectation(idata, lambda draws: draws["x"].T)
    np.testing.assert_allclose(same["mcse"], mcis.mcse(idata)["x"])


def test_a_function_cannot_change_the_trace(normal):
    def doubled(draws):
        draws["x"] *= 2
        return draws["x"]

    before = to_groups(normal)["proposals"].copy(deep=True)
    assert mcis.expectation(normal, doubled)["mean"] == pytest.approx(
        2 * table(normal)["mean"].item()
    )
    xr.testing.assert_identical(to_groups(normal)["proposals"], before)


def test_doubtful_expectations_warn(normal):
    with pytest.warns(mcis.MCISWarning, match="heavy tail"):
        mcis.expectation(normal, lambda draws: 1 / draws["x"])
    with pytest.warns(mcis.MCISWarning, match="NaN, masked or infinite"):
        mcis.expectation(normal, lambda draws: np.log(draws["x"]))


def test_points_of_weight_zero_spoil_nothing():
    x, log_weights = shifted_normal(2000)
    log_weights[:30] = -np.inf
    spoilt = np.r_[[np.nan, np.inf, -np.inf] * 10, x[30:]]
    clean, dirty = (mcis.from_weights(v, log_weights=log_weights) for v in (x, spoilt))
    np.testing.assert_array_equal(table(clean), table(dirty))
    for statistic in (
        lambda idata: mcis.quantile(idata, [0, 1]),
        lambda idata: mcis.hdi(idata, multimodal=True),
        lambda idata: mcis.expectation(idata, lambda draws: draws["x"] ** 2),
    ):
        xr.testing.assert_equal(statistic(clean), statistic(dirty))
    assert np.isfinite(mcis.resample(dirty)["posterior"]["x"]).all()


def test_a_nan_of_positive_weight_is_not_hidden():
    x, log_weights = shifted_normal(2000)
    idata = mcis.from_weights({"x": np.r_[np.nan, x[1:]], "y": x}, log_weights=log_weights)
    assert table(idata).loc["x"].isna().all()
    assert table(idata).loc["y"].iloc[:4].notna().all()
    for found in mcis.cdf(idata, 0), mcis.quantile(idata, 0), mcis.hdi(idata, multimodal=True):
        assert found["x"].isnull().all()


def test_one_point_with_all_the_weight_claims_no_precision():
    with pytest.warns(mcis.MCISWarning, match="One point holds"):
        row = table(mcis.from_weights(np.arange(100.0), log_weights=1e3 * np.arange(100))).iloc[0]
    assert row["mean"] == 99
    assert row[["sd", "mcse_mean", "mcse_sd", "ess_bulk"]].isna().all()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_squares_of_extreme_values_do_not_leave_the_range_of_floats(normal, scale):
    found = mcis.expectation(normal, lambda draws: scale * draws["x"])
    assert found["mcse"].item() / scale == pytest.approx(mcis.mcse(normal)["x"].item())
