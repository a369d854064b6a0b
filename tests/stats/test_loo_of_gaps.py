"""A masked or imputed observation is no observation, in a model or in a stored log likelihood."""

from functools import partial

import arviz as az
import numpy as np
import pytest
import xarray as xr
from plain_draws import equally_weighted
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import USES_DATATREE, from_groups, to_groups

ELPD, EACH = ("elpd", "elpd_i") if USES_DATATREE else ("elpd_loo", "loo_i")
Y = np.random.default_rng(0).normal(1, 1, 12)
REAL = np.arange(12) % 5 != 1
MU = np.random.default_rng(1).normal(Y[REAL].mean(), REAL.sum() ** -0.5, 4000)
SCORES = stats.norm.logpdf(Y, MU[:, None])
GAPPED = np.where(REAL, Y, np.nan)


def stored(scores, observed=None, shape=(-1,), **attrs):
    groups = to_groups(equally_weighted(mu=MU))
    dims = ["site", "day"][-len(shape) :]
    values = ("chain", "draw", *dims), scores.reshape(1, MU.size, *shape)
    groups["log_likelihood"] = xr.Dataset({"y": values}, groups["posterior"].coords, attrs)
    if observed is not None:
        groups["observed_data"] = xr.Dataset({"y": (dims, observed.reshape(shape))})
    return from_groups(groups)


@pytest.fixture(scope="module")
def complete():
    """Return the result for the real observations alone."""
    return mcis.loo(stored(SCORES[:, REAL]))


def assert_same(result, complete):
    assert result["n_data_points"] == REAL.sum()
    for name in (ELPD, "se", EACH, "pareto_k"):
        np.testing.assert_allclose(result[name], complete[name], rtol=1e-5)


@pytest.mark.parametrize("shape", [(-1,), (3, 4)])
@pytest.mark.parametrize("filler", [np.nan, 0.0, SCORES], ids=["NaN", "masked", "imputed"])
def test_missing_observations_are_not_counted(complete, filler, shape):
    result = mcis.loo(stored(np.where(REAL, SCORES, filler), GAPPED, shape))
    assert_same(result, complete)
    table = az.compare({"gaps": result, "worse": mcis.loo(stored(SCORES[:, REAL] - 1))})
    assert list(table.index) == ["gaps", "worse"]
    assert table.loc["worse", "dse"] == pytest.approx(0, abs=1e-6)


def test_zeros_are_a_mask_only_in_what_arviz_stores_for_numpyro(complete):
    zeros = np.where(REAL, SCORES, 0)
    assert_same(mcis.loo(stored(zeros, Y, inference_library="numpyro")), complete)
    assert mcis.loo(stored(zeros, Y))["n_data_points"] == Y.size


def test_a_jacobian_may_be_nan_where_the_data_are(complete):
    jacobian = xr.DataArray(GAPPED, dims="day")
    result = mcis.loo(stored(np.where(REAL, SCORES, np.nan), GAPPED), log_jacobian=jacobian)
    assert result[ELPD] == pytest.approx(complete[ELPD] + Y[REAL].sum())


@pytest.mark.parametrize(
    ("gaps", "observed"), [(~REAL, Y), (~REAL, None), (~REAL & (MU[:, None] > 1), GAPPED)]
)
def test_any_other_nan_is_an_error(gaps, observed):
    with pytest.raises(mcis.InputError, match=r"NaN or infinite.*3 of its observations"):
        mcis.loo(stored(np.where(gaps, np.nan, SCORES), observed))


def masked_model(y, with_factor=False):
    import numpyro
    import numpyro.distributions as dist

    mu = numpyro.sample("mu", dist.Normal(0, 100))
    with numpyro.plate("day", y.size), numpyro.handlers.mask(mask=REAL):
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)
    if with_factor:
        numpyro.factor("extra", -(mu**2) / 1000)


@pytest.mark.slow
@pytest.mark.one_stack
def test_numpyros_masked_rows_and_factors(complete):
    pytest.importorskip("numpyro")
    idata = equally_weighted(mu=MU)
    model = partial(masked_model, Y)
    assert_same(mcis.loo(idata, model=model), complete)
    assert_same(mcis.loo(mcis.compute_log_likelihood(idata, model=model)), complete)
    with pytest.warns(mcis.MCISWarning, match="factor `extra`"):
        assert mcis.loo(idata, model=partial(masked_model, Y, with_factor=True))["warning"]
