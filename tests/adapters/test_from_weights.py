import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from benchmarks.summaries import CASES, PROBS, weighted_run
from scipy import special, stats
from weighted_cases import ar1, shifted_normal, table

import arviz_mcis as mcis
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.data.weights import read_weighted

X, LOG_W = (values.reshape(2, 500) for values in shifted_normal(1000))
Y, W = 3 - X, np.exp(LOG_W)
GRID = {"chain": [0, 1], "draw": np.arange(500)}
DATASET = xr.Dataset({"a": (tuple(GRID), X), "b": (tuple(GRID), Y)}, coords=GRID)
FRAME = DATASET.assign(w=(tuple(GRID), W)).to_dataframe()
SHUFFLED = FRAME.reset_index().sample(frac=1, random_state=1)

FORMS = {
    "array": lambda: mcis.from_weights(np.dstack([X, Y]), weights=W, var_names=["a", "b"]),
    "lists": lambda: mcis.from_weights({"a": X.tolist(), "b": Y.tolist()}, weights=W.tolist()),
    "named weights": lambda: mcis.from_weights({"a": X, "w": W, "b": Y}, weights="w"),
    "chosen": lambda: mcis.from_weights({"b": Y, "c": W, "a": X}, weights=W, var_names=["a", "b"]),
    "records": lambda: mcis.from_weights(np.rec.fromarrays([X, Y], names="a,b"), weights=W),
    "dataset": lambda: mcis.from_weights(DATASET.transpose(), log_weights=LOG_W.ravel()),
    "labelled": lambda: mcis.from_weights(DATASET, weights=DATASET["a"].copy(data=W).T),
    "trace": lambda: mcis.from_weights(from_groups({"posterior": DATASET}), weights=W),
    "frame": lambda: mcis.from_weights(FRAME[["a", "b"]], weights=FRAME["w"]),
    "shuffled rows": lambda: mcis.from_weights(SHUFFLED, weights="w"),
    "shuffled series": lambda: mcis.from_weights(SHUFFLED.drop(columns="w"), weights=SHUFFLED["w"]),
    "labels under the names": lambda: mcis.from_weights(
        FRAME.set_axis(pd.MultiIndex.from_arrays([[*"abw"], ["$a$", "$b$", ""]]), axis=1),
        weights="w",
    ),
    "weights in the index": lambda: mcis.from_weights(
        FRAME.set_index("w", append=True), weights="w"
    ),
    "text and nullable": lambda: mcis.from_weights(
        FRAME.assign(note="é").convert_dtypes(), weights="w"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(form):
    found = table(FORMS[form]())
    pd.testing.assert_frame_equal(found, table(mcis.from_weights(DATASET, log_weights=LOG_W)))
    assert found.loc["a", "mean"] == pytest.approx(np.average(X, weights=W))


def test_two_levels_of_columns_are_joined_where_the_first_repeats():
    frame = FRAME.set_axis(pd.MultiIndex.from_tuples([("t", "a"), ("t", "b"), ("w", "")]), axis=1)
    assert list(table(mcis.from_weights(frame, weights="w")).index) == ["t_a", "t_b"]


def test_the_result_shares_nothing_with_the_input():
    x, log_weights = X.copy(), LOG_W.copy()
    idata = mcis.from_weights(x, log_weights=log_weights)
    before = table(idata)
    x[:], log_weights[:] = 0, 0
    pd.testing.assert_frame_equal(table(idata), before)


def test_stock_arviz_reads_the_target_and_not_the_points():
    idata = mcis.from_weights(X, weights=W)
    assert abs(az.summary(idata)["mean"].item() - 1) < 4 * table(idata)["mcse_mean"].item()
    with pytest.raises(ValueError, match="applied twice"):
        mcis.from_weights(idata, weights=W)
    again = mcis.from_weights(idata["proposals"], weights=W)
    pd.testing.assert_frame_equal(table(again), table(idata))


def test_the_data_stay_with_a_trace():
    groups = {
        "posterior": DATASET,
        "log_likelihood": DATASET,
        "observed_data": xr.Dataset({"y": 1}),
    }
    kept = to_groups(mcis.from_weights(from_groups(groups), weights=W))
    assert "observed_data" in kept
    assert "log_likelihood" not in kept


def test_the_mean_weight_is_the_evidence():
    found = mcis.evidence(mcis.from_weights(X, weights=W))
    assert found.reliable
    assert abs(found.log_evidence) < 4 * found.mcse < 0.15


@pytest.mark.parametrize(
    "weights", [W / W.sum(), W / W.mean(), W / W.max(), W.round(), 0 * W + 0.3]
)
def test_rescaled_weights_do_not_pass_for_an_evidence(weights):
    with pytest.warns(mcis.MCISWarning, match="do not seem to carry the evidence"):
        assert not mcis.evidence(mcis.from_weights(X, weights=weights)).reliable


def nested_sampling(rng, live=400, dim=3):
    """Return the dead points of an ideal run on a unit normal in a ball, and their log weights."""
    count = 14 * live
    radius = 10 * np.exp(-rng.exponential(1 / live, count).cumsum() / dim)
    direction = stats.uniform_direction(dim).rvs(count, random_state=rng)
    return radius[:, None] * direction, -(radius**2) / 2 - np.arange(count) / live


def test_the_order_of_nested_sampling_is_not_taken_for_autocorrelation():
    points, log_weights = nested_sampling(np.random.default_rng(1))
    idata = mcis.from_weights(points, log_weights=log_weights)
    found = table(idata)
    assert (found["ess_tail"] > 1000).all()
    assert (abs(found["sd"] - 1) < 4 * found["mcse_sd"]).all()
    with pytest.warns(mcis.MCISWarning, match="their sum"):
        mcis.evidence(idata)


def test_a_chain_with_a_counter_is_not_taken_for_sorted_points():
    x = ar1(np.random.default_rng(1), (1, 4000), 0.9)[0]
    with pytest.warns(mcis.MCISWarning, match="independent=True"):
        idata = mcis.from_weights({"x": x, "step": np.arange(4000)}, log_weights=-(x**2) / 8)
        assert mcis.ess(idata)["x"] < 500


def test_chains_that_disagree_warn():
    with pytest.warns(mcis.MCISWarning, match="chains disagree"):
        mcis.from_weights(X + np.array([[0], [9]]), weights=W)


def coverage_and_ratio(case, **options):
    """Return the coverage and MCSE / RMSE of the mean, the sd and three quantiles."""
    rng, (source, target, correlation) = np.random.default_rng(1), CASES[case]
    truth, runs, errors = [target.mean(), target.std(), *target.ppf(PROBS)], [], None
    for _ in range(300):
        draws, log_weights = weighted_run(rng, source, target, correlation, (2, 2000))
        if errors is None:
            errors = read_weighted(
                mcis.from_weights(draws, log_weights=log_weights, **options)
            ).errors
        each = Estimates(draws, special.softmax(log_weights), errors)
        found = np.r_[each.mean, each.sd, each.distribution.quantile(PROBS)]
        runs.append(
            [found - truth, [each.mcse_mean, each.mcse_sd, *map(each.mcse_quantile, PROBS)]]
        )
    error, mcse = np.moveaxis(runs, 1, 0)
    ratio = np.sqrt((mcse**2).mean(axis=0) / (error**2).mean(axis=0))
    return (np.abs(error) < 1.96 * mcse).mean(axis=0), ratio


@pytest.mark.parametrize("case", ["independent, skewed", "chain, normal"])
def test_error_bars_are_calibrated(case):
    coverage, ratio = coverage_and_ratio(case)
    assert ((coverage >= 0.9) & (coverage <= 0.99)).all()
    assert ((ratio > 0.75) & (ratio < 1.4)).all()


def test_a_chain_declared_independent_is_not_calibrated():
    assert coverage_and_ratio("chain, normal", independent=True)[0][0] < 0.7


def test_many_independent_variables_raise_no_alarm():
    draws = np.random.default_rng(1).normal(size=(100, 200))
    assert len(mcis.summary(mcis.from_weights(draws, weights=np.ones(100)), kind="stats")) == 200
