"""Pairs that must not be refused, what matching costs, and the labels of fresh points."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from match_cases import OWN, QUIET, edited, model_of, trace_of
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, to_groups
from arviz_mcis.entry.match import match

FAST = {"search": False, **QUIET}
Y = np.array([0.3, 1.2, -1.0, 2.0])


def normal(mean=0.0, noise=0.0, calls=None, seed=0):
    rng = np.random.default_rng(seed)

    def log_density(points):
        if calls is not None:
            calls.append(len(points))
        return stats.norm.logpdf(points, mean).sum(-1) + noise * rng.normal(size=len(points))

    return mcis.Target(log_density, [0.0, 0.0], vectorized=True)


def recorded(target):
    options = {"proposal": "random_walk", "step_size": 1.5, "tune": 0, "chains": 2}
    return mcis.sample(500, model=target, **options, **QUIET)


def test_a_function_is_matched_in_eight_evaluations_and_refused_in_sixteen():
    trace, calls = recorded(normal()), []
    mcis.reweight(trace, model=normal(calls=calls), method="mcis")
    assert sum(calls) == 8
    with pytest.raises(mcis.InputError, match="log density differs"):
        mcis.reweight(trace, model=normal(0.01, calls=calls), method="mcis")
    assert sum(calls) == 8 + 16


def test_a_noisy_function_is_refused_only_beyond_its_noise():
    groups = to_groups(recorded(normal(noise=0.3)))
    for seed in range(20):
        match(groups, normal(noise=0.3, seed=seed + 1), recycled=True)
    with pytest.raises(mcis.InputError, match="does not match"):
        match(groups, normal(5.0, noise=0.3), recycled=True)


def independent_means(**coords):
    """Return exact draws of three means, each observed once, at 0, 5 and 10."""
    values = np.random.default_rng(0).normal([0, 5 / 1.01, 10 / 1.01], 1.01**-0.5, (2, 300, 3))
    return from_groups({"posterior": xr.Dataset({"b": ((*SAMPLE_DIMS, *coords), values)}, coords)})


@pytest.mark.parametrize("library", ["target", pytest.param("pymc", marks=pytest.mark.slow)])
@pytest.mark.parametrize("coords", [{"b_dim_0": [1, 2, 3]}, {"k": [1, 2, 0]}])
def test_a_label_names_the_same_element_in_fresh_points(library, coords):
    if library == "pymc":
        import pymc as pm

        with pm.Model() as model:
            pm.Normal("y", pm.Normal("b", 0, 10, shape=3), 1, observed=[0, 5, 10])
    else:
        model = mcis.Target.from_likelihood(
            lambda b: stats.norm.logpdf([0, 5, 10], b).sum(-1),
            {"b": stats.norm(np.zeros(3), 10)},
            vectorized=True,
        )
    trace = independent_means(**coords)
    with az.rc_context({"data.index_origin": 1}):
        idata = mcis.reweight(trace, model=model, method="lais", **FAST)
        found = mcis.bayes_factor(idata, {"b[1]": 0}, model=model, **FAST)
        row = mcis.summary(idata, round_to="none").loc["b[1]"]
    assert abs(row["mean"]) < 5 * row["mcse_mean"]
    assert abs(found.log_bf10 + np.log(101) / 2) < 5 * found.mcse + 1e-4


@pytest.mark.slow
def test_retarget_refuses_labels_that_name_other_elements():
    shifted = edited(trace_of("pymc", "plain"), lambda x: x.assign_coords(term=["a", "b", "z"]))
    with pytest.raises(mcis.InputError, match=r"`term` has the labels \['c', 'a', 'b'\]"):
        mcis.retarget(shifted, model=model_of("pymc"), **FAST)


def scale_model(prior_sd=2.0):
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), pm.HalfNormal("s", prior_sd), observed=Y)
    return model


def scale_target():
    def log_density(points):
        a, s = points[:, :1], np.where(points[:, 1:] > 0, points[:, 1:], np.nan)
        prior = stats.norm.logpdf(a) + stats.halfnorm.logpdf(s, 0, 2)
        return np.fmax(prior[:, 0] + stats.norm.logpdf(Y, a, s).sum(-1), -np.inf)

    return mcis.Target(log_density, [0.0, 1.0], vectorized=True, var_names=["a", "s"])


@pytest.mark.slow
def test_a_log_density_without_the_jacobian_is_recognised():
    groups = to_groups(mcis.sample(500, tune=500, model=scale_target(), **QUIET))
    plain = {"posterior": groups["posterior"], "sample_stats": groups["sample_stats"].drop_attrs()}
    model, other = scale_model(), scale_model(prior_sd=2.2)
    for trace in (groups, plain):
        match(trace, model, recycled=True)
        with pytest.raises(mcis.InputError, match="log density differs"):
            match(trace, other)
    own = mcis.sample(500, tune=500, model=model, cores=1, **QUIET)
    match(to_groups(own), scale_target(), recycled=True)


@pytest.mark.slow
def test_a_record_is_matched_though_the_trace_keeps_only_some_variables():
    trace = edited(
        trace_of("pymc", "recorded"), lambda x: x.drop_vars("slope"), ["posterior", "proposals"]
    )
    found = mcis.evidence(mcis.reweight(trace, model=model_of("pymc"), method="mcis"))
    assert abs(found.log_evidence - OWN.log_evidence) < 5 * found.mcse
    with pytest.raises(mcis.InputError, match=r"\['slope'\] are not in the trace"):
        mcis.sample_posterior_predictive(trace, model_of("pymc"), **QUIET)


@pytest.mark.slow
def test_discrete_variables_are_no_obstacle():
    import pymc as pm

    def make(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu") + pm.Poisson("k", 3), 1, observed=y)
        return model

    rng = np.random.default_rng(0)
    draws = {"mu": rng.normal(size=(2, 50)), "k": rng.poisson(3, (2, 50))}
    groups = {
        "posterior": xr.Dataset({name: (SAMPLE_DIMS, x) for name, x in draws.items()}),
        "observed_data": xr.Dataset({"y": ("y_dim_0", Y)}),
    }
    match(groups, make(Y))
    with pytest.raises(mcis.InputError, match="`y` differs"):
        match(groups, make(Y + 1))


@pytest.mark.slow
def test_a_frozen_model_is_a_model():
    from pymc.model.transform import optimization

    if not hasattr(optimization, "freeze_model"):
        pytest.skip("PyMC 5 has no frozen models")
    model = optimization.freeze_model(model_of("pymc"))
    idata = mcis.reweight(trace_of("pymc", "plain"), model=model, draws=1000, **FAST)
    found = mcis.evidence(idata)
    assert abs(found.log_evidence - OWN.log_evidence) < 5 * found.mcse + 1e-4
    assert "log_likelihood" in "".join(
        to_groups(mcis.compute_log_likelihood(idata, model=model, progressbar=False))
    )


@pytest.mark.slow
def test_bambi_models_of_other_predictors_are_refused():
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(5, 1, 30)})
    table["y"] = 2 * table["x"] + rng.normal(size=30)
    model = bambi.Model("y ~ x", table)
    idata = mcis.reweight(mcis.sample(model=model, cores=1, **QUIET))
    centred = bambi.Model("y ~ x", table.assign(x=table["x"] - table["x"].mean()))
    for other, cause in [(bambi.Model("y ~ 1", table), r"\['x'\]"), (centred, "density differs")]:
        with pytest.raises(mcis.InputError, match=cause):
            mcis.loo(idata, model=other, progressbar=False)
        with pytest.raises(mcis.MCISWarning, match="does not seem to match"):
            match(to_groups(mcis.resample(idata, random_seed=1)), other)
    match(to_groups(idata), model)
    match(to_groups(mcis.resample(idata, random_seed=1)), model)


@pytest.mark.slow
def test_points_that_are_set_aside_do_not_repeat_a_large_deterministic():
    import pymc as pm

    x = np.linspace(-1, 1, 500)
    with pm.Model() as model:
        slope = pm.Normal("slope")
        pm.Deterministic("line", slope * x)
    slopes = np.random.default_rng(0).normal(size=(2, 500))
    line = ((*SAMPLE_DIMS, "line_dim_0"), slopes[..., None] * x)
    trace = from_groups({"posterior": xr.Dataset({"slope": (SAMPLE_DIMS, slopes), "line": line})})
    # Gradients give the mean of a normal exactly, so the fresh points lose.
    idata = mcis.reweight(trace, model=model, **FAST)
    groups = to_groups(idata)
    assert groups["importance_weights"].attrs["source"] == "posterior"
    assert sum(group.nbytes for group in groups.values()) < 1.2 * line[1].nbytes
    assert "line" in to_groups(mcis.retarget(idata, model=model, **FAST))["posterior"]
    narrow = mcis.retarget(idata, log_ratio=lambda draws: -0.1 * draws["line"][..., 0] ** 2)
    row = mcis.summary(narrow, var_names="slope", round_to="none").iloc[0]
    assert abs(row["sd"] - 1.2**-0.5) < 5 * row["mcse_sd"]
