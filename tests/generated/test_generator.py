"""The reference is right, and the judge can fail."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, special, stats

import arviz_mcis as mcis
from generated import programs
from generated.cases import Case
from generated.description import Model, Prior
from generated.exact import Exact
from generated.laws import FAMILIES, LAWS
from generated.outcomes import as_script, judge
from generated.relations import Relation
from generated.small import draw_model

X, Y = np.array([4.0, 5.0, 6.5]), np.array([0.3, 1.9, 2.2])


def model_of(family, priors, eta, y=Y, **constants):
    return Model(family, tuple(priors), {"eta": eta}, constants, {"x": X, "y": y}, {})


def normal(symbol, loc, scale, start=0.0, **options):
    return Prior(symbol, symbol, "normal", {"loc": loc, "scale": scale}, start, **options)


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e9])
def test_quadrature_solves_a_correlated_regression_under_vague_dependent_priors(unit):
    priors = normal("h", 0, 50 * unit), normal("a", "h", 20 * unit), normal("b", 0, 100 * unit)
    y = np.array([float(f"{value:.3g}") for value in Y * unit])
    exact = Exact(model_of("normal", priors, "a + b * x", y, sigma=0.5 * unit))
    design = np.c_[0 * X, 1 + 0 * X, X]
    prior = np.array([[2500, 2500, 0], [2500, 2900, 0], [0, 0, 10_000]])
    marginal = design @ prior @ design.T + 0.25 * np.eye(3)
    gain = prior @ design.T @ np.linalg.inv(marginal)
    mean, sd = gain @ Y, np.sqrt(np.diag(prior - gain @ design @ prior))
    log_z = stats.multivariate_normal.logpdf(Y, cov=marginal) - 3 * np.log(unit)
    assert exact.log_z[0] == pytest.approx(log_z, abs=1e-5)
    for j in range(3):
        assert exact.mean(j)[0] / unit == pytest.approx(mean[j], abs=1e-4 * sd[j])
        value, error = np.array(exact.quantile(j, 0.055)) / unit
        assert abs(value - stats.norm.ppf(0.055, mean[j], sd[j])) < error + 1e-3 * sd[j]


def test_quadrature_solves_a_heavy_tail_and_sees_that_it_has_no_variance():
    prior = Prior("sigma", "sigma", "half cauchy", {"scale": 2.0}, 1.0)
    exact = Exact(model_of("normal", [prior], "0 * x").rows([1]))

    def density(sigma):
        return stats.halfcauchy.pdf(sigma, 0, 2) * stats.norm.pdf(Y[1], 0, sigma)

    total = integrate.quad(density, 0, np.inf)[0]
    assert exact.log_z[0] == pytest.approx(np.log(total), abs=1e-6)
    assert integrate.quad(density, 0, exact.quantile(0, 0.945)[0])[0] / total == pytest.approx(
        0.945, abs=1e-4
    )
    assert not exact.has_variance(0)


def test_an_ordered_pair_has_the_law_of_order_statistics():
    pair = normal("c", 1.0, 2.0, (0.0, 1.0), ordered=True)
    exact = Exact(model_of("ordinal", [pair], "x").rows(np.s_[:0]))
    assert exact.log_z[0] == pytest.approx(0, abs=1e-6)
    assert exact.mean(0)[0] == pytest.approx(1 - 2 / np.sqrt(np.pi), abs=1e-4)
    assert exact.quantile(1, 0.5)[0] == pytest.approx(stats.norm.ppf(0.5**0.5, 1, 2), abs=2e-3)
    inside = np.diff(stats.norm.cdf([0, 1], 1, 2) ** 2)[0]
    assert exact.log_odds(1, 0, 1)[0] == pytest.approx(-special.logit(inside), abs=2e-3)


def test_the_spelled_out_negative_binomial_is_that_of_scipy():
    y = np.array([0.0, 1.0, 7.0])
    model = model_of("negative binomial", [], "x / 4", y, alpha=1.5)
    expected = stats.nbinom.logpmf(y, 1.5, 1.5 / (1.5 + np.exp(X / 4))).sum()
    assert programs.log_likelihood_at(model, {}) == pytest.approx([expected])


def test_the_generator_draws_every_family_and_prior_and_a_start_that_has_density():
    models = [draw_model(np.random.default_rng(seed)) for seed in range(400)]
    assert {model.family for model in models} == set(FAMILIES)
    assert {prior.law for model in models for prior in model.priors} == set(LAWS)
    for model in models[:60]:
        names = {}
        exec(programs.program("target", model=model), names)
        with np.errstate(all="ignore"):
            assert np.isfinite(names["model"].log_density(np.array([programs.starts(model)])))


def corrupted(monkeypatch, name, change):
    function = getattr(mcis, name)
    monkeypatch.setattr(mcis, name, lambda *args, **kwargs: change(function(*args, **kwargs)))


def shifted(evidence, reliable=True):
    return replace(evidence, log_evidence=evidence.log_evidence + 0.05, reliable=reliable)


def raising(error):
    def change(_):
        raise error

    return change


@pytest.mark.parametrize(
    ("name", "change", "outcome"),
    [
        ("evidence", lambda evidence: evidence, "right"),
        ("evidence", shifted, "wrong"),
        ("evidence", lambda evidence: replace(evidence, log_evidence=np.nan), "wrong"),
        ("evidence", lambda evidence: shifted(evidence, reliable=False), "flagged"),
        ("quantile", lambda quantiles: quantiles * 1.2, "wrong"),
        ("sample", raising(mcis.InputError("No.")), "refused"),
        ("sample", raising(KeyError("b")), "crashed"),
    ],
)
def test_the_judge_tells_the_outcomes_apart(monkeypatch, name, change, outcome):
    corrupted(monkeypatch, name, change)
    assert judge(Case(3, "target", "sample")).outcome == outcome


def test_a_relation_that_expects_a_false_shift_fails():
    relation = Relation(0, "target", "reordered")
    relation.change = relation.change._replace(shift=1.0)
    result = judge(relation)
    assert (result.outcome, result.reason[:5]) == ("wrong", "log Z")


def test_a_failing_case_prints_as_a_short_script_that_runs_alone(monkeypatch, capsys):
    corrupted(monkeypatch, "evidence", shifted)
    case = Case(3, "target", "sample")
    script = as_script(case, judge(case))
    assert "but right is" in script
    assert "generated" not in script
    assert len(script.splitlines()) < 40
    with np.errstate(all="ignore"):
        exec(script, {})
    assert "log evidence" in capsys.readouterr().out
