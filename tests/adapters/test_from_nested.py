import anesthetic
import dynesty
import nautilus
import numpy as np
import pytest
import ultranest
from library_runs import (
    LOG_EVIDENCE,
    NAMES,
    from_cube,
    log_likelihood,
    perfect_points,
    perfect_run,
    run_dynesty,
)

import arviz_mcis as mcis
from arviz_mcis.adapters.readers.records import shrinkage_of
from arviz_mcis.core.variance import ErrorModel, mean_and_mcse
from arviz_mcis.core.weights import normalize


def test_error_bars_hold_the_noise_of_the_volumes():
    live, repeats = 100, 300
    shrinkage = 1 / np.r_[np.full(12 * live, live), np.arange(live, 0, -1)][None]
    log_volume = np.log(shrinkage) - np.cumsum(shrinkage)
    scores = []
    for seed in range(repeats):
        height = log_likelihood(perfect_points(seed, live))[None]
        weight = normalize(height + log_volume)
        models = ErrorModel("independent", shrinkage=shrinkage), ErrorModel("independent")
        found = [mean_and_mcse(height, weight, errors) for errors in models]
        scores.append([(mean + 1 + np.log(1.4 * np.pi)) / mcse for mean, mcse in found])
    with_volumes, without = np.std(scores, axis=0)
    assert abs(with_volumes - 1) < 4 / np.sqrt(2 * repeats)
    assert without > 1.5


def test_the_shrinkage_follows_from_the_volumes_of_the_shells():
    table = perfect_run(seed=1)
    found = shrinkage_of(table.logdX().to_numpy())
    np.testing.assert_allclose(found[1:-50], 1 / table["nlive"].to_numpy()[1:-50], rtol=0.05)


@pytest.mark.filterwarnings("ignore:The sampling was stopped short")
def test_a_run_that_was_cut_short_is_flagged():
    with pytest.warns(mcis.MCISWarning, match="more evidence lay ahead"):
        idata = mcis.from_nested(run_dynesty(maxiter=700, add_live=False))
        found = mcis.evidence(idata)
    assert not found.reliable
    assert found.log_evidence < LOG_EVIDENCE - 0.3


def test_an_unfinished_nautilus_run_is_flagged_and_dicts_give_names():
    sampler = nautilus.Sampler(
        lambda cube: {"x": from_cube(cube)},
        lambda point: log_likelihood(point["x"]),
        n_dim=2,
        pass_dict=True,
        n_live=200,
        n_networks=0,
        seed=1,
    )
    with pytest.raises(mcis.MCISError, match="Run it first"):
        mcis.from_nested(sampler)
    sampler.run(n_like_max=500)
    with pytest.warns(mcis.MCISWarning, match="still exploring"):
        idata = mcis.from_nested(sampler)
        assert not mcis.evidence(idata).reliable
    assert idata["proposals"]["x"].shape == (1, sampler.n_like, 2)


def test_ultranests_own_doubt_is_passed_on():
    table = perfect_run(seed=1)
    samples = {"points": table[NAMES].to_numpy(), "logl": table["logL"].to_numpy()}
    result = {
        "weighted_samples": {**samples, "logw": table.logdX().to_numpy()},
        "logz": table.logZ(),
        "logzerr": 0.1,
        "insertion_order_MWW_test": {"converged": False},
    }
    with pytest.warns(mcis.MCISWarning, match="insertion order"):
        assert not mcis.evidence(mcis.from_nested(result)).reliable


def test_points_keep_the_samplers_order_and_the_mean_weight_is_the_evidence():
    results = run_dynesty().results
    idata = mcis.from_nested(results)
    np.testing.assert_array_equal(idata["proposals"]["x"][0], results.samples)
    weight = np.exp(idata["importance_weights"]["log_weight"][0])
    np.testing.assert_allclose(weight / len(weight), np.exp(results.logwt), rtol=1e-9)
    with pytest.raises(mcis.MCISError, match="another order"):
        mcis.summary(idata.isel(draw=slice(None, None, -1)))
    with pytest.raises(mcis.MCISError, match="sliced"):
        mcis.summary(idata.isel(draw=slice(500, None)))


def test_anesthetic_reads_the_files_of_other_samplers(tmp_path):
    points = perfect_points(seed=2)
    height = log_likelihood(points)
    birth = np.r_[np.full(200, -1e30), height[:-200]]
    np.savetxt(tmp_path / "run_dead-birth.txt", np.c_[points, height, birth])
    (tmp_path / "run.paramnames").write_text("a \\alpha\nb \\beta\n")
    table = anesthetic.read_chains(str(tmp_path / "run"))
    idata = mcis.from_nested(table, var_names=["b"])
    assert list(idata["proposals"].data_vars) == ["b"]
    assert mcis.evidence(idata) == mcis.evidence(mcis.from_weights(table))
    assert mcis.evidence(idata).log_evidence == table.logZ()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: np.ones((100, 2)), "got ndarray"),
        (lambda: dynesty.NestedSampler(log_likelihood, from_cube, 2, 20), "Run it first"),
        (lambda: ultranest.ReactiveNestedSampler(NAMES, log_likelihood), "Run it first"),
        (lambda: {"logz": 0.0, "maximum_likelihood": {}}, "holds no points"),
        (lambda: perfect_run(seed=1).posterior_points(), "from_weights"),
        (lambda: perfect_run(seed=1).iloc[::2], "recompute"),
    ],
)
def test_other_input_is_refused_with_a_remedy(make, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.from_nested(make())
