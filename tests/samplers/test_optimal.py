import numpy as np
import pytest
from known_targets import log_gamma, mixed, normal
from scipy import optimize, stats

import arviz_mcis as mcis
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.samplers.weighted.tilted import Envelope, Tilted
from arviz_mcis.targets.engine import Engine
from arviz_mcis.targets.resolve import as_density

KNOWN = log_gamma(2)
POINTS = KNOWN.draw(30, np.random.default_rng(0))


def optimal_is(known, draws=300, **settings):
    settings = {"tune": 200, "chains": 16, "random_seed": 1, "cores": 1, **settings}
    return mcis.optimal_is(draws, model=known.target(), **settings)


def tilted(smoothing, function=None):
    engine = Engine(Workers(as_density(KNOWN.target()), cores=1))
    return Tilted(engine, function, KNOWN.mean, np.array([1.0, 2.0]), KNOWN.sd, smoothing, 0.1)


@pytest.mark.parametrize("method", ["mnmala", "pmala"])
@pytest.mark.parametrize(
    ("known", "settings"),
    [
        (mixed(log_gamma(3), decades=4), {}),
        (KNOWN, {"precondition": False, "center": [3.0, -1.0]}),
    ],
    ids=["badly scaled", "poor centre"],
)
def test_weights_lead_back_to_the_posterior(method, known, settings):
    idata = optimal_is(known, method=method, **settings)
    squares = mcis.expectation(idata, lambda draws: (draws["x"] - known.mean) ** 2)
    means = mcis.expectation(idata, lambda draws: draws["x"])
    assert (abs(means["mean"] - known.mean) < 4 * means["mcse"]).all()
    assert (abs(squares["mean"] - known.sd**2) < 4 * squares["mcse"]).all()
    # The chains themselves follow another density.
    offset = idata["proposals"]["x"] - known.mean
    first = abs(offset.mean(["chain", "draw"])) / means["mcse"]
    second = abs((offset**2).mean(["chain", "draw"]) - known.sd**2) / squares["mcse"]
    assert max(first.max(), second.max()) > 4


def test_a_tail_probability_beats_independent_posterior_draws():
    def tail(draws):
        return draws["x"] > 2.3

    result = mcis.expectation(optimal_is(normal(1), func=tail, chains=32), tail)
    truth = stats.norm.sf(2.3)
    assert abs(result["mean"] - truth) < 4 * result["mcse"]
    assert result["mcse"] ** 2 < truth * (1 - truth) / (32 * 300)


def test_evidence_says_why_there_is_none():
    with pytest.raises(mcis.MCISError, match="`optimal_is` gives no evidence"):
        mcis.evidence(optimal_is(KNOWN))


def test_the_smoothed_norm_is_the_moreau_envelope():
    walkers = tilted(0.7)(POINTS)
    for point, log_ratio in zip(POINTS, walkers.log_ratio, strict=True):
        norm = np.linalg.norm((point - KNOWN.mean) / [1, 2])
        radii = np.linspace(0, norm, 5001)
        envelope = np.min(radii + (norm - radii) ** 2 / (2 * 0.7))
        assert np.exp(-log_ratio) == pytest.approx(envelope + 0.1, rel=1e-5)


@pytest.mark.parametrize("function", [None, lambda draws: np.sin(draws["x"])])
@pytest.mark.parametrize("smoothing", [0.0, 0.7])
def test_the_gradient_is_that_of_the_density(smoothing, function):
    density = tilted(smoothing, function)
    rises = [
        density(POINTS + step).log_reference - density(POINTS - step).log_reference
        for step in 1e-6 * np.eye(2)
    ]
    expected = np.transpose(rises) / 2e-6
    np.testing.assert_allclose(density(POINTS).reference_gradient, expected, atol=1e-3)


def test_the_proximal_solver_agrees_with_scipy():
    density = tilted(0.0)
    walkers = Envelope(density, 5 * np.eye(2), np.diag(KNOWN.sd**-2))(POINTS)

    def loss(u, point):
        there = density(u[None])
        value = 2.5 * (u - point) @ (u - point) - there.log_reference[0]
        return value, 5 * (u - point) - there.reference_gradient[0]

    best = [-optimize.minimize(loss, point, (point,), jac=True).fun for point in POINTS]
    np.testing.assert_allclose(walkers.log_reference, best, atol=0.01)


def test_the_proximal_solver_is_safe_and_depends_on_the_point_alone():
    # At and beside the centre, far out where Newton overflows, and with a useless Hessian.
    points = np.r_[POINTS, KNOWN.mean + np.array([[0, 0], [1e-12, 0], [30, -30], [-200, 0]])]
    density = tilted(0.0)
    envelope = Envelope(density, 0.1 * np.eye(2), np.zeros((2, 2)))
    together = envelope(points)
    assert np.isfinite(together.reference_gradient).all()
    assert (together.log_reference >= density(points).log_reference).all()
    alone = [envelope(point[None]).log_reference[0] for point in points]
    np.testing.assert_allclose(together.log_reference, alone, rtol=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "mala"}, "'mnmala', 'pmala'"),
        ({"model": mcis.Target(np.sum, [0.0])}, "needs a gradient"),
        ({"center": [0, 0, 0]}, "2 finite numbers"),
        ({"epsilon": 0}, "positive"),
        ({"func": lambda draws: draws["x"] > 50}, "one value"),
        ({"func": lambda draws: 1.0}, "DataArray"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.optimal_is(**{"model": KNOWN.target(), "tune": 100, "random_seed": 1, **settings})
