"""Checks that the sampler made stay with its record."""

from dataclasses import replace

import arviz as az
import numpy as np
import pytest
import xarray as xr
from weighted_cases import load, save, walk

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, from_groups, to_groups
from arviz_mcis.data.record import read_record, record_to_dataset
from arviz_mcis.data.weights import Check

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

PASSED = Check("modes", 1.0, "ok", "One mode was found.")
FAILED = Check("modes", 5.0, "fail", "Modes keep turning up.", "evidence")


def run(*checks, seed=1):
    groups = to_groups(mcis.from_arrays(**walk(2, 100, seed)))
    record = replace(read_record(groups), checks=checks)
    return from_groups({**groups, "proposal_stats": record_to_dataset(record)})


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize(("checks", "version"), [((), 1), ((PASSED,), 1), ((FAILED,), 2)])
def test_only_a_failure_needs_format_2(checks, version, suffix, tmp_path):
    groups = to_groups(load(save(run(*checks), tmp_path / f"run{suffix}")))
    assert read_record(groups).checks == checks
    assert groups["proposal_stats"].attrs["mcis_format_version"] == version


@pytest.mark.parametrize("pair", [(PASSED, FAILED), (FAILED, PASSED)])
def test_a_failure_survives_joining(pair):
    first, second = (run(check, seed=seed) for seed, check in enumerate(pair))
    if USES_DATATREE:
        groups = {
            name: xr.concat([group, to_groups(second)[name]], "chain", join="outer")
            for name, group in to_groups(first).items()
        }
        groups = {name: group.assign_coords(chain=np.arange(4)) for name, group in groups.items()}
    else:
        groups = to_groups(az.concat(first, second, dim="chain"))
    assert read_record(groups).checks == (FAILED,)
