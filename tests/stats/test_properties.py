import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from weighted_cases import reweighted, table, walk

import arviz_mcis as mcis
from arviz_mcis.core.intervals import equal_tailed, highest_density, shortest
from arviz_mcis.core.quantiles import WeightedEcdf

# Few draws fail the checks, which does not bear on any of these properties.
pytestmark = pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")

RUN = walk(3, 200)
METHODS = st.sampled_from(["mcis", "single"])
few = settings(max_examples=8)
probabilities = st.floats(0.01, 1)


@st.composite
def samples(draw):
    """Values with ties and outliers, and weights that may be equal, zero or minute."""
    size = draw(st.integers(1, 60))
    value = st.one_of(st.integers(-3, 3).map(float), st.floats(-1e6, 1e6))
    weight = st.one_of(st.sampled_from([0.0, 1.0, 1e-30]), st.floats(1e-3, 1e3))
    weights = draw(arrays(float, size, elements=weight))
    weights[draw(st.integers(0, size - 1))] = 1.0
    return draw(arrays(float, size, elements=value)), weights


def mass(values, weights, low, high):
    return weights[(values >= low) & (values <= high)].sum() / weights.sum()


@settings(max_examples=100)
@given(samples(), st.lists(st.floats(0, 1), max_size=8))
def test_quantiles_rise_and_invert_the_cdf(sample, probs):
    values, weights = sample
    probs = np.sort([0, *probs, 1])
    found = WeightedEcdf.of(values, weights).quantile(probs)
    assert (np.diff(found) >= 0).all()
    assert (found[0], found[-1]) == (values[weights > 0].min(), values[weights > 0].max())
    for prob, value in zip(probs, found, strict=True):
        assert mass(values, weights, -np.inf, value) >= prob - 1e-9
        assert weights[values < value].sum() / weights.sum() <= prob + 1e-9


@settings(max_examples=100)
@given(samples(), probabilities)
def test_the_hdi_holds_its_mass_and_no_interval_is_shorter(sample, prob):
    values, weights = sample
    points = WeightedEcdf.of(values, weights)
    low, high = shortest(points, prob)
    assert mass(values, weights, low, high) >= prob - 1e-9
    assert high - low <= np.ptp(equal_tailed(points, prob))
    inside = (values >= values[:, None, None]) & (values <= values[:, None])
    enough = inside @ weights / weights.sum() > prob + 1e-9
    assert ((values - values[:, None])[enough] >= high - low).all()


@settings(max_examples=50)
@given(samples(), probabilities)
def test_multimodal_regions_are_disjoint_and_hold_their_mass(sample, prob):
    regions = highest_density(WeightedEcdf.of(*sample), prob)
    assert (regions[1:, 0] > regions[:-1, 1]).all()
    assert sum(mass(*sample, *region) for region in regions) >= prob - 1e-9


def assert_same(first, second, log_ratio=0.0, rtol=1e-3):
    np.testing.assert_allclose(table(first), table(second), rtol=rtol, atol=1e-4)
    one, other = mcis.evidence(first), mcis.evidence(second)
    assert other.log_evidence - one.log_evidence == pytest.approx(log_ratio, abs=1e-4)
    assert other.mcse == pytest.approx(one.mcse, rel=rtol)


@few
@given(METHODS, st.floats(-1e5, 1e5))
def test_a_shift_of_the_log_density_moves_only_the_evidence(method, shift):
    moved = {**RUN, "log_density": RUN["log_density"] + shift}
    assert_same(*(reweighted(mcis.from_arrays(**r), method) for r in (RUN, moved)), shift, 1e-6)


def test_a_shift_of_the_log_weights_moves_only_the_evidence():
    draws, log_weights = RUN["proposals"], RUN["log_density"]
    assert_same(
        *(mcis.from_weights(draws, log_weights=log_weights + s) for s in (0, 1e5)), 1e5, 1e-6
    )


@few
@given(METHODS, st.permutations(range(3)))
def test_the_order_of_chains_does_not_matter(method, order):
    moved = {name: value if name == "cov" else value[order] for name, value in RUN.items()}
    first, second = (reweighted(mcis.from_arrays(**run), method) for run in (RUN, moved))
    np.testing.assert_allclose(table(first, kind="stats"), table(second, kind="stats"), atol=1e-5)
    # The error of mixture weights is estimated from a subsample of pairs.
    np.testing.assert_allclose(table(first)["mcse_mean"], table(second)["mcse_mean"], rtol=0.1)
    assert mcis.evidence(first).log_evidence == pytest.approx(
        mcis.evidence(second).log_evidence, abs=1e-5
    )


@few
@given(METHODS, st.floats(0, 6), arrays(float, 2, elements=st.floats(-3, 3)), st.floats(-1e4, 1e4))
def test_an_affine_map_carries_the_results_along(method, angle, log_scales, offset):
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = 10 ** log_scales[:, None] * rotation
    moved = mcis.from_arrays(
        RUN["proposals"] @ matrix.T + offset,
        RUN["log_density"] - np.linalg.slogdet(matrix)[1],
        centers=RUN["centers"] @ matrix.T + offset,
        cov=matrix * RUN["cov"] @ matrix.T,
    )
    first, second = reweighted(mcis.from_arrays(**RUN), method), reweighted(moved, method)
    mapped = mcis.expectation(first, lambda draws: draws["x"].values @ matrix.T + offset)
    found = table(second)
    assert (np.abs(found["mean"] - mapped["mean"].values) < 0.01 * found["mcse_mean"]).all()
    np.testing.assert_allclose(found["mcse_mean"], mapped["mcse"], rtol=0.1)
    assert mcis.evidence(first).log_evidence == pytest.approx(
        mcis.evidence(second).log_evidence, abs=1e-4
    )


@few
@given(st.floats(-100, 100), st.floats(-1e6, 1e6))
def test_every_column_follows_a_change_of_units(log_scale, offset):
    draws, log_weights, scale = RUN["proposals"], RUN["log_density"], 10**log_scale
    first, second = (
        table(mcis.from_weights(points, log_weights=log_weights), ci_kind="hdi")
        for points in (draws, (draws + offset) * scale)
    )
    located = ["mean", *first.columns[2:4]]
    second[[*located, "sd", "mcse_mean", "mcse_sd"]] /= scale
    second[located] -= offset
    np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-6)
