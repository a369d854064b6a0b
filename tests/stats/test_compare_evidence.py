import numpy as np
import pytest
import xarray as xr
from weighted_cases import shifted_normal

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups

Y = np.array([0.1, 2.3, -1.7, 4.0])


def fitted(log_z, seed=1, **observed):
    x, log_weights = shifted_normal(2000, seed)
    groups = to_groups(mcis.from_weights(x, log_weights=log_weights + log_z))
    if observed:
        groups["observed_data"] = xr.Dataset({k: (f"{k}_dim", v) for k, v in observed.items()})
    return from_groups(groups)


def test_bayes_factors_and_probabilities_match_the_closed_form():
    models = {"worse": fitted(-1e5, 1), "better": fitted(-1e5 + np.log(3), 2)}
    found = mcis.compare(models)
    assert list(found.index) == ["better", "worse"]
    assert found["reliable"].tolist() == [True, True]
    best, worse = found.loc["better"], found.loc["worse"]
    assert best["log_bayes_factor"] == best["log_bayes_factor_mcse"] == 0
    assert worse["log_bayes_factor_mcse"] == pytest.approx(np.hypot(*found["mcse"]))
    assert abs(worse["log_bayes_factor"] + np.log(3)) < 4 * worse["log_bayes_factor_mcse"]
    assert worse["log_evidence"] == mcis.evidence(models["worse"]).log_evidence


@pytest.mark.parametrize("prior", [[0.9, 0.1], {"b": 1, "a": 9}])
def test_prior_probabilities_follow_their_models(prior):
    models = {"a": mcis.Evidence(0.0, 0.01, "x"), "b": mcis.Evidence(np.log(3), 0.01, "x")}
    assert mcis.compare(models, prior)["probability"].to_dict() == pytest.approx(
        {"a": 0.75, "b": 0.25}
    )


@pytest.mark.parametrize("other", [Y[:3], Y + 1e-9, np.log(Y + 2), Y[::-1]])
def test_other_data_warn(other):
    with pytest.warns(mcis.MCISWarning, match="observed data of 'a' and 'b' differ"):
        mcis.compare({"a": fitted(0, y=Y), "none": fitted(0), "b": fitted(0, y=other)})


@pytest.mark.parametrize("same", [{"obs": Y}, {"u": Y[:1], "v": Y[1:]}, {"y": Y.astype("f4")}])
def test_the_same_data_in_another_form_do_not_warn(same):
    assert len(mcis.compare({"a": fitted(0, y=Y), "b": fitted(0, **same)})) == 2


def test_an_unreliable_evidence_warns():
    doubtful = mcis.Evidence(0.0, 0.01, "x", False, ("The prior is improper.",))
    with pytest.warns(mcis.MCISWarning, match="'b': The prior is improper"):
        assert not mcis.compare({"a": fitted(0), "b": doubtful}).loc["b", "reliable"]


@pytest.mark.parametrize("prior", [[1], [1, -1], [0, 0], [1, np.nan], {"a": 1, "c": 1}, "equal"])
def test_bad_prior_probabilities_are_refused(prior):
    with pytest.raises(mcis.MCISError, match="prior_probs"):
        mcis.compare(dict.fromkeys("ab", mcis.Evidence(0.0, 0.01, "x")), prior)


def test_bad_models_are_refused():
    idata = fitted(0)
    for models in idata, [idata, idata]:
        with pytest.raises(TypeError, match="takes a dict"):
            mcis.compare(models)
    with pytest.raises(ValueError, match="two or more"):
        mcis.compare({"a": idata})
    with pytest.raises(ValueError, match=r"Model 'b'.*no evidence"):
        mcis.compare({"a": idata, "b": mcis.resample(idata)})
