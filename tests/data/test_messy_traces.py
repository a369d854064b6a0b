"""Traces as people hold them give the clean result, or a message that names the cause."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from weighted_cases import (
    LOG_Z,
    MEAN,
    QUIET,
    SD,
    TARGET,
    assert_right,
    edited,
    load,
    log_density,
    reweighted,
    sampled,
    save,
    table,
    walk,
)

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, from_groups, to_groups

POINTS = ["posterior", "proposals"]


def user_weighted(seed=1):
    draws = np.random.default_rng(seed).normal(MEAN, 1.5 * SD, (4, 500, 2))
    log_weights = log_density(draws) * (1 - 1 / 1.5**2) + LOG_Z + 2 * np.log(1.5)
    return mcis.from_weights(draws, log_weights=log_weights)


def plain(seed=1):
    return from_groups({"posterior": to_groups(sampled(seed))["posterior"]})


#: How to make a trace from a seed, and how to weight it.
SOURCES = {
    "sample": (sampled, lambda idata: reweighted(idata, "auto")),
    "from_arrays": (lambda seed: mcis.from_arrays(**walk(seed=seed)), reweighted),
    "from_weights": (user_weighted, lambda idata: reweighted(idata, "auto")),
    "plain": (
        plain,
        lambda idata: reweighted(idata, "lais", model=TARGET, draws=1000, random_seed=1),
    ),
}
every_source = pytest.mark.parametrize(
    "source", [*list(SOURCES)[:3], pytest.param("plain", marks=pytest.mark.slow)]
)


def statistics(idata):
    """Return every statistic of a trace."""
    return [
        mcis.quantile(idata, [0.1, 0.9]),
        mcis.cdf(idata, [0.5]),
        mcis.eti(idata),
        mcis.hdi(idata),
        mcis.hdi(idata, multimodal=True),
        mcis.ess(idata),
        mcis.mcse(idata, method="quantile", prob=[0.5]),
        mcis.asymptotic_variance(idata),
        mcis.expectation(idata, lambda draws: next(iter(draws.values())) ** 2),
        to_groups(mcis.resample(idata, random_seed=1))["posterior"],
    ]


def assert_all_right(idata, has_evidence=True):
    assert_right(idata)
    assert all(found.notnull().all().to_dataarray().all() for found in statistics(idata))
    if has_evidence:
        evidence = mcis.evidence(idata)
        assert abs(evidence.log_evidence - LOG_Z) < 4 * evidence.mcse
    else:
        with pytest.raises(ValueError, match="sliced, thinned or concatenated"):
            mcis.evidence(idata)


def joined(first, second, dim):
    if not USES_DATATREE:
        return az.concat(first, second, dim=dim)
    others, groups = to_groups(second), {}
    for name, group in to_groups(first).items():
        whole = xr.concat([group, others[name]], dim, data_vars="all", join="outer")
        groups[name] = whole.assign_coords({dim: np.arange(whole.sizes[dim])})
    return from_groups(groups)


SLICES = {
    "burnt": {"draw": slice(100, None)},
    "thinned": {"draw": slice(None, None, 2)},
    "chain dropped": {"chain": [0, 1, 3]},
    "one chain": {"chain": [2]},
    "one chain, without its dim": {"chain": 2},
}


@every_source
@pytest.mark.parametrize("cut", SLICES)
def test_a_slice_can_be_reweighted(source, cut):
    make, weigh = SOURCES[source]
    idata = weigh(edited(make(1), lambda group: group.sel(SLICES[cut])))
    assert_all_right(idata, has_evidence=source != "from_weights")


@pytest.mark.parametrize("cut", ["thinned", "chain dropped"])
def test_mixture_weights_are_not_read_from_a_slice(cut):
    sliced = reweighted(mcis.from_arrays(**walk())).sel(**SLICES[cut])
    for statistic in mcis.summary, mcis.evidence, mcis.resample:
        with pytest.raises(ValueError, match=r"sliced.*`reweight` again"):
            statistic(sliced)
    assert_right(reweighted(sliced))


def test_a_slice_of_one_group_is_refused():
    idata = reweighted(mcis.from_arrays(**walk()))
    with pytest.raises(ValueError, match="sliced without the other"):
        mcis.summary(edited(idata, lambda group: group.sel(draw=slice(100)), ["proposals"]))


def test_a_slice_is_judged_afresh():
    x = np.random.default_rng(1).normal(size=4000)
    idata = mcis.from_weights(x, log_weights=-50 * x**2)
    with pytest.warns(mcis.MCISWarning, match="rest on about"):
        mcis.summary(idata.sel(draw=slice(60)))


def test_reordered_chains_give_the_same_result():
    idata = reweighted(mcis.from_arrays(**walk()))
    pd.testing.assert_frame_equal(table(idata.sel(chain=[2, 0, 3, 1])), table(idata))


@pytest.mark.parametrize(
    ("source", "dim"), [("sample", "chain"), ("from_arrays", "chain"), ("from_arrays", "draw")]
)
def test_concatenated_runs(source, dim):
    make, weigh = SOURCES[source]
    both = joined(weigh(make(1)), weigh(make(2)), dim)
    with pytest.raises(ValueError, match="concatenated"):
        mcis.summary(both)
    assert_all_right(weigh(both))


@pytest.mark.parametrize("dim", ["chain", "draw"])
def test_a_run_joined_to_itself_is_refused(dim):
    run = mcis.from_arrays(**walk())
    with pytest.raises(ValueError, match="same draws twice"):
        reweighted(joined(run, run, dim))


def test_runs_with_different_kernels_cannot_be_joined_end_to_end():
    runs = (mcis.from_arrays(**walk(step=step)) for step in (1.3, 2.0))
    with pytest.raises(ValueError, match="different kernels"):
        reweighted(joined(*runs, "draw"))


def test_weights_on_unknown_scales_are_not_pooled():
    with pytest.raises(ValueError, match=r"concatenated.*from_weights"):
        mcis.summary(joined(user_weighted(1), user_weighted(2), "chain"))


def with_warm_up(idata):
    early = to_groups(idata)["posterior"].isel(draw=slice(50)) + 100
    return from_groups({**to_groups(idata), "warmup_posterior": early})


HARMLESS = {
    "warm-up saved": lambda idata, _: with_warm_up(idata),
    "transposed": lambda idata, _: edited(idata, lambda group: group.transpose()),
    "float32": lambda idata, _: edited(
        idata, lambda group: group.astype("f4"), set(POINTS) & set(to_groups(idata))
    ),
    "named chains": lambda idata, _: edited(idata, lambda g: g.assign_coords(chain=list("aßc北"))),
    "no coordinates": lambda idata, _: edited(idata, lambda g: g.drop_vars(["chain", "draw"])),
    "lazily opened": lambda idata, folder: load(save(idata, folder / "trace.nc")),
}


@every_source
@pytest.mark.parametrize("change", HARMLESS)
def test_the_form_of_a_trace_does_not_matter(source, change, tmp_path):
    make, weigh = SOURCES[source]
    clean, messy = weigh(make(1)), weigh(HARMLESS[change](make(1), tmp_path))
    pd.testing.assert_frame_equal(table(messy), table(clean), rtol=1e-3, atol=1e-5)
    assert mcis.evidence(messy).log_evidence == pytest.approx(
        mcis.evidence(clean).log_evidence, abs=1e-5
    )
    for found, expected in zip(statistics(messy), statistics(clean), strict=True):
        xr.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.float32, pd.DataFrame])
def test_arrays_in_other_containers(convert):
    run = {name: value if name == "cov" else value[0] for name, value in walk(1, 2000).items()}
    messy = {**run, "proposals": convert(run["proposals"]), "centers": convert(run["centers"])}
    found, expected = (table(reweighted(mcis.from_arrays(**each))) for each in (messy, run))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-2, atol=1e-5)


@pytest.mark.parametrize(
    "labels", [["b", "a"], ["Zürich", "北京 $_"], pd.date_range("2020", periods=2), [0.5, 0.5]]
)
def test_coordinates_are_kept(labels, tmp_path):
    def relabel(group):
        return group.rename(x_dim_0="place").assign_coords(place=labels)

    clean = reweighted(mcis.from_arrays(**walk()))
    idata = load(save(edited(clean, relabel, POINTS), tmp_path / "trace.nc"))
    np.testing.assert_array_equal(table(idata), table(clean))
    assert len(mcis.summary(idata).to_string().splitlines()) == 3
    for found in statistics(idata):
        np.testing.assert_array_equal(found["place"], labels)
    if labels[0] != labels[1]:
        assert list(table(idata).index) == list(az.summary(idata).index)
        np.testing.assert_array_equal(table(idata, coords={"place": labels[1]}), table(clean)[1:])


OUR_NAMES = (
    "log_weight position parameter quantile value mean mcse hdi ci_bound mode x_mode summary"
)


@pytest.mark.parametrize("as_dims", [False, True])
def test_names_like_ours(as_dims):
    def renamed(group):
        if as_dims:
            return group.expand_dims({name: [7] for name in OUR_NAMES.split()})
        return group.assign(dict.fromkeys(OUR_NAMES.split(), group["x"]))

    idata = mcis.from_arrays(**walk())
    clean, messy = reweighted(idata), reweighted(edited(idata, renamed, POINTS))
    np.testing.assert_allclose(table(messy)[:2], table(clean))
    for found, expected in zip(statistics(messy), statistics(clean), strict=True):
        first = next(iter(expected))
        np.testing.assert_allclose(found[first].values.ravel(), expected[first].values.ravel())


@pytest.mark.parametrize("source", ["sample", "from_arrays", "from_weights"])
def test_constant_integer_and_boolean_variables(source):
    def derived(group):
        first = group["x"].isel(x_dim_0=0, drop=True)
        return group.assign(
            constant=xr.full_like(first, 0.1),
            never=first > 100,
            above=first > MEAN[0],
            floor=np.floor(first).astype("i1"),
            text=first.astype(str),
            fixed=3.0,
        )

    make, weigh = SOURCES[source]
    idata = weigh(edited(make(1), derived, POINTS))
    found = table(idata)
    assert list(found.index) == ["x[0]", "x[1]", "constant", "never", "above", "floor"]
    assert found.loc["constant"].iloc[:4].tolist() == [0.1, 0, 0.1, 0.1]
    assert found.loc["never", "mcse_mean"] == found.loc["constant", "mcse_sd"] == 0
    halves = found.loc[["above", "floor"]]
    assert (abs(halves["mean"] - 0.5) < 4 * halves["mcse_mean"]).all()
    assert not (found["pareto_k"] > 0.5).any()
    assert "constant" in mcis.summary(idata).to_string()
    assert_all_right(idata)
    assert mcis.resample(idata)["posterior"]["above"].dtype == bool


def test_a_model_of_scalars_only():
    target = mcis.Target(log_density, MEAN, vectorized=True, var_names=["μ", "log_weight"])
    idata = reweighted(mcis.sample(500, model=target, tune=400, random_seed=1, **QUIET), "auto")
    assert_right(idata, ["μ", "log_weight"])
    assert [found["μ"].ndim for found in statistics(idata)[:8]] == [1, 1, 1, 1, 2, 0, 1, 0]


@every_source
def test_reweighting_twice_changes_nothing(source):
    make, weigh = SOURCES[source]
    once = weigh(make(1))
    before = {name: group.copy(deep=True) for name, group in to_groups(once).items()}
    twice = weigh(once)
    statistics(once)
    for trace in once, twice:
        assert to_groups(trace).keys() == before.keys()
        for name, group in to_groups(trace).items():
            xr.testing.assert_identical(group, before[name])


def test_a_model_in_hand_does_not_weight_weighted_points_again():
    idata = reweighted(user_weighted(), "auto", model=TARGET, random_seed=1)
    assert_all_right(idata)


def test_equal_weights_on_a_resample_keep_its_limits():
    idata = user_weighted()
    again = reweighted(mcis.resample(idata, 20_000, random_seed=1), "chain")
    assert_right(again)
    assert (mcis.ess(again)["x"] < mcis.ess(idata)["x"]).all()
