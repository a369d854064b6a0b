"""Our NumPy code against PyTensor: on random graphs, and when it is made to be wrong."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py
from scipy import integrate, sparse, stats

import arviz_mcis as mcis
from arviz_mcis.targets.pymc import program, pymc_density, reference, rows
from arviz_mcis.targets.pymc.rewrites import quietly

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
MATRIX = np.array([[2.0, 0.3, -0.2], [0.3, 1.5, 0.4], [-0.2, 0.4, 1.0]])
#: Maps from two vectors of three numbers to a third.
STEPS = {
    "arithmetic": lambda a, b: a * b - a / (1 + b**2),
    "logistic": lambda a, b: pt.sigmoid(a) + pt.log1p(pt.exp(b)),
    "gamma": lambda a, b: pt.gammaln(1 + a**2) + pt.erfc(b),
    "angle": lambda a, b: pt.arctan2(pt.sin(a), 2 + pt.cos(b)),
    "unlisted": lambda a, b: pt.arcsinh(a) + pt.i0(pt.tanh(b)),
    "branches": lambda a, b: pt.switch(a > 0.1, pt.softplus(a), pt.softplus(-b)),
    "limits": lambda a, b: pt.clip(a, -0.5, 0.7) + pt.maximum(b, 0.2),
    "integers": lambda a, b: b * (pt.floor(3 * a).astype("int8") % 2 + (a > 0.1).sum()),
    "reductions": lambda a, b: a.prod() + pt.logsumexp(b) - a.max() * b,
    "softmax": lambda a, b: pt.special.softmax(a, axis=-1) + pt.cumsum(b),
    "indices": lambda a, b: a[[2, 0, 0]] + b[::-1] + a[pt.argmax(b)],
    "update": lambda a, b: pt.inc_subtensor(a[[0, 0]], b[1:]),
    "join": lambda a, b: pt.concatenate([a[1:], b[:1]]),
    "products": lambda a, b: MATRIX @ a + pt.outer(a, b).sum(axis=0) / 3,
    "solve": lambda a, b: pt.linalg.solve(MATRIX + pt.outer(a, a), b),
    "cholesky": lambda a, b: pt.linalg.solve_triangular(
        pt.linalg.cholesky(MATRIX + pt.diag(a**2)), b, lower=True
    ),
    "complex": lambda a, b: pt.abs(1 / (1 + 1j * a)) + pt.real(pt.exp(1j * b)),
    "sparse": lambda a, b: (
        b + pytensor.sparse.structured_dot(sparse.csr_matrix(MATRIX), a[:, None])[:, 0]
    ),
}
LIKELIHOODS = {
    "normal": lambda x: pm.Normal("y", x, 1 + x**2, observed=[0.1, -1.0, 2.0]),
    "bernoulli": lambda x: pm.Bernoulli("y", logit_p=pt.tanh(x), observed=[0, 1, 1]),
    "invalid in places": lambda x: pm.Poisson("y", 1 + x.sum(), observed=[0, 3]),
    "multivariate": lambda x: pm.MvNormal("y", x, MATRIX, observed=np.eye(3)),
}


def compare_with_compile_logp(steps, likelihood):
    with pm.Model() as model:
        values = [pm.Normal("a", shape=3), pm.LogNormal("b", shape=3)]
        for step in steps:
            values.append(STEPS[step](values[-1], values[-2]))
        LIKELIHOODS[likelihood](values[-1])
    density = pymc_density(model)
    points = np.random.default_rng(1).normal(0, 0.5, (200, 6))
    named = [{"a": point[:3], "b_log__": point[3:]} for point in points[:10]]
    gradient = "complex" not in steps  # PyTensor has none.
    with quietly():
        expected = np.array(list(map(model.compile_logp(mode="FAST_COMPILE"), named)))
    for found in (density.evaluate_batch(points, gradient), density.evaluate(points[:10])):
        np.testing.assert_allclose(found.log_density[:10], expected, 1e-7)
    if gradient:
        inside = np.isfinite(expected)
        with quietly():
            slopes = np.array(list(map(model.compile_dlogp(mode="FAST_COMPILE"), named)))
        found = density.evaluate_batch(points, gradient=True).gradient[:10]
        np.testing.assert_allclose(found[inside], slopes[inside], 1e-6, 1e-8)


RANDOM_GRAPHS = given(
    st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=4),
    st.sampled_from(list(LIKELIHOODS)),
)


@settings(max_examples=3)
@RANDOM_GRAPHS
def test_random_graphs(steps, likelihood):
    compare_with_compile_logp(steps, likelihood)


@pytest.mark.slow
@settings(max_examples=5)
@RANDOM_GRAPHS
def test_more_random_graphs(steps, likelihood):
    compare_with_compile_logp(steps, likelihood)


def assert_evidence(model, expected):
    found = mcis.evidence(mcis.reweight(mcis.sample(1000, model=model, tune=500, **QUIET)))
    assert found.reliable
    assert abs(found.log_evidence - expected) < 4 * found.mcse < 0.1


def test_complex_numbers_keep_their_imaginary_parts():
    w = np.linspace(0.2, 3, 20)
    y = abs(1 / (1 + 1j * w)) + np.random.default_rng(0).normal(0, 0.03, 20)
    with pm.Model() as model:
        pm.Normal("y", pt.abs(1 / (1 + 1j * w * pm.LogNormal("tau"))), 0.03, observed=y)
    tau = np.linspace(0.5, 2, 2001)
    likelihood = stats.norm.pdf(y, abs(1 / (1 + 1j * w * tau[:, None])), 0.03).prod(axis=1)
    assert_evidence(model, np.log(integrate.trapezoid(likelihood * stats.lognorm.pdf(tau, 1), tau)))


def test_a_sparse_design_matrix():
    design, y = np.eye(3)[np.arange(12) % 3], np.arange(12) / 5
    with pm.Model() as model:
        effect = pm.Normal("effect", shape=3)
        mean = pytensor.sparse.structured_dot(sparse.csr_matrix(design), effect[:, None])
        pm.Normal("y", mean[:, 0], observed=y)
    assert_evidence(model, stats.multivariate_normal.logpdf(y, cov=np.eye(12) + design @ design.T))


@pytest.fixture
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def special_model(black_box=False):
    with pm.Model() as model:
        mean = pt.erfcx(pm.Normal("x"))
        if black_box:
            mean = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(np.array)(mean)
        pm.Normal("y", mean, observed=0.5)
    return model


def right_values(x):
    return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(0.5, program.special.erfcx(x[:, 0]))


@pytest.mark.parametrize("black_box", [False, True])
def test_after_a_gap_pytensor_evaluates(monkeypatch, no_compiler, black_box):
    monkeypatch.setitem(program._ELEMENTWISE, "Erfcx", np.cos)
    density, points = pymc_density(special_model(black_box)), np.linspace(1, 2, 5)[:, None]
    with pytest.warns(mcis.MCISWarning, match="so PyTensor evaluates"):
        found = density.evaluate_batch(points)
    np.testing.assert_allclose(found.log_density, right_values(points))
    assert rows.GAP in density.normalization().notes
    assert not density.normalization().problems


def test_a_gap_in_the_gradient_alone_is_found(monkeypatch, no_compiler):
    monkeypatch.setitem(program._ELEMENTWISE, "Psi", np.log)
    with pm.Model() as model:
        pm.Normal("y", pt.gammaln(pm.Normal("x")), observed=1.0)
    density = pymc_density(model)
    density.evaluate(np.array([[2.0]]))
    with pytest.warns(mcis.MCISWarning, match="so PyTensor evaluates"):
        found = density.evaluate(np.array([[2.0]]), gradient=True)
    assert found.gradient.item() == pytest.approx(-2 + 1 - np.euler_gamma)


def test_a_gap_at_the_peak_alone_spoils_that_run_only(monkeypatch, no_compiler):
    def wrong_near_zero(x):
        return program.special.erfcx(x) + (abs(x) < 1)

    monkeypatch.setitem(program._ELEMENTWISE, "Erfcx", wrong_near_zero)
    model = special_model()
    density, points = pymc_density(model), np.array([[5.0], [0.1], [6.0]])
    density.evaluate_batch(np.linspace(5, 6, 100)[:, None])
    with pytest.raises(mcis.MCISError, match="cores=1"):
        cloudpickle.loads(cloudpickle.dumps(density)).evaluate_batch(points)
    with pytest.warns(mcis.MCISWarning, match="earlier values may be wrong"):
        np.testing.assert_allclose(density.evaluate_batch(points)[0], right_values(points))
    assert density.normalization().problems == (rows.LATE_GAP,)
    assert not pymc_density(model).normalization().problems


def test_agreement_minds_shapes_and_infinities():
    assert reference.agree([[1e9, 0.0, np.nan]], [[1e9 + 1, 1.0, -np.inf]], 1e-6)
    for other in ([1.0, -np.inf], [1.0, 2.001], [[1.0, 2.0]]):
        assert not reference.agree([[1.0, 2.0]], [other], 1e-6)


@pytest.mark.slow
def test_only_long_runs_are_compiled():
    with pm.Model() as model:
        pm.Normal("x", 1, 2)
    density, points = pymc_density(model), np.arange(4.0)[:, None]
    assert density.for_calls(5000) is density
    found = density.for_calls(10**6).evaluate(points)
    np.testing.assert_allclose(found.log_density, stats.norm.logpdf(points[:, 0], 1, 2))
    assert vars(density._value)["_numba"] is not density._value._many.function


@pytest.mark.slow
def test_the_users_functions_keep_the_c_machine():
    code = (
        "import pymc as pm, pytensor, arviz_mcis.targets.pymc as ours\n"
        "with pm.Model() as model: x = pm.HalfNormal('x')\n"
        "ours.pymc_density(model).normalization()\n"
        "x = pytensor.tensor.scalar()\n"
        "machine = pytensor.function([x], x, mode=pytensor.compile.Mode('cvm', None)).vm\n"
        "assert type(machine).__name__ == 'CVM' or not pytensor.config.cxx, machine"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
