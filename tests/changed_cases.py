"""A normal mean with known answers, as the models and fits that `retarget` may start from."""

from functools import cache

import numpy as np
import xarray as xr
from scipy import integrate, stats

import arviz_mcis as mcis

QUIET = {"progressbar": False, "random_seed": 1}
OBSERVED, NOISE = 1.0, 0.5


def target(prior, observed=OBSERVED):
    return mcis.Target.from_likelihood(
        lambda x: -((x[:, 0] - observed) ** 2) / (2 * NOISE**2) - np.log(2 * np.pi * NOISE**2) / 2,
        {"mu": prior},
        vectorized=True,
    )


def exact(prior, low=-30, high=30):
    """Return the log of the evidence between two limits, and the posterior mean there."""
    mu = np.linspace(max(low, prior.support()[0]), min(high, prior.support()[1]), 200_001)
    log_density = prior.logpdf(mu) + stats.norm.logpdf(OBSERVED, mu, NOISE)
    density = np.exp(log_density - log_density.max())
    mass = integrate.trapezoid(density, mu)
    return np.log(mass) + log_density.max(), integrate.trapezoid(density * mu, mu) / mass


def ratio(new, old=stats.norm()):  # noqa: B008
    return lambda draws: new.logpdf(draws["mu"]) - old.logpdf(draws["mu"])


def as_trace(**draws):
    variables = {
        name: (("chain", "draw", f"{name}_dim_0")[: values.ndim], values)
        for name, values in draws.items()
    }
    chains, length = next(iter(draws.values())).shape[:2]
    coords = {"chain": np.arange(chains), "draw": np.arange(length)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords)})


@cache
def fit(kind):
    """Return a result of this kind for the standard normal prior."""
    model = target(stats.norm())
    if kind == "plain":
        return as_trace(mu=stats.norm(0.8, 0.2**0.5).rvs((4, 1000), random_state=0))
    if kind == "unweighted":
        return mcis.sample(2000, model=model, **QUIET)
    if kind == "recorded":
        return mcis.reweight(fit("unweighted"))
    if kind == "fresh":
        return mcis.reweight(fit("plain"), model=model, method="lais", **QUIET)
    if kind == "auto":
        return mcis.reweight(fit("plain"), model=model, **QUIET)
    if kind == "sampler":
        return mcis.importance_sample(8000, model=model, **QUIET)
    mu = stats.norm(0.8, 1).rvs(8000, random_state=0)
    log_weights = model.log_density(mu[:, None]) - stats.norm.logpdf(mu, 0.8, 1)
    return mcis.from_weights({"mu": mu}, log_weights=log_weights, proper=True)


def assert_matches(idata, prior, mcses=4.5):
    log_evidence, mean = exact(prior)
    result = mcis.evidence(idata)
    found = mcis.expectation(idata, lambda draws: draws["mu"])
    assert result.reliable
    assert abs(result.log_evidence - log_evidence) < mcses * result.mcse
    assert abs(found["mean"] - mean) < mcses * found["mcse"]
