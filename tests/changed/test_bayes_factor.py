import numpy as np
import pytest
from changed_cases import NOISE, OBSERVED, QUIET, as_trace, exact, fit, target
from scipy import special, stats

import arviz_mcis as mcis

MODEL = target(stats.norm())


def assert_close(result, log_bf10):
    assert result.reliable
    assert abs(result.log_bf10 - log_bf10) < 4.5 * result.mcse < 0.06


@pytest.mark.parametrize("kind", ["plain", "recorded", "auto", "user"])
def test_a_point_null_ten_sds_out(kind):
    null = stats.norm.logpdf(OBSERVED, -4, NOISE)
    result = mcis.bayes_factor(fit(kind), {"mu": -4}, model=MODEL, **QUIET)
    assert_close(result, exact(stats.norm())[0] - null)


@pytest.mark.parametrize("ends", [(-0.1, 0.1), (-4.2, -4), (-4, 6), (None, 0), (0, np.inf)])
def test_an_interval_null_is_the_ratio_of_odds(ends):
    def log_odds_against(normal):
        low, high = ends[0] if ends[0] is not None else -np.inf, ends[1]
        return np.log((normal.cdf(low) + normal.sf(high)) / (normal.cdf(high) - normal.cdf(low)))

    expected = log_odds_against(stats.norm(0.8, 0.2**0.5)) - log_odds_against(stats.norm())
    assert_close(mcis.bayes_factor(fit("recorded"), {"mu": ends}, model=MODEL, **QUIET), expected)


@pytest.fixture(scope="module")
def half():
    model = target(stats.halfnorm())
    return mcis.reweight(mcis.sample(2000, model=model, **QUIET)), model


def test_a_null_on_the_boundary(half):
    whole = exact(stats.halfnorm())[0]
    result = mcis.bayes_factor(half[0], {"mu": 0}, model=half[1], **QUIET)
    assert_close(result, whole - stats.norm.logpdf(OBSERVED, 0, NOISE))
    odds = special.logit(
        [np.exp(exact(stats.halfnorm(), 0, 0.2)[0] - whole), stats.halfnorm.cdf(0.2)]
    )
    for low in (0, -0.2):
        result = mcis.bayes_factor(half[0], {"mu": (low, 0.2)}, model=half[1], **QUIET)
        assert_close(result, odds[1] - odds[0])


@pytest.mark.parametrize(
    ("null", "message"),
    [
        ({"mu": -1}, "outside the support"),
        ({"mu": (-2, -1)}, "outside the support"),
        ({"mu": (-1, None)}, "whole support"),
        ({"nu": 0}, r"'nu'.*\['mu'\]"),
        ({"mu": (1, 0)}, "low < high"),
        ({"mu": np.nan}, "finite value"),
        ({"mu": [0, 1]}, "An interval is a tuple"),
        ({}, "restricts nothing"),
    ],
)
def test_bad_nulls(half, null, message):
    with pytest.raises(mcis.InputError, match=message):
        mcis.bayes_factor(half[0], null, model=half[1], search=False, **QUIET)


@pytest.mark.parametrize(
    ("null", "tested"),
    [({"x[1]": 0}, [1]), ({"x": [0, np.nan, 0]}, [0, 2]), ({"x": 0}, [0, 1, 2])],
)
def test_parts_of_a_vector(null, tested):
    y = np.array([0.5, 6, -1])
    model = mcis.Target.from_likelihood(
        lambda x: stats.norm.logpdf(y, x).sum(axis=1), [stats.norm()] * 3, vectorized=True
    )
    trace = as_trace(x=stats.norm(y / 2, 0.5**0.5).rvs((4, 500, 3), random_state=0))
    each = stats.norm.logpdf(y, 0, 2**0.5) - stats.norm.logpdf(y)
    assert_close(mcis.bayes_factor(trace, null, model=model, **QUIET), each[tested].sum())


def test_one_function_needs_to_be_told_its_prior():
    model = mcis.Target(MODEL.log_density, [0.0], vectorized=True, var_names=["mu"])
    with pytest.raises(mcis.InputError, match="prior="):
        mcis.bayes_factor(fit("plain"), {"mu": 0}, model=model, **QUIET)
    result = mcis.bayes_factor(
        fit("plain"), {"mu": 0}, model=model, prior={"mu": stats.norm()}, **QUIET
    )
    assert_close(result, exact(stats.norm())[0] - stats.norm.logpdf(OBSERVED, 0, NOISE))


def test_a_huge_factor_prints():
    assert str(mcis.BayesFactor(2302.585, 0.01, False, ("Why.",))) == (
        "BF10 10^1000.0 (log BF10 2302.5850 +/- 0.01), NOT reliable\n- Why."
    )
