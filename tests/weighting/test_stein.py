"""Weights from gradients: their answers, their error bars, and when they are given up."""

import warnings
from functools import cache

import known_targets as known
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from weighted_cases import QUIET, ar1, edited, load, save, table

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.errors import FormatError

SKEWED = known.log_gamma(3, 5.0)
POINT = ("chain", "draw", "x_dim_0")


def trace_of(x, **stats):
    """Return a trace of four chains. `stats` are sample statistics, in the shape of the draws."""
    x = x.reshape(4, -1, x.shape[-1])
    coords = {"chain": np.arange(4), "draw": np.arange(x.shape[1])}
    groups = {"posterior": xr.Dataset({"x": (POINT, x)}, coords)}
    if stats:
        shaped = {name: value.reshape(4, -1, *value.shape[1:]) for name, value in stats.items()}
        variables = {name: (POINT[: value.ndim], value) for name, value in shaped.items()}
        groups["sample_stats"] = xr.Dataset(variables, coords)
    return from_groups(groups)


def exact(target, size=4000, seed=1):
    return target.draw(size, np.random.default_rng(seed))


def stein(trace, model=None, **options):
    return mcis.reweight(trace, method="stein", model=model, **options, **QUIET)


def auto(trace, model, **options):
    return mcis.reweight(trace, model=model, random_seed=1, **options, **QUIET)


def method_of(idata):
    return idata["importance_weights"].attrs["method"]


def assert_recovers(idata, target, gain):
    """Means and sds are within 5 MCSE, and the means have `gain` times the draws' precision."""
    found = table(idata)
    size = idata["importance_weights"]["log_weight"].size
    assert (np.abs(found["mean"] - target.mean) < 5 * found["mcse_mean"]).all()
    assert (np.abs(found["sd"] - target.sd) < 5 * found["mcse_sd"]).all()
    assert (found["mcse_mean"] < target.sd / np.sqrt(size * gain)).all()


@cache
def result():
    return stein(trace_of(exact(SKEWED)), SKEWED.target())


def test_means_and_sds_of_a_skewed_target_are_right_and_far_tighter():
    assert method_of(result()) == "stein"
    assert np.isfinite(result()["importance_weights"]["log_weight"]).all()
    assert_recovers(result(), SKEWED, gain=300)


@pytest.mark.parametrize("correlation", [0.8, 0.999])
def test_a_normal_is_all_but_exact(correlation):
    target = known.mixed(known.normal(4), correlation)
    idata = stein(trace_of(exact(target)), target.target())
    assert_recovers(idata, target, gain=1e6)
    assert table(idata)["sd"].to_numpy() == pytest.approx(target.sd, rel=1e-5)


@pytest.mark.parametrize(("dim", "size", "correlation"), [(20, 600, 0.0), (6, 2000, 0.6)])
def test_error_bars_hold_with_many_terms_or_correlated_draws(dim, size, correlation):
    """Each kind has at least 240 errors, whose root mean square in MCSEs is near 1."""
    shape = 10.0
    target = known.log_gamma(dim, shape)
    quantile = np.log(stats.gamma.ppf(0.05, shape))
    scores = []
    for seed in range(240 // dim):
        normal = ar1(np.random.default_rng(seed), (4, size // 4, dim), correlation)
        x = np.log(stats.gamma.ppf(stats.norm.cdf(normal), shape)).reshape(-1, dim)
        idata = stein(trace_of(x, unconstrained_draw=x, gradient=target.grad(x)))
        moments = mcis.expectation(idata, lambda d: xr.concat([d["x"], d["x"] ** 2], "power"))
        errors = moments["mean"].transpose("power", ...) - [
            target.mean,
            target.mean**2 + target.sd**2,
        ]
        tail = mcis.quantile(idata, 0.05)["x"] - quantile
        tail /= mcis.mcse(idata, method="quantile", prob=0.05)["x"]
        scores.append([*(errors / moments["mcse"]).to_numpy(), tail.to_numpy()])
    assert np.sqrt(np.mean(np.square(scores), axis=(0, 2))) == pytest.approx([0.95] * 3, abs=0.3)
    assert np.abs(np.mean(scores, axis=(0, 2))).max() < 0.5


@pytest.mark.slow
def test_a_thousand_parameters():
    target = known.log_gamma(1000, 30.0)
    idata = stein(trace_of(exact(target)), target.target())
    found = table(idata, coords={"x_dim_0": list(range(10))})
    assert (np.abs(found["mean"] - target.mean[0]) < 5 * found["mcse_mean"]).all()
    assert (found["mcse_mean"] < target.sd[0] / np.sqrt(4000 * 10)).all()
    assert mcis.diagnose(idata, coords={"x_dim_0": [0]}).loc["stein", "verdict"] == "note"


def changed_normal(change, slope=0.0):
    """Return exact draws and the model of a normal whose log density gains `change` of x[0]."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30_000, 2))
    added = change(x[:, 0])
    x = x[rng.random(len(x)) < np.exp(added - added.max())][:4000]

    def grad(x):
        return -x + np.outer(slope(x[:, 0]) if callable(slope) else np.full(len(x), slope), [1, 0])

    model = mcis.Target(
        lambda x: change(x[:, 0]) - (x**2).sum(axis=1) / 2, x[0], grad=grad, vectorized=True
    )
    return x, model


FAULTS = {
    "a wall in the bulk": ("wall", lambda x: np.where(x > 0, 0, -np.inf)),
    "a wall that no draw comes near": ("wall", lambda x: np.where(x < 4.2, 0, -np.inf)),
    "a finite wall": ("jump", lambda x: np.where(x < 3.5, 0, -1e10)),
    "a stiff penalty": (
        "jump",
        lambda x: -1e5 * np.maximum(x - 3, 0) ** 2,
        lambda x: -2e5 * np.maximum(x - 3, 0),
    ),
    "a small jump": ("jump", lambda x: 0.01 * (x > 0.3)),
    "a jump in the tail": ("jump", lambda x: -0.5 * (x > 3.5)),
    "a gradient 2% too small": ("gradient", np.zeros_like, lambda x: 0.02 * x),
    "a gradient with an offset": ("gradient", np.zeros_like, 0.01),
}
HARMLESS = {
    "nothing": (np.zeros_like,),
    "a distant wall": (lambda x: np.where(x < 10, 0, -np.inf),),
    "a kink": (lambda x: -np.abs(x), lambda x: -np.sign(x)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_the_chain_is_kept(fault):
    check, *functions = FAULTS[fault]
    x, model = changed_normal(*functions)
    with pytest.warns(mcis.MCISWarning, match="plain chain"):
        idata = stein(trace_of(x), model)
    assert mcis.diagnose(idata).loc[check, "verdict"] == "note"
    assert table(idata)["mean"].to_numpy() == pytest.approx(x.mean(axis=0))
    assert table(idata)["mcse_mean"].to_numpy() == pytest.approx(x.std(axis=0) / 63, rel=0.2)


@pytest.mark.parametrize("feature", HARMLESS)
def test_a_harmless_feature_is_not_flagged(feature):
    x, model = changed_normal(*HARMLESS[feature])
    idata = stein(trace_of(x), model)
    found = table(idata)
    assert method_of(idata) == "stein"
    assert (np.abs(found["mean"]) < 5 * found["mcse_mean"]).all()
    assert (found["mcse_mean"] < x.std(axis=0) / 63 / 1.5).all()


def test_a_gradient_error_too_small_to_flag_is_in_the_error_bar():
    x, model = changed_normal(np.zeros_like, 5e-4)
    row = table(stein(trace_of(x), model)).iloc[0]
    assert 1e-4 < abs(row["mean"]) < 3 * row["mcse_mean"] < 5e-3


@pytest.mark.parametrize(("count", "method"), [(2, "stein"), (20, "chain")])
@pytest.mark.filterwarnings("ignore:Summaries come from the plain chain")
def test_rare_divergences_widen_the_error_bars_and_more_give_up(count, method):
    idata = stein(trace_of(exact(SKEWED), diverging=np.arange(4000) < count), SKEWED.target())
    assert method_of(idata) == method
    assert mcis.diagnose(idata).loc["divergences", "value"] == count
    assert (table(idata)["mcse_mean"] > 2 * table(result())["mcse_mean"]).all()


def stored(x, gradient, **stats):
    return trace_of(x, unconstrained_draw=x, gradient=gradient, **stats)


def test_a_stored_gradient_needs_no_model():
    x = exact(SKEWED)
    idata = stein(stored(x, SKEWED.grad(x)))
    assert_recovers(idata, SKEWED, gain=300)
    assert mcis.diagnose(idata).loc["unprobed", "verdict"] == "note"


@pytest.mark.parametrize("fault", ["wall", "gradient", "divergence", "NaN", "few draws"])
def test_without_a_model_the_draws_show_a_fault(fault):
    x = exact(known.normal(2))
    trace, check = {
        "wall": (stored(np.abs(x), -np.abs(x)), "stein_identity"),
        "gradient": (stored(x, -1.5 * x), "stein_identity"),
        "divergence": (stored(x, -x, diverging=np.arange(4000) == 7), "divergences"),
        "NaN": (stored(x, np.where(x > 3, np.nan, -x)), "wall"),
        "few draws": (stored(x[:160], -x[:160]), "stein"),
    }[fault]
    with pytest.warns(mcis.MCISWarning, match="plain chain"):
        idata = stein(trace)
    assert method_of(idata) == "chain"
    assert mcis.diagnose(idata).loc[check, "verdict"] == "note"


def test_chains_in_separate_modes_fail():
    x = exact(known.normal(1)) + np.repeat([-8.0, -8, -8, 8], 1000)[:, None]
    with pytest.warns(mcis.MCISWarning, match="chains disagree"):
        stein(stored(x, 8 * np.sign(x) - x))


@pytest.mark.parametrize("model", [None, mcis.Target(SKEWED.log_density, SKEWED.mean)])
def test_without_a_gradient_the_error_says_how_to_get_one(model):
    with pytest.raises(mcis.InputError, match=r"grad=.*store_gradient=True"):
        stein(trace_of(exact(SKEWED)), model)


def test_auto_takes_summaries_from_gradients_and_the_evidence_from_the_bridge():
    trace = trace_of(exact(SKEWED))
    idata = auto(trace, SKEWED.target())
    assert method_of(idata) == "stein"
    assert_recovers(idata, SKEWED, gain=300)
    evidence = mcis.evidence(idata)
    bridge = mcis.evidence(auto(trace, SKEWED.target(), method="lais"))
    assert (evidence.log_evidence, evidence.mcse) == (bridge.log_evidence, bridge.mcse)
    assert evidence.reliable
    assert abs(evidence.log_evidence - SKEWED.log_z) < 5 * evidence.mcse
    assert (mcis.diagnose(idata).loc[["bridge", "stein", "choice"], "verdict"] == "ok").all()
    with pytest.raises(mcis.InputError, match='method="auto"'):
        mcis.evidence(result())


def broken(x):
    raise NotImplementedError("no gradient after all")


@pytest.mark.parametrize("grad", [lambda x: 1.1 * SKEWED.grad(x), broken])
def test_auto_notes_a_bad_gradient_and_does_without(grad):
    model = mcis.Target(SKEWED.log_density, SKEWED.mean, grad=grad, vectorized=True)
    idata = auto(trace_of(exact(SKEWED)), model)
    assert method_of(idata) != "stein"
    assert mcis.diagnose(idata).loc["gradient", "verdict"] == "note"
    assert_recovers(idata, SKEWED, gain=0.5)


def test_auto_leaves_gradients_alone_for_a_budget_or_for_approximate_draws():
    x = exact(SKEWED)
    assert method_of(auto(trace_of(x), SKEWED.target(), draws=2000)) != "stein"
    normal = np.random.default_rng(1).normal(SKEWED.mean, SKEWED.sd, x.shape)
    assert method_of(auto(trace_of(normal), SKEWED.target())) != "stein"


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_stored_result_is_read_with_no_model(suffix, tmp_path):
    again = load(save(result(), tmp_path / f"trace{suffix}"))
    pd.testing.assert_frame_equal(table(again), table(result()))
    pd.testing.assert_frame_equal(table(mcis.reweight(again)), table(result()))
    groups = to_groups(again)
    assert groups["importance_weights"].attrs["mcis_format_version"] == 2
    assert groups["importance_weights"].nbytes < 2 * groups["posterior"].nbytes


def test_reordered_chains_give_the_same_result():
    reordered = edited(result(), lambda group: group.isel(chain=[2, 0, 3, 1]).transpose())
    pd.testing.assert_frame_equal(table(reordered), table(result()), rtol=0.02)


EDITS = {
    "a slice": lambda idata: edited(idata, lambda group: group.isel(draw=slice(200, None))),
    "one chain": lambda idata: edited(idata, lambda group: group.sel(chain=[1])),
    "new weights": lambda idata: edited(
        idata,
        lambda group: group.assign(log_weight=group["log_weight"] / 2),
        ["importance_weights"],
    ),
    "smoothing": lambda idata: mcis.reweight(idata, smooth=True),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_upsets_the_balance_and_brings_back_the_chains_error(edit):
    idata = EDITS[edit](result())
    assert_recovers(idata, SKEWED, gain=0.5)
    assert (table(idata)["mcse_mean"] > SKEWED.sd / 100).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda group: group.drop_vars("gradient"), "gradient"),
        (lambda group: group.assign(point=group["point"] * np.nan), "point"),
        (lambda group: group.assign_attrs(terms="all"), "terms"),
        (lambda group: group.assign_attrs(least_error=-1.0), "least_error"),
    ],
)
def test_damaged_terms_are_refused_by_name(change, cause):
    with pytest.raises(FormatError, match=f"damaged.*{cause}"):
        mcis.summary(edited(result(), change, ["importance_weights"]))


@pytest.mark.slow
def test_a_nutpie_trace_with_and_without_its_model():
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        pm.Binomial("k", 40, pm.Beta("p", 2, 2), observed=9)
        pm.Poisson("counts", pm.Gamma("rate", 3, 1), observed=[4, 7, 5, 6])
    trace = nutpie.sample(
        nutpie.compile_pymc_model(model),
        chains=4,
        cores=1,
        seed=1,
        progress_bar=False,
        store_unconstrained=True,
        store_gradient=True,
    )
    posteriors = stats.beta(11, 33), stats.gamma(25, scale=1 / 5)
    for idata in auto(trace, model), stein(trace):
        found = table(idata).loc[["p", "rate"]]
        for column, truth in (
            ("mean", [p.mean() for p in posteriors]),
            ("sd", [p.std() for p in posteriors]),
        ):
            assert (np.abs(found[column] - truth) < 5 * found[f"mcse_{column}"]).all()
        assert (found["mcse_mean"] < found["sd"] / 1000).all()


@pytest.mark.slow
def test_auto_does_not_sharpen_a_trace_that_missed_a_mode():
    import pymc as pm

    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=1)
        pm.Normal("y", x**2, 0.2, observed=[4.0])
    grid = np.linspace(1.5, 2.5, 20_001)
    mass = stats.norm.pdf(grid, 0, 3) * stats.norm.pdf(4, grid**2, 0.2)
    draws = np.random.default_rng(1).choice(grid, (4000, 1), p=mass / mass.sum())
    assert method_of(auto(trace_of(draws), model, search=False)) == "stein"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcis.MCISWarning)
        row = table(auto(trace_of(draws), model)).iloc[0]
    assert abs(row["mean"]) < 5 * row["mcse_mean"] < 1
