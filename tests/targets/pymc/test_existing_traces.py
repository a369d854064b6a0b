"""Traces of other samplers: back to unconstrained space, and checked against the model."""

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import arviz_mcis as mcis
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, to_groups
from arviz_mcis.targets.pymc import bambi_density, pymc_density

QUIET = {"cores": 1, "chains": 2, "random_seed": 1, "progressbar": False}


def make_model(prior_sd=1.0, factor=2.0, outcome=0.5):
    with pm.Model(coords={"row": ["b", "a"], "column": [1, 2]}) as model:
        x = pm.Normal("x", [[0, 1], [2, 300]], prior_sd, dims=("row", "column"))
        share = pm.Beta("share", 2, 2)
        pm.Deterministic("scaled", factor * share)
        pm.Normal("y", x[0, 0] * pm.Data("dose", 1.0), share + 1, observed=outcome)
    return model


@pytest.fixture(scope="module")
def model():
    return make_model()


@pytest.fixture(scope="module")
def groups(model):
    return to_groups(mcis.sample(200, model=model, tune=300, **QUIET))


def check(density, groups):
    points = density.unconstrain(groups["posterior"])
    density.check_trace(groups, density.evaluate_batch(points.reshape(-1, density.dim)))
    return points


def every(change):
    return lambda groups: {name: change(group) for name, group in groups.items()}


def with_stats(change):
    return lambda groups: {**groups, "sample_stats": change(groups["sample_stats"])}


HARMLESS = {
    "float32": every(lambda group: group.astype(np.float32)),
    "transposed": every(lambda group: group.transpose(*list(group.dims)[::-1])),
    "sorted": every(lambda group: group.sortby("row") if "row" in group.dims else group),
    "energy": with_stats(lambda group: group.assign(lp=7 - group["lp"])),
    "no stats": with_stats(lambda group: xr.Dataset()),
    "compound": with_stats(lambda group: group.assign(lp=2 * group["lp"], accept=group["lp"])),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_changes_give_the_same_points(model, groups, name):
    density = pymc_density(model)
    np.testing.assert_allclose(
        check(density, HARMLESS[name](groups)), check(density, groups), rtol=1e-4, atol=1e-5
    )


def test_a_posterior_thinned_alone_is_still_checked(model, groups):
    thinned = {**groups, "posterior": groups["posterior"].isel(draw=slice(0, None, 3))}
    check(pymc_density(model), thinned)
    with pytest.raises(mcis.MCISError, match="log density differs"):
        check(pymc_density(make_model(prior_sd=1.05)), thinned)


@pytest.mark.parametrize(("change", "name"), [({"factor": 2.1}, "scaled"), ({"outcome": 0.6}, "y")])
def test_another_model_is_noticed(groups, change, name):
    with pytest.raises(mcis.MCISError, match=f"does not match.*`{name}`"):
        check(pymc_density(make_model(**change)), groups)


def test_changed_data_are_noticed(groups):
    with make_model() as model:
        pm.set_data({"dose": 1.01})
    with pytest.raises(mcis.MCISError, match=r"`dose`.*set_data"):
        check(pymc_density(model), groups)


def test_draws_on_a_boundary_move_inside_and_others_are_refused(model, groups):
    density, posterior = pymc_density(model), groups["posterior"].copy(deep=True)
    posterior["share"][0, :2] = [0.0, 1.0]
    points = density.unconstrain(posterior)
    assert -np.inf < points[0, 0, -1] < -30 < 30 < points[0, 1, -1] < np.inf
    for changed, message in [
        (posterior.assign(share=posterior["share"] + 1), "share lie outside the support"),
        (posterior.drop_vars("share"), r"\['share'\] are not in the trace"),
        (posterior.isel(row=[0]), "`x` has shape"),
        (posterior.where(posterior["draw"] > 0), "NaN"),
    ]:
        with pytest.raises(mcis.MCISError, match=message):
            density.unconstrain(changed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + (x | group)", "gaussian"), ("level ~ x + group", "categorical")],
)
def test_bambi_traces_are_read_as_bambi_writes_them(formula, family):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(5, 1, 30), "y": rng.normal(size=30)})
    table["group"], table["level"] = list("abc") * 10, rng.choice(list("pqr"), 30)
    model = bambi.Model(formula, table, family=family)
    density = bambi_density(model)
    assert not density.normalization().problems
    # Bambi's own last step, on draws whose unconstrained values are known.
    points = rng.normal(size=(2, 30, density.dim))
    found = density.evaluate_batch(points.reshape(60, -1))
    outputs = found.outputs.reshape(2, 30, -1)
    raw = from_groups({"posterior": density.labels.draws(density.graph.output_slots, outputs)})
    groups = to_groups(model.backend._clean_results(raw, True, False))
    groups["sample_stats"] = xr.Dataset({"lp": (SAMPLE_DIMS, found.log_density.reshape(2, 30))})
    np.testing.assert_allclose(check(density, groups), points, atol=1e-8)
    ours = density.to_dataset(points, outputs)
    assert set(ours.data_vars) == set(groups["posterior"].data_vars)
    with pytest.raises(mcis.MCISError, match=r"bambi\.Model"):
        pymc_density(model.backend.model).unconstrain(groups["posterior"])
