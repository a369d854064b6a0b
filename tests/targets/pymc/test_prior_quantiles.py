import numpy as np
import pymc as pm
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.targets.resolve import as_density


def test_quantiles_invert_pymcs_own_distribution_functions():
    with pm.Model() as model:
        pm.Beta("beta", 2, 5)
        pm.Cauchy("cauchy", 1, 2)
        pm.Exponential("exponential", 3)
        pm.Gamma("gamma", 2, 5)
        pm.HalfCauchy("half_cauchy", 3)
        pm.HalfNormal("half_normal", 3)
        pm.InverseGamma("inverse_gamma", 2, 5)
        pm.Laplace("laplace", 1, 2)
        pm.Logistic("logistic", 1, 2)
        pm.LogNormal("log_normal", 1, 2)
        pm.Normal("normal", 1, 2)
        pm.StudentT("student", 4, mu=1, sigma=2)
        pm.Uniform("uniform", 2, 5)
    density = as_density(model)
    levels = np.linspace(0.05, 0.95, 400)
    points = density.prior_quantiles(np.tile(levels[:, None], density.dim))
    draws = density.to_dataset(points[None], density.evaluate_batch(points).outputs[None])
    inverted = 0
    for rv in model.free_RVs:
        found = np.exp(pm.logcdf(rv, draws[rv.name].to_numpy()[0]).eval(mode="FAST_COMPILE"))
        # Some releases of PyMC build a few of these from others. Those are drawn at random.
        is_inverted = np.allclose(found, levels)
        assert is_inverted or stats.kstest(found, "uniform").pvalue > 1e-4, rv.name
        assert is_inverted or not (np.diff(found) > 0).all(), rv.name
        inverted += is_inverted
    assert inverted >= 11


def test_a_hierarchical_prior_gives_sobol_points_and_the_evidence():
    with pm.Model() as model:
        pm.Dirichlet("unused", [1, 2, 3])
        theta = pm.Normal("theta", pm.Normal("mu"), 1, shape=2)
        pm.Normal("y", theta, 2, observed=[1.0, -0.5])
    idata = mcis.importance_sample(4096, model=model, random_seed=1)
    evidence = mcis.evidence(idata)
    exact = stats.multivariate_normal(cov=5 * np.eye(2) + 1).logpdf([1.0, -0.5])
    assert abs(evidence.log_evidence - exact) < 5 * evidence.mcse
    assert mcis.ess(idata, method="mean")["mu"] > 3 * 4096
