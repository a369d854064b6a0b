"""A record that misstates its proposals fails with the true cause, and a sound one passes."""

import numpy as np
import pytest
from scipy import stats

import arviz_mcis as mcis

pytestmark = pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
DIM = 4
TARGET = mcis.Target(lambda x: stats.norm.logpdf(x).sum(-1), np.zeros(DIM), vectorized=True)


def run(step, draws=1000, chains=4, seed=1):
    """Return the proposals, log densities and states of a walk by ``step(noise, time, state)``."""
    rng = np.random.default_rng(seed)
    state = rng.normal(size=(chains, DIM))
    states, proposals = np.empty((2, chains, draws, DIM))
    for time in range(draws):
        proposal = state + step(rng.normal(size=state.shape), time, state)
        states[:, time], proposals[:, time] = state, proposal
        moves = (proposal**2 - state**2).sum(axis=1) < -2 * np.log(rng.random(chains))
        state = np.where(moves[:, None], proposal, state)
    return proposals, stats.norm.logpdf(proposals).sum(axis=-1), states


def recorded(step, cov=1.0, **arguments):
    proposals, log_density, states = run(step, **arguments)
    return mcis.from_arrays(proposals, log_density, centers=states, cov=cov)


def one_at_a_time(noise, time, state):
    return 2 * noise * (np.arange(DIM) == time % DIM)


def changing_shape(noise, time, state):
    return noise * np.sqrt([1.3, 0.7, 1, 1] if time < 500 else [0.7, 1.3, 1, 1])


def either_scale(noise, time, state):
    return noise * np.where(np.sin(1e4 * noise[:, :1]) > 0, 1.3, 0.55)


FAULTS = {
    "componentwise": (one_at_a_time, "leave some coordinates unchanged"),
    "blocked": (lambda z, t, x: z * (np.arange(DIM) // 2 == t % 2), "coordinates unchanged"),
    "seldom blocked": (lambda z, t, x: z * [t % 100 > 0, 1, 1, 1], "coordinates unchanged"),
    "adaptive": (lambda z, t, x: z * (1 - 0.6 * np.exp(-t / 60)), "changes along the run"),
    "adaptive shape": (changing_shape, "changes along the run"),
    "by state": (lambda z, t, x: z * np.exp(0.1 * x[:, :1]), "or with the state"),
    "by chain": (lambda z, t, x: z * [[0.85], [1], [1], [1.15]], "between chains"),
    "scale mixture": (either_scale, "not normal"),
    "uniform": (lambda z, t, x: 12**0.5 * (stats.norm.cdf(z) - 0.5), "not normal"),
    "too wide": (lambda z, t, x: 1.06 * z, "as `cov` says"),
    "correlated": (lambda z, t, x: z + 0.06 * z[:, ::-1], "as `cov` says"),
    "drift": (lambda z, t, x: z - 0.1 * x, "have a drift"),
    "shared noise": (lambda z, t, x: z[[0, 0, 2, 3]], "share their random steps"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_false_claim_fails_with_its_cause(fault):
    step, cause = FAULTS[fault]
    evidence = mcis.evidence(mcis.reweight(recorded(step), method="single"))
    assert not evidence.reliable
    assert cause in evidence.warnings[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16])
def test_a_true_claim_passes_in_any_precision(dtype):
    proposals, log_density, states = run(lambda z, t, x: 1.2 * z)
    idata = mcis.from_arrays(
        proposals.astype(dtype), log_density, centers=states.astype(dtype), cov=1.2**2
    )
    evidence = mcis.evidence(mcis.reweight(idata))
    assert evidence.reliable
    assert abs(evidence.log_evidence) < 4 * evidence.mcse


def test_a_function_cannot_describe_componentwise_proposals():
    proposals, log_density, states = run(one_at_a_time, draws=200)
    idata = mcis.from_arrays(
        proposals,
        log_density,
        states=states,
        proposal_logpdf=lambda y, x: -((y - x) ** 2).sum(-1) / 2 - DIM * np.log(2 * np.pi) / 2,
    )
    assert "coordinates unchanged" in mcis.evidence(mcis.reweight(idata)).warnings[0]


def test_the_chain_and_fresh_points_survive_a_false_claim():
    idata = recorded(one_at_a_time, draws=2500)
    with pytest.warns(mcis.MCISWarning, match="coordinates unchanged"):
        weighted = mcis.reweight(idata)
    assert weighted["importance_weights"].attrs["method"] == "chain"
    evidence = mcis.evidence(mcis.reweight(idata, model=TARGET, random_seed=1))
    assert evidence.reliable
    assert abs(evidence.log_evidence) < 4 * evidence.mcse
