"""Files that each ArviZ wrote in format 1 open on whichever is installed."""

import json
from pathlib import Path

import numpy as np
import pytest
from weighted_cases import load, reweighted, table

import arviz_mcis as mcis


@pytest.mark.parametrize("writer", ["arviz_0", "arviz_1"])
def test_a_format_1_file_gives_what_it_gave(writer):
    stem = Path(__file__).with_name("format_1") / writer
    idata = load(stem.with_suffix(".nc"))
    expected = json.loads(stem.with_suffix(".json").read_text())
    found = {**table(idata).loc["μ"], "log_evidence": mcis.evidence(idata).log_evidence}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    again = mcis.evidence(reweighted(idata))
    assert abs(again.log_evidence - np.log(2 * np.pi) / 2) < 4 * again.mcse
