"""A seeded sample of the generated cases. examples/benchmarks/generated_models.py runs thousands.

One sound case in a hundred or so is flagged, on other seeds on another processor. So a case may be
flagged here, and the share of those is limited.
"""

import pytest

from generated.cases import ROUTES, Case
from generated.outcomes import as_script, judge
from generated.relations import RELATIONS, Relation

pytestmark = pytest.mark.slow
CHEAP_ROUTES = [route for route in ROUTES if route != "own sampler"]
#: The first seeds, in turn. A `Target` is cheapest, and a compiled sampler dearest.
SAMPLES = {
    "functions": [Case(seed, "target") for seed in range(24)],
    "pymc": [Case(seed, "pymc", CHEAP_ROUTES[seed % 4]) for seed in range(24, 40)],
    "numpyro": [Case(seed, "numpyro", "sample") for seed in range(40, 44)],
    "relations": [
        Relation(seed, "target", route)
        for seed, (route, (_, libraries)) in enumerate(RELATIONS.items())
        if "target" in libraries
    ],
}


@pytest.mark.parametrize("name", SAMPLES)
def test_no_case_is_wrong_or_crashes_and_few_are_flagged(name):
    results = [(case, judge(case)) for case in SAMPLES[name]]
    results = [(case, result) for case, result in results if result.outcome != "unsolved"]
    scripts = {
        outcome: [as_script(*pair) for pair in results if pair[1].outcome == outcome]
        for outcome in ("wrong", "crashed", "refused", "flagged")
    }
    failures = scripts["wrong"] + scripts["crashed"] + scripts["refused"]
    assert not failures, failures[0]
    assert len(results) >= len(SAMPLES[name]) * 3 / 4
    assert len(scripts["flagged"]) <= 1 + len(results) // 8, scripts["flagged"][0]
