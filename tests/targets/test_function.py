import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.targets.resolve import as_density


def trace_of(**variables):
    posterior = xr.Dataset({name: (("chain", "draw"), value) for name, value in variables.items()})
    coords = {dim: np.arange(size) for dim, size in posterior.sizes.items()}
    return xr.DataTree.from_dict({"posterior": posterior.assign_coords(coords)})


@pytest.mark.parametrize(
    "levels",
    [lambda z: z, lambda z: z > 0, lambda z: z.astype(float), lambda z: z / 4 + 0.1],
    ids=["int", "bool", "whole floats", "a grid"],
)
def test_a_discrete_parameter_is_refused_by_name(levels):
    rng = np.random.default_rng(0)
    z = (rng.random((4, 1000)) < 0.8).astype(int)
    trace = trace_of(z=levels(z), m=rng.normal(2 * z))

    def log_density(x):
        return np.log(0.2 * 4 ** x[0]) + stats.norm.logpdf(x[1], 2 * x[0])

    with pytest.raises(mcis.InputError, match="`z` is discrete"):
        mcis.reweight(trace, model=mcis.Target(log_density, [1, 0], var_names=["z", "m"]))


def test_rounded_continuous_draws_are_not_taken_for_discrete():
    rng = np.random.default_rng(0)
    trace = trace_of(a=rng.normal(size=(4, 500)).round(2), b=rng.normal(1e7, 1e3, (4, 500)).round())
    target = mcis.Target(
        lambda x: stats.norm.logpdf(x, [0, 1e7], [1, 1e3]).sum(axis=1),
        [0, 1e7],
        vectorized=True,
        var_names=["a", "b"],
    )
    result = mcis.evidence(mcis.reweight(trace, model=target, random_seed=1))
    assert abs(result.log_evidence) < 4 * result.mcse


@pytest.mark.parametrize("names", ["zam", "gfedcba", "bdfaceg"])
def test_variables_that_a_file_sorted_are_put_back_in_order(names):
    means = 1.0 + 3 * np.arange(len(names))
    draws = np.random.default_rng(0).normal(means, 0.2, (2, 100, len(names)))
    variables = {name: draws[..., column] for column, name in enumerate(names)}
    target = mcis.Target(lambda x: 0 * math.log(x[0]) - np.sum((x - means) ** 2), means)
    in_order = trace_of(**variables)["posterior"].to_dataset()
    np.testing.assert_array_equal(as_density(target).unconstrain(in_order), draws)
    with pytest.warns(mcis.MCISWarning, match="sorted by name"):
        points = as_density(target).unconstrain(in_order[sorted(names)])
    np.testing.assert_array_equal(points, draws)


@pytest.mark.parametrize("names", [list("abc"), [f"var_{index}" for index in range(12)]])
def test_sorted_names_keep_their_order_where_nothing_speaks_against_it(names):
    draws = np.random.default_rng(0).normal(size=(2, 100, len(names)))
    trace = trace_of(**{name: draws[..., column] for column, name in enumerate(names)})
    target = mcis.Target(lambda x: -0.5 * x @ x, np.zeros(len(names)))
    points = as_density(target).unconstrain(trace["posterior"].to_dataset()[sorted(names)])
    np.testing.assert_array_equal(points, draws)


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (lambda x: (-x[0], "blob", None, x) if x[0] > 0 else -np.inf, False),
        (lambda x: [(-v, "blob") if v > 0 else -np.inf for v in x[:, 0]], True),
        (lambda x: (np.where(x[:, 0] > 0, -x[:, 0], -np.inf), x), True),
    ],
)
def test_blobs_are_dropped(function, vectorized):
    density = as_density(mcis.Target(function, [1.0], vectorized=vectorized))
    values = density.evaluate(np.array([[2.0], [-1.0]])).log_density
    assert values.tolist() == [-2.0, -np.inf]


@pytest.mark.parametrize("returned", [None, "1.0", 1j, [1.0, 2.0]])
def test_a_value_that_is_no_number_is_refused(returned):
    with pytest.raises(mcis.InputError, match="must return numbers"):
        mcis.sample(model=mcis.Target(lambda x: returned, [0.0]))
