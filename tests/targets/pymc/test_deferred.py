"""Deferred values, with and without the private names of xarray that they rest on."""

import numpy as np
import pytest
import xarray as xr

import arviz_mcis as mcis
from arviz_mcis.targets.labels import Slot
from arviz_mcis.targets.pymc import deferred

DRAWS = np.arange(24.0).reshape(2, 4, 3)
SLOT = Slot("twice", (3,), "float64", slice(0, 3))


def test_only_the_rows_that_are_read_are_computed():
    counts = []

    def twice(rows):
        counts.append(len(rows))
        return [2 * rows]

    values = xr.Variable(("chain", "draw", "k"), deferred.deferred_array(twice, SLOT, DRAWS))
    np.testing.assert_array_equal(values[1, :2], 2 * DRAWS[1, :2])
    assert sum(counts) == 2


@pytest.mark.parametrize("module", ["xarray.core.moved_away", "xarray.testing"])
def test_without_the_module_or_its_names_all_is_computed_at_once(monkeypatch, module):
    monkeypatch.setattr(deferred, "_INDEXING", module)
    with pytest.warns(mcis.MCISWarning, match="`twice` cannot wait"):
        values = deferred.deferred_array(lambda rows: [2 * rows], SLOT, DRAWS)
    assert isinstance(values, np.ndarray)
    np.testing.assert_array_equal(values, 2 * DRAWS)
