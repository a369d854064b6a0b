"""A program written against release 0.1.0, and the files that it stored, work unchanged.

Whatever was there must stay. More names, optional arguments, columns and checks may come.
"""

import json
import operator
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import released_program as program
from weighted_cases import load

import arviz_mcis as mcis
from arviz_mcis.checks.table import RULES

RECORDS = Path(__file__).with_name("release_0_1")
CHECK_NAMES = """
    acceptance_rate balance bridge bridge_gap chain_agreement chain_ess choice control_variate
    correction edge edited evaluations evidence independence kde_isolated kernel kish_ess max_weight
    mean_weight model_match nan_log_density neck pareto_k r_hat reach smoothing source sticking
    support trace unadjusted unseen_weights
"""


def recorded(name):
    return json.loads((RECORDS / f"{name}.json").read_text())


@cache
def run(route):
    return route()


def assert_keeps(now, before):
    """`now` has every entry of `before`. Lists may have grown at their end."""
    for key, value in before.items():
        assert (now[key][: len(value)] if isinstance(value, list) else now[key]) == value


def assert_same_contents(idata, before):
    now = program.contents(idata)
    assert set(now["groups"]) >= set(before["groups"])
    assert set(now["checks"]) >= set(before["checks"])


def assert_right(idata):
    """The means and the evidence lie within 5 MCSEs of their closed forms."""
    found = program.numbers(idata)
    for name in "ab":
        assert abs(found[f"mean of {name}"]) < 5 * found[f"mcse_mean of {name}"] < 1
    if found["reliable"]:
        assert abs(found["log evidence"] - program.LOG_Z) < 5 * found["mcse of log evidence"] < 1
    return found


@pytest.mark.parametrize(("name", "before"), recorded("names").items(), ids=list(recorded("names")))
def test_a_released_name_takes_the_same_calls(name, before):
    assert "." in name or name in mcis.__all__
    now = program.interface(operator.attrgetter(name)(mcis))
    assert now.get("type") == before.get("type")
    assert set(now.get("caught_by", ())) >= set(before.get("caught_by", ()))
    positional = before.get("positional", [])
    assert now.get("positional", [])[: len(positional)] == positional
    arguments = {*now.get("positional", ()), *now.get("keywords", ())}
    assert arguments >= set(before.get("keywords", ()))
    added = arguments - {*positional, *before.get("keywords", ())}
    assert all("=" in argument or argument.startswith("*") for argument in added)


def test_every_released_check_keeps_its_name():
    assert set(CHECK_NAMES.split()) <= set(RULES)


@pytest.mark.parametrize("route", program.ROUTES)
def test_a_route_still_gives_its_groups_its_checks_and_the_right_answer(route):
    before = recorded(f"routes_{program.STACK}")[route.__name__]
    idata = run(route)
    assert program.type_name(idata) == before["type"]
    assert_same_contents(idata, before)
    assert assert_right(idata)["reliable"] == before["reliable"]


@pytest.mark.parametrize(
    "report", [program.statistics, pytest.param(program.plots, marks=pytest.mark.slow)]
)
def test_results_keep_their_types_and_labels(report):
    before = recorded(f"results_{program.STACK}")
    for name, result in report(run(program.random_walk)).items():
        assert_keeps(program.layout(result), before[name])
    plt.close("all")


@pytest.mark.parametrize("name", [route.__name__ for route in program.STORED])
def test_a_stored_file_gives_the_numbers_that_it_gave(name):
    before = recorded(name)
    idata = load(RECORDS / f"{name}.nc")
    assert program.numbers(idata) == pytest.approx(before["numbers"])
    assert_same_contents(idata, before)


@pytest.mark.parametrize("name", [route.__name__ for route in program.STORED])
def test_a_stored_file_can_be_reweighted_and_saved_again(name, tmp_path):
    again = mcis.reweight(load(RECORDS / f"{name}.nc"), **program.QUIET)
    again.to_netcdf(str(tmp_path / "again.nc"))
    found = assert_right(load(tmp_path / "again.nc"))
    assert found["reliable"] == recorded(name)["numbers"]["reliable"]
