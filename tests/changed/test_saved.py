import known_targets as known
import numpy as np
import pytest
from changed_cases import as_trace
from scipy import special, stats

import arviz_mcis as mcis

SHAPE = (4, 1000)


def evidence(trace, log_density, **options):
    return mcis.evidence(mcis.reweight(trace, log_density=log_density, random_seed=1, **options))


def assert_close(result, log_evidence):
    assert result.reliable
    assert abs(result.log_evidence - log_evidence) < 4.5 * result.mcse < 0.05


def normal_draws(dim=2):
    x = np.random.default_rng(0).normal(size=(*SHAPE, dim))
    return x, stats.norm.logpdf(x).sum(axis=-1)


@pytest.mark.parametrize(
    "target", [known.banana(2), known.exponential(5), known.box(3)], ids=lambda each: each.name
)
def test_curved_and_bounded_posteriors(target):
    x = target.draw(4000, np.random.default_rng(0))
    result = evidence(as_trace(x=x.reshape(*SHAPE, -1)), target.log_density(x).reshape(SHAPE))
    assert_close(result, target.log_z)
    assert "You vouch" in result.warnings[0]


@pytest.mark.slow
def test_oblique_walls():
    x, log_density = normal_draws(3)
    assert_close(evidence(as_trace(x=np.sort(x)), log_density), -np.log(6))
    shares = stats.dirichlet(np.ones(4)).rvs(SHAPE, random_state=0)[..., :3]
    assert_close(evidence(as_trace(x=shares), np.zeros(SHAPE)), -np.log(6))


def test_a_chain_with_counts_and_a_column_of_log_densities():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 1.3, 8000)
    counts = rng.poisson(3 * np.exp(x**2 / 2 * (1.3**-2 - 1)))
    idata = mcis.from_weights({"x": x, "logpost": -(x**2) / 2}, weights=counts)
    assert_close(evidence(idata, "logpost"), np.log(2 * np.pi) / 2)


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize("fault", ["jacobian", "sign", "likelihood", "hole", "curve", "shuffled"])
def test_a_density_or_a_support_that_would_mislead_is_right_or_flagged(fault):
    x, log_density = normal_draws()
    mass = 1.0
    if fault == "jacobian":
        x = np.exp(x / 2)
    elif fault == "hole":
        x *= np.sqrt(1 + 1 / (x**2).sum(axis=-1, keepdims=True))
        log_density, mass = stats.norm.logpdf(x).sum(axis=-1), np.exp(-1 / 2)
    elif fault == "curve":
        x = np.concatenate([x, special.expit(x[..., :1] * x[..., 1:])], axis=-1)
    else:
        changed = {
            "sign": -log_density,
            "likelihood": log_density / 2,
            "shuffled": log_density[::-1],
        }
        log_density = changed[fault]
    result = evidence(as_trace(x=x), log_density)
    assert not result.reliable or abs(result.log_evidence - np.log(mass)) < 0.05


def test_a_samplers_own_statistic_is_doubted_where_it_may_hold_a_jacobian():
    def sampled(library):
        x, log_density = normal_draws()
        trace = as_trace(x=x)
        trace["sample_stats"] = as_trace(lp=log_density)["posterior"].to_dataset()
        trace["sample_stats"].attrs["inference_library"] = library
        return trace

    assert_close(evidence(sampled("emcee"), "lp"), 0)
    # These draws could be of a parameter between -10 and 10, whose Jacobian adds log 5.
    for given in "lp", sampled("pymc")["sample_stats"]["lp"]:
        with pytest.warns(mcis.MCISWarning, match="Jacobian"):
            assert not evidence(sampled("pymc"), given).reliable


@pytest.mark.parametrize("derive", [np.exp, np.square, lambda x: 1 - x])
def test_a_derived_variable_is_refused_until_it_is_left_out(derive):
    x, log_density = normal_draws()
    trace = as_trace(x=x, derived=derive(x[..., 0]))
    with pytest.raises(mcis.InputError, match=r"`derived`.*`var_names`"):
        evidence(trace, log_density)
    assert_close(evidence(trace, log_density, var_names="x"), 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log_density": np.zeros(5)}, r"shape \(5,\)"),
        ({"log_density": np.full(SHAPE, np.nan)}, "NaN"),
        ({"log_density": "lp"}, "no statistic 'lp'"),
        ({"log_density": np.zeros(SHAPE), "draws": 100}, "`draws` has no use"),
        ({"log_density": np.zeros(SHAPE), "var_names": ["y"]}, r"\['x'\]"),
        ({"var_names": "x"}, "belongs to `log_density`"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mcis.InputError, match=message):
        mcis.reweight(as_trace(x=normal_draws()[0]), **arguments)


def test_a_derived_column_is_refused_though_it_was_rounded():
    x, log_density = normal_draws()
    rounded = (x[..., 0] - x[..., 1]).round(2)
    with pytest.raises(mcis.InputError, match="`gap` is constant, or a function"):
        evidence(as_trace(x=x, gap=rounded), log_density)
