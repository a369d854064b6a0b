"""Three default Bayesian tests as PyMC models, each with its Bayes factor by quadrature.

Locations have flat priors and scales have Jeffreys's. Both hypotheses share them, so they cancel.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats

#: The customary scales of the Cauchy priors on a standardised mean and a standardised slope.
MEAN_SCALE = np.sqrt(2) / 2
SLOPE_SCALE = np.sqrt(2) / 4


class Case(NamedTuple):
    """A model, a point null, and the log Bayes factor against it."""

    model: Any
    null: dict
    log_bf10: float


def orthonormal(size, count):
    """Return `count` centred, uncorrelated columns of variance one."""
    noise = np.random.default_rng(0).normal(size=(size, count))
    return np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(size)


def t_test_model(y, scale=MEAN_SCALE):
    with pm.Model() as model:
        delta = pm.Cauchy("delta", 0, scale)
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        pm.Normal("y", delta * sigma, sigma, observed=y)
    return model


def log_factor(predictors, y, scale):
    """Return the log Bayes factor of Cauchy priors on standardised slopes, against none.

    Each prior is a normal whose variance g has an inverse gamma distribution. Given g, the slopes
    and the noise integrate in closed form. `y` has as many elements as degrees of freedom count.
    """
    size, count = predictors.shape
    log_g = np.linspace(-12, 30, 300)
    log_mass = stats.invgamma.logpdf(np.exp(log_g), 1 / 2, scale=scale**2 / 2) + log_g
    log_mass += np.log(log_g[1] - log_g[0])
    nodes = np.indices([log_g.size] * count).reshape(count, -1).T
    precision = predictors.T @ predictors + np.exp(-log_g[nodes])[:, None] * np.eye(count)
    fitted = predictors.T @ y @ np.linalg.inv(precision) @ (predictors.T @ y)
    log_volume = np.linalg.slogdet(precision)[1] + log_g[nodes].sum(axis=1)
    terms = -log_volume / 2 - size / 2 * np.log1p(-fitted / (y @ y))
    return float(special.logsumexp(terms + log_mass[nodes].sum(axis=1)))


def t_test(t, size=100):
    """A one-sample t-test of data with this t statistic."""
    y = orthonormal(size, 1)[:, 0] + t / np.sqrt(size - 1)
    return Case(t_test_model(y), {"delta": 0}, log_factor(np.ones((size, 1)), y, MEAN_SCALE))


def correlation(r, size=150):
    """Pearson's correlation, with a uniform prior, of data with the sample correlation `r`."""
    x, noise = orthonormal(size, 2).T
    y = r * x + np.sqrt(1 - r**2) * noise
    with pm.Model() as model:
        rho = pm.Uniform("rho", -1, 1)
        mu = pm.Flat("mu", shape=2)
        sd = pm.math.exp(pm.Flat("log_sd", shape=2))
        pm.Normal("x", mu[0], sd[0], observed=x)
        line = mu[1] + rho * sd[1] * (x - mu[0]) / sd[0]
        pm.Normal("y", line, sd[1] * pm.math.sqrt(1 - rho**2), observed=y)
    # Fisher's density of the sample correlation, as a function of the true one.
    grid = np.linspace(-1, 1, 2001)[1:-1]
    angle = np.linspace(-2, 2, 801)[:, None]
    log_likelihood = special.logsumexp(-(size - 1) * np.log(np.cosh(angle) - grid * r), axis=0)
    log_likelihood += (size - 1) / 2 * np.log1p(-(grid**2))
    exact = special.logsumexp(log_likelihood - log_likelihood[grid.size // 2]) - np.log(2000)
    return Case(model, {"rho": 0}, float(exact))


def regression(t, size=200):
    """The second of two correlated slopes, in data where it has about this t statistic."""
    first, other, noise = orthonormal(size, 3).T
    x = np.c_[first, 0.6 * first + 0.8 * other]
    y = 0.4 * first + t / np.sqrt(size) * other + noise
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        beta = pm.Cauchy("beta", 0, SLOPE_SCALE * sigma, shape=2)
        pm.Normal("y", pm.Flat("intercept") + x @ beta, sigma, observed=y + 3)
    # Integrating the intercept out leaves the contrasts of the data.
    contrasts = np.linalg.qr(np.ones((size, 1)), mode="complete")[0][:, 1:].T
    both, one = (log_factor(contrasts @ x[:, :k], contrasts @ y, SLOPE_SCALE) for k in (2, 1))
    return Case(model, {"beta[1]": 0}, both - one)
