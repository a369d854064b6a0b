import pickle
import re
from functools import cache
from xml.etree import ElementTree

import known_targets as known
import numpy as np
import pytest
from checking import verdicts

import arviz_mcis as mcis
from arviz_mcis.data.evidence import sentences


def test_a_recorded_run_lists_every_check_and_prints_it_whole():
    idata = mcis.sample(1000, model=known.normal(2).target(), step_size=1.7, tune=0, random_seed=1)
    table = mcis.diagnose(mcis.reweight(idata))
    wanted = "pareto_k kish_ess max_weight correction chain_agreement r_hat acceptance_rate"
    assert {*wanted.split(), "pareto_k: x", "evidence"} <= set(table.index)
    assert table.index.is_unique
    assert table.loc["acceptance_rate", "value"] == idata["sample_stats"]["accepted"].mean()
    assert " ".join(table.loc["correction", "advice"].split()) in " ".join(repr(table).split())


@pytest.mark.parametrize("kind", ["constant", "uniform", "two values", "mostly zero"])
def test_bounded_weights_raise_no_alarm(kind):
    rng = np.random.default_rng(1)
    weights = {
        "constant": np.ones(4000),
        "uniform": rng.random(4000),
        "two values": 1 + 4 * (rng.random(4000) < 0.02) + 1e-6 * rng.random(4000),
        "mostly zero": 1.0 * (rng.random(4000) < 0.1),
    }[kind]
    idata = mcis.from_weights(rng.normal(size=(4000, 2)), weights=weights)
    assert "fail" not in verdicts(idata).values()


def test_heavy_weights_fail_with_advice():
    rng = np.random.default_rng(1)
    with pytest.warns(mcis.MCISWarning):
        idata = mcis.from_weights(rng.normal(size=(4000, 1)), weights=rng.random(4000) ** -1.2)
    row = mcis.diagnose(idata).loc["pareto_k"]
    assert row["verdict"] == "fail"
    assert "wider" in row["advice"]


def test_a_variable_without_a_mean_is_named():
    rng = np.random.default_rng(1)
    draws = {"fine": rng.normal(size=4000), "wild": rng.standard_cauchy(4000)}
    found = verdicts(mcis.from_weights(draws, weights=1 + rng.random(4000)))
    assert (found["pareto_k: fine"], found["pareto_k: wild"]) == ("ok", "fail")


@cache
def fallen_back():
    """Steps that are far too short for 30 dimensions, so summaries come from the chain."""
    idata = mcis.sample(1500, model=known.normal(30).target(), step_size=0.43, random_seed=1)
    with pytest.warns(mcis.MCISWarning) as caught:
        return mcis.reweight(idata), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("columns", [40, 60, 80, 200])
def test_the_print_fits_the_terminal_and_opens_with_what_matters(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    text = repr(mcis.diagnose(fallen_back()[0]))
    assert max(map(len, text.splitlines())) <= min(columns, 100)
    assert text.startswith("Verdict: Do not report")
    assert text.index("Next step: Call `sample`") < text.index("Failed") < text.index("Passed")
    assert text.count("  kish_ess") == 1  # That of the chain's equal weights is left out.


def test_no_message_repeats_a_sentence_or_names_a_method():
    idata, warnings = fallen_back()
    with pytest.warns(mcis.MCISWarning) as caught:
        evidence = mcis.evidence(idata)
    for message in (" ".join(warnings), str(caught[0].message), " ".join(evidence.warnings)):
        assert len(sentences(message)) == len(set(sentences(message))) > 2
    for message in (*warnings, str(evidence), repr(mcis.diagnose(idata))):
        assert not re.search(r"\b(mcis|lais)\b(?!\.)", message)


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_the_next_step_suits_the_route():
    rng = np.random.default_rng(1)
    fitted = mcis.sample(200, model=known.funnel(20, 3.0).target(), tune=500, random_seed=1)
    own = mcis.from_weights(rng.normal(size=4000), weights=rng.random(4000) ** -1.2)
    assert "with NUTS instead" in mcis.diagnose(mcis.reweight(fitted)).layout.next_step
    assert "a proposal that is wider" in mcis.diagnose(own).layout.next_step


def test_a_sound_result_has_no_next_step_and_the_table_stays_a_table():
    idata = mcis.sample(1000, model=known.normal(2).target(), step_size=1.7, tune=0, random_seed=1)
    table = mcis.diagnose(mcis.reweight(idata))
    assert repr(table).startswith(
        "Verdict: The summaries and the evidence passed their checks.\n\n"
    )
    assert list(table.columns) == ["value", "verdict", "advice"]
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert "Verdict" not in repr(table[table["verdict"] == "ok"])


def test_notebook_forms_are_well_formed_and_escape_names():
    rng = np.random.default_rng(1)
    table = mcis.diagnose(mcis.from_weights({"<b>": rng.normal(size=500)}, weights=np.ones(500)))
    assert "pareto_k: <b>" in "".join(ElementTree.fromstring(as_xml(table)).itertext())
    evidence = mcis.Evidence(-3.0, 0.01, "lais", False, ("Is `a` < 0?",))
    text = "".join(ElementTree.fromstring(as_xml(evidence)).itertext())
    assert all(part in text for part in ("-3.0000", "NOT reliable", "fresh points", "Is a < 0?"))


def as_xml(result):
    return result._repr_html_().replace(" open>", ">").replace("<br>", "").replace("&plusmn;", "")
