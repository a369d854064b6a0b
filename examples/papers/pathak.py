"""Pathak (2024): intervals and quantiles from ULA, and KDE weights against mixture weights.

Scaled from 1,000 or more repeats to 20 (quantiles) and 100 (KDE), with the report's numbers of
draws. It gives no step sizes; ours are one posterior sd for ULA and 1 for the random walk.
"""

import numpy as np
import pandas as pd
from common import QUIET, flagged, repeats, rms, run, show, timed
from scipy import optimize, stats

import arviz_mcis as mcis

LEVELS = [0.25, 0.5, 0.75]
METHODS = {
    "chain": {"method": "chain"},
    "MCIS": {"method": "mcis"},
    "KDE": {"method": "kde"},
}


def posteriors(rng):
    """Yield each conjugate model's name, exact posterior, log density and gradient."""
    total, precision = rng.standard_normal(50).sum(), 50 + 1 / 100
    yield (
        "Normal",
        stats.norm(total / precision, precision**-0.5),
        lambda x: (total * x - precision * x**2 / 2)[:, 0],
        lambda x: total - precision * x,
    )
    events = rng.poisson(13.8, 50).sum()
    yield (
        "Poisson-gamma",
        stats.gamma(events + 1, scale=1 / 51),
        lambda x: np.where(x > 0, events * np.log(np.abs(x)) - 51 * x, -np.inf)[:, 0],
        lambda x: events / x - 51,
    )


def exact_hdi(posterior):
    def ends(below):
        return posterior.ppf([below, below + 0.95])

    settings = {"bounds": (0.001, 0.049), "options": {"xatol": 1e-9}}
    return ends(optimize.minimize_scalar(lambda below: np.ptp(ends(below)), **settings).x)


def each_chain(target, draws, chains, rng, **kernel):
    """Yield the chains of one vectorised run as traces of their own."""
    settings = {"model": target, "tune": 200, "chains": chains, "random_seed": rng, **QUIET}
    idata = mcis.sample(draws, **kernel, **settings)
    for chain in range(chains):
        yield idata.isel(chain=[chain])


def quantiles(options, rng):
    draws = 1000 if options.quick else 100_000
    for title, posterior, log_density, grad in posteriors(rng):
        target = mcis.Target(log_density, [posterior.mean()], grad=grad, vectorized=True)
        exact = np.r_[posterior.ppf(LEVELS), exact_hdi(posterior)]
        kernel = {"proposal": "ula", "step_size": posterior.std()}
        errors = {name: [] for name in METHODS}
        for idata in each_chain(target, draws, repeats(options, 20, 1), rng, **kernel):
            for name, method in METHODS.items():
                weighted = mcis.reweight(idata, **method, random_seed=rng, **QUIET)
                found = mcis.quantile(weighted, LEVELS)["x"], mcis.hdi(weighted, 0.95)["x"]
                errors[name].append(np.concatenate(found, axis=None) - exact)
        rows = {
            name: [*np.mean(np.square(error), axis=0)[:3], rms(np.array(error)[:, 3:])]
            for name, error in errors.items()
        }
        show(
            f"{title}: the exact 95% HPD interval is {exact[3]:.4f} to {exact[4]:.4f}",
            pd.DataFrame(rows, [*(f"MSE {q}" for q in LEVELS), "RMSE of HPD ends"]).T,
        )


def wiggly(x):
    """The report's density, which is negative in places, clipped at zero."""
    with np.errstate(divide="ignore"):
        return (np.log(np.maximum(1 + np.sin(5 * x) + np.sin(2 * x), 0)) - x**2)[:, 0]


def kde(options, rng):
    grid = np.linspace(-8, 8, 400_001)
    truth = np.average(grid, weights=np.exp(wiggly(grid[:, None])))
    target, tables = mcis.Target(wiggly, [0.3], vectorized=True), {}
    methods = {**METHODS, "MCIS": {"method": "mcis", "correction": False}}
    for draws, count in {1000: 2}.items() if options.quick else {10_000: 100, 100_000: 6}.items():
        rows = []
        for idata in each_chain(target, draws, repeats(options, count), rng, step_size=1.0):
            for name, method in methods.items():
                weighted, seconds = timed(mcis.reweight, idata, **method, random_seed=rng, **QUIET)
                result = mcis.expectation(weighted, lambda draws: draws["x"].sum("x_dim_0"))
                error = float(result["mean"]) - truth
                covered = abs(error) < 1.96 * float(result["mcse"])
                rows.append((name, error, covered, flagged(weighted), seconds))
        table = pd.DataFrame(rows, columns=["method", "error", "covered", "flagged", "seconds"])
        tables[draws] = table.groupby("method", sort=False).agg(
            variance=("error", "var"),
            bias=("error", "mean"),
            coverage=("covered", "mean"),
            flagged=("flagged", "mean"),
            seconds=("seconds", "median"),
        )
    title = f"Mean {truth:.4f} (paper: variance 3.2e-03 for MCIS, 7.3e-07 for KDE at 10000 draws)"
    show(title, pd.concat(tables, names=["draws"]))


if __name__ == "__main__":
    run(__doc__, {"quantiles": quantiles, "kde": kde})
