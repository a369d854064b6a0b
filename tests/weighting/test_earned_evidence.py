"""On every route, `reliable=True` needs a positive reason. Each doubt has a twin without it."""

import known_targets as known
import numpy as np
import pytest
from checking import evidence_z, verdicts
from scipy import special

import arviz_mcis as mcis
from arviz_mcis.checks.origin import OWN_DRAWS
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.data.labels import label_points
from arviz_mcis.data.weights import Weights
from arviz_mcis.weighting.finish import mean_weight_evidence, weighted_trace

NORMAL = known.normal(1)
STEP = 2.4


def walk(target=NORMAL, chains=2, draws=1000, step=STEP):
    """Return a random walk's proposals, log densities and states, started at exact draws."""
    rng = np.random.default_rng(0)
    state = target.draw(chains, rng)
    states, proposals = np.empty((2, chains, draws, target.dim))
    for draw in range(draws):
        proposal = state + step * rng.standard_normal(state.shape)
        states[:, draw], proposals[:, draw] = state, proposal
        rise = target.log_density(proposal) - target.log_density(state)
        state = np.where((np.log(rng.random(chains)) < rise)[:, None], proposal, state)
    return proposals, target.log_density(proposals), states


def normal_logpdf(points, center, sd):
    return np.sum(-0.5 * ((points - center) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)), axis=-1)


def gaussian_record(**size):
    proposals, log_density, states = walk(**size)
    return mcis.from_arrays(proposals, log_density, centers=states, cov=STEP**2)


def callable_record(constant=0.0, target=NORMAL, step=STEP):
    def logpdf(points, states):
        return normal_logpdf(points, states, step) + constant

    proposals, log_density, states = walk(target, step=step)
    return mcis.from_arrays(proposals, log_density, states=states, proposal_logpdf=logpdf)


def assert_earned(idata, target=NORMAL):
    assert mcis.evidence(idata).reliable
    assert abs(evidence_z(idata, target)) < 4


def assert_doubted(idata, cause):
    with pytest.warns(mcis.MCISWarning, match=cause):
        assert not mcis.evidence(idata).reliable


@pytest.mark.parametrize(("target", "step"), [(NORMAL, STEP), (known.box(2), 0.5)], ids=["1", "2"])
def test_a_proposal_density_must_keep_its_constants(target, step):
    assert_earned(mcis.reweight(callable_record(0.0, target, step)), target)
    for constant in (-0.5, 0.92):
        idata = mcis.reweight(callable_record(constant, target, step))
        assert_doubted(idata, "`proposal_logpdf` is not the normalised density")
        assert mcis.diagnose(idata).loc["proposal_mass", "value"] == pytest.approx(
            constant, abs=0.2
        )


def test_with_the_model_an_unnormalised_proposal_density_does_no_harm():
    assert_earned(mcis.reweight(callable_record(0.92), model=NORMAL.target(), random_seed=1))


def test_a_marginal_density_must_be_that_of_the_proposals():
    def weighted(sd, constant=0.0):
        def marginal(points):
            return normal_logpdf(points, 0, sd) + constant

        return mcis.reweight(gaussian_record(), method="mcis", marginal_logpdf=marginal)

    sd = np.hypot(1, STEP)
    assert_earned(weighted(sd))
    assert_doubted(weighted(sd, constant=0.92), "`marginal_logpdf` is not the normalised")
    assert_doubted(weighted(2 * sd), "`marginal_logpdf` is not the normalised")


def test_single_weights_need_a_record_that_shows_their_variance():
    assert_earned(mcis.reweight(gaussian_record(), method="single"))
    assert_doubted(mcis.reweight(callable_record(), method="single"), "does not show whether")


def test_chains_too_short_to_measure_do_not_vouch():
    assert_earned(mcis.reweight(gaussian_record(chains=40, draws=50), method="mcis"))
    short = gaussian_record(chains=400, draws=5)
    moved = short["posterior"]["x"].std("draw").to_numpy()[:, 0] > 1e-9
    short = mcis.reweight(short.isel(chain=np.flatnonzero(moved)), method="mcis")
    assert_doubted(short, "too short to show that they have mixed")


def test_a_record_without_its_chain_is_judged_by_its_centres():
    groups = to_groups(gaussian_record())
    del groups["posterior"]
    idata = mcis.reweight(from_groups(groups))
    assert_earned(idata)
    assert verdicts(idata)["chain_ess"] == "ok"


def importance_sample(count, checks):
    points = np.random.default_rng(0).normal(0, 1.3, (1, count, 1))
    log_weight = NORMAL.log_density(points) - normal_logpdf(points, 0, 1.3)
    errors = ErrorModel("independent")
    evidence = mean_weight_evidence("new", log_weight, errors)
    weights = Weights("new", "proposals", log_weight, errors, evidence, checks)
    return weighted_trace(label_points(points, None), weights)


def test_sound_weights_need_a_known_origin_and_enough_points():
    assert_earned(importance_sample(1000, (OWN_DRAWS.passed(),)))
    assert_doubted(importance_sample(1000, ()), "Nothing shows")
    assert_doubted(importance_sample(24, (OWN_DRAWS.passed(),)), "Only 24 points")


def test_weights_that_were_normalised_afterwards_lose_the_verdict():
    groups = to_groups(mcis.reweight(gaussian_record()))
    assert_earned(from_groups(groups))
    stored = groups["importance_weights"]
    shares = stored["log_weight"] - special.logsumexp(stored["log_weight"].to_numpy())
    groups["importance_weights"] = stored.assign(log_weight=shares)
    assert_doubted(from_groups(groups), "was added to `log_weight`")
