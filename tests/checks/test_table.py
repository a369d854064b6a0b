import re
from pathlib import Path

import numpy as np
import pytest

from arviz_mcis.checks import table
from arviz_mcis.checks.rule import Route
from arviz_mcis.checks.weights import KISH_ESS
from arviz_mcis.data.evidence import sentences

ROOT = Path(__file__).parents[2]


def test_the_manual_lists_the_current_table():
    page = (ROOT / "docs" / "diagnostics.md").read_text(encoding="utf-8")
    assert table.manual() in page, "Run `python .ci/write_checks.py`."


def test_names_are_unique():
    assert len(table.RULES) == sum(map(len, table.TOPICS.values()))


def test_every_rule_in_the_package_is_in_the_table():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "arviz_mcis").rglob("*.py"))
    names = set(re.findall(r'\bRule\(\s*"([^"]+)"', source))
    assert "pareto_k" in names
    assert names <= set(table.RULES)


@pytest.mark.parametrize(
    "rule", [r for r in table.RULES.values() if r.remedies], ids=lambda r: r.name
)
def test_a_remedy_that_depends_on_the_route_is_one_sentence(rule):
    assert all(len(sentences(text)) == 1 for text in (rule.remedy, *rule.remedies.values()))


def test_a_failure_ends_in_the_remedy_for_its_route():
    failure = KISH_ESS.require(KISH_ESS.limit <= np.nan, np.nan, size=10)
    assert failure.verdict == "fail"
    for route in Route:
        wanted = KISH_ESS.remedies.get(route, KISH_ESS.remedy)
        assert sentences(table.for_route(failure, route).advice)[-1] == wanted
