"""Files that each ArviZ wrote in each format open on whichever is installed."""

import json
from pathlib import Path

import numpy as np
import pytest
import released_program as program
from weighted_cases import load, reweighted, table

import arviz_mcis as mcis
from arviz_mcis.data.container import to_groups


@pytest.mark.parametrize("writer", ["arviz_0", "arviz_1"])
def test_a_format_1_file_gives_what_it_gave(writer):
    stem = Path(__file__).with_name("format_1") / writer
    idata = load(stem.with_suffix(".nc"))
    expected = json.loads(stem.with_suffix(".json").read_text())
    found = {**table(idata).loc["μ"], "log_evidence": mcis.evidence(idata).log_evidence}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    again = mcis.evidence(reweighted(idata))
    assert abs(again.log_evidence - np.log(2 * np.pi) / 2) < 4 * again.mcse


@pytest.mark.parametrize("writer", ["arviz_0", "arviz_1"])
@pytest.mark.parametrize("part", ["gradients", "scrambles", "shrinkage"])
def test_a_format_2_file_gives_what_it_gave(part, writer):
    folder = Path(__file__).with_name("format_2")
    idata = load(folder / f"{part}_{writer}.nc")
    expected = json.loads((folder / f"{writer}.json").read_text())[part]
    found = program.numbers(idata)
    assert found.pop("reliable") == expected.pop("reliable")
    # Control variates are summed in single precision, whose rounding depends on the processor.
    assert found == pytest.approx(expected, rel=1e-3)


def test_only_groups_that_a_format_1_reader_would_misread_have_format_2():
    def versions(idata):
        stamps = {name: g.attrs.get("mcis_format_version") for name, g in to_groups(idata).items()}
        return {name: version for name, version in stamps.items() if version}

    assert set(versions(program.random_walk()).values()) == {1}
    assert set(versions(program.user_weights()).values()) == {1}
    sobol = reweighted(mcis.sample(128, model=program.NORMAL, tune=500, **program.QUIET))
    assert versions(sobol) == {"proposals": 1, "proposal_stats": 2, "importance_weights": 2}
