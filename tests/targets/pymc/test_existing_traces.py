"""Traces of other samplers: back to unconstrained space, and checked against the model."""

import pickle
import tracemalloc

import arviz as az
import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import norm

import arviz_mcis as mcis
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups, to_groups
from arviz_mcis.data.format import FRESH_DRAWS
from arviz_mcis.entry.match import match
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
    match(groups, density)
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


def long_regression(factor=1.0):
    x = np.linspace(-1, 1, 10_000)
    with pm.Model() as model:
        slope = pm.Normal("slope")
        pm.Deterministic("line", factor * slope * x)
        pm.Normal("y", pm.Deterministic("twice", 2 * slope), observed=0.0)
    return model, x


@pytest.mark.slow
def test_a_large_deterministic_is_computed_only_when_read(tmp_path):
    model, x = long_regression()
    slope = np.random.default_rng(1).normal(0, 5**-0.5, (2, 500))
    line = ((*SAMPLE_DIMS, "line_dim_0"), slope[..., None] * x)
    trace = from_groups({"posterior": xr.Dataset({"slope": (SAMPLE_DIMS, slope), "line": line})})
    options = {"method": "lais", "cores": 1, "random_seed": 1, "progressbar": False}
    mcis.reweight(trace, model=model, **options)  # The first call loads compiled code.
    tracemalloc.start()
    idata = mcis.reweight(trace, model=model, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < line[1].nbytes
    fresh = to_groups(idata)[FRESH_DRAWS]
    assert list(fresh.data_vars) == ["slope", "line", "twice"]
    np.testing.assert_allclose(fresh["line"][1, [3, 1], -1], fresh["slope"][1, [3, 1]])
    np.testing.assert_allclose(fresh["line"].T[:2, 4, 0], fresh["slope"][0, 4].item() * x[:2])
    row = mcis.summary(idata.isel(line_dim_0=[0]), round_to="none").loc["line[0]"]
    assert abs(row["sd"] - 5**-0.5) < 4 * row["mcse_sd"]
    with pytest.raises(mcis.MCISError, match="other values of `line`"):
        mcis.reweight(trace, model=long_regression(factor=1.1)[0], **options)
    few = pymc_density(model).to_dataset(None, np.ones((1, 3, 2)))
    few.to_netcdf(tmp_path / "few.nc")
    for copy in (xr.load_dataset(tmp_path / "few.nc"), pickle.loads(pickle.dumps(few))):
        np.testing.assert_allclose(copy["line"][0, 2], x)


def test_deterministics_are_no_dimensions():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        eta = rng.normal(size=(1681, 2)) @ pm.Normal("slope", shape=2)
        pm.OrderedLogistic("y", eta, np.array([-1.0, 1.0]), observed=rng.integers(3, size=1681))
    idata = mcis.sample(100, model=model, tune=200, **QUIET)
    np.testing.assert_allclose(idata["posterior"]["y_probs"][0, 0].sum(), 1681)


@pytest.mark.parametrize("lengths", [(2, 3), (2, 2)])
def test_the_stages_of_smc_can_be_saved(groups, lengths, tmp_path):
    beta = np.array([list(np.linspace(0.5, 1, length)) for length in lengths], dtype=object)
    stats = xr.Dataset({"beta": (("chain", "beta_dim_0")[: beta.ndim], beta)})
    idata = mcis.reweight(
        from_groups({"posterior": groups["posterior"], "sample_stats": stats}), method="chain"
    )
    idata.to_netcdf(tmp_path / "smc.nc")
    saved = xr.load_dataset(tmp_path / "smc.nc", group="sample_stats")["beta"]
    np.testing.assert_array_equal(saved[0], [0.5, 1, np.nan][: max(lengths)])


@pytest.mark.slow
def test_a_run_of_smc_is_weighted_and_saved(tmp_path):
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), 0.1, observed=1.0)
        idata = mcis.reweight(pm.sample_smc(500, **QUIET), random_seed=1)
    idata.to_netcdf(tmp_path / "smc.nc")
    found = mcis.evidence(az.from_netcdf(tmp_path / "smc.nc"))
    assert abs(found.log_evidence - norm.logpdf(1, 0, 1.01**0.5)) < 4 * found.mcse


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
