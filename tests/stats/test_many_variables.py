"""A summary's cost is linear in the number of variables."""

import numpy as np
import pytest
import xarray as xr

import arviz_mcis as mcis


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_a_summary_does_not_scan_all_variables_for_each(monkeypatch):
    def scans(count):
        names = [f"v{index}" for index in range(count)]
        target = mcis.Target(lambda x: -0.5 * x @ x, np.zeros(count), var_names=names)
        trace = mcis.sample(30, model=target, tune=0, step_size=0.01, chains=1, random_seed=1)
        idata = mcis.reweight(trace, method="single")
        scanned.clear()
        assert len(mcis.summary(idata, kind="stats", fmt="xarray")) == count
        return sum(scanned)

    def counted(dataset, key, take=xr.Dataset.__getitem__):
        scanned.append(len(dataset.variables))  # xarray looks at each of them.
        return take(dataset, key)

    scanned = []
    monkeypatch.setattr(xr.Dataset, "__getitem__", counted)
    assert scans(256) < 2 * 4 * scans(64)  # A quadratic cost would be 16 times as large.
