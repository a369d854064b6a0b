from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from weighted_cases import (
    MEAN,
    SD,
    TARGET,
    edited,
    load,
    reweighted,
    sampled,
    save,
    shifted_normal,
    table,
    walk,
)

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.errors import FormatError

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

START = stats.multivariate_normal(MEAN, 3 * SD**2)
SAMPLER = {"model": TARGET, "random_seed": 1, "progressbar": False}


def recorded():
    return mcis.from_arrays(**walk())


def callable_kernel():
    run = walk(4, 300)
    kernel = stats.norm(scale=np.sqrt(run["cov"]))
    return mcis.from_arrays(
        run["proposals"],
        run["log_density"],
        states=run["centers"],
        proposal_logpdf=lambda new, old: kernel.logpdf(new - old).sum(axis=1),
    )


def plain():
    return from_groups({"posterior": to_groups(recorded())["posterior"]})


def user_weighted():
    x, log_weights = shifted_normal(1000)
    draws = {"σ²": x, "positive": x > 0, "count": x.astype(int), "note": ["é"] * 1000}
    return mcis.from_weights(draws, log_weights=np.where(x < -4, -np.inf, log_weights))


KINDS = {
    "auto": lambda: reweighted(sampled(), "auto"),
    "mcis": lambda: reweighted(recorded()),
    "callable kernel": lambda: reweighted(callable_kernel()),
    "smoothed": lambda: reweighted(recorded(), smooth=True),
    "single": lambda: reweighted(sampled(), "single"),
    "kde": lambda: reweighted(recorded(), "kde"),
    "waste_recycling": lambda: reweighted(recorded(), "waste_recycling"),
    "chain": lambda: reweighted(plain(), "chain"),
    "lais": lambda: reweighted(plain(), "lais", model=TARGET, random_seed=1),
    "set aside": lambda: reweighted(independent(), "auto", model=TARGET, draws=500, random_seed=1),
    "from_weights": user_weighted,
    "resampled": lambda: mcis.resample(user_weighted(), random_seed=1),
    "importance_sample": lambda: mcis.importance_sample(1000, initial=START, **SAMPLER),
    "ais": lambda: mcis.ais(300, initial=START, **SAMPLER),
    "amcs": lambda: mcis.amcs(500, initial=START, **SAMPLER),
    "optimal_is": lambda: mcis.optimal_is(500, **SAMPLER),
}


def independent():
    """Return so many independent draws that 500 fresh points cannot beat them."""
    posterior = to_groups(plain())["posterior"].reindex(draw=np.arange(10_000))
    x = np.random.default_rng(1).normal(MEAN, SD, posterior["x"].shape)
    return from_groups({"posterior": posterior.copy(data={"x": x})})


@cache
def result(kind):
    return KINDS[kind]()


def evidence_or_reason(idata):
    try:
        return mcis.evidence(idata)
    except mcis.MCISError as error:
        return str(error)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_result_reads_the_same_from_a_file(kind, suffix, tmp_path):
    before = result(kind)
    after = load(save(before, tmp_path / f"trace{suffix}"))
    pd.testing.assert_frame_equal(table(after).sort_index(), table(before).sort_index())
    assert evidence_or_reason(after) == evidence_or_reason(before)
    assert ("importance_set_aside" in to_groups(after)) == (kind == "set aside")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("kind", ["auto", pytest.param("callable kernel", marks=pytest.mark.slow)])
def test_a_reloaded_trace_can_be_reweighted_and_saved_again(kind, suffix, tmp_path):
    before = reweighted(result(kind))
    again = reweighted(load(save(before, tmp_path / f"first{suffix}")))
    after = load(save(again, tmp_path / "second.nc"))
    pd.testing.assert_frame_equal(table(after), table(before))
    assert mcis.evidence(after) == mcis.evidence(before)


def test_a_reloaded_failure_still_tells(tmp_path):
    x, _ = shifted_normal(1000)
    with pytest.warns(mcis.MCISWarning):
        path = save(mcis.from_weights(x, log_weights=5 * x), tmp_path / "trace.nc")
    for statistic in mcis.summary, mcis.evidence, mcis.hdi, mcis.mcse, mcis.resample:
        with pytest.warns(mcis.MCISWarning, match="rest on about"):
            statistic(load(path))


def attribute(**attrs):
    return lambda group: group.assign_attrs(attrs)


def variable(name, change):
    return lambda group: group.assign({name: change(group[name])})


@pytest.mark.parametrize("group", ["importance_weights", "proposals", "proposal_stats"])
def test_a_newer_format_is_refused_by_name(group):
    idata = edited(result("mcis"), attribute(mcis_format_version=3), [group])
    readers = [reweighted] if group == "proposal_stats" else [mcis.summary, mcis.evidence]
    for read in readers:
        with pytest.raises(FormatError, match=f"`{group}` group has format version 3.*Upgrade"):
            read(idata)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda group: group.drop_attrs(), "mcis_format_version"),
        (attribute(mcis_format_version="one"), "mcis_format_version"),
        (lambda group: group.drop_vars("log_weight"), "log_weight"),
        (lambda group: group.drop_vars("partner"), "partner"),
        (variable("log_weight", lambda array: array.isel(draw=0, drop=True)), "log_weight"),
        (variable("log_weight", lambda array: array.astype(str) + "x"), "log_weight"),
        (variable("partner", lambda array: array + 10**6), "partner"),
        (variable("alternative_log_weight", lambda array: array * np.nan), "alternative"),
        (lambda group: group.assign(unit=-group["position"]), "unit"),
        (attribute(error_model="exact"), "error_model"),
        (attribute(size="many"), "size"),
        (attribute(inherited_ess=-1.0), "inherited_ess"),
        (attribute(source="nowhere"), "nowhere"),
        (attribute(checks='[{"name": "x"'), "checks"),
        (attribute(checks='{"name": "x", "value": 1, "verdict": "ok", "advice": ""}'), "checks"),
        (attribute(checks='[{"name": "x", "value": 1, "verdict": "bad", "advice": ""}]'), "checks"),
        (attribute(evidence="[]"), "evidence"),
        (attribute(evidence='{"log_evidence": "1", "mcse": 1, "method": "x"}'), "evidence"),
    ],
)
def test_damaged_weights_are_refused_by_name(change, cause):
    with pytest.raises(FormatError, match=f"`importance_weights` group is damaged.*{cause}"):
        mcis.summary(edited(result("mcis"), change, ["importance_weights"]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda group: group.drop_attrs(), "mcis_format_version"),
        (lambda group: group.drop_vars("log_density"), "log_density"),
        (lambda group: group.drop_vars("scale"), "scale"),
        (variable("scale", lambda array: -array), "scale"),
        (attribute(normalization="{"), "normalization"),
        (attribute(normalization="[]"), "normalization"),
    ],
)
def test_a_damaged_record_is_refused_by_name(change, cause):
    with pytest.raises(FormatError, match=f"`proposal_stats` group is damaged.*{cause}"):
        reweighted(edited(recorded(), change, ["proposal_stats"]))


@pytest.mark.filterwarnings("ignore:The evidence is not reliable")
def test_a_constant_added_to_stored_log_weights_moves_only_the_evidence():
    before = result("mcis")
    after = edited(
        before, variable("log_weight", lambda array: array + 1e5), ["importance_weights"]
    )
    pd.testing.assert_frame_equal(table(after), table(before))
    shift = mcis.evidence(after).log_evidence - mcis.evidence(before).log_evidence
    assert shift == pytest.approx(1e5, abs=1e-6)


def test_other_edits_of_the_weights_void_the_evidence_and_the_checks():
    change = variable("log_weight", lambda array: array * 1000)
    after = edited(result("mcis"), change, ["importance_weights"])
    with pytest.raises(ValueError, match="`log_weight` was changed"):
        mcis.evidence(after)
    with pytest.warns(mcis.MCISWarning, match="rest on about"):
        mcis.summary(after)
