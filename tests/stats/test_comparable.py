"""`compare` says when the ratio of two evidences is not the Bayes factor that it seems to be."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from changed_cases import QUIET, as_trace
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups

Y = np.array([0.3, 1.4, 0.9, 2.0, 0.2, 2.0])


def fitted(model):
    return mcis.reweight(mcis.sample(500, model=model, tune=500, **QUIET))


def log_normal(x):
    return stats.norm.logpdf(x).sum(axis=1)


def with_priors(**sds):
    priors = {name: stats.norm(scale=sd) for name, sd in sds.items()}
    return fitted(mcis.Target.from_likelihood(log_normal, priors, vectorized=True))


@pytest.fixture(scope="module")
def small():
    return with_priors(a=1)


def with_data(idata, values):
    return from_groups(to_groups(idata) | {"observed_data": xr.Dataset({"y": ("row", values)})})


def test_a_shared_parameter_with_another_prior_is_named(small):
    assert "different priors" not in repr(mcis.compare({"0": small, "1": with_priors(a=1, b=3)}))
    with pytest.warns(mcis.MCISWarning, match=r"`a` has norm\(0, 1\) and norm\(0, 2\)"):
        mcis.compare({"0": small, "1": with_priors(a=2, b=3)})
    # Here the priors are what is compared, which needs no warning.
    assert "different priors" in repr(mcis.compare({"0": small, "1": with_priors(a=2)}))


def test_plain_functions_of_different_sizes_rest_on_their_constants(small):
    one, two = (fitted(mcis.Target(log_normal, np.zeros(d), vectorized=True)) for d in (1, 2))
    with pytest.warns(mcis.MCISWarning, match="1 and 2 parameters.*Target.from_likelihood"):
        assert mcis.compare({"line": one, "parabola": two})["reliable"].all()
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    saved = mcis.reweight(as_trace(x=draws), log_density=stats.norm.logpdf(draws).sum(-1), **QUIET)
    with pytest.warns(mcis.MCISWarning, match="1 and 2 parameters"):
        mcis.compare({"0": small, "1": saved})
    assert "constant" not in repr(mcis.compare({"0": one, "1": small}))
    assert "constant" not in repr(mcis.compare({"0": mcis.evidence(one), "1": mcis.evidence(two)}))


def test_categories_may_be_numbered_in_any_order(small):
    codes = np.array([0, 2, 1, 0, 0, 2])
    first = with_data(small, codes)
    for same in (np.array([1, 2, 0])[codes], codes + 1):
        assert len(mcis.compare({"a": first, "b": with_data(small, same)})) == 2
    for other in (np.minimum(codes, 1), 2 * codes, codes[::-1], 2.0 - codes):
        with pytest.warns(mcis.MCISWarning, match="observed data"):
            mcis.compare({"a": first, "b": with_data(small, other)})


@pytest.mark.slow
def test_a_censored_value_is_no_observed_one():
    def make(upper):
        with pm.Model() as model:
            pm.Censored("y", pm.Normal.dist(pm.Normal("mu")), None, upper, observed=Y)
        return fitted(model)

    with pytest.warns(mcis.MCISWarning, match="2 and 0 censored values"):
        mcis.compare({"censored": make(2), "exact": make(5)})


@pytest.mark.slow
def test_bambis_default_priors_differ_between_nested_models():
    bmb = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": Y, "year": 1980.0 + np.arange(6)})
    fits = {}
    for formula in ("y ~ year", "y ~ 1"):
        model = bmb.Model(formula, data)
        plain = {"posterior": to_groups(mcis.sample(500, model=model, **QUIET))["posterior"]}
        fits[formula] = mcis.reweight(from_groups(plain), model=model, **QUIET)
    with pytest.warns(mcis.MCISWarning, match=r"share \(`Intercept` has Normal[^;]*\), so"):
        mcis.compare(fits)


@pytest.mark.slow
@pytest.mark.one_stack
def test_masked_rows_are_no_data():
    import numpyro
    from numpyro import distributions

    def make(count):
        def model():
            likelihood = distributions.Normal(numpyro.sample("mu", distributions.Normal()))
            numpyro.sample("y", likelihood.mask(np.arange(6) < count), obs=Y)

        return fitted(model)

    # ArviZ's own converter stores the fillers.
    masked = make(4)
    fillers = {value: with_data(masked, np.r_[Y[:4], value, value]) for value in (0, -99)}
    assert len(mcis.compare(fillers | {"ours": masked})) == 3
    with pytest.warns(mcis.MCISWarning, match="4 and 6 values"):
        mcis.compare({"masked": with_data(masked, Y), "whole": make(6)})
