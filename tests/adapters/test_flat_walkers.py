"""Walkers that take turns row by row get the error bars of the chains that they are."""

import getdist
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from weighted_cases import ar1, table

import arviz_mcis as mcis
from arviz_mcis.core.walkers import find_walkers
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import from_groups

CORRELATION = 0.8


def flat_chain(walkers, steps, seed=1):
    """Return standard normal walkers in two dimensions, and the standard error of their means."""
    paths = ar1(np.random.default_rng(seed), (walkers, steps, 2), CORRELATION)
    lags = np.arange(1, steps)
    time = 1 + 2 * ((1 - lags / steps) * CORRELATION**lags).sum()
    return paths.swapaxes(0, 1).reshape(-1, 2), np.sqrt(time / (walkers * steps))


def as_plain(rows):
    return from_groups({"posterior": xr.Dataset({"x": (("chain", "draw", "d"), rows[None])})})


DOORS = {
    "from_weights": lambda rows: mcis.from_weights(rows, weights=np.ones(len(rows))),
    "getdist": lambda rows: mcis.from_weights(getdist.MCSamples(samples=rows)),
    "plain": lambda rows: mcis.reweight(as_plain(rows), method="chain"),
}


def assert_errors(idata, expected):
    # An autocorrelation time from 1,000 effective draws is good to a tenth, and its root to 5%.
    np.testing.assert_allclose(table(idata)["mcse_mean"], expected, rtol=0.3)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("walkers", [3, 32, 51])
def test_error_bars_allow_for_the_walkers(door, walkers):
    rows, error = flat_chain(walkers, 30_000 // walkers)
    assert_errors(DOORS[door](rows[7:]), error)


def test_a_flat_trace_is_not_bridged_as_independent_draws():
    target = mcis.Target(lambda x: stats.norm.logpdf(x).sum(-1), [0, 0], vectorized=True)
    with pytest.raises(mcis.MCISError, match="32 walkers"):
        mcis.reweight(as_plain(flat_chain(32, 200)[0]), model=target)


def test_many_walkers_that_made_few_steps_are_flagged():
    rows, error = flat_chain(1000, 20)
    with pytest.warns(mcis.MCISWarning, match="chains disagree"):
        assert_errors(DOORS["from_weights"](rows), error)


def test_rows_may_be_dropped_before_or_after():
    rows, error = flat_chain(8, 10_000)
    kept = np.random.default_rng(2).random(len(rows)) > 0.02
    assert_errors(DOORS["from_weights"](rows[kept]), error)
    # Every third step is left, at a correlation of 0.8 ** 3.
    thinned = DOORS["from_weights"](rows).isel(draw=slice(None, None, 3))
    assert_errors(thinned, np.sqrt(1.512 / 0.488 * 3 / len(rows)))
    # Earlier releases would give this slice too small an error bar, and are told to refuse it.
    assert thinned[fmt.WEIGHTS].attrs["sliceable"] == 0


@pytest.mark.parametrize("door", ["from_weights", "plain"])
def test_the_evidence_of_a_flat_chain_has_the_error_of_its_walkers(door):
    rows, _ = flat_chain(32, 1000)
    log_density = stats.norm.logpdf(rows).sum(axis=1)
    flat = mcis.evidence(mcis.reweight(DOORS[door](rows), log_density=log_density, random_seed=1))
    paths = mcis.from_weights(rows.reshape(-1, 32, 2).swapaxes(0, 1), weights=np.ones((32, 1000)))
    apart = mcis.reweight(paths, log_density=log_density.reshape(-1, 32).T, random_seed=1)
    assert flat.reliable
    assert abs(flat.log_evidence) < 4 * flat.mcse
    assert flat.mcse == pytest.approx(mcis.evidence(apart).mcse, rel=0.3)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.standard_cauchy((4096, 2)),
        lambda rng: ar1(rng, (1, 4096, 2), 0.99)[0],
        lambda rng: ar1(rng, (1, 4096, 2), -0.7)[0],
        lambda rng: rng.random((4096, 2)) < 0.001,
        lambda rng: stats.qmc.Sobol(5, seed=rng).random(4096),
        lambda rng: stats.qmc.Halton(5, seed=rng).random(4096),
        lambda rng: np.indices((16, 16, 16)).reshape(3, -1).T,
    ],
)
def test_other_orders_have_no_walkers(make):
    assert find_walkers(make(np.random.default_rng(1)).T[:, None].astype(float)) is None
