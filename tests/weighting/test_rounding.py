"""Rounding of the log density reaches the error bar, or a flag, in every route to an evidence."""

import numpy as np
import pytest
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups
from arviz_mcis.data.labels import label_points

pytestmark = pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
WIDE = stats.multivariate_normal(np.zeros(2), 1.3)


def single(values):
    return values.astype(np.float32).astype(float)


def as_text(values):
    return np.char.mod("%.6g", values).astype(float)


def target(log_density):
    return mcis.Target(log_density, np.zeros(2), vectorized=True)


def with_prior(log_density):
    """Return the same posterior from a likelihood, which is rounded, and a prior, which is not."""
    offset = log_density.offset + 2 * np.log(2)

    def log_likelihood(x):
        return log_density.rounded(offset - 3 / 8 * (x**2).sum(axis=-1))

    return mcis.Target.from_likelihood(log_likelihood, [stats.norm(0, 2)] * 2, vectorized=True)


class Normal:
    """A standard normal whose log evidence is `offset`."""

    def __init__(self, offset, rounded):
        self.offset, self.rounded = offset, rounded

    def __call__(self, x):
        return self.rounded(self.offset + stats.norm.logpdf(x).sum(axis=-1))


def exact_draws():
    draws = np.random.default_rng(1).normal(size=(4, 500, 2))
    return draws, from_groups({"posterior": label_points(draws, None)})


def recorded(model):
    return mcis.reweight(mcis.sample(500, tune=300, model=model, random_seed=1))


def fresh_points(model):
    return mcis.reweight(exact_draws()[1], model=model, draws=1000, search=False, random_seed=1)


def importance_sample(model):
    return mcis.importance_sample(1000, model=model, initial=WIDE, random_seed=1)


def arrays(log_density):
    points = WIDE.rvs(2000, random_state=1)
    return mcis.reweight(mcis.from_arrays(points, log_density(points), centers=0 * points, cov=1.3))


def weights(log_density):
    points = WIDE.rvs(2000, random_state=1)
    log_weights = log_density.offset + stats.norm.logpdf(points).sum(axis=1) - WIDE.logpdf(points)
    return mcis.from_weights(points, log_weights=log_density.rounded(log_weights), proper=True)


def own_ratio(log_density):
    points = WIDE.rvs(2000, random_state=1)
    log_weights = log_density(points) - WIDE.logpdf(points)
    return mcis.from_weights(points, log_weights=log_weights, proper=True)


def saved(log_density):
    draws, trace = exact_draws()
    return mcis.reweight(trace, log_density=log_density(draws), random_seed=1)


def retargeted(log_density):
    old = fresh_points(target(Normal(0.0, np.asarray)))
    return mcis.retarget(old, model=target(log_density), random_seed=1)


ROUTES = {
    "recorded": lambda f: recorded(target(f)),
    "recorded likelihood": lambda f: recorded(with_prior(f)),
    "fresh points": lambda f: fresh_points(target(f)),
    "fresh likelihood": lambda f: fresh_points(with_prior(f)),
    "importance_sample": lambda f: importance_sample(target(f)),
    "from_arrays": arrays,
    "from_weights": weights,
    "saved": saved,
    "retarget": retargeted,
}


@pytest.mark.parametrize("route", ROUTES)
def test_coarse_rounding_fails_with_its_cause(route):
    evidence = mcis.evidence(ROUTES[route](Normal(-1e7 - 0.3, single)))
    assert not evidence.reliable
    assert any("rounded to steps of 1," in warning for warning in evidence.warnings)
    assert abs(evidence.log_evidence + 1e7 + 0.3) < 4 * evidence.mcse


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("offset", "rounded", "is_noted"),
    [
        (-1e6, single, True),
        (-12345.0, as_text, None),
        (-10.0, single, False),
        (-1e7, np.array, False),
    ],
)
def test_finer_rounding_passes_within_its_error(route, offset, rounded, is_noted):
    evidence = mcis.evidence(ROUTES[route](Normal(offset, rounded)))
    assert evidence.reliable
    assert abs(evidence.log_evidence - offset) < 4 * evidence.mcse
    assert is_noted in (None, any("rounded" in warning for warning in evidence.warnings))


@pytest.mark.parametrize(("rounded", "is_reliable"), [(single, False), (np.array, True)])
def test_rounding_shows_through_a_smooth_term(rounded, is_reliable):
    evidence = mcis.evidence(own_ratio(Normal(-1e7, rounded)))
    assert evidence.reliable == is_reliable
    assert abs(evidence.log_evidence + 1e7) < 4 * evidence.mcse


def test_a_bayes_factor_shares_the_doubt():
    model = with_prior(Normal(-1e7, single))
    factor = mcis.bayes_factor(fresh_points(model), {"x[0]": 0}, model=model, random_seed=1)
    assert not factor.reliable
    assert any("rounded" in warning for warning in factor.warnings)


def test_weights_of_a_discrete_variable_are_not_taken_for_rounded():
    counts = np.random.default_rng(1).poisson(20, 4000)
    idata = mcis.from_weights({"k": counts}, log_weights=-counts / 4, proper=True)
    assert not any("rounded" in warning for warning in mcis.evidence(idata).warnings)
