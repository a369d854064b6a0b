"""Sound PyMC models that overflow, or fail PyMC's own tests, far from their mass."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import integrate, stats

import arviz_mcis as mcis
from arviz_mcis.targets.pymc import pymc_density

pytestmark = pytest.mark.slow
COUNTS = np.array([0, 0, 0, 1, 2, 2, 4, 7])


def evidence(model):
    return mcis.evidence(mcis.reweight(mcis.sample(1000, model=model, random_seed=1)))


def test_a_hurdle_model_has_its_evidence():
    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("b", 0, 30))
        pm.HurdleNegativeBinomial("y", psi=0.6, mu=mean, alpha=2, observed=COUNTS)

    def integrand(b):
        counts = stats.nbinom(2, 2 / (2 + np.exp(b)))
        positive = 0.6 * counts.pmf(COUNTS) / counts.sf(0)
        return np.where(COUNTS, positive, 0.4).prod() * stats.norm.pdf(b, 0, 30)

    result = evidence(model)
    assert result.reliable
    expected = np.log(integrate.quad(integrand, -6, 8, epsabs=0)[0])
    assert abs(result.log_evidence - expected) < 4.5 * result.mcse


@pytest.mark.parametrize(
    ("precision", "prior"),
    [
        ("float32", lambda: pm.ZeroSumNormal("z", shape=4)),
        ("float64", lambda: pm.ZeroSumNormal("z", sigma=1e9, shape=4)),
        ("float32", lambda: pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))),
    ],
)
def test_a_prior_alone_has_evidence_one(precision, prior):
    with pytensor.config.change_flags(floatX=precision), pm.Model() as model:
        prior()
        result = evidence(model)
    assert result.reliable
    assert abs(result.log_evidence) < 4.5 * result.mcse


def zero_inflated(mean):
    pm.ZeroInflatedNegativeBinomial("y", psi=0.6, mu=mean, alpha=2, observed=COUNTS)


def named(family, *args, transform=None, **kwargs):
    import pymc.dims as pmd

    if transform is not None:
        kwargs["default_transform"] = transform(pmd.distributions.transforms)
    if family == "Dirichlet":
        args = (pmd.as_xtensor(np.ones(3), dims=("part",)),)
    return getattr(pmd, family)(family.lower(), *args, **kwargs)


BATCHED = {"core_dims": "part", "dims": ("part", "row")}


@pytest.mark.parametrize(
    ("is_proper", "prior"),
    [
        (True, lambda: zero_inflated(pm.math.exp(pm.Normal("b", 0, 300)))),
        (False, lambda: zero_inflated(pm.Normal("b", 2, 2))),
        (True, lambda: named("Uniform", -1, 2, dims="row")),
        (True, lambda: named("TruncatedNormal", named("Normal"), 1, lower=0, dims="row")),
        (True, lambda: named("Dirichlet", **BATCHED)),
        (True, lambda: named("ZeroSumNormal", **BATCHED)),
        (False, lambda: named("Uniform", transform=lambda t: t.IntervalTransform(0, 0.5))),
        (False, lambda: named("Normal", transform=lambda t: t.log_transform)),
        (
            False,
            lambda: named(
                "ZeroSumNormal", transform=lambda t: t.ZeroSumTransform(("row",)), **BATCHED
            ),
        ),
    ],
)
def test_only_improper_priors_are_flagged(is_proper, prior):
    with pm.Model(coords={"row": range(31), "part": range(3)}) as model:
        prior()
    assert (not pymc_density(model).normalization().problems) == is_proper


def test_a_vague_prior_is_drawn_from_though_a_few_draws_overflow():
    with pm.Model() as model:
        pm.InverseGamma("variance", 0.012, 0.012)
    assert np.isfinite(pymc_density(model).sample_prior(100_000, np.random.default_rng(0))).all()
