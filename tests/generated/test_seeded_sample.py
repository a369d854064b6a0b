"""A seeded sample of the generated cases. examples/benchmarks/generated_models.py runs thousands.

A few cases in a hundred are rightly flagged or refused, and which ones depends on the processor. So
their share is limited here.
"""

import pytest

from generated.cases import ROUTES, Case
from generated.outcomes import as_script, judge
from generated.relations import Relation

pytestmark = pytest.mark.slow
CHEAP_ROUTES = [route for route in ROUTES if route != "own sampler"]
#: The first seeds, in turn. A `Target` is cheapest, and a compiled sampler dearest.
SAMPLES = {
    "functions": [Case(seed, "target") for seed in range(16)],
    "pymc": [Case(seed, "pymc", CHEAP_ROUTES[seed % 4]) for seed in range(16, 32)],
    "numpyro": [Case(seed, "numpyro", "sample") for seed in range(32, 35)],
    "relations": [Relation(seed, "pymc") for seed in range(5)],
}


@pytest.mark.parametrize("name", SAMPLES)
def test_no_case_is_wrong_or_crashes_and_few_are_flagged(name):
    results = [(case, judge(case)) for case in SAMPLES[name]]
    results = [(case, result) for case, result in results if result.outcome != "unsolved"]
    scripts = {
        outcome: [as_script(*pair) for pair in results if pair[1].outcome == outcome]
        for outcome in ("wrong", "crashed", "refused", "flagged")
    }
    failures, doubts = (
        scripts["wrong"] + scripts["crashed"],
        scripts["refused"] + scripts["flagged"],
    )
    assert not failures, failures[0]
    assert len(results) >= len(SAMPLES[name]) * 3 / 4
    assert len(doubts) <= 1 + len(results) // 8, doubts[0]
