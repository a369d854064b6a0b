"""What every source of recorded proposals must do, checked against the real libraries."""

import functools

import blackjax
import emcee
import jax
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.record import read_record

MEAN, SD, LOG_EVIDENCE = np.array([1.0, -2.0]), np.array([1.0, 0.7]), 3.0
CHAINS, DRAWS = 4, 1000
STARTS = MEAN + SD * np.random.default_rng(0).normal(size=(CHAINS, 2))


def log_density(x):
    return LOG_EVIDENCE - (((x - MEAN) / SD) ** 2).sum(-1) / 2 - np.log(2 * np.pi * SD.prod())


def own_sampler(**kernel):
    rng, state, steps = np.random.default_rng(1), STARTS, []
    for _ in range(DRAWS):
        proposal = state + 1.5 * rng.normal(size=state.shape)
        steps.append((state, proposal))
        moves = np.log(rng.random(CHAINS)) < log_density(proposal) - log_density(state)
        state = np.where(moves[:, None], proposal, state)
    states, proposals = np.moveaxis(steps, 0, 2)
    kernel = kernel or {"centers": states, "cov": 1.5**2}
    return mcis.from_arrays(proposals, log_density(proposals), states=states, **kernel)


def run_emcee(move, function=log_density, steps=DRAWS, **options):
    sampler = emcee.EnsembleSampler(CHAINS, 2, function, moves=move)
    seed = np.random.RandomState(1).get_state()
    sampler.run_mcmc(emcee.State(STARTS, random_state=seed), steps, **options)
    return sampler


def run_blackjax(algorithm, steps=DRAWS, starts=STARTS):
    def advance(states, keys):
        states, info = jax.vmap(algorithm.step)(keys, states)
        return states, (states, info)

    keys = jax.random.split(jax.random.key(1), (steps, CHAINS))
    return jax.lax.scan(advance, jax.vmap(algorithm.init)(starts), keys)[1]


def blackjax_trace(name, scale):
    algorithm = getattr(mcis.adapters.blackjax, name)(log_density, scale)
    return mcis.adapters.blackjax.as_trace(algorithm, run_blackjax(algorithm)[1])


def pymc_trace():
    with pm.Model():
        pm.Normal("x", MEAN, SD)
        pm.Potential("constant", pm.math.constant(LOG_EVIDENCE))
        options = {"chains": CHAINS, "cores": 1, "compute_convergence_checks": False}
        step = mcis.Metropolis()
        return mcis.from_pymc(pm.sample(DRAWS, tune=400, step=step, random_seed=1, **options))


SOURCES = {
    "arrays": own_sampler,
    "callable": lambda: own_sampler(
        proposal_logpdf=lambda y, x: -((y - x) ** 2).sum(-1) / 4.5 - np.log(4.5 * np.pi)
    ),
    "emcee": lambda: mcis.adapters.emcee.as_trace(
        run_emcee(mcis.adapters.emcee.GaussianMove([3.0, 1.5]))
    ),
    "blackjax walk": lambda: blackjax_trace("normal_random_walk", np.array([[1.5, 0], [0.4, 1]])),
    "blackjax mala": lambda: blackjax_trace("mala", 0.6),
    "pymc": pymc_trace,
}


@functools.cache
def trace_of(name):
    return SOURCES[name]()


@pytest.mark.parametrize("name", SOURCES)
def test_the_record_is_that_of_the_chain(name):
    groups = to_groups(trace_of(name))
    record, posterior = read_record(groups), groups["posterior"]["x"].to_numpy()
    assert record.proposal.shape == (CHAINS, DRAWS, 2)
    np.testing.assert_array_equal(groups["proposals"]["x"], record.proposal)
    np.testing.assert_allclose(record.log_density, log_density(record.proposal), 1e-5, 1e-4)
    after = np.where(record.accepted[..., None], record.proposal, record.state)
    np.testing.assert_array_equal(posterior, after)
    np.testing.assert_allclose(record.state[:, 1:], posterior[:, :-1], atol=1e-6)
    assert 0.1 < record.accepted.mean() < 1


@pytest.mark.parametrize("name", SOURCES)
def test_proposals_have_the_recorded_density(name):
    # Whatever q they were drawn from, the mean of p / q is 1 for a p that is narrower.
    record = read_record(to_groups(trace_of(name)))
    center = record.state if record.center is None else record.center
    narrow = stats.norm.logpdf(record.proposal, center, 0.5).sum(-1)
    ratio = np.exp(narrow - record.log_proposal).ravel()
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.2


@pytest.mark.parametrize("name", SOURCES)
def test_reweighting_finds_the_truth(name):
    idata = mcis.reweight(trace_of(name), method="mcis")
    found, table = mcis.evidence(idata), mcis.summary(idata, round_to="none")
    assert found.reliable
    assert abs(found.log_evidence - LOG_EVIDENCE) < 4 * found.mcse < 0.1
    assert (abs(table["mean"] - MEAN) < 4 * table["mcse_mean"]).all()


def counting():
    calls = []
    return calls, lambda x: calls.append(1) or log_density(x)


@pytest.mark.parametrize("cov", [2.0, [3.0, 1.5], [[2.0, 0.5], [0.5, 1.0]]])
def test_recording_emcee_changes_no_draw_and_adds_no_evaluation(cov):
    (ours, first), (theirs, second) = counting(), counting()
    recorded = run_emcee(mcis.adapters.emcee.GaussianMove(cov), first, 50)
    plain = run_emcee(emcee.moves.GaussianMove(cov), second, 50)
    np.testing.assert_array_equal(recorded.get_chain(), plain.get_chain())
    assert len(ours) == len(theirs)


@pytest.fixture
def optimised_jax():
    """Compile as users do. The last digits depend on it."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.parametrize(
    "name", ["normal_random_walk", pytest.param("mala", marks=pytest.mark.slow)]
)
@pytest.mark.usefixtures("optimised_jax")
def test_recording_blackjax_changes_no_draw_and_adds_no_evaluation(name):
    (ours, first), (theirs, second) = counting(), counting()
    recorded = run_blackjax(getattr(mcis.adapters.blackjax, name)(first, 0.6), 200)[0]
    plain = run_blackjax(getattr(blackjax, name)(second, 0.6), 200)[0]
    np.testing.assert_array_equal(recorded.position, plain.position)
    assert len(ours) == len(theirs)


@pytest.mark.slow
def test_blackjax_pytrees_keep_their_names():
    def tree_density(tree):
        return -(tree["b"] ** 2).sum() / 2 - (tree["a"] - 5) ** 2 / 2

    algorithm = mcis.adapters.blackjax.mala(tree_density, 0.7)
    starts = {"b": np.zeros((CHAINS, 1, 2)), "a": np.full(CHAINS, 5.0)}
    states, info = run_blackjax(algorithm, 100, starts)
    posterior = mcis.adapters.blackjax.as_trace(algorithm, info, discard=20)["posterior"]
    for name, values in states.position.items():
        np.testing.assert_allclose(posterior[name], values[20:].swapaxes(0, 1), atol=1e-6)
    with pytest.raises(mcis.MCISError, match="unthinned"):
        mcis.adapters.blackjax.as_trace(algorithm, jax.tree.map(lambda x: x[::2], info))
    with pytest.raises(mcis.MCISError, match="lais"):
        mcis.adapters.blackjax.as_trace(blackjax.mala(tree_density, 0.7), info)


def test_emcee_traces_follow_reset_thinning_and_discard():
    move = mcis.adapters.emcee.GaussianMove(2.0)
    sampler = run_emcee(move, steps=30)
    state = sampler.get_last_sample()
    sampler.reset()
    sampler.run_mcmc(state, 20, thin_by=3)
    draws = mcis.adapters.emcee.as_trace(sampler, discard=5)["posterior"]["x"]
    np.testing.assert_array_equal(draws[:, 2::3], sampler.get_chain(discard=5).swapaxes(0, 1))
    run_emcee(move, steps=5)
    with pytest.raises(mcis.MCISError, match="another sampler"):
        mcis.adapters.emcee.as_trace(sampler)
    with pytest.raises(mcis.MCISError, match="leaves none"):
        mcis.adapters.emcee.as_trace(sampler, discard=20)


def test_walkers_that_share_their_displacement_are_flagged():
    sampler = run_emcee(mcis.adapters.emcee.GaussianMove([[2.0, 0.5], [0.5, 1.0]]))
    with pytest.warns(mcis.MCISWarning, match="same displacement"):
        idata = mcis.reweight(sampler)
    with pytest.warns(mcis.MCISWarning, match="not reliable"):
        assert not mcis.evidence(idata).reliable


def test_moves_with_no_density_are_pointed_to_lais():
    with pytest.raises(mcis.MCISError, match="lais"):
        mcis.adapters.emcee.GaussianMove(1.0, mode="random")
    sampler = run_emcee(emcee.moves.StretchMove(), steps=2000)
    with pytest.raises(mcis.MCISError, match="lais"):
        mcis.reweight(sampler, method="mcis")
    idata = mcis.reweight(sampler, model=mcis.Target(log_density, MEAN), random_seed=1)
    found = mcis.evidence(idata)
    assert abs(found.log_evidence - LOG_EVIDENCE) < 4 * found.mcse
