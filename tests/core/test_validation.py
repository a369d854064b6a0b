"""Arguments become plain arrays without gaining values that the user had hidden."""

import numpy as np
import pytest

from arviz_mcis.validation import as_floats

ROW = np.ma.array([1, -999, 3], mask=[False, True, False])


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (ROW, [1, np.nan, 3]),
        ([[ROW], [ROW]], [[[1, np.nan, 3]]] * 2),
        (list(ROW), [1, np.nan, 3]),
        (np.ma.masked, np.nan),
        (np.ma.array([1, -999, 3]), [1, -999, 3]),
    ],
)
def test_masked_entries_become_nan(given, expected):
    floats = as_floats("x", given)
    assert type(floats) is np.ndarray
    np.testing.assert_array_equal(floats, expected)
