"""Mixtures whose components lie so far apart that the evidence has a closed form."""

import numpy as np
import pytest
import xarray as xr
from checking import verdicts
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.fitting.labels.candidates import Candidate
from arviz_mcis.fitting.labels.labelling import Labelling
from arviz_mcis.fitting.labels.symmetry import Symmetry

EACH, PRIOR_SD = 5, 100.0


class Mixture:
    """Unit normals with unknown means, 20 apart, and equal weights."""

    def __init__(self, count):
        centers = 20.0 * (np.arange(count) - (count - 1) / 2)
        self.y = centers[:, None] + np.random.default_rng(count).normal(size=(count, EACH))
        marginal = stats.multivariate_normal(cov=np.eye(EACH) + PRIOR_SD**2)
        self.log_z_of_means = marginal.logpdf(self.y).sum() + special.gammaln(count + 1)
        self.log_z = self.log_z_of_means - self.y.size * np.log(count)
        self.sd = (EACH + PRIOR_SD**-2) ** -0.5
        self.mean = self.y.sum(axis=1) * self.sd**2
        self.count = count

    def log_likelihood(self, mu):
        terms = -0.5 * (self.y.reshape(-1, 1, 1) - mu) ** 2 - np.log(
            self.count * (2 * np.pi) ** 0.5
        )
        return np.logaddexp.reduce(terms, axis=2).sum(axis=0)

    def target(self, prior=None):
        prior = prior or {"mu": stats.norm(np.zeros(self.count), PRIOR_SD)}
        return mcis.Target.from_likelihood(self.log_likelihood, prior, vectorized=True)

    def draws(self, seen):
        rng = np.random.default_rng(1)
        draws = rng.normal(self.mean, self.sd, (4, 500, self.count))
        if seen == "some":
            return np.array([chain[:, rng.permutation(self.count)] for chain in draws])
        return rng.permuted(draws, axis=2) if seen == "all" else draws

    def check(self, idata, log_z=None, name="mu"):
        result = mcis.evidence(idata)
        assert abs(result.log_evidence - (log_z or self.log_z)) < 5 * result.mcse + 1e-6
        assert "labellings" in " ".join(result.warnings)
        table = mcis.summary(idata, var_names=name, filter_vars="like", round_to="none")
        table = table.sort_values("mean")
        assert (abs(table["mean"] - self.mean) < 5 * table["mcse_mean"] + 1e-4).all()


def trace_of(**variables):
    dims = ("chain", "draw")
    named = {n: ((*dims, f"{n}_dim_0")[: v.ndim], v) for n, v in variables.items()}
    posterior = xr.Dataset(named)
    posterior = posterior.assign_coords({dim: np.arange(n) for dim, n in posterior.sizes.items()})
    return xr.DataTree.from_dict({"posterior": posterior})


@pytest.mark.parametrize(("count", "seen"), [(3, "one"), (3, "some"), (3, "all"), (24, "some")])
def test_the_evidence_counts_every_labelling_whichever_the_chains_saw(count, seen):
    mixture = Mixture(count)
    trace = trace_of(mu=mixture.draws(seen))
    idata = mcis.reweight(trace, model=mixture.target(), random_seed=1)
    mixture.check(idata)
    np.testing.assert_array_equal(idata["posterior"]["mu"], trace["posterior"]["mu"])
    assert not (mcis.summary(idata, round_to="none")["r_hat"] > 1.05).any()


def test_numbered_scalars_and_a_flat_vector_are_recognised_too():
    mixture = Mixture(3)
    draws = mixture.draws("one")
    prior = {f"mu{k}": stats.norm(0, PRIOR_SD) for k in (1, 2, 3)}
    trace = trace_of(**dict(zip(prior, np.moveaxis(draws, 2, 0), strict=True)))
    mixture.check(mcis.reweight(trace, model=mixture.target(prior), random_seed=1))
    plain = mcis.Target(mixture.target().log_density, mixture.mean, vectorized=True)
    mixture.check(mcis.reweight(trace_of(x=draws), model=plain, random_seed=1), name="x")


@pytest.mark.parametrize(("count", "proposal"), [(3, "auto"), (5, "auto"), (2, "random_walk")])
def test_sample_stays_in_one_labelling(count, proposal):
    mixture = Mixture(count)
    run = mcis.sample(1500, model=mixture.target(), proposal=proposal, random_seed=2)
    mixture.check(mcis.reweight(run))


def test_a_pymc_mixture_moves_its_simplex_with_its_means():
    import pymc as pm

    mixture = Mixture(3)
    with pm.Model():
        weight = pm.Dirichlet("w", np.ones(3))
        mu = pm.Normal("mu", 0, PRIOR_SD, shape=3)
        pm.Deterministic("first", weight[0] * mu[0])
        pm.NormalMixture("y", weight, mu, 1.0, observed=mixture.y.ravel())
        shares = 3 * special.gammaln(EACH + 1) - special.gammaln(3 * EACH + 3) + np.log(2)
        mixture.check(
            mcis.reweight(mcis.sample(1000, random_seed=3)), mixture.log_z_of_means + shares
        )
        w = np.random.default_rng(0).dirichlet([EACH + 1] * 3, (4, 500))
        means = mixture.draws("all")
        trace = trace_of(w=w, mu=means, first=w[..., 0] * means[..., 0])
        mixture.check(mcis.reweight(trace, random_seed=3), mixture.log_z_of_means + shares)


def test_a_prior_that_tells_the_components_apart_is_no_label_switching():
    mixture = Mixture(3)
    target = mixture.target({"mu": stats.norm(mixture.mean, 1)})
    assert "label_switching" not in verdicts(
        mcis.reweight(mcis.sample(500, model=target, random_seed=1))
    )


@pytest.mark.parametrize(
    "log_likelihood",
    [lambda x: -(x**2).sum(axis=1), lambda x: -8 * (np.linalg.norm(x, axis=1) - 3) ** 2],
    ids=["independent normals", "a ring"],
)
def test_the_symmetry_of_a_single_mode_is_left_alone(log_likelihood):
    prior = {"a": stats.norm(np.zeros(2), 5)}
    target = mcis.Target.from_likelihood(log_likelihood, prior, vectorized=True)
    idata = mcis.reweight(mcis.sample(2000, model=target, random_seed=1))
    means = mcis.expectation(idata, lambda draws: draws["a"])
    assert (abs(means["mean"]) < 5 * means["mcse"]).all()


@given(seed=st.integers(0, 1000), count=st.integers(2, 6))
def test_every_permutation_of_a_point_is_brought_to_the_same_one(seed, count):
    rng = np.random.default_rng(seed)
    columns = np.arange(2 * count).reshape(count, 2)
    symmetry = Symmetry(Candidate((columns,), ("x",)), columns)
    labelling = Labelling(symmetry, rng.normal(size=(count, 2)), rng.uniform(0.1, 2, (count, 2)))
    components = rng.normal(size=(count, 2))
    copies = np.array([rng.permutation(components) for _ in range(10)])
    orders = labelling.orders(copies.reshape(10, -1))
    aligned = np.take_along_axis(copies, orders[:, :, None], axis=1)
    assert (aligned == aligned[0]).all()
    assert labelling.holds(aligned.reshape(10, -1)).all()
