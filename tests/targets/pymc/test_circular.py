"""Circular variables, against the conjugate von Mises model."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.data.container import SAMPLE_DIMS, from_groups
from arviz_mcis.targets.pymc import pymc_density

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}


def conjugate(direction, count):
    """Return a model of `count` directions, its posterior and its log evidence."""
    data = np.angle(np.exp(1j * (direction + np.linspace(-0.5, 0.5, count))))
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 0, 0.1), 2.0, observed=data)
    resultant = 0.1 + 2 * np.exp(1j * data).sum()
    constants = np.log(special.i0(0.1)) + count * np.log(2 * np.pi * special.i0(2))
    log_evidence = np.log(special.i0(abs(resultant))) - constants
    return model, stats.vonmises(abs(resultant), np.angle(resultant)), log_evidence


def assert_right(idata, posterior, log_evidence):
    found = mcis.evidence(idata)
    assert found.reliable
    assert abs(found.log_evidence - log_evidence) < 4 * found.mcse < 0.1
    grid = np.linspace(-np.pi, np.pi, 20_001)
    row = mcis.summary(idata, round_to="none").loc["angle"]
    assert abs(row["mean"] - np.average(grid, weights=posterior.pdf(grid))) < 4 * row["mcse_mean"]


@pytest.mark.parametrize(("direction", "count"), [(3.1, 40), (1.0, 1)])
def test_sample_covers_one_turn(direction, count):
    model, *truth = conjugate(direction, count)
    assert_right(mcis.reweight(mcis.sample(1000, model=model, tune=500, **QUIET)), *truth)


def test_a_trace_on_both_sides_of_pi_is_one_mode():
    model, posterior, log_evidence = conjugate(3.1, 40)
    angle = np.angle(np.exp(1j * posterior.rvs((4, 500), random_state=1)))
    groups = {
        "posterior": xr.Dataset({"angle": (SAMPLE_DIMS, angle)}),
        "sample_stats": xr.Dataset({"lp": (SAMPLE_DIMS, posterior.logpdf(angle))}),
    }
    assert np.abs(pymc_density(model).unconstrain(groups["posterior"])).max() < 1
    assert_right(mcis.reweight(from_groups(groups), model=model, **QUIET), posterior, log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize("step", [pm.NUTS, mcis.Metropolis])
def test_traces_of_pm_sample(step):
    model, *truth = conjugate(3.1, 40)
    with model:
        assert_right(mcis.reweight(pm.sample(step=step(), chains=2, **QUIET), **QUIET), *truth)


def test_round_trip_gradient_and_blocks():
    with pm.Model() as model:
        pm.VonMises("angle", 3, pm.HalfNormal("kappa"), shape=2)
    density = pymc_density(model)
    assert density.blocks == {"kappa": slice(0, 1), "angle": slice(1, 3)}
    points = np.random.default_rng(1).normal(size=(20, 3))
    found = density.evaluate_batch(points, gradient=True)
    draws = density.to_dataset(points[None], found.outputs[None])
    np.testing.assert_allclose(density.unconstrain(draws)[0], points, atol=1e-9)
    above, below = (density.evaluate(points[0] + s * np.eye(3)).log_density for s in (1e-5, -1e-5))
    np.testing.assert_allclose(found.gradient[0], (above - below) / 2e-5, 1e-5, 1e-7)


def test_draws_that_end_at_the_cut_are_doubted():
    density = pymc_density(conjugate(3.1, 40)[0])
    rng = np.random.default_rng(1)
    around_the_cut = density.angles.to_points(rng.normal(density.angles.cuts, 0.1, (1000, 1)))
    assert "`angle`" in density.doubts(around_the_cut[around_the_cut[:, 0] > 0])[0]
    assert not density.doubts(around_the_cut)
    assert not density.doubts(rng.normal(0, 0.1, (1000, 1)))
