"""What `loo` scores in PyMC and Bambi models, against SciPy's densities."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from plain_draws import equally_weighted
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, from_groups, to_groups

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")

ELPD = "elpd" if USES_DATATREE else "elpd_loo"
Y = np.random.default_rng(0).normal(1, 1, 12)
#: For y ~ N(mu, 1) under a flat prior. The Monte Carlo error of 4,000 draws is below 0.025.
EXACT_LOO = stats.norm.logpdf(Y, (Y.sum() - Y) / 11, np.sqrt(1 + 1 / 11)).sum()
COV = np.array([[1, 0.7, 0.2], [0.7, 2, 0.4], [0.2, 0.4, 1.5]])


def scores(idata, model):
    [values] = to_groups(mcis.compute_log_likelihood(idata, model=model))["log_likelihood"].values()
    return values


@pytest.fixture(scope="module")
def idata():
    return equally_weighted(mu=np.random.default_rng(1).normal(Y.mean(), 12**-0.5, 4000))


def test_an_initval_is_no_obstacle(idata):
    with pm.Model():
        pm.Normal("y", pm.Uniform("mu", -9, 9, initval=1.0), 1, observed=Y)
        assert abs(mcis.loo(idata)[ELPD] - EXACT_LOO) < 0.1
        assert abs(mcis.loo(mcis.compute_log_likelihood(idata))[ELPD] - EXACT_LOO) < 0.1


def test_a_potential_is_named_also_from_the_stored_values_but_a_constraint_is_not():
    times = np.array([0.4, 1.1, 0.7, 2, 0.2, 1.5])
    idata = equally_weighted(lam=np.random.default_rng(1).gamma(8, 1 / (14 + times.sum()), 4000))
    with pm.Model() as model:
        lam = pm.Gamma("lam", 2, 2)
        pm.Exponential("t", lam, observed=times)
        pm.Potential("censored", -lam * np.full(4, 3.0))
        pm.Potential("bound", pm.math.switch(lam < 50, 0, -np.inf))
    stored = mcis.compute_log_likelihood(idata, model=model)
    for trace, given in (idata, model), (stored, None), (mcis.resample(stored), None):
        with pytest.warns(mcis.MCISWarning, match="6 observations.* `censored` as part"):
            assert mcis.loo(trace, model=given)["warning"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "chain"])
def test_a_potential_is_named_beside_pymcs_own_values(method):
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=6)
        pm.Normal("y", mu, 1, observed=np.zeros((9, 6)))
        pm.Potential("first", -(mu**2) / 2)
    draws = equally_weighted(mu=np.random.default_rng(1).normal(0, 11**-0.5, (4000, 6)))
    trace = from_groups({"posterior": to_groups(draws)["posterior"]})
    quick = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    pm.compute_log_likelihood(trace, model=model, **quick)
    weighted = mcis.reweight(trace, method=method, model=model, random_seed=1, progressbar=False)
    # Weights with an evidence know the model's terms. For others the context must tell.
    context = model if method == "chain" else nullcontext()
    with context, pytest.warns(mcis.MCISWarning, match="54 observations.* `first` as part"):
        mcis.loo(weighted)


def test_the_log_likelihood_of_held_out_data_is_not_used_for_loo(idata):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=pm.Data("data", Y))
    observed = to_groups(idata) | {"observed_data": pd.DataFrame({"y": Y}).to_xarray()}
    pm.set_data({"data": Y + 1}, model=model)
    with pytest.warns(mcis.MCISWarning, match="other data"):
        stored = mcis.compute_log_likelihood(from_groups(observed), model=model)
    with pytest.raises(mcis.InputError, match="stored log likelihood of `y` is of other data"):
        mcis.loo(stored)


def with_gaps():
    """Return vectors with one cell, two cells and all cells missing."""
    data = np.random.default_rng(0).multivariate_normal(np.zeros(3), COV, 15)
    data[1, 0] = data[4, 1:] = data[6] = np.nan
    return data


def gaps_posterior(data):
    """Return exact draws of a common mean under a flat prior, and of the missing cells."""
    rng = np.random.default_rng(1)
    seen = ~np.isnan(data)
    solved = [np.linalg.solve(COV[np.ix_(at, at)], np.ones(at.sum())) for at in seen]
    precision = sum(x.sum() for x in solved)
    mean = sum(x @ row[at] for x, row, at in zip(solved, data, seen, strict=True)) / precision
    mu = rng.normal(mean, precision**-0.5, (2000, 1))
    cells = []
    for row, at in zip(data, seen, strict=True):
        if not at.all():
            slope = np.linalg.solve(COV[np.ix_(at, at)], COV[np.ix_(at, ~at)])
            spread = COV[np.ix_(~at, ~at)] - COV[np.ix_(~at, at)] @ slope
            noise = rng.multivariate_normal(np.zeros(len(spread)), spread, len(mu))
            cells.append(mu + (row[at] - mu) @ slope + noise)
    return equally_weighted(mu=mu[:, 0], y_unobserved=np.hstack(cells))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model does not seem")  # The draws are a normal model's.
@pytest.mark.parametrize("nu", [None, 30])
def test_missing_cells_of_a_vector_are_integrated_out(nu):
    data = with_gaps()
    idata = gaps_posterior(data)
    with pm.Model() as model:
        mean = pm.Flat("mu") * np.ones(3)
        if nu:
            pm.MvStudentT("y", nu=nu, mu=mean, scale=COV, observed=data)
        else:
            pm.MvNormal("y", mean, COV, observed=data)
    mu = idata["posterior"]["mu"].values[0, :, None]
    expected = []
    for row, at in zip(data, ~np.isnan(data), strict=True):
        if at.any():
            part = COV[np.ix_(at, at)]
            law = (
                stats.multivariate_t(None, part, nu)
                if nu
                else stats.multivariate_normal(None, part)
            )
            expected.append(law.logpdf(row[at] - mu))
    np.testing.assert_allclose(scores(idata, model)[0].T, expected)


def test_pymcs_own_values_for_partly_missing_vectors_are_not_used():
    data = with_gaps()
    groups = to_groups(gaps_posterior(data))
    groups["observed_data"] = pd.DataFrame({"y_observed": data[~np.isnan(data)]}).to_xarray()
    values = groups["posterior"]["mu"].expand_dims(row=len(data), axis=2)
    groups["log_likelihood"] = values.to_dataset(name="y_observed")
    with pytest.raises(mcis.InputError, match="scores the imputed cells"):
        mcis.loo(from_groups(groups))


def bambi_cases():
    """Yield a response, and its log likelihood as a function of the data and a SciPy normal."""
    yield (
        "censored(y, status)",
        lambda d, law: np.select(
            [d.status == "left", d.status == "right"],
            [law.logcdf(d.y), law.logsf(d.y)],
            law.logpdf(d.y),
        ),
    )
    yield "truncated(y, lb=low)", lambda d, law: law.logpdf(d.y) - law.logsf(d.low)
    yield "weighted(y, w)", lambda d, law: d.w.values * law.logpdf(d.y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model does not seem")  # Any draws serve.
@pytest.mark.parametrize(("response", "expected"), list(bambi_cases()))
def test_bambis_special_responses(response, expected):
    import bambi

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(5, 1, 20), "w": rng.uniform(0.5, 2, 20)})
    data["y"] = rng.normal(1 + 2 * data["x"])
    data["low"] = data["y"] - rng.uniform(0.1, 2, 20)
    data["status"] = np.resize(["none", "left", "none", "right"], 20)
    a, b, sigma = rng.normal([1, 2, 1], [0.1, 0.02, 0.05], (500, 3)).T
    model = bambi.Model(f"{response} ~ x", data)
    found = scores(equally_weighted(Intercept=a, x=b, sigma=sigma), model)
    law = stats.norm(a[:, None] + b[:, None] * data["x"].values, sigma[:, None])
    np.testing.assert_allclose(found[0], expected(data, law), atol=1e-6)  # PyMC rounds sqrt(2).
