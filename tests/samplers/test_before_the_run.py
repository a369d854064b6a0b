"""Names work or are refused, and sizes fit or are refused, before the first evaluation."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.adapters.numpyro import as_trace
from arviz_mcis.data.container import USES_DATATREE, to_groups
from arviz_mcis.runtime import memory

SAMPLERS = [mcis.sample, mcis.importance_sample, mcis.ais, mcis.amcs, mcis.optimal_is]


def never(x):
    pytest.fail("The model was evaluated.")


@pytest.mark.slow
def test_a_name_with_a_slash_works_throughout(tmp_path):
    prior = {"[Fe/H]": stats.norm(0, 1), "v/c": stats.norm([0, 0], 1)}
    target = mcis.Target.from_likelihood(
        lambda x: stats.norm.logpdf(2.0, x[:, 0]), prior, vectorized=True
    )
    idata = mcis.reweight(mcis.sample(500, model=target, tune=500, random_seed=1))
    if USES_DATATREE:
        idata.to_netcdf(tmp_path / "trace.nc")
        idata = az.from_netcdf(tmp_path / "trace.nc")
    table = mcis.summary(idata, round_to="none")
    assert list(table.index) == ["[Fe/H]", "v/c[0]", "v/c[1]"]
    assert abs(table["mean"].iloc[0] - 1) < 5 * table["mcse_mean"].iloc[0]
    result = mcis.bayes_factor(idata, {"[Fe/H]": 0.0}, model=target, random_seed=1)
    exact = stats.norm.logpdf(2, 0, np.sqrt(2)) - stats.norm.logpdf(2)
    assert abs(result.log_bf10 - exact) < 5 * result.mcse


@pytest.mark.slow
def test_the_scoped_names_of_a_numpyro_run_are_kept():
    numpyro = pytest.importorskip("numpyro")
    jax = pytest.importorskip("jax")

    def model():
        with numpyro.handlers.scope(prefix="star"):
            numpyro.sample("mass", numpyro.distributions.Normal())

    kernel = numpyro.infer.NUTS(model)
    run = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=10, progress_bar=False)
    run.run(jax.random.key(1))
    assert list(to_groups(as_trace(run))["posterior"]) == ["star/mass"]


def test_a_division_slash_of_the_users_own_is_kept():
    x = np.arange(100.0)
    idata = mcis.from_weights({"a\N{DIVISION SLASH}b": x, "c/d": x}, weights=np.ones(100))
    assert list(mcis.summary(idata).index) == ["a\N{DIVISION SLASH}b", "c/d"]


def test_keys_that_are_written_alike_are_refused():
    with pytest.raises(mcis.InputError, match="Two keys"):
        mcis.from_weights({3: np.zeros(100), "3": np.ones(100)}, weights=np.ones(100))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_variable_named_like_a_dim_is_refused_at_once(sampler):
    prior = {"b_dim_0": stats.norm(), "b": stats.norm([0, 0])}
    with pytest.raises(mcis.InputError, match="names of dimensions"):
        sampler(model=mcis.Target.from_likelihood(never, prior, grad=never))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_a_repeated_dim_is_refused_at_once():
    import pymc as pm

    with pm.Model(coords={"k": [0, 1]}), pytest.raises(mcis.InputError, match="is repeated"):
        pm.Normal("a", dims=("k", "k"))
        mcis.sample()


@pytest.mark.parametrize(
    ("sampler", "arguments"),
    [
        *((sampler, {"draws": 4 * 10**7}) for sampler in SAMPLERS),
        (mcis.sample, {"tune": 10**10}),
        (mcis.sample, {"cores": 10**5}),
        (mcis.optimal_is, {"tune": 10**10}),
        (mcis.ais, {"steps": 10**10}),
        (mcis.amcs, {"pilot": 10**8}),
    ],
)
def test_a_size_that_cannot_fit_is_refused_by_name(monkeypatch, sampler, arguments):
    monkeypatch.setattr(memory, "free_bytes", lambda: 3e9)
    target = mcis.Target.from_likelihood(never, [stats.norm()], grad=never)
    with pytest.raises(mcis.InputError, match=f"`{next(iter(arguments))}"):
        sampler(model=target, **arguments)


@pytest.mark.slow
def test_a_log_likelihood_that_cannot_fit_is_refused_at_once(monkeypatch):
    import pymc as pm

    monkeypatch.setattr(memory, "free_bytes", lambda: 3e9)
    with pm.Model(), pytest.raises(mcis.InputError, match="out of `idata_kwargs`"):
        pm.Normal("y", pm.Normal("a"), observed=np.zeros(100_000))
        mcis.sample(idata_kwargs={"log_likelihood": True})


def test_the_limit_of_the_process_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    assert memory.free_bytes() > 1e8
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**6, 10**6))
    assert memory.free_bytes() <= 1e6
