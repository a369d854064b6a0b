import numpy as np
import pytest
from known_targets import exponential, log_gamma, mixed, normal
from scipy import stats

import arviz_mcis as mcis


def sample(known, draws=2000, **settings):
    settings = {"tune": 400, "proposal": "random_walk", "random_seed": 1, "cores": 1, **settings}
    return mcis.sample(draws, model=known.target(), **settings)


@pytest.mark.parametrize(
    ("known", "settings"),
    [
        (exponential(1), {}),
        (normal(1), {"proposal": "ula", "step_size": 1.2}),
        (mixed(log_gamma(2), decades=6, shift=1e6), {}),
        (normal(3), {}),
    ],
    ids=["bounded", "ula", "badly scaled", "three dimensions"],
)
def test_estimates_lie_within_their_error_bars(known, settings):
    idata = mcis.reweight(sample(known, **settings), method="kde")
    evidence, result = mcis.evidence(idata), mcis.expectation(idata, lambda draws: draws["x"])
    assert abs(evidence.log_evidence - known.log_z) < 4 * evidence.mcse < 0.1
    assert (abs(result["mean"] - known.mean) < 4 * result["mcse"]).all()
    assert (result["mcse"] < known.sd / np.sqrt(8000)).all()


def test_the_error_bar_of_the_evidence_holds_the_smoothing_bias():
    known, chains = normal(3), sample(normal(3), 4000, chains=8, step_size=1.4)
    results = [mcis.evidence(mcis.reweight(chains.isel(chain=[c]), method="kde")) for c in range(8)]
    errors = np.array([result.log_evidence - known.log_z for result in results])
    assert errors.mean() > 4 * stats.sem(errors)
    mcse = np.array([result.mcse for result in results])
    assert (abs(errors) < 2 * mcse).all()
    assert mcse.mean() < 2 * errors.mean()


def test_the_result_needs_no_seed():
    idata = sample(normal(1), 500)
    first, second = (mcis.evidence(mcis.reweight(idata, method="kde")) for _ in range(2))
    assert first == second


def test_proposals_that_barely_reach_the_tails_are_flagged():
    idata = sample(normal(3), 1000, proposal="ula", step_size=0.7)
    with pytest.warns(mcis.MCISWarning, match="hardly a neighbour"):
        assert not mcis.evidence(mcis.reweight(idata, method="kde")).reliable


def test_more_than_three_dimensions_are_refused():
    with pytest.raises(mcis.MCISError, match=r'up to 3 dimensions.*method="mcis"'):
        mcis.reweight(sample(normal(4), 100, step_size=1.0), method="kde")
