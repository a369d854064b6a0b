"""Every entry point meets every way in which a model and a trace can fail to belong together.

A cell of the matrix is refused with the true cause, warned of, or right.
"""

import warnings

import numpy as np
import pytest
from match_cases import LABELS, OTHERS, OWN, QUIET, edited, model_of, trace_of
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.data.container import to_groups
from arviz_mcis.data.weights import read_weighted

pytestmark = pytest.mark.slow

SPECS = {"own": OWN, **OTHERS}
KINDS = ("chain", "weighted", "recorded", "retargeted", "resampled", "thinned", "saved")
KINDS += ("from_weights",)
#: These kinds store no log density.
UNSTORED = ("resampled", "from_weights")
FAST = {"search": False, **QUIET}

DATA = {
    "other observed values": "`y` differs",
    "more rows": r"`y` has shape \(15,\)",
    "fewer rows": r"`y` has shape \(9,\)",
    "rows permuted": "`y` is in another order",
    "changed data": "`dose` differs",
}
PARAMETERS = {
    "parameter added": r"only the (new )?model has \['offset'\]|\['offset'\] are not in",
    "parameter dropped": r"only the trace has \['slope'",
    "parameter renamed": r"model has \['gain'\].*trace has \['slope'|\['gain'\] are not in",
    "parameter reshaped": r"`b` has shape \(2,\)",
}
DENSITY = "log density differs from the stored one"
ELSEWHERE = "its posterior lies elsewhere"


def by_label(spec):
    """Return where the trace's `b`, and then `slope`, lie in a point of `spec`."""
    return [*map(spec.labels.index, LABELS), 3]


def assert_evidence(found, spec):
    # Where the fit is exact, so is the estimate, and its error is only rounding.
    assert abs(found.log_evidence - spec.log_evidence) < 5 * found.mcse + 1e-4


def assert_posterior(idata, spec):
    assert_evidence(mcis.evidence(idata), spec)
    table = mcis.summary(idata, var_names=["b", "slope"], round_to="none")
    gap = table["mean"] - spec.posterior.mean[by_label(spec)]
    assert (abs(gap) < 5 * table["mcse_mean"] + 1e-6).all()


def means_at_points(idata, spec):
    """Return the regression line ``(point, row)`` of `spec`, and the weight of each point."""
    sample = read_weighted(idata)
    b = sample.draws["b"].to_numpy().reshape(-1, 3)[:, [LABELS.index(x) for x in spec.labels]]
    return np.c_[b, sample.draws["slope"].to_numpy().ravel()] @ spec.design.T, sample.weight.ravel()


def reweight(idata, model, spec):
    assert_posterior(mcis.reweight(idata, model=model, draws=1500, **FAST), spec)


def stein(idata, model, spec):
    mcis.reweight(idata, model=model, method="stein", **QUIET)


def retarget(idata, model, spec):
    assert_posterior(mcis.retarget(idata, model=model, **FAST), spec)


def bayes_factor(idata, model, spec):
    found = mcis.bayes_factor(idata, {"slope": 1.0}, model=model, **FAST)
    assert abs(found.log_bf10 - spec.log_bayes_factor(3, 1.0)) < 5 * found.mcse + 1e-4


def sensitivity(idata, model, spec):
    ratios = {"same": lambda draws: 0 * draws["slope"]}
    row = mcis.sensitivity(idata, ratios, null={"slope": 1.0}, model=model, **FAST).iloc[0]
    assert abs(row["log_bf10"] - spec.log_bayes_factor(3, 1.0)) < 5 * row["log_bf10_mcse"] + 1e-4


def loo(idata, model, spec):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Pareto k")
        found = mcis.loo(idata, model=model, pointwise=True, progressbar=False)
    mean, weight = means_at_points(idata, spec)
    raw = -special.logsumexp(-stats.norm.logpdf(spec.y, mean, spec.noise).T, b=weight, axis=1)
    # Smoothing moves the estimates whose weights have a long tail.
    is_stable = found["pareto_k"].to_numpy() < 0.5
    values = found["elpd_i" if hasattr(found, "elpd_i") else "loo_i"].to_numpy()
    np.testing.assert_allclose(values[is_stable], raw[is_stable], atol=0.1)


def log_likelihood(idata, model, spec):
    idata = mcis.compute_log_likelihood(idata, model=model, progressbar=False)
    mean, weight = means_at_points(idata, spec)
    found = mcis.summary(idata, group="log_likelihood", round_to="none")["mean"]
    np.testing.assert_allclose(found, weight @ stats.norm.logpdf(spec.y, mean, spec.noise), 1e-5)


def predictions(idata, model, spec):
    idata = mcis.sample_posterior_predictive(idata, model, **QUIET)
    mean, weight = means_at_points(idata, spec)
    found = mcis.summary(idata, group="posterior_predictive", round_to="none")["mean"]
    assert (abs(found - weight @ mean) < 5 * spec.noise * np.linalg.norm(weight)).all()


ENTRIES = [reweight, stein, retarget, bayes_factor, sensitivity, loo, log_likelihood, predictions]


def expected(entry, library, kind, change):
    """Return the outcome of a cell, and the words that name its cause."""
    is_stored = kind not in UNSTORED
    is_reweighted = entry in (reweight, stein)
    if change == "parameter dropped" and not is_stored and entry is not retarget:
        return "warned", PARAMETERS[change]
    if change == "parameter dropped" and entry is log_likelihood and kind in ("chain", "thinned"):
        return "warned", PARAMETERS[change]  # By `lp` alone, these might be held-out data.
    if change in PARAMETERS:
        return "refused", PARAMETERS[change]
    is_invisible = library != "pymc" and change == "labels reordered"
    is_invisible |= library == "target" and change == "other derived"
    if change == "constant factor" and entry is reweight and kind == "recorded":
        return "refused", "the recorded one plus the constant -3"
    if change in ("own", "constant factor") or is_invisible or entry in (retarget, predictions):
        return "right", None
    has_data = library != "target" and kind != "from_weights"
    has_data &= library == "pymc" or change != "changed data"
    outcome = "warned" if entry is log_likelihood else "refused"
    if change in DATA and has_data:
        return outcome, DATA[change]
    if entry is bayes_factor and kind not in ("chain", "thinned"):
        outcome = "warned"  # The weights are carried over to the model that was passed.
    if change == "other derived":
        return outcome, "other values of `scaled`"
    if is_stored:
        return outcome, "`term` has the labels" if change == "labels reordered" else DENSITY
    return ("right", None) if is_reweighted else ("warned", ELSEWHERE)


def cells():
    """Cross entry points with changes for each library, and with kinds of trace for a few."""
    for library in ("pymc", "numpyro", "target"):
        changes = list(SPECS)
        if library != "pymc":
            changes.remove("labels reordered")  # These models have no labels.
        pairs = [("weighted", change) for change in changes]
        few = ("own", "changed predictor", "changed data", "parameter dropped")
        if library != "numpyro":
            pairs += [(kind, change) for kind in KINDS if kind != "weighted" for change in few]
        else:
            pairs += [("chain", change) for change in few]
        pairs += [("recorded", "constant factor")] * (library != "numpyro")
        for entry in ENTRIES:
            for kind, change in pairs:
                if _is_possible(entry, library, kind, change):
                    marks = [pytest.mark.one_stack] * (library != "pymc")
                    name = f"{entry.__name__}-{library}-{kind}-{change}"
                    yield pytest.param(entry, library, kind, change, id=name, marks=marks)


def _is_possible(entry, library, kind, change):
    """Leave out what a library cannot do, and the dear cells that others repeat."""
    outcome = expected(entry, library, kind, change)[0]
    if library == "target":
        if entry in (stein, loo, log_likelihood, predictions):
            return False
        # Around a chain, only fresh points tell a function's mismatch. Those have their own tests.
        has_chain = kind in ("chain", "thinned", "weighted", "saved")
        is_unseen = kind in ("chain", "thinned") or (entry is reweight and has_chain)
        if is_unseen and outcome != "right" and change in SPECS.keys() - PARAMETERS.keys():
            return False
        if is_unseen and change == "parameter dropped":
            return False
    if entry is predictions and change == "parameter reshaped":
        return False  # New coords may give a variable another shape.
    if entry in (reweight, stein) and kind in UNSTORED and change == "parameter dropped":
        return False  # The draws only guide fresh points, whose model is then the smaller one.
    if library == "numpyro":  # Each call compiles the model anew.
        if kind == "chain":
            return change == "changed predictor" and entry in (reweight, stein, bayes_factor, loo)
        if change == "own":
            return entry in (reweight, loo, predictions)
        if entry is reweight:
            return change in ("more rows", "other derived", "parameter added")
        return change == "parameter dropped" and entry not in (stein, sensitivity)
    if outcome == "refused" or (outcome == "warned" and entry is not log_likelihood):
        return True
    if entry in (stein, sensitivity):
        return change == "own" and kind in ("chain", "weighted") and library != "target"
    is_guided = entry is reweight and kind == "from_weights" and change == "changed predictor"
    return change == "own" or kind == "weighted" or is_guided


def run(entry, idata, model, spec, outcome, cause):
    if outcome == "right":
        entry(idata, model, spec)
    elif outcome == "refused":
        with pytest.raises(mcis.InputError, match=cause):
            entry(idata, model, spec)
    elif entry is log_likelihood and "only the" not in cause:  # Held-out data are a fair use.
        with pytest.warns(mcis.MCISWarning, match=cause):
            entry(idata, model, spec)
    else:
        with pytest.raises(mcis.MCISWarning, match=cause):
            entry(idata, model, spec)


@pytest.mark.parametrize(("entry", "library", "kind", "change"), list(cells()))
def test_matrix(entry, library, kind, change):
    spec = SPECS[change]
    model = model_of(library, spec)
    run(entry, trace_of(library, kind), model, spec, *expected(entry, library, kind, change))


@pytest.mark.parametrize("entry", [reweight, stein, bayes_factor, loo])
def test_the_wrong_model_in_context_is_named(entry):
    with model_of("pymc", OTHERS["other prior"]):
        run(entry, trace_of("pymc", "chain"), None, OWN, "refused", "model in context")


def test_the_bayes_factor_of_a_weighted_trace_is_that_of_the_model_passed():
    spec = OTHERS["other prior"]
    with pytest.warns(mcis.MCISWarning, match="not of the one that was sampled"):
        bayes_factor(trace_of("pymc", "weighted"), model_of("pymc", spec), spec)


def test_recorded_proposals_do_without_the_wrong_model_in_context():
    with model_of("pymc", OTHERS["other prior"]), pytest.warns(mcis.MCISWarning, match="not used"):
        reweight(trace_of("pymc", "recorded"), None, OWN)


EDITS = {
    "rescaled": lambda draws: draws.assign(slope=100 * draws["slope"]),
    "swapped": lambda draws: draws.assign(b=draws["b"].copy(data=draws["b"][..., [0, 2, 1]])),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("kind", ["chain", "weighted", "recorded", "retargeted"])
@pytest.mark.parametrize("entry", [reweight, bayes_factor, sensitivity, loo, log_likelihood])
def test_edited_draws(entry, kind, edit):
    idata = edited(trace_of("pymc", kind), EDITS[edit], ["posterior"])
    # By `lp` alone, edited draws cannot be told from held-out data.
    error = mcis.MCISWarning if entry is log_likelihood and kind == "chain" else mcis.InputError
    with pytest.raises(error, match="edited"):
        entry(idata, model_of("pymc"), OWN)


HARMLESS = {
    "float32": lambda draws: draws.astype(np.float32),
    "sorted": lambda draws: draws.sortby("term"),
    "derived": lambda draws: draws.assign(wave=np.sin(200 * draws["slope"])),
    "renamed dim": lambda draws: draws.rename(term="k").sortby("k"),
    "relabelled": lambda draws: draws.assign_coords(term=[7, 8, 9]),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_a_harmless_change_of_the_trace_changes_no_answer(change):
    model, before = model_of("pymc"), trace_of("pymc", "chain")
    plain = edited(trace_of("pymc", "plain"), HARMLESS[change], ["posterior"])
    chain = mcis.reweight(plain, method="chain")
    fresh = mcis.reweight(plain, model=model, method="lais", draws=1000, **FAST)
    names = list(mcis.summary(chain, var_names="b").index)
    order = np.argsort(LABELS) if change in ("sorted", "renamed dim") else np.arange(3)
    # A changed model cannot show that an added variable is no parameter of the old one.
    retargeted = mcis.retarget(fresh if change == "derived" else chain, model=model, **FAST)
    for idata in (fresh, retargeted):
        table = mcis.summary(idata, var_names="b", round_to="none")
        assert list(table.index) == names
        assert (
            abs(table["mean"] - OWN.posterior.mean[order]) < 5 * table["mcse_mean"] + 1e-5
        ).all()
    value = OWN.posterior.mean[order[0]] + 0.5
    found = mcis.bayes_factor(chain, {names[0]: value}, model=model, **FAST)
    assert abs(found.log_bf10 - OWN.log_bayes_factor(order[0], value)) < 5 * found.mcse + 1e-4
    for function, group in [
        (mcis.compute_log_likelihood, "log_likelihood"),
        (
            lambda *args, **options: mcis.sample_posterior_predictive(
                *args, random_seed=1, **options
            ),
            "posterior_predictive",
        ),
    ]:
        first, second = (function(x, model=model, progressbar=False) for x in (before, chain))
        np.testing.assert_allclose(*(to_groups(x)[group]["y"] for x in (first, second)), atol=1e-3)
