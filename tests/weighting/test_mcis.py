import warnings
from functools import cache

import known_targets as known
import numpy as np
import pytest
from checking import assert_recovers, evidence_z, verdicts
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.record import read_record
from arviz_mcis.weighting.mcis import mixture

NORMAL = known.normal(3)


@cache
def walk(draws=300, chains=2):
    return mcis.sample(
        draws, model=NORMAL.target(), tune=100, chains=chains, step_size=1.4, random_seed=1
    )


def log_weight(idata, **arguments):
    return mcis.reweight(idata, **arguments)["importance_weights"]["log_weight"].to_numpy()


def all_pairs(record):
    """Return SciPy's log kernel densities (proposal, state) over all chains."""
    points = record.proposal.reshape(-1, 3)
    columns = [
        stats.multivariate_normal(center, scale @ scale.T).logpdf(points)
        for centers, scale in zip(record.center, record.scale, strict=True)
        for center in centers
    ]
    return np.transpose(columns)


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
class TestFormulas:
    def test_without_correction_it_is_equation_4(self):
        record = read_record(to_groups(walk()))
        expected = record.log_density.ravel() - special.logsumexp(all_pairs(record), 1, 1 / 600)
        found = log_weight(walk(), method="mcis", correction=False)
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)

    @pytest.mark.parametrize("stride", [1, 3])
    def test_the_correction_telescopes_over_the_last_states(self, stride, monkeypatch):
        monkeypatch.setattr(mixture, "_window", lambda centers: 12)
        record, (chain, draw) = read_record(to_groups(walk())), np.divmod(np.arange(600), 300)
        lag, near = draw - draw[:, None], chain == chain[:, None]
        near &= np.abs(lag) <= 12
        parts = [
            (lag % stride == 0) & each for each in (~near, near & (lag < 0), near & (lag == 0))
        ]

        def telescoped(terms):
            far, past, own = ((terms * part).sum(axis=1) for part in parts)
            return (far + past) * (far + past + own) / far

        expected = np.log(telescoped(np.exp(all_pairs(record))) / telescoped(1.0))
        monkeypatch.setattr("arviz_mcis.weighting.mcis.method.stride_for", lambda *_: stride)
        found = log_weight(walk(), method="mcis")
        np.testing.assert_allclose(found.ravel(), record.log_density.ravel() - expected, atol=1e-4)

    def test_chains_may_have_different_kernels(self):
        rng = np.random.default_rng(1)
        centers, sd = rng.normal(size=(3, 100, 3)), np.array([0.5, 2.0, 0.5])[:, None, None]
        points = centers + sd * rng.normal(size=centers.shape)
        idata = mcis.from_arrays(points, np.zeros((3, 100)), centers=centers, cov=sd**2 * np.eye(3))
        expected = -special.logsumexp(all_pairs(read_record(to_groups(idata))), 1, 1 / 300)
        found = log_weight(idata, method="mcis", correction=False)
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)

    def test_single_weights_use_each_proposals_own_kernel(self):
        record = read_record(to_groups(walk()))
        expected = record.log_density.ravel() - np.diag(all_pairs(record))
        np.testing.assert_allclose(log_weight(walk(), method="single").ravel(), expected)


def test_a_known_marginal_is_equation_3():
    marginal = stats.multivariate_normal(np.zeros(3), 1 + 1.4**2).logpdf
    idata = mcis.reweight(walk(2000), method="mcis", marginal_logpdf=marginal)
    points = idata["proposals"]["x"].to_numpy()
    expected = NORMAL.log_density(points) - marginal(points)
    np.testing.assert_allclose(idata["importance_weights"]["log_weight"], expected)
    assert_recovers(idata, NORMAL)


def test_the_correction_removes_the_bias_in_10_dimensions():
    target, errors = known.normal(10), []
    for seed in range(6):
        idata = mcis.sample(
            5000, model=target.target(), tune=500, chains=1, step_size=0.75, random_seed=seed
        )
        with pytest.warns(mcis.MCISWarning, match="correction=True"):
            published = mcis.evidence(mcis.reweight(idata, method="mcis", correction=False))
        assert not published.reliable
        with warnings.catch_warnings(action="ignore", category=mcis.MCISWarning):
            corrected = mcis.evidence(mcis.reweight(idata, method="mcis"))
        errors.append([corrected.log_evidence, published.log_evidence, corrected.mcse])
    corrected, published, mcse = np.mean(errors, axis=0) - [target.log_z, target.log_z, 0]
    assert abs(corrected) < 4 * mcse / np.sqrt(6)
    assert published < -4 * mcse


def stationary_walks(dim, step, runs, draws, rng):
    """Yield recorded random walks on a standard normal, of four chains each."""
    state = rng.normal(size=(runs, 4, dim))
    states = np.empty((runs, 4, draws, dim))
    proposals = step * rng.normal(size=states.shape)
    for draw, threshold in enumerate(-2 * np.log(rng.random((draws, runs, 4)))):
        states[:, :, draw] = state
        proposals[:, :, draw] += state
        moves = (proposals[:, :, draw] ** 2 - state**2).sum(axis=-1) < threshold
        state = np.where(moves[..., None], proposals[:, :, draw], state)
    for points, centers in zip(proposals, states, strict=True):
        log_density = stats.norm.logpdf(points).sum(axis=-1)
        yield mcis.from_arrays(points, log_density, centers=centers, cov=step**2)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize(("dim", "step", "draws"), [(15, 0.67, 5000), (10, 0.7, 700)])
def test_no_bias_remains_where_single_visits_dominate_the_mixture(dim, step, draws):
    runs = stationary_walks(dim, step, 8, draws, np.random.default_rng(1))
    found = [mcis.evidence(mcis.reweight(idata, method="mcis")) for idata in runs]
    scores = [each.log_evidence / each.mcse for each in found]
    assert abs(np.mean(scores)) < 4 / np.sqrt(len(scores))
    assert sum(each.reliable for each in found) >= 6


def test_reweighting_removes_the_bias_of_ula():
    target = known.normal(3, mean=5.0, sd=0.7)
    idata = mcis.sample(
        4000, model=target.target(), tune=100, proposal="ula", step_size=0.2**0.5, random_seed=1
    )

    def z(weighted):
        found = mcis.expectation(weighted, lambda draws: ((draws["x"] - 5) ** 2).mean("x_dim_0"))
        return (found["mean"] - 0.49) / found["mcse"]

    assert abs(z(mcis.reweight(idata))) < 4
    with pytest.warns(mcis.MCISWarning, match="biased"):
        assert z(mcis.reweight(idata, method="chain")) > 4


@pytest.mark.parametrize("max_components", [1, 50, 700, 10**6])
def test_no_group_has_more_components_than_allowed(max_components):
    centers = read_record(to_groups(walk(2000))).center
    stride = mixture.stride_for(centers, max_components)
    for offset in range(stride):
        distinct = len(np.unique(centers[:, offset::stride].reshape(-1, 3), axis=0))
        assert distinct <= max(max_components, 2)
    assert (stride == 1) == (max_components == 10**6)


def test_small_mixtures_stay_right_within_4_mcse():
    idata = mcis.reweight(walk(2000), method="mcis", max_components=200)
    assert_recovers(idata, NORMAL)


def test_cores_change_nothing():
    first, second = (log_weight(walk(2000), cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(first, second)


def test_smoothing_touches_only_the_largest_weights_and_only_once():
    raw, smooth = (mcis.reweight(walk(2000), smooth=flag) for flag in (False, True))
    before, after = (idata["importance_weights"]["log_weight"] for idata in (raw, smooth))
    changed = before.to_numpy()[before != after]
    assert changed.size > 100
    assert changed.min() > np.quantile(before, 0.9)
    assert verdicts(smooth)["smoothing"] == "note"
    assert evidence_z(raw, NORMAL) == evidence_z(smooth, NORMAL)
    np.testing.assert_array_equal(log_weight(smooth, smooth=True), after)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "magic"}, "Choose from 'auto', 'mcis', 'single'"),
        ({"method": "single", "correction": False}, 'belongs to `method="mcis"`'),
        ({"method": "mcis", "draws": 100}, 'belongs to `method="lais"`'),
        ({"method": "lais"}, "needs the model"),
        ({"max_components": 0}, "at least 1"),
        ({"marginal_logpdf": 3}, "must be a function"),
        ({"marginal_logpdf": lambda points: points}, "Sum over the last axis"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.reweight(walk(), **arguments)
