"""Fits that collapse must still give usable components."""

import numpy as np
import pytest
from scipy import integrate, stats

import arviz_mcis as mcis
from arviz_mcis.core.student import StudentMixture
from arviz_mcis.fitting.surrogate import Standardize, Surrogate


@pytest.mark.parametrize("location", [1e30, np.inf, np.nan])
def test_a_component_that_its_maps_collapse_takes_the_spread_of_the_points(location):
    sound, lost = (StudentMixture.single(np.full(2, at), np.eye(2) / 2, 5) for at in (1, location))
    spread = Standardize(np.array([1.0, 2.0]), np.array([3.0, 4.0]))
    linear = Surrogate.of(sound.joined(lost).scaled(1 / 2), (spread,)).linearized()
    np.testing.assert_allclose(linear.location, [[4, 6], [1, 2]])
    np.testing.assert_allclose(linear.scale, [np.diag([1.5, 2]), np.diag([3, 4])], atol=1e-12)


def test_a_prior_whose_draws_mostly_round_to_its_bound_can_be_searched():
    prior, likelihood = stats.gamma(1e-4), stats.norm(1, 0.1)
    target = mcis.Target.from_likelihood(
        lambda x: likelihood.logpdf(x[:, 0]), [prior], vectorized=True
    )
    result = mcis.evidence(mcis.reweight(mcis.sample(500, model=target, random_seed=1)))
    mass = integrate.quad(lambda x: prior.pdf(x) * likelihood.pdf(x), 0.2, 2)[0]
    assert abs(result.log_evidence - np.log(mass)) < 4.5 * result.mcse
