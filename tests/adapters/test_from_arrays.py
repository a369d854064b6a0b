from functools import cache

import known_targets as known
import numpy as np
import pytest
from checking import assert_recovers
from scipy import stats

import arviz_mcis as mcis

NORMAL = known.normal(2)


@cache
def metropolis(noise="standard_normal", steps=1500):
    """Return the proposals, log densities, states and flags of two hand-written chains."""
    rng, state, rows = np.random.default_rng(1), np.zeros((2, 2)), []
    for _ in range(steps):
        proposal = state + 1.5 * getattr(rng, noise)(size=(2, 2))
        value = NORMAL.log_density(proposal)
        accepted = np.log(rng.random(2)) < value - NORMAL.log_density(state)
        rows.append((proposal, value, state, accepted))
        state = np.where(accepted[:, None], proposal, state)
    return [np.stack(column, axis=1) for column in zip(*rows, strict=True)]


def weights_of(idata, **arguments):
    return mcis.reweight(idata, **arguments)["importance_weights"]["log_weight"].to_numpy()


def gaussian(proposals, states):
    return (-0.5 * ((proposals - states) / 1.5) ** 2 - np.log(1.5 * np.sqrt(2 * np.pi))).sum(-1)


@pytest.mark.parametrize("cov", [2.25, [2.25, 2.25], 2.25 * np.eye(2), [2.25 * np.eye(2)] * 2])
def test_a_random_walk_needs_only_its_centres(cov):
    proposals, values, states, accepted = metropolis()
    idata = mcis.from_arrays(proposals, values, centers=states, cov=cov)
    np.testing.assert_array_equal(idata["posterior"]["x"][:, :-1], states[:, 1:])
    np.testing.assert_array_equal(idata["sample_stats"]["accepted"][:, :-1], accepted[:, :-1])
    assert_recovers(mcis.reweight(idata), NORMAL)


def test_one_chain_as_lists_with_names():
    proposals, values, states, _ = (array[0].tolist() for array in metropolis())
    idata = mcis.from_arrays(proposals, values, centers=states, cov=2.25, var_names=["a", "b"])
    assert list(mcis.summary(mcis.reweight(idata)).index) == ["a", "b"]


def test_the_input_is_copied():
    proposals, values, states, _ = (array.copy() for array in metropolis())
    idata = mcis.from_arrays(proposals, values, centers=states, cov=2.25)
    proposals[:], values[:], states[:] = 0, 0, 0
    assert_recovers(mcis.reweight(idata), NORMAL)


def test_states_after_the_accept_step_are_recognised():
    proposals, values, states, accepted = metropolis()
    after = np.where(accepted[..., None], proposals, states)
    idata = mcis.from_arrays(proposals, values, centers=states, cov=2.25, states=after)
    np.testing.assert_array_equal(idata["posterior"]["x"], after)
    with pytest.raises(mcis.MCISError, match="state after each proposal"):
        mcis.from_arrays(proposals, values, states=after, proposal_logpdf=gaussian)


def test_without_a_chain_the_posterior_is_a_resample():
    rng = np.random.default_rng(1)
    centers = rng.normal(size=(3000, 2))
    points = centers + rng.normal(size=centers.shape)
    idata = mcis.reweight(
        mcis.from_arrays(points, NORMAL.log_density(points), centers=centers, cov=1)
    )
    assert_recovers(idata, NORMAL)
    assert idata["posterior"]["x"].std() < 1.1 < points.std()


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize("correction", [True, False])
@pytest.mark.parametrize(
    "function", [gaussian, lambda y, x: stats.multivariate_normal(x, 2.25).logpdf(y)]
)
def test_a_callable_gives_the_weights_of_the_compiled_kernel(function, correction):
    proposals, values, states, _ = metropolis(steps=200)
    compiled = mcis.from_arrays(proposals, values, centers=states, cov=2.25)
    called = mcis.from_arrays(proposals, values, states=states, proposal_logpdf=function)
    found = [
        weights_of(idata, method="mcis", correction=correction) for idata in (compiled, called)
    ]
    np.testing.assert_allclose(*found, atol=1e-4)


def test_any_family_works_and_needs_its_function_again_after_slicing():
    def laplace(proposals, states):
        return (-np.abs(proposals - states) / 1.5 - np.log(3.0)).sum(axis=-1)

    proposals, values, states, _ = metropolis("laplace")
    idata = mcis.from_arrays(proposals, values, states=states, proposal_logpdf=laplace)
    assert_recovers(mcis.reweight(idata), NORMAL)
    sliced = idata.sel(chain=[0])
    with pytest.raises(mcis.MCISError, match="`proposal_logpdf=`"):
        mcis.reweight(sliced)
    with pytest.raises(mcis.MCISError, match="does not give the stored"):
        mcis.reweight(sliced, proposal_logpdf=gaussian)
    assert_recovers(mcis.reweight(sliced, proposal_logpdf=laplace), NORMAL)


def test_an_sd_passed_as_the_variance_is_noticed():
    proposals, values, states, _ = metropolis()
    idata = mcis.from_arrays(proposals, values, centers=states, cov=1.5)
    with pytest.warns(mcis.MCISWarning, match="not the standard deviation"):
        assert not mcis.evidence(mcis.reweight(idata)).reliable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_density": np.zeros(7)}, "one value for each proposal"),
        ({"log_density": np.full((2, 1500), np.inf)}, r"\+inf at 3000"),
        ({"centers": np.zeros((2, 1499, 2))}, "one row for each proposal"),
        ({"centers": np.full((2, 1500, 2), np.nan)}, "6000 NaN"),
        ({"centers": None}, "pass `centers` and `cov`"),
        ({"cov": np.eye(3)}, "`cov` must be one variance"),
        ({"cov": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"accepted": np.full((2, 1500), 0.3)}, "True or False"),
        ({"var_names": ["a"]}, "2 distinct names"),
        ({"proposal_logpdf": gaussian}, "with `states`"),
        (
            {
                "centers": None,
                "cov": None,
                "states": metropolis()[2],
                "proposal_logpdf": np.subtract,
            },
            "Sum over the last axis",
        ),
    ],
)
def test_bad_input(change, message):
    proposals, values, states, _ = metropolis()
    arguments = {"log_density": values, "centers": states, "cov": 2.25, **change}
    with pytest.raises(mcis.MCISError, match=message):
        mcis.from_arrays(proposals, **arguments)
