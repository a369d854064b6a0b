"""A null that has labels is read by them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import arviz_mcis as mcis
from arviz_mcis.weighting.nulls.hypothesis import read_null

DRAWS = xr.Dataset(
    {
        "b": (("chain", "draw", "term"), np.zeros((1, 2, 3))),
        "m": (("chain", "draw", "row", "term"), np.zeros((1, 2, 2, 3))),
    },
    {"term": ["age", "dose", "sex"], "row": [1, 2]},
)


@pytest.mark.parametrize(
    ("null", "expected"),
    [
        ({"b": pd.Series({"dose": 0})}, {1: 0}),
        ({"b": pd.Series({"sex": 3, "age": 1, "dose": np.nan})}, {0: 1, 2: 3}),
        ({"b": pd.Series([5, np.nan, 7])}, {0: 5, 2: 7}),
        ({"b": xr.DataArray([3, 1], {"term": ["sex", "age"]})}, {0: 1, 2: 3}),
        ({"b": xr.DataArray([5, np.nan, 7])}, {0: 5, 2: 7}),
        ({"b": xr.DataArray(0, {"term": "dose"})}, {1: 0}),
        ({"m": xr.DataArray([4], {"row": [2]})}, {3: 4, 4: 4, 5: 4}),
        ({"m": pd.DataFrame({"sex": [8]}, index=[1])}, {2: 8}),
        ({"m[2, :]": pd.Series({"dose": 0})}, {4: 0}),
        ({"b": (pd.Series({"dose": -1}), pd.Series({"dose": 1}))}, {1: -1}),
    ],
)
def test_values_land_on_their_labels(null, expected):
    assert {element.position: element.low for element in read_null(null, DRAWS)} == expected


def test_unknown_labels_and_dims_are_refused():
    with pytest.raises(mcis.InputError, match="`term` has no label 'height'"):
        read_null({"b": pd.Series({"height": 0})}, DRAWS)
    with pytest.raises(mcis.InputError, match="has the dims"):
        read_null({"b": xr.DataArray([0, 0, 0], {"other": list("xyz")})}, DRAWS)
