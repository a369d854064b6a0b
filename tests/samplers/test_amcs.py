import itertools
from dataclasses import replace

import numpy as np
import pytest
from known_targets import banana, normal
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.samplers.weighted.antithetic import Rule, Sites

NAMES = ("threshold", "symmetrizing", "monotonic")
COMBINATIONS = [
    pytest.param(kernel, names, id="-".join([kernel, *names]))
    for kernel in ("linear", "langevin")
    for size in (1, 2, 3)
    for names in itertools.combinations(NAMES, size)
    if kernel == "linear" or "symmetrizing" in names
]
EDGE = 3.0
#: A normal cut off at a box, so that chains end under any acceptance function.
BOXED = mcis.Target(
    lambda x: np.where((abs(x) < EDGE).all(axis=1), -((x - 0.5) ** 2).sum(axis=1) / 2, -np.inf),
    [0.0, 0.0],
    grad=lambda x: 0.5 - x,
    vectorized=True,
)
BOXED_LOG_Z = 2 * np.log(np.sqrt(2 * np.pi) * np.ptp(stats.norm.cdf([-EDGE, EDGE], 0.5)))
BOXED_MEAN = stats.truncnorm.mean(-EDGE - 0.5, EDGE - 0.5, 0.5)


def amcs(draws, target, **settings):
    return mcis.amcs(draws, model=target, **{"random_seed": 1, "cores": 1, **settings})


def flows(kernel, names):
    """Return ``K A`` for moves of either sign, and for the moves that undo them."""
    rng, known = np.random.default_rng(0), banana()
    rule = Rule(
        scale=np.array([[0.4, 0.0], [0.1, 0.3]]),
        direction=np.array([0.6, 0.8]) if kernel == "linear" else None,
        noise=0.5,
        log_threshold=-7.0 if "threshold" in names else -np.inf,
        symmetrizing="symmetrizing" in names,
        log_margin=-9.0 if "monotonic" in names else None,
    )

    def sites(points):
        return Sites(points, known.log_density(points), known.grad(points))

    here, sign = sites(known.draw(2000, rng)), rng.choice([-1.0, 1.0], 2000)
    there = sites(rule.propose(here, sign, rng))
    moves = (here, there, sign), (there, here, -sign)
    return [np.exp(rule.log_kernel(*move) + rule.log_acceptance(*move)) for move in moves]


@pytest.mark.parametrize(("kernel", "names"), COMBINATIONS)
def test_kernels_and_acceptance_are_jointly_symmetric(kernel, names):
    forward, backward = flows(kernel, names)
    np.testing.assert_allclose(forward, backward, rtol=1e-9)
    assert (forward > 0).mean() > 0.2
    assert (forward == 0).any() == (names != ("symmetrizing",))


def test_langevin_kernels_alone_are_not_symmetric():
    assert not np.allclose(*flows("langevin", ("threshold", "monotonic")), rtol=0.1)


def boxed(kernel, names, **settings):
    # The start is not flat, so dividing by the wrong point's density would show.
    settings = {"initial": stats.norm(0, 2), "step_size": 0.6, "quantile": 0.4, **settings}
    return amcs(10_000, BOXED, kernel=kernel, acceptance=names, **settings)


@pytest.mark.parametrize(("kernel", "names"), COMBINATIONS)
def test_estimates_are_unbiased(kernel, names):
    idata = boxed(kernel, names)
    evidence, result = mcis.evidence(idata), mcis.expectation(idata, lambda draws: draws["x"])
    assert idata["proposals"].sizes["draw"] > 15_000
    assert abs(evidence.log_evidence - BOXED_LOG_Z) < 4 * evidence.mcse < 0.06
    assert (abs(result["mean"] - BOXED_MEAN) < 4 * result["mcse"]).all()


def test_without_symmetry_the_same_check_fails(monkeypatch):
    honest = Rule.log_acceptance
    monkeypatch.setattr(
        Rule, "log_acceptance", lambda rule, *move: honest(replace(rule, symmetrizing=False), *move)
    )
    evidence = mcis.evidence(boxed("langevin", NAMES))
    assert abs(evidence.log_evidence - BOXED_LOG_Z) > 8 * evidence.mcse


@pytest.mark.parametrize("kernel", ["linear", "langevin"])
def test_an_integrand_steers_the_chains_and_causes_no_bias(kernel):
    def tail(draws):
        return draws["x"].isel(x_dim_0=0) > 2

    idata = boxed(kernel, None, integrand=tail, step_size=0.2)
    unit = idata["importance_weights"]["unit"].to_numpy().ravel()
    moved = np.bincount(unit)[unit] > 1
    assert moved.any() and tail(idata["proposals"]).to_numpy().ravel()[moved].all()
    result = mcis.expectation(idata, tail)
    truth = stats.truncnorm.sf(2, -EDGE - 0.5, EDGE - 0.5, 0.5)
    assert abs(result["mean"] - truth) < 4 * result["mcse"]


def test_defaults_beat_importance_sampling_on_a_narrow_peak():
    known, width = normal(2, sd=[0.3, 3.0]), 30.0
    evidence = mcis.evidence(amcs(100_000, known.target(), initial=stats.norm(0, width)))
    plain = np.prod(width**2 / (known.sd * np.sqrt(2 * width**2 - known.sd**2))) - 1
    assert evidence.mcse**2 * evidence.n_evaluations < plain / 2
    assert abs(evidence.log_evidence - known.log_z) < 4 * evidence.mcse


def test_error_bars_treat_trajectories_as_the_units():
    idata = boxed("linear", "threshold")
    stored = idata["importance_weights"]
    totals = np.bincount(stored["unit"][0], np.exp(stored["log_weight"][0]))
    assert totals.size == 10_000
    assert mcis.evidence(idata).mcse == pytest.approx(stats.sem(totals) / totals.mean())


def test_monotonic_acceptance_ends_by_its_margin_on_an_unbounded_target():
    known = normal(2)
    idata = amcs(5000, known.target(), initial=stats.norm(0, 3), acceptance="monotonic")
    evidence = mcis.evidence(idata)
    assert abs(evidence.log_evidence - known.log_z) < 4 * evidence.mcse


def test_a_trajectory_without_end_is_an_error():
    with pytest.raises(mcis.SamplingError, match=r"not ended after 50 steps.*bias"):
        amcs(100, normal(2).target(), initial=stats.norm(), acceptance="symmetrizing", max_steps=50)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "hmc"}, "'linear', 'langevin'"),
        ({"acceptance": ["treshold"]}, "'threshold'"),
        ({"acceptance": []}, "'threshold'"),
        ({"kernel": "langevin", "acceptance": "threshold"}, "biased"),
        ({"kernel": "langevin", "direction": [1, 0]}, "belongs to"),
        ({"kernel": "langevin", "model": mcis.Target(np.sum, [0.0])}, "needs a gradient"),
        ({"direction": [0, 0]}, "not all zero"),
        ({"quantile": 1}, "between 0 and 1"),
        ({"noise": 0}, "positive"),
        ({"log_threshold": np.nan}, "must be a number"),
        ({"log_margin": -3.0}, "no effect"),
        ({"integrand": "x"}, "must be a function"),
        ({"integrand": lambda draws: draws["x"].mean()}, "keeps the dims"),
        ({"integrand": lambda draws: draws["x"] * np.nan}, "NaN or infinite"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.amcs(**{"model": BOXED, "initial": stats.norm(), **settings})
