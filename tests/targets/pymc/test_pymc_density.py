"""PyMC models as densities, against PyMC's own evaluation."""

import gc
import weakref

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from real_models import LOG_EVIDENCE, eight_schools
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.targets.pymc import pymc_density
from arviz_mcis.targets.pymc.program import numpy_function
from arviz_mcis.targets.pymc.rewrites import quietly

DATA = np.random.default_rng(0).normal(size=(12, 3))
LEVELS = np.arange(12) % 3
#: PyTensor's own Python backend, with the rewrites that make a log density stable.
REFERENCE = pytensor.compile.mode.Mode("py", "fast_compile")


def regression():
    slope = pm.Normal("slope", dims="group")
    effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), dims="group")
    eta = pm.Data("design", DATA) @ slope + effect[LEVELS]
    pm.Bernoulli("y", logit_p=eta, observed=LEVELS == 1)
    pm.Deterministic("constant", pt.constant([1.0, 2.0]))
    pm.Deterministic("positive", slope > 0, dims="group")
    pm.Deterministic("best", slope.argmax())


def awkward():
    with pm.Model("inner"):
        bounded = pm.Uniform("bounded", 0, pm.HalfNormal("top"))
    pm.StudentT("y", nu=4, mu=bounded, observed=[0.3, np.nan, 1.0])
    pm.Categorical("level", pm.Dirichlet("share", np.ones(3)), observed=LEVELS)
    pm.Potential("pull", -(bounded**2))


def mixture():
    order = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
    pm.NormalMixture("y", [0.3, 0.7], pm.Normal("mu", shape=2, **order), 1, observed=DATA[:, 0])


def covariance():
    factor, _, _ = pm.LKJCholeskyCov("factor", 2.0, 3, pm.Exponential.dist(1))
    pm.MvNormal("y", pm.ZeroSumNormal("mu", shape=3), chol=factor, observed=DATA)


def process():
    kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", DATA[:, :1], DATA[:, 1], sigma=0.5)


def build(function):
    with pm.Model(coords={"group": list("abc")}) as model:
        function()
    return model


SLOW = [pytest.param(model, marks=pytest.mark.slow) for model in (mixture, covariance, process)]


@pytest.mark.parametrize("function", [regression, awkward, *SLOW])
def test_values_and_gradients_are_those_of_pymc(function):
    model = build(function)
    density = pymc_density(model)
    points = np.random.default_rng(1).normal(size=(300, density.dim))
    batch = density.evaluate_batch(points)
    assert density.batched
    draws = density.to_dataset(points[None], batch.outputs[None])
    named = model.replace_rvs_by_values(model.unobserved_RVs)
    with quietly():
        reference = model.compile_fn(
            [model.logp(), *named], inputs=model.value_vars, mode=REFERENCE
        )
    for row in (0, 299):
        pairs = zip(model.value_vars, density.graph.slots, strict=True)
        log_density, *values = reference({x.name: slot.read(points[row]) for x, slot in pairs})
        assert batch.log_density[row] == pytest.approx(log_density, rel=1e-7)
        for variable, value in zip(model.unobserved_RVs, values, strict=True):
            assert draws[variable.name].dtype == variable.dtype
            np.testing.assert_allclose(draws[variable.name][0, row], value, 1e-9, 1e-12)
    np.testing.assert_allclose(density.unconstrain(draws)[0], points, atol=1e-7)
    moves = 1e-5 * np.eye(density.dim)
    above, below = (density.evaluate(points[0] + sign * moves).log_density for sign in (1, -1))
    gradient = density.evaluate(points[:2], gradient=True).gradient[0]
    np.testing.assert_allclose(gradient, (above - below) / 2e-5, 1e-4, 1e-5)


UNARY = "softplus log1mexp sigmoid gammaln psi tri_gamma erfcx erfinv erfcinv reciprocal sign floor"


@pytest.mark.parametrize("dtype", ["float64", "float32", "int8"])
def test_numpy_code_computes_what_pytensor_does(dtype):
    x = pt.vector("x", dtype=dtype)
    outputs = [getattr(pt, name)(-x if name == "log1mexp" else x) for name in UNARY.split()]
    outputs += [pt.clip(x, 1, 2), x / 3, x**2, (x > 1) + (x > 0), (x > 0).sum(), x.max(), x // 2]
    outputs += [pt.switch(x > 1, x, 0.5), x.astype("int64"), pt.ones_like(x), x[::-1, None].T]
    value = np.array([0.25, 0.5, 1.0, 3.0]).astype(dtype)
    with quietly(), np.errstate(all="ignore"):
        expected = pytensor.function([x], outputs, mode=pytensor.compile.mode.Mode("py", None))(
            value
        )
        found = numpy_function([x], outputs)(value)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3 if dtype == "int8" else 1e-6)


def test_an_invalid_row_spares_the_others():
    def invalid_in_places():
        scale, correlation = pm.Normal("scale", 1), pm.Normal("correlation")
        pm.Normal("y", 0, scale, observed=1.0)
        pm.MvNormal("z", cov=pt.eye(2) + correlation * (1 - pt.eye(2)), observed=[0.0, 1.0])

    found = pymc_density(build(invalid_in_places)).evaluate_batch(
        np.array([[-1, 0], [1, 2], [1.0, 0]])
    )
    assert not np.isfinite(found.log_density[:2]).any()
    assert found.log_density[2] == pytest.approx(stats.norm.logpdf([0, 0, 1, 0, 1]).sum())


def black_box_model(calls):
    @wrap_py(itypes=[pt.dscalar, pt.dscalar], otypes=[pt.dvector])
    def solve(rate, level):
        calls.append(1)
        return level * np.exp(-rate * np.arange(3.0))

    with pm.Model() as model:
        curve = solve(pm.Uniform("rate", 0, 2), 2 * pm.LogNormal("level") / 3)
        pm.Normal("y", pm.Deterministic("curve", curve), 0.3, observed=[1.0, 0.6, 0.4])
    return model


def test_a_black_box_runs_once_for_each_point():
    calls = []
    model = black_box_model(calls)
    density = pymc_density(model)
    calls.clear()
    idata = mcis.sample(200, model=model, tune=300, chains=2, cores=1, random_seed=1)
    assert len(calls) == idata["posterior"].attrs["n_evaluations"] == 2 * 501
    assert idata["proposals"]["curve"].shape == (2, 200, 3)
    copy, points = cloudpickle.loads(cloudpickle.dumps(density)), np.eye(2)
    np.testing.assert_array_equal(copy.evaluate(points)[0], density.evaluate(points)[0])
    with pytest.raises(mcis.MCISError, match="gradient"):
        mcis.sample(model=model, proposal="mala")


def test_the_cache_follows_the_model_and_lets_it_go():
    with pm.Model(coords={"row": ["a"]}) as model:
        x = pm.Normal("x", pm.Data("mean", [0.0], dims="row"), dims="row")
        first = pymc_density(model)
        assert pymc_density(model) is first
        pm.set_data({"mean": [3.0, 4.0]}, coords={"row": ["b", "c"]})
        second = pymc_density(model)
        pm.Deterministic("total", x.sum())
        third = pymc_density(model)
    assert first.evaluate(np.zeros((1, 1))).log_density == pytest.approx(stats.norm.logpdf(0))
    found = second.evaluate(np.array([[3.0, 4.0]]))
    assert found.log_density == pytest.approx(2 * stats.norm.logpdf(0))
    assert list(second.data_groups()["constant_data"]["row"]) == ["b", "c"]
    assert third.output_size == 3
    alive = weakref.ref(third)
    del model, third, x
    gc.collect(), gc.collect()
    assert alive() is None


def test_single_precision_models():
    with pytensor.config.change_flags(floatX="float32"):
        model = build(lambda: pm.Binomial("y", 10, pm.Uniform("rate"), observed=2))
        idata = mcis.reweight(mcis.sample(500, model=model, tune=500, cores=1, random_seed=1))
    found = mcis.evidence(idata)
    assert idata["posterior"]["rate"].dtype == np.float32
    assert abs(found.log_evidence + np.log(11)) < 4 * found.mcse


def test_starts_are_jittered_around_the_initval_and_finite():
    def narrow():
        x = pm.Normal("x", initval=50.0)
        pm.Potential("window", pt.switch(abs(x - 50) < 0.05, 0, -np.inf))

    points, found = pymc_density(build(narrow)).initial_points(4, np.random.default_rng(1))
    assert np.isfinite(found.log_density).all()
    assert np.abs(points - 50).max() < 0.05 < 1e6 * np.ptp(points)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: pm.Normal("y", pm.Poisson("count", 2)), "count.*Marginalise"),
        (lambda: pm.HalfNormal("y", pm.HalfNormal("x"), observed=-1.0), "-inf for `y`"),
        (lambda: pm.HalfNormal("x", initval=-1.0), "initial value of x"),
        (lambda: pm.Normal("y", observed=1.0), "no free variables"),
        (
            lambda: pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(DATA, batch_size=2)),
            "exact",
        ),
    ],
)
def test_unusable_models_are_refused(function, message):
    with pytest.raises(mcis.MCISError, match=message):
        mcis.sample(model=build(function))


def test_arviz_and_pymc_accept_the_trace():
    with eight_schools():
        idata = mcis.reweight(mcis.sample(1000, random_seed=1, cores=1))
        with quietly():
            few, mode = idata.sel(draw=slice(20)), {"mode": "FAST_COMPILE"}
            predicted = pm.sample_posterior_predictive(few, compile_kwargs=mode, progressbar=False)
    found = mcis.evidence(idata)
    assert found.reliable
    assert abs(found.log_evidence - LOG_EVIDENCE["eight schools"]) < 4 * found.mcse
    assert predicted["posterior_predictive"]["y"].sizes == {"chain": 4, "draw": 21, "school": 8}
    assert "theta[H]" in az.summary(idata, kind="stats").index
    assert az.plot_trace(idata, var_names=["mu"]) is not None
