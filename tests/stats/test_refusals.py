import numpy as np
import pandas as pd
import pytest
from weighted_cases import edited, reweighted, shifted_normal, walk

import arviz_mcis as mcis

X, LOG_W = shifted_normal(500)
W = np.exp(LOG_W)


def spoilt(values, value):
    return np.r_[[value] * 3, values[3:]]


@pytest.fixture(scope="module")
def idata():
    return mcis.from_weights({"a": X, "b": np.c_[X, X]}, weights=W)


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (X, {"weights": spoilt(W, np.nan)}, "3 of 500 weights are NaN"),
        (X, {"weights": spoilt(W, np.inf)}, r"3 of 500 weights are \+inf"),
        (X, {"weights": spoilt(W, -1)}, "3 of 500 weights are negative.*log_weights"),
        (X, {"weights": 0 * W}, "All 500 weights are zero"),
        (X, {"log_weights": spoilt(W, np.nan)}, "3 of 500 log weights are NaN"),
        (X, {"log_weights": spoilt(W, np.inf)}, r"3 of 500 log weights are \+inf"),
        (X, {"log_weights": W - np.inf}, "All 500 weights are zero"),
        (X[:5], {"weights": W[:5]}, "Too few draws: got 5"),
        ([], {"weights": []}, "Too few draws: got 0"),
        (X, {}, "either `weights` or `log_weights`"),
        (X, {"weights": W, "log_weights": W}, "either `weights` or `log_weights`"),
        (X, {"weights": W[1:]}, r"\(500,\).*\(499,\)"),
        (X, {"weights": 1.0}, r"shape \(draw,\) or \(chain, draw\)"),
        (np.array([X, X]), {"weights": W}, "draws first"),
        (X, {"weights": W, "var_names": ["a", "b"]}, "1 distinct names"),
        (X + 1j, {"weights": W}, "real numbers"),
        ("samples.csv", {"weights": W}, "real numbers"),
        ([[1, 2], [3]] * 250, {"weights": W}, "rectangular"),
        ({}, {"weights": W}, "no numeric variable"),
        ({"draw": X}, {"weights": W}, "names of dimensions"),
        ({"a": X}, {"weights": "w"}, "no 'w'.*'a'"),
        (pd.DataFrame({"a": X}), {"weights": pd.Series(W)[::-1]}, "different indexes"),
        (pd.DataFrame({"a": X}), {"weights": W[1:]}, "499 weights for 500 rows"),
        (pd.DataFrame(np.c_[X, X], columns=["a", "a"]), {"weights": W}, "several columns"),
        (np.broadcast_to(0.0, (500, 10**7)), {"weights": W}, "past the limit"),
        (0.0, {"weights": np.broadcast_to(1.0, 10**10)}, "past the limit"),
    ],
)
def test_bad_weighted_samples(draws, options, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.from_weights(draws, **options)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("summary", {"var_names": "c"}, "'c'. Choose from 'a', 'b'"),
        ("summary", {"var_names": ["~a", "~b"]}, "leaves no variable"),
        ("summary", {"var_names": "z", "filter_vars": "like"}, "leaves no variable"),
        ("summary", {"var_names": "(", "filter_vars": "regex"}, "not a regular expression"),
        ("summary", {"var_names": 0.9}, "must be a string"),
        ("summary", {"filter_vars": "glob"}, "'like', 'regex'"),
        ("summary", {"coords": {"k": 0}}, "'k'.*'b_dim_0'"),
        ("summary", {"coords": {"b_dim_0": [5]}}, "Choose from '0', '1'"),
        ("summary", {"coords": {"draw": slice(100)}}, "whole sample"),
        ("summary", {"ci_prob": 94}, r"\(0, 1\]"),
        ("summary", {"ci_prob": 0.9, "hdi_prob": 0.9}, "only one"),
        ("summary", {"ci_kind": "hpd"}, "'hdi', 'eti'"),
        ("summary", {"round_to": "two"}, "number of decimals"),
        ("summary", {"kind": "some"}, "'all', 'stats'"),
        ("quantile", {"q": [0.5, 50]}, r"\[0, 1\]"),
        ("quantile", {"q": np.nan}, r"\[0, 1\]"),
        ("cdf", {"x": np.nan}, "without NaN"),
        ("hdi", {"prob": 0}, r"\(0, 1\]"),
        ("eti", {"prob": "0.9"}, r"\(0, 1\]"),
        ("ess", {"method": "kish"}, "'mean', 'sd'"),
        ("ess", {"method": "local", "prob": 0.5}, "two rising"),
        ("mcse", {"method": "quantile"}, "needs `prob`"),
        ("mcse", {"method": "quantile", "prob": 1}, "strictly between"),
        ("mcse", {"prob": 0.5}, "takes no `prob`"),
        ("expectation", {"func": "a"}, "must be a function"),
        ("expectation", {"func": lambda draws: draws}, "return a DataArray"),
        ("expectation", {"func": lambda draws: draws["a"].mean()}, "keep every chain and draw"),
        ("expectation", {"func": lambda draws: draws["a"][:, ::-1]}, "in their order"),
        ("resample", {"draws": 0}, "at least 1"),
        ("resample", {"draws": 10**12}, "past the limit"),
        ("reweight", {"method": "mics"}, "'auto', 'mcis'"),
    ],
)
def test_bad_arguments(idata, function, options, message):
    with pytest.raises(mcis.MCISError, match=message) as caught:
        getattr(mcis, function)(idata, **options)
    assert isinstance(caught.value, ValueError | TypeError)


def test_leaving_out_an_unknown_name_warns(idata):
    with pytest.warns(mcis.MCISWarning, match="no 'c' to leave out"):
        assert len(mcis.summary(idata, "~c")) == 3


@pytest.mark.parametrize("function", ["summary", "evidence", "hdi", "ess", "resample"])
def test_what_has_no_weights(function):
    with pytest.raises(ValueError, match=r"mcis\.reweight"):
        getattr(mcis, function)(mcis.from_arrays(**walk()))
    with pytest.raises(TypeError, match="from_weights"):
        getattr(mcis, function)(X)


def test_too_few_recorded_draws():
    with pytest.raises(ValueError, match="Too few draws: got 12"):
        reweighted(mcis.from_arrays(**walk()).sel(draw=slice(2)))


def test_a_chain_that_never_moved():
    def stuck(posterior):
        return posterior.where(posterior["chain"] != 2, 0.0)

    with pytest.raises(ValueError, match=r"Chains \[2\] never moved"):
        reweighted(edited(mcis.from_arrays(**walk()), stuck, ["posterior"]))


def test_weighted_draws_that_never_moved():
    with pytest.raises(ValueError, match="never moved"):
        mcis.from_weights(np.ones(500), weights=W)
