"""Predictions keep every fitted variable, and draw from a prior only what is new."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from plain_draws import equally_weighted

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups

COUNT = 400
RNG = np.random.default_rng(1)
#: Far from every prior below, so that a draw from a prior shows.
B = RNG.normal(50, 0.5, COUNT)
EFFECT = RNG.normal([47, 53], 0.1, (COUNT, 2))
X = np.array([1.0, 2.0, 3.0])


def trace(groups=None, **draws):
    return from_groups(to_groups(equally_weighted(**draws)) | (groups or {}))


def predict(idata, **options):
    quick = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 1}
    new = mcis.sample_posterior_predictive(idata, predictions=True, **quick, **options)
    return to_groups(new)["predictions"].isel(chain=0)


def assert_standard_normal(noise):
    """Each moment lies within five standard errors."""
    noise = np.ravel(noise)
    assert abs(noise.mean()) < 5 / np.sqrt(noise.size)
    assert abs(noise.std() - 1) < 5 / np.sqrt(2 * noise.size)


@pytest.mark.parametrize("hold", [lambda x: pm.Data("scale", x), pytensor.shared])
def test_a_prior_that_reads_data_is_not_drawn_from(hold):
    with pm.Model():
        pm.Normal("y", pm.Normal("b", 0, hold(np.array(10.0)), initval=1), 1, observed=50.0)
        assert_standard_normal(predict(trace(b=B))["y"] - B)


def test_new_coords_of_another_length():
    with pm.Model(coords={"o": [0, 1, 2]}):
        x = pm.Data("x", X, dims="o")
        mu = pm.Deterministic("mu", pm.Normal("b", 0, 10) * x, dims="o")
        pm.Normal("y", mu, 1, observed=50 * X, dims="o", shape=x.shape)
        groups = {
            "constant_data": xr.Dataset({"x": ("o", X)}, {"o": [0, 1, 2]}),
            "observed_data": xr.Dataset({"y": ("o", 50 * X)}, {"o": [0, 1, 2]}),
        }
        pm.set_data({"x": [4.0, 5.0]}, coords={"o": ["p", "q"]})
        found = predict(trace(groups, b=B, mu=B[:, None] * X), var_names=["y", "mu"])
    assert list(found["o"]) == ["p", "q"]
    np.testing.assert_allclose(found["mu"], B[:, None] * [4, 5])
    assert_standard_normal(found["y"] - found["mu"])


def hierarchy(groups=("a", "b")):
    with pm.Model(coords={"group": groups}) as model:
        b = pm.Normal("b", 0, 10)
        effect = pm.Normal("effect", b + pm.Data("shift", np.zeros(len(groups))), 1, dims="group")
        pm.Normal("y", effect, 1, observed=np.resize([47, 53], len(groups)), dims="group")
    return model


@pytest.fixture(scope="module")
def fitted():
    labels = {"group": ["a", "b"]}
    groups = to_groups(trace(b=B, effect=EFFECT))
    groups["posterior"] = groups["posterior"].rename(effect_dim_0="group").assign_coords(labels)
    groups["observed_data"] = xr.Dataset({"y": ("group", [47, 53])}, labels)
    groups["constant_data"] = xr.Dataset({"shift": ("shift_dim_0", [0.0, 0.0])})
    return from_groups(groups)


def test_groups_are_read_by_their_labels(fitted):
    assert_standard_normal(predict(fitted, model=hierarchy(["b", "a"]))["y"] - EFFECT[:, ::-1])


def test_a_variable_added_for_a_new_group_is_drawn_in_silence(fitted):
    with hierarchy() as model:
        pm.Normal("y_new", pm.Normal("new", model["b"], 1), 1)
        assert_standard_normal((predict(fitted, var_names="y_new")["y_new"] - B) / np.sqrt(2))


def test_a_dropped_variable_is_refused(fitted):
    groups = to_groups(fitted)
    groups["posterior"] = groups["posterior"].drop_vars("effect")
    with pytest.raises(mcis.InputError, match=r"\['effect'\] are not in the trace"):
        predict(from_groups(groups), model=hierarchy())


def test_groups_that_are_all_new_are_drawn_and_the_user_is_told(fitted):
    model = hierarchy(["c", "d"])
    with pytest.warns(mcis.MCISWarning, match="coords of `effect` are all new"):
        found = predict(fitted, model=model)
    assert_standard_normal((found["y"] - B[:, None]) / np.sqrt(2))
    confirmed = predict(fitted, model=model, var_names="y", sample_vars=["effect"])
    xr.testing.assert_equal(confirmed, found)


def test_old_groups_beside_new_ones_are_refused(fitted):
    with pytest.raises(mcis.InputError, match=r"other elements.*variable of their own"):
        predict(fitted, model=hierarchy(["a", "b", "c"]))


def test_effects_of_changed_rows_are_kept_and_the_user_is_told(fitted):
    with hierarchy():
        pm.set_data({"shift": [9.0, 9.0]})
        with pytest.warns(mcis.MCISWarning, match=r"`effect` keeps.*\['shift'\]"):
            assert_standard_normal(predict(fitted)["y"] - EFFECT)
        assert_standard_normal(predict(fitted, freeze_vars="effect")["y"] - EFFECT)


def test_naming_a_fitted_variable_follows_pymc_but_never_in_silence(fitted):
    with hierarchy():
        if pm.__version__.startswith("5"):
            with pytest.warns(mcis.MCISWarning, match="`effect` is in `var_names`"):
                found = predict(fitted, var_names=["effect"])
            assert_standard_normal(found["effect"] - B[:, None])
        else:
            np.testing.assert_array_equal(predict(fitted, var_names=["effect"])["effect"], EFFECT)
