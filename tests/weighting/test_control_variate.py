import numpy as np
import pytest
from known_targets import normal
from scipy import stats

import arviz_mcis as mcis

KNOWN, STEP = normal(2), 1.7


@pytest.fixture(scope="module")
def idata():
    settings = {"tune": 50, "chains": 2, "step_size": STEP, "random_seed": 1, "cores": 1}
    return mcis.sample(600, model=KNOWN.target(), **settings)


def kernels(idata):
    """Return the density of every proposal from every state, ``(proposal, chain, draw)``."""
    proposal, state = (idata["proposal_stats"][name].to_numpy() for name in ("proposal", "state"))
    return stats.norm.pdf(proposal.reshape(-1, 1, 1, 2), state, STEP).prod(axis=-1)


def mixture(weighted):
    log_weight = weighted["importance_weights"]["log_weight"]
    return np.exp(weighted["proposal_stats"]["log_density"] - log_weight).to_numpy().ravel()


def test_linear_version_is_equation_9(idata):
    q = kernels(idata)
    plain = q.mean(axis=(1, 2))
    change = -0.5 * (q[..., :-1] - q[..., 1:]).sum(axis=(1, 2)) / 1200
    found = mixture(mcis.reweight(idata, method="mcis", control_variate="linear"))
    np.testing.assert_allclose(found, plain + change, rtol=1e-4)
    assert not np.allclose(found, plain, rtol=1e-3)


def test_one_half_is_the_papers_estimated_coefficient(idata):
    q = kernels(idata)
    before, after = q[..., :-1], q[..., 1:]
    best = (before * (before - after)).sum(axis=(1, 2)) / ((before - after) ** 2).sum(axis=(1, 2))
    assert np.median(abs(best - 0.5)) < 0.01


def test_log_version_is_the_geometric_mean_and_is_flagged_for_its_bias(idata):
    q = kernels(idata)
    ratio = np.sqrt(q[..., :-1] * q[..., 1:]).sum(axis=(1, 2)) / q[..., :-1].sum(axis=(1, 2))
    with pytest.warns(mcis.MCISWarning, match="too low"):
        weighted = mcis.reweight(idata, method="mcis", control_variate="log")
    np.testing.assert_allclose(mixture(weighted), ratio * q.mean(axis=(1, 2)), rtol=3e-4)
    with pytest.warns(mcis.MCISWarning, match="not reliable"):
        assert not mcis.evidence(weighted).reliable


def test_a_callable_kernel_is_refused(idata):
    recorded = idata["proposal_stats"]
    own = mcis.from_arrays(
        recorded["proposal"],
        recorded["log_density"],
        states=recorded["state"],
        proposal_logpdf=lambda y, x: stats.norm.logpdf(y, x, STEP).sum(axis=1),
    )
    with pytest.raises(mcis.MCISError, match="needs a Gaussian kernel"):
        mcis.reweight(own, method="mcis", control_variate="linear")
