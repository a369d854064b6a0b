import numpy as np
import pytest
from known_targets import exponential, log_gamma

import arviz_mcis as mcis


def sample(known, **settings):
    settings = {"tune": 200, "step_size": 1.2, "random_seed": 1, "cores": 1, **settings}
    return mcis.sample(1500, model=known.target(), **settings)


def mean(idata):
    recycled = mcis.reweight(idata, method="waste_recycling")
    return mcis.expectation(recycled, lambda draws: draws["x"])


@pytest.mark.parametrize(
    ("known", "proposal"), [(exponential(1), "random_walk"), (log_gamma(2), "mala")]
)
def test_mean_is_the_expectation_over_the_accept_step(known, proposal):
    idata = sample(known, proposal=proposal)
    stats, result = idata["proposal_stats"], mean(idata)
    chance = stats["acceptance_probability"]
    steps = (chance * stats["proposal"] + (1 - chance) * stats["state"]).to_numpy()
    steps[:, 0] = idata["posterior"]["x"][:, 0]  # The state before it is not in the trace.
    np.testing.assert_allclose(result["mean"], steps.mean(axis=(0, 1)))
    assert (abs(result["mean"] - known.mean) < 4 * result["mcse"]).all()
    # The error is still that of an autocorrelated chain.
    plain = mcis.mcse(mcis.reweight(idata, method="chain"))["x"]
    np.testing.assert_allclose(result["mcse"], plain, rtol=0.25)


def test_probabilities_are_recovered_for_a_users_random_walk():
    idata = sample(log_gamma(2))
    stats = idata["proposal_stats"]
    own = mcis.from_arrays(
        stats["proposal"], stats["log_density"], centers=stats["state"], cov=1.44
    )
    # They differ only until each chain's first move.
    np.testing.assert_allclose(mean(own)["mean"], mean(idata)["mean"], atol=2e-3)


def test_what_it_cannot_do_is_refused():
    idata = sample(log_gamma(2))
    with pytest.raises(mcis.MCISError, match="gives no evidence"):
        mcis.evidence(mcis.reweight(idata, method="waste_recycling"))
    with pytest.raises(mcis.MCISError, match="thinned"):
        mean(idata.isel(draw=slice(None, None, 3)))
    with pytest.raises(mcis.MCISError, match="no accept step"):
        mean(sample(log_gamma(2), proposal="ula", step_size=0.4))
