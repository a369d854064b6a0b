"""ArviZ's arguments: each is honoured under the weights, or answered with an alternative."""

import inspect
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from weighted_cases import ar1, reweighted, shifted_normal, table, walk

import arviz_mcis as mcis
from arviz_mcis.core.circular import CircularEstimates
from arviz_mcis.core.estimates import Estimates
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data.container import USES_DATATREE, from_groups

SHARED = [name for name in mcis.__all__ if inspect.isfunction(getattr(az, name, None))]
#: ArviZ's `bayes_factor` takes draws of the prior and a density estimate, which is another method.
SHARED = [name for name in SHARED if name != "bayes_factor"]


@pytest.fixture(scope="module")
def chain():
    rng = np.random.default_rng(0)
    dims = ("chain", "draw")
    variables = {
        "angle": (dims, rng.vonmises(3, 4, (2, 200))),
        "b": ((*dims, "k"), ar1(rng, (2, 200, 3), 0.5)),
    }
    coords = {"chain": [0, 1], "draw": np.arange(200), "k": list("uvw")}
    return reweighted(from_groups({"posterior": xr.Dataset(variables, coords)}), "chain")


@pytest.fixture(scope="module")
def tilted():
    x, log_weights = shifted_normal()
    return mcis.from_weights({"x": x}, log_weights=log_weights, independent=True)


class Unusable:
    """A value that no argument can honour."""


@pytest.mark.parametrize("name", SHARED)
def test_no_argument_of_the_installed_arviz_goes_unhandled(name, chain):
    ours = getattr(mcis, name)
    first, *rest = inspect.signature(getattr(az, name)).parameters.values()
    models = {key: mcis.Evidence(-1.0, 0.1, "mcis") for key in "ab"}
    data = models if "compare" in name else chain
    if name == "loo":
        data = mcis.compute_log_likelihood(chain, func=lambda draws: draws["b"] / 9)
    own = inspect.signature(ours).parameters
    few = {"var_names": "b", "coords": {"k": ["u", "v"]}} if "var_names" in own else {}
    rest = [p for p in rest if p.kind is not p.VAR_KEYWORD and p.name not in own]
    # What is not an argument of ours asks for nothing at ArviZ's default, or is refused by name.
    defaults = {p.name: p.default for p in rest if name not in ("compare", "diagnose")}
    ours(**{first.name: data}, **defaults, **few)
    # Matplotlib judges the properties of a line.
    for parameter in (p for p in rest if p.name not in ("color", "label")):
        with warnings.catch_warnings(), pytest.raises((mcis.MCISError, mcis.MCISWarning)) as caught:
            warnings.simplefilter("error", mcis.MCISWarning)
            ours(data, **{parameter.name: Unusable()}, **few)
        assert parameter.name in str(caught.value)
        assert "no argument" not in str(caught.value) and "unexpected" not in str(caught.value)
    plt.close("all")


@pytest.mark.parametrize(
    "call",
    [
        lambda d: mcis.summary(d, var_name="b"),
        lambda d: mcis.eti(d, 0.9, "b"),
        lambda d: mcis.plot_forest(d, "ridgeplot"),
    ],
)
def test_a_wrong_call_lists_the_arguments(call, chain):
    with pytest.raises(TypeError, match="they are idata, ") as caught:
        call(chain)
    assert isinstance(caught.value, mcis.MCISError)


@pytest.mark.parametrize("fmt", ["long", "xarray"])
def test_formats_are_laid_out_as_arvizs(chain, fmt):
    options = {"fmt": fmt, "kind": "stats", "round_to": "none"}
    options |= {"ci_kind": "hdi"} if USES_DATATREE else {}
    ours, theirs = mcis.summary(chain, **options), az.summary(chain, **options)
    if fmt == "xarray":
        xr.testing.assert_allclose(ours, theirs)
    else:
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, check_index_type=False)


def test_stat_focus_is_the_median_kind(chain):
    assert table(chain, stat_focus="median").equals(table(chain, kind="all_median"))


def test_stat_funcs_see_the_weights(tilted, chain):
    funcs = {"average": np.mean, "q90": lambda x: np.quantile(x, 0.9)}
    row = table(tilted, stat_funcs=funcs).loc["x"]
    assert abs(row["average"] - row["mean"]) < 0.05 * row["mcse_mean"]
    assert row["q90"] == pytest.approx(mcis.quantile(tilted, 0.9)["x"].item(), abs=1e-3)
    found = table(chain, var_names="angle", stat_funcs=[np.std, len], extend=False)
    assert found.loc["angle"].to_dict() == {"std": chain["posterior"]["angle"].std(), "len": 400}


def test_skipna_conditions_on_the_points_that_are_left():
    x, log_weights = shifted_normal()
    idata = mcis.from_weights(
        {"x": x, "part": np.where(x > 1, x, np.nan), "none": np.nan * x},
        log_weights=log_weights,
        independent=True,
    )
    kept = mcis.from_weights(x[x > 1], log_weights=log_weights[x > 1], independent=True)
    found = table(idata, skipna=True)
    columns = [name for name in found if name.startswith(("mean", "sd", "mcse", "eti", "hdi"))]
    np.testing.assert_allclose(found.loc["part", columns], table(kept).iloc[0][columns], 1e-3)
    assert np.isnan(found.loc["none", "mean"]) and np.isnan(table(idata).loc["part", "mean"])
    for function in mcis.hdi, mcis.eti:
        np.testing.assert_array_equal(function(idata, skipna=True)["part"], function(kept)["x"])


def test_a_weighted_angle_has_the_moments_of_von_mises():
    """Errors over 100 runs, in MCSEs, have a spread of 1 to within four of its standard errors."""
    sd = np.sqrt(-2 * np.log(special.i1(4) / special.i0(4)))
    scores = []
    for angle in np.random.default_rng(1).uniform(-np.pi, np.pi, (100, 1000)):
        weight = special.softmax(4 * np.cos(angle - 3))[None]
        found = CircularEstimates.of(Estimates(angle[None], weight, ErrorModel("independent")))
        scores.append([(found.mean - 3) / found.mcse_mean, (found.sd - sd) / found.mcse_sd])
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.3)


def test_angles_agree_with_scipy_and_arviz(chain):
    angle = chain["posterior"]["angle"].values
    row = table(chain, circ_var_names=["angle"], hdi_prob=0.9).loc["angle"]
    assert row["mean"] == pytest.approx(stats.circmean(angle, np.pi, -np.pi))
    assert row["sd"] == pytest.approx(stats.circstd(angle))
    ends = mcis.hdi(chain, 0.9, var_names="angle", circular=True)["angle"].values
    np.testing.assert_allclose(ends, az.hdi(angle.ravel(), 0.9, circular=True))
    assert ends[0] > ends[1] and list(row.iloc[2:4]) == list(ends)
    assert mcis.mcse(chain, circular=True)["angle"] == pytest.approx(row["mcse_mean"])
    ax = mcis.plot_posterior(chain, "angle", circular=True)
    left, right = mcis.plot_trace(chain, "angle", circ_var_names="angle")[0]
    for low, high in ax.get_xlim(), left.get_xlim(), right.get_ylim():
        assert -1 < low < 3 and high > 4
    plt.close("all")


@pytest.mark.parametrize("dims", [["chain", "draw", "k"], ["draw"], ["k", "draw"]])
def test_intervals_pool_the_dims_that_arviz_does(chain, dims):
    options = {"dim": dims} if USES_DATATREE else {"input_core_dims": [dims]}
    ours = mcis.hdi(chain, 0.8, var_names="b", **options)["b"]
    theirs = az.hdi(chain, 0.8, var_names="b", **options)["b"]
    assert ours.dims == theirs.dims
    np.testing.assert_array_equal(ours, theirs)


def test_max_modes_keeps_the_heaviest():
    x = np.random.default_rng(1).uniform(-15, 15, 20_000)
    density = sum(mass * stats.norm.pdf(x, at) for at, mass in [(-10, 2), (0, 1), (10, 2)])
    idata = mcis.from_weights(x, weights=density)
    with pytest.warns(mcis.MCISWarning, match="3 modes"):
        found = mcis.hdi(idata, 0.9, method="multimodal", max_modes=2)["x"]
    np.testing.assert_allclose(found.values.mean(axis=1), [-10, 10], atol=0.3)


def test_gains_are_ratios_of_effective_sizes(tilted):
    run = mcis.from_arrays(**walk())
    gains = table(reweighted(run), kind="gain", ci_prob=0.9)
    assert list(gains) == ["gain_mean", "gain_sd", "gain_median", "gain_5%", "gain_95%"]
    for column, method, prob in [
        ("mean", "mean", None),
        ("sd", "sd", None),
        ("5%", "quantile", 0.05),
    ]:
        ours = mcis.ess(reweighted(run), method=method, prob=prob)["x"]
        plain = az.ess(run, method=method, prob=prob)["x"]
        np.testing.assert_allclose(gains[f"gain_{column}"], ours / plain, rtol=0.05)
    np.testing.assert_allclose(table(reweighted(run, "chain"), kind="gain"), 1)
    assert table(tilted, kind="gain").isna().all(axis=None)


def test_a_quantiles_error_holds_where_the_ess_far_exceeds_the_points():
    """Each of 16 units has one point in every 1/128 of the probability, as scrambled nets do."""
    rng = np.random.default_rng(1)
    unit = np.repeat(np.arange(16), 128)[None]
    errors = ErrorModel("independent", unit=unit)
    scores = []
    for _ in range(200):
        values = special.ndtri((np.arange(128) + rng.random((16, 128))) / 128).reshape(1, -1)
        each = Estimates(values, np.full(values.shape, 1 / values.size), errors)
        scores.append(
            (each.distribution.quantile(0.2) - special.ndtri(0.2)) / each.mcse_quantile(0.2)
        )
    assert each.ess_quantile(0.2) > 20 * values.size
    assert each.ess_density <= values.size * (1 + 1e-9) < each.ess_bulk
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_compare_says_how_it_ranks_and_takes_a_reference():
    models = {"a": mcis.Evidence(-10.0, 0.3, "mcis"), "b": mcis.Evidence(-12.0, 0.4, "mcis")}
    found = mcis.compare(models, reference="b")
    assert found["log_bayes_factor"].to_dict() == {"a": 2, "b": 0}
    assert found["log_bayes_factor_mcse"].to_dict() == {"a": 0.5, "b": 0}
    for text in str(found), repr(found.round(1)), found._repr_html_():
        assert "by evidence" in text and "not by LOO" in text
