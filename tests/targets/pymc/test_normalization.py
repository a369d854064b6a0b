"""The normalisation check, against integrals known in closed form."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import arviz_mcis as mcis
from arviz_mcis.targets.pymc import pymc_density

slow = pytest.mark.slow
ORDERED = {"transform": transforms.ordered, "initval": [0.2, 0.4, 0.6]}
RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)


def build(prior):
    with pm.Model(coords={"group": list("abc")}) as model:
        prior()
    return model


def laplace(value, scale=1.0):
    return -abs(value) / scale - pt.log(2 * scale)


def table_of_proper_priors():
    pm.Uniform("u", 0, pm.HalfNormal("h"))
    pm.TruncatedNormal("t", pm.Beta("b", 2, 3), 1, lower=0)
    pm.Dirichlet("d", np.ones(3))
    pm.ZeroSumNormal("z", shape=3)


def undefined_far_out(value, m):
    return pt.sin(value * pt.exp(m))


def correlations():
    a, b, c = (pm.Uniform(name, -1, 1) for name in "abc")
    pm.MvNormal("x", np.zeros(3), pt.stack([[1, a, b], [a, 1, c], [b, c, 1]]), observed=np.eye(3))


@wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar], infer_shape=lambda *_: [()])
def unopened(_):
    raise AssertionError("The check must not run a black box.")


def named_dims():
    import pymc.dims as pmd

    pmd.Normal("x", 0, pmd.HalfNormal("s"), dims="group")


def root_with_named_dims():
    import pymc.dims as pmd

    pmd.Normal("x", 0, pmd.math.sqrt(pmd.Normal("v", 1, 1)), dims="group")


PROPER = {
    "table": table_of_proper_priors,
    "no transform": lambda: pm.HalfNormal("x", default_transform=None),
    "other transform": lambda: pm.Gamma("x", 2, 1, default_transform=transforms.log_exp_m1),
    "wider transform": lambda: pm.Beta("x", 2, 2, default_transform=transforms.log),
    "closed circle": lambda: pm.VonMises(
        "x", 0, 1, default_transform=transforms.Interval(-np.pi, np.pi)
    ),
    "circle": lambda: pm.VonMises("x", 3, 1),
    "truncated": lambda: pm.Truncated("x", pm.Laplace.dist(0, 1), lower=1),
    "mixture": lambda: pm.Mixture("x", [0.5, 0.5], [pm.Normal.dist(), pm.Cauchy.dist(1, 1)]),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=3),
    "generative": lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(size=size) + 1.0),
    "remote bound": lambda: pm.Normal("y", 0, pm.Normal("x", 10, 1), observed=1.0),
    "data outside the support": lambda: pm.Uniform("y", 0, pm.HalfNormal("x"), observed=1.0),
    "data outside a triangle": lambda: pm.Triangular(
        "y", lower=pm.Uniform("x"), c=2, upper=3, observed=0.5
    ),
    "guarded root": lambda: pm.Normal(
        "y", pt.switch((x := pm.Normal("x")) > 0, pt.sqrt(x), 0), observed=1.0
    ),
    "vague precision": lambda: pm.Normal("y", tau=pm.Gamma("x", 1e-3, 1e-3), observed=1.0),
    "imputed": lambda: pm.Normal("y", pm.Normal("x"), observed=[1.0, np.nan]),
    "named dims": named_dims,
}
#: What the check could not see into, with words of the note that says so.
NOTED = {
    "custom": (
        lambda: pm.CustomDist("x", pm.HalfNormal("s"), logp=laplace, shape=2),
        "only 28 points",
    ),
    "black box": (lambda: pm.Normal("x", unopened(pm.Normal("m")), observed=1.0), "black-box"),
    "overflow": (
        lambda: pm.CustomDist("x", pm.Normal("m", 0, 1000), logp=undefined_far_out, observed=2.0),
        "overflow",
    ),
}
#: Each with the integral of PyMC's density.
CORRECTED = {
    "ordered": (lambda: pm.Normal("x", pm.Normal("m"), shape=3, **ORDERED), 1 / 6),
    "ordered positive": (lambda: pm.HalfNormal("x", shape=3, **ORDERED), 1 / 6),
    "ordered unequal": (
        lambda: pm.Normal("x", [0, 1], [1, 2], transform=transforms.ordered, initval=[0, 1]),
        stats.norm.cdf(1 / 5**0.5),
    ),
    "log of a normal": (
        lambda: pm.Normal("x", 0, pm.HalfNormal("s"), transform=transforms.log, initval=1),
        0.5,
    ),
    "interval": (
        lambda: pm.Normal("x", shape=2, transform=transforms.Interval(-1, 1)),
        special.erf(0.5**0.5) ** 2,
    ),
    "wrapped": (
        lambda: pm.Normal("x", 0, 2, transform=transforms.circular),
        special.erf(np.pi / 8**0.5),
    ),
    "CAR": (lambda: pm.CAR("x", np.zeros(4), RING, 0.5, 2.0), (2 * np.pi) ** 2 / 4),
}
FLAGGED = {
    "flat": (lambda: pm.Flat("x"), "improper"),
    "half flat": (lambda: pm.HalfFlat("x"), "improper"),
    "ICAR": (lambda: pm.ICAR("x", W=RING.astype(int)), "pm.CAR"),
    "ordered angles": (lambda: pm.VonMises("x", 0, 1, shape=3, **ORDERED), "circular"),
    "flat start": (lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=3), "Flat"),
    "flat component": (
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.Normal.dist(), pm.Flat.dist()]),
        "Flat",
    ),
    "censored": (lambda: pm.Censored("x", pm.Normal.dist(), -1, 1), "point masses"),
    "bare simplex": (lambda: pm.Dirichlet("x", np.ones(3), default_transform=None), "surface"),
    "ordered simplex": (
        lambda: pm.Dirichlet(
            "x", np.ones(3), transform=transforms.ordered, initval=[0.2, 0.3, 0.5]
        ),
        "default transform",
    ),
    "simplex of normals": (
        lambda: pm.Normal("x", shape=3, transform=transforms.simplex, initval=np.ones(3) / 3),
        "transform",
    ),
    "ordered by parents": (
        lambda: pm.Normal("x", pm.Normal("m", shape=3), **ORDERED),
        "same prior",
    ),
    "cut by a parent": (
        lambda: pm.Normal("x", pm.Normal("m", 100, 50), transform=transforms.log),
        "pm.Truncated",
    ),
    "custom": (lambda: pm.DensityDist("x", logp=lambda x: -(x**2) / 2), "about 2.51"),
    "custom by parent": (
        lambda: pm.CustomDist("x", pm.HalfNormal("s"), logp=lambda x, s: -abs(x) / s - np.log(2)),
        "custom density",
    ),
    "switch": (lambda: pm.Potential("x", pt.switch(pm.Normal("m") > 0, 0, -np.inf)), "rules out"),
    "log of a test": (lambda: pm.Potential("x", pt.log(pm.Normal("m") > 0)), "rules out"),
    "array of -inf": (
        lambda: pm.Potential("x", pt.switch(pm.Normal("m") > 0, 0, np.full(2, -np.inf))),
        "rules out",
    ),
    "penalty": (lambda: pm.Potential("x", -1e10 * (pm.Normal("m") > 0)), "rules out"),
    "log of a ramp": (lambda: pm.Potential("x", pt.log(pm.Normal("m").clip(0, 9))), "rules out"),
    "undefined Potential": (lambda: pm.Potential("x", pt.log(pm.Normal("m"))), "invalid"),
    "root": (lambda: pm.Normal("x", 0, pt.sqrt(pm.Normal("v", 1, 1)), observed=1.0), "invalid"),
    "root in a prior": (lambda: pm.Normal("x", 0, pt.sqrt(pm.Normal("v", 1, 1))), "invalid"),
    "root with named dims": (root_with_named_dims, "invalid"),
    "undefined mean": (lambda: pm.Normal("x", pm.Normal("m") ** 1.5, observed=1.0), "invalid"),
    "no correlation matrix": (correlations, "invalid"),
    "no simplex": (
        lambda: pm.Multinomial("x", 3, pm.Uniform("p", shape=2), observed=[1, 2]),
        "invalid",
    ),
    "beside a black box": (
        lambda: pm.Normal("x", unopened(pm.Normal("m")), pm.Normal("s", 1), observed=1.0),
        "invalid",
    ),
    "negative scale": (lambda: pm.Normal("x", 0, pm.Normal("s", 1), observed=1.0), "invalid"),
    "crossed bounds": (lambda: pm.Uniform("x", pm.Normal("a"), pm.Normal("b", 1)), "invalid"),
}


@pytest.mark.parametrize("name", PROPER)
def test_proper_priors_pass_silently(name):
    found = pymc_density(build(PROPER[name])).normalization()
    assert (found.log_correction, found.problems, found.notes) == (0, (), ())


@pytest.mark.parametrize("name", NOTED)
def test_what_was_not_seen_is_noted(name):
    prior, words = NOTED[name]
    found = pymc_density(build(prior)).normalization()
    assert (found.log_correction, found.problems) == (0, ())
    assert "`x`" in found.notes[-1]
    assert words in found.notes[-1]


@pytest.mark.parametrize(
    ("name", "share"),
    [("no correlation matrix", 1 - np.pi**2 / 16), ("root", 0.1587), ("array of -inf", 0.5)],
)
def test_the_lost_share_is_told(name, share):
    [problem] = pymc_density(build(FLAGGED[name][0])).normalization().problems
    told = float(re.search(r"([\d.]+)%", problem)[1]) / 100
    assert abs(told - share) < 4 * np.sqrt(share * (1 - share) / 2000)


def test_a_check_that_breaks_is_a_problem(monkeypatch):
    monkeypatch.setattr("arviz_mcis.targets.pymc.prior.excluded_regions", None)
    [problem] = pymc_density(build(lambda: pm.Normal("x"))).normalization().problems
    assert "could not be checked" in problem


@pytest.mark.parametrize("name", CORRECTED)
def test_known_integrals_are_corrected(name):
    prior, mass = CORRECTED[name]
    found = pymc_density(build(prior)).normalization()
    assert not found.problems
    assert found.log_correction == pytest.approx(-np.log(mass), abs=1e-5)
    assert "`x`" in found.notes[0]


@pytest.mark.parametrize("name", FLAGGED)
def test_other_priors_are_flagged_by_name(name):
    prior, words = FLAGGED[name]
    [problem] = pymc_density(build(prior)).normalization().problems
    assert "`x`" in problem
    assert words in problem


def test_potentials_and_custom_likelihoods_get_a_note():
    with pm.Model() as model:
        x = pm.HalfNormal("x")
        pm.Potential("extra", pm.logp(pm.Exponential.dist(x), 2.0))
        pm.CustomDist("y", x, logp=laplace, observed=1.0)
    found = pymc_density(model).normalization()
    assert not found.problems
    assert "`y`" in found.notes[0]
    assert "`extra`" in found.notes[1]


INTEGRATED = {
    "ordered": CORRECTED["ordered positive"][0],
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=2),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", 1.0, 2, pm.Normal.dist(1), compute_corr=False),
    "CAR": CORRECTED["CAR"][0],
    "table": table_of_proper_priors,
}


@slow
@pytest.mark.parametrize("name", INTEGRATED)
def test_the_evidence_of_a_prior_alone_is_one(name):
    idata = mcis.sample(2000, model=build(INTEGRATED[name]), random_seed=1, cores=1)
    found = mcis.evidence(mcis.reweight(idata))
    assert found.reliable
    assert abs(found.log_evidence) < 4 * found.mcse < 0.1


def test_an_improper_prior_spoils_the_evidence_but_not_the_summary():
    model = build(lambda: pm.Normal("y", pm.Flat("x"), observed=3.0))
    idata = mcis.reweight(mcis.sample(500, model=model, tune=500, random_seed=1, cores=1))
    with pytest.warns(mcis.MCISWarning, match="`x` is improper"):
        assert not mcis.evidence(idata).reliable
    row = mcis.summary(idata, round_to="none").loc["x"]
    assert abs(row["mean"] - 3) < 4 * row["mcse_mean"]


@pytest.mark.parametrize(
    "prior",
    [
        CORRECTED["ordered"][0],
        CORRECTED["ordered unequal"][0],
        CORRECTED["interval"][0],
        PROPER["circle"],
        lambda: pm.Laplace("x", 0, pm.HalfStudentT("s", 30, 1.0) + 1),
        lambda: pm.Mixture("x", [0.3, 0.7], [pm.Normal.dist(), pm.Normal.dist(1, 2)], shape=2),
        pytest.param(table_of_proper_priors, marks=slow),
        pytest.param(INTEGRATED["LKJCholeskyCov"], marks=slow),
    ],
)
def test_prior_draws_have_the_prior_density(prior):
    # For draws from p and any density q inside its support, the mean of q / p is 1.
    density = pymc_density(build(prior))
    assert density.has_prior
    points = density.sample_prior(4000, np.random.default_rng(1))
    narrow = stats.multivariate_normal(np.median(points, axis=0), 0.4 * np.cov(points.T))
    ratio = np.exp(narrow.logpdf(points) - density.log_prior(points).log_density)
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.5


@pytest.mark.parametrize("prior", [FLAGGED["flat"][0], NOTED["custom"][0]])
def test_some_priors_cannot_be_drawn(prior):
    density = pymc_density(build(prior))
    assert not density.has_prior
    with pytest.raises(mcis.MCISError, match=r"`x`.*initial="):
        density.sample_prior(10, np.random.default_rng(1))
