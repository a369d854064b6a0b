import matplotlib.pyplot as plt
import numpy as np
import pytest
from changed_cases import NOISE, OBSERVED, QUIET, exact, fit, ratio, target
from scipy import stats

import arviz_mcis as mcis

PRIORS = {scale: stats.norm(0, scale) for scale in (0.7, 1.0, 3.0)}
LOG_EVIDENCE, MEAN = np.array([exact(prior) for prior in PRIORS.values()]).T
NULL = stats.norm.logpdf(OBSERVED, 0, NOISE)
MODELS = {scale: target(prior) for scale, prior in PRIORS.items()}
RATIOS = {scale: ratio(prior) for scale, prior in PRIORS.items()}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("models", [MODELS, RATIOS], ids=["models", "ratios"])
@pytest.mark.parametrize(
    "null", [{"mu": 0}, mcis.Evidence(NULL, 0, "exact")], ids=["dict", "given"]
)
def test_the_table_matches_closed_forms(models, null):
    table = mcis.sensitivity(fit("recorded"), models, null=null, model=MODELS[1.0], **QUIET)
    assert list(table.index) == list(PRIORS)
    assert table["reliable"].all()
    assert (abs(table["log_evidence"] - LOG_EVIDENCE) < 4.5 * table["mcse"]).all()
    assert (abs(table["log_bf10"] - LOG_EVIDENCE + NULL) < 4.5 * table["log_bf10_mcse"]).all()
    assert (abs(table["mu_mean"] - MEAN) < 4.5 * table["mu_mcse"]).all()


def test_fresh_points_serve_the_next_model():
    models = {scale: target(stats.norm(0, scale)) for scale in (1, 1.1)}
    table = mcis.sensitivity(fit("plain"), models, search=False, **QUIET)
    assert (table["n_evaluations"] > 0).tolist() == [True, False]


def test_an_unchanged_likelihood_is_evaluated_once_and_a_changed_one_again():
    calls = []

    def make(scale, observed=OBSERVED):
        def log_likelihood(x):
            calls.append(len(x))
            return stats.norm.logpdf(observed, x[:, 0], NOISE)

        prior = {"mu": stats.norm(0, scale)}
        return mcis.Target.from_likelihood(log_likelihood, prior, vectorized=True)

    table = mcis.sensitivity(fit("recorded"), {s: make(s) for s in (0.9, 0.95, 1.1)}, **QUIET)
    assert sum(calls) < 1.5 * fit("recorded")["proposals"]["mu"].size
    assert abs(table["log_evidence"][1.1] - exact(stats.norm(0, 1.1))[0]) < 4.5 * table["mcse"][1.1]
    row = mcis.sensitivity(fit("recorded"), {0: make(1), 1: make(1, 1.1)}, **QUIET).loc[1]
    assert abs(row["log_evidence"] - stats.norm.logpdf(1.1, 0, 1.25**0.5)) < 4.5 * row["mcse"]


def test_a_plain_trace_gives_the_change_of_the_evidence():
    table = mcis.sensitivity(fit("plain"), RATIOS, ci_prob=0.5, **QUIET)
    error = table["log_evidence_change"] - LOG_EVIDENCE + LOG_EVIDENCE[1]
    assert (abs(error) <= 4.5 * table["log_evidence_change_mcse"] + 1e-12).all()
    quartiles = table.loc[1.0, ["mu_lower", "mu_upper"]].to_numpy(float)
    assert quartiles == pytest.approx(stats.norm(0.8, 0.2**0.5).interval(0.5), abs=0.045)
    assert mcis.plot_sensitivity(table)[0].get_ylabel() == "change of the log evidence"


def test_the_plot_shows_the_factor_its_grades_and_the_doubtful_rows():
    ratios = RATIOS | {0.01: ratio(stats.norm(0, 0.01))}
    with pytest.warns(mcis.MCISWarning, match=r"rows \[0.01\]"):
        table = mcis.sensitivity(fit("recorded"), ratios, null=mcis.Evidence(NULL, 0, ""), **QUIET)
    top, panel = mcis.plot_sensitivity(table, reference=1)
    np.testing.assert_array_equal(top.lines[0].get_ydata(), table["log_bf10"].sort_index())
    assert top.lines[1].get_xdata().tolist() == [0.01]
    assert any("anecdotal for H$_1$" in text.get_text() for text in top.texts)
    assert "NOT reliable" in [text.get_text() for text in top.figure.legends[0].get_texts()]
    assert panel.get_ylabel() == "mu"


def test_names_as_keys_give_separate_points():
    table = mcis.sensitivity(fit("recorded"), {"a": RATIOS[0.7], "b": RATIOS[1.0]}, **QUIET)
    ax = mcis.plot_sensitivity(table, ax=plt.subplots()[1])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
    for arguments in ({"var_names": "nu"}, {"reference": "c"}):
        with pytest.raises(mcis.InputError):
            mcis.plot_sensitivity(table, **arguments)


def test_bad_arguments():
    with pytest.raises(TypeError, match="must be a dict"):
        mcis.sensitivity(fit("recorded"), [MODELS[1.0]])
    with pytest.raises(mcis.InputError, match=r"Model 'short'.*shape"):
        mcis.sensitivity(fit("recorded"), {"short": np.zeros(3)}, **QUIET)
    with pytest.raises(mcis.InputError, match="the null a point"):
        mcis.sensitivity(fit("recorded"), RATIOS, null={"mu": (0, 1)}, model=MODELS[1.0], **QUIET)
