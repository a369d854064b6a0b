import functools
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special
from stan_models import NEEDS_STAN, build

import arviz_mcis as mcis
from arviz_mcis.adapters.stan import as_trace
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.targets.resolve import as_density

pytestmark = NEEDS_STAN

CENTER = 10 * np.arange(6.0).reshape(2, 3)
#: The log integral of tilde.stan without the constants that `~` drops. Stan's lognormal keeps
#: its 2 pi.
WITHOUT_CONSTANTS = (
    3 * np.log(2 * np.pi) + np.log(0.3) + special.gammaln([4, 6, 10]).sum() - special.gammaln(20)
)


@functools.cache
def fitted():
    model = build("tilde", center=CENTER)
    fit = model.sample(num_chains=2, num_warmup=300, num_samples=1000, save_warmup=True)
    return model, as_trace(fit)


def integral(idata):
    with pytest.warns(mcis.MCISWarning, match=r"drops normalising constants.*line 14, 15, 16"):
        found = mcis.evidence(idata)
    assert not found.reliable
    return found


def test_dropped_constants_are_flagged_and_summaries_stay_right():
    model, trace = fitted()
    idata = mcis.reweight(trace, model=model, random_seed=1)
    found = integral(idata)
    assert abs(found.log_evidence - WITHOUT_CONSTANTS) < 4 * found.mcse
    assert any("`p`, `s` may need renormalising" in note for note in found.warnings)
    table = mcis.summary(idata, round_to="none")
    # The random generated quantity is left out.
    expected = [*CENTER.ravel(), 0.2, 0.3, 0.5, np.exp(0.3**2 / 2), *CENTER[0]]
    assert (abs(table["mean"] - expected) < 4 * table["mcse_mean"]).all()


def test_the_trace_is_the_one_that_arviz_makes():
    from arviz_base.io_pystan import from_pystan

    fit = fitted()[0].sample(num_chains=3, num_warmup=50, num_samples=21, num_thin=2, save_warmup=1)
    ours, theirs = as_trace(fit), from_pystan(fit)
    for group in ("posterior", "sample_stats"):
        assert ours[group].to_dataset().equals(theirs[group].to_dataset())


def test_draws_that_were_written_with_six_digits_are_read():
    model, trace = fitted()
    as_text = np.vectorize(lambda value: float(f"{value:.6g}"))
    groups = to_groups(trace)
    rounded = {name: groups[name].map(lambda x: x.copy(data=as_text(x))) for name in groups}
    rounded["sample_stats"].attrs["inference_library"] = "stan"
    found = integral(mcis.reweight(from_groups(rounded), model=model, random_seed=1))
    assert abs(found.log_evidence - WITHOUT_CONSTANTS) < 4 * found.mcse


def test_a_rejected_point_has_no_density():
    density = as_density(fitted()[0])
    found = density.evaluate(np.array([np.zeros(9), np.full(9, 2.0)]), gradient=True)
    assert np.isfinite(found.log_density).tolist() == [True, False]
    assert np.isfinite(found.gradient).all()


def test_a_density_keeps_its_program_when_another_is_loaded():
    density = as_density(fitted()[0])
    before = density.evaluate(np.zeros((1, 9))).log_density
    data = {"women": 1, "design": np.ones((1, 5)), "outcome": [1], "schools": 1}
    assert as_density(build("normalized", y=np.ones(8), sigma=np.ones(8), **data)).dim == 10
    assert density.evaluate(np.zeros((1, 9))).log_density == before


def test_pystans_public_methods_serve_if_its_module_cannot_be_loaded(monkeypatch):
    model, trace = fitted()
    direct = as_density(model)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "httpstan.models", None)
        served = as_density(model)
    points = np.array([np.zeros(9), np.full(9, 2.0)])
    for pair in zip(served.evaluate(points, True), direct.evaluate(points, True), strict=True):
        np.testing.assert_allclose(*pair)
    draws = to_groups(trace)["posterior"].isel(draw=[0])
    np.testing.assert_allclose(served.unconstrain(draws), direct.unconstrain(draws))


def test_threads_are_refused_before_stan_crashes_in_them():
    model, trace = fitted()
    with ThreadPoolExecutor(1) as pool, pytest.raises(mcis.MCISError, match="main thread"):
        mcis.reweight(trace, model=model, executor=pool)
