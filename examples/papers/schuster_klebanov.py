"""Schuster & Klebanov (2021): error against CPU time, and the effect of the proposal's scale.

The synthetic targets have the paper's sizes. The airfoil GP is scaled from 1,503 rows to 150, and
from 20 runs of 10,000 draws to 12 of 3,000.
"""

import numpy as np
import pandas as pd
from common import QUIET, acceptance, flagged, mean_of, needs_data, repeats, run, show, timed
from scipy import linalg, stats

import arviz_mcis as mcis

ESTIMATORS = {
    "MCIS": {"method": "mcis"},
    "MCIS, published": {"method": "mcis", "correction": False},
    "S-MCIS": {"method": "single"},
    "LAIS": {"method": "lais", "kernel": "recorded"},
}
VARIANTS = {
    "published": {"method": "mcis", "correction": False},
    "linear control variate": {"method": "mcis", "control_variate": "linear"},
    "log control variate": {"method": "mcis", "control_variate": "log"},
    "waste recycling": {"method": "waste_recycling"},
}
#: Their theta = 0.1 is half the variance of the Langevin step.
ULA = {"proposal": "ula", "step_size": 0.2**0.5}
WALK = {"proposal": "random_walk", "step_size": 1.8}


def cubes(draws):
    return (draws["x"] ** 3).mean(draws["x"].dims[-1])


def normals(dim, means, sds):
    """Return an equal mixture of isotropic normals, with evidence 1, and its mean of x**3."""
    means, sds = np.array(means, dtype=float)[:, None], np.array(sds)
    constant = -np.log(len(sds)) - dim * np.log(np.sqrt(2 * np.pi) * sds)

    def terms(x):
        return constant - ((x - means) ** 2).sum(axis=1) / (2 * sds**2)

    def log_density(x):
        return np.logaddexp.reduce(terms(x))

    def grad(x):
        parts = terms(x)
        return np.exp(parts - np.logaddexp.reduce(parts)) / sds**2 @ (means - x)

    truth = np.mean(means[:, 0] ** 3 + 3 * means[:, 0] * sds**2)
    return mcis.Target(log_density, np.full(dim, 5.0), grad=grad), truth


def measure(target, truth, draws, kernel, estimators, count, rng):
    """Return a row for each run and estimator. Its time includes the sampling."""
    rows = []
    for _ in range(count):
        settings = {"model": target, "random_seed": rng, **QUIET}
        idata, seconds = timed(mcis.sample, draws, tune=draws // 20, chains=1, **kernel, **settings)
        error = float(cubes(idata["posterior"]).mean()) - truth
        rows.append(("chain", error, seconds, np.nan, np.nan, acceptance(idata)))
        for name, method in estimators.items():
            weighted, extra = timed(mcis.reweight, idata, **method, **settings)
            has_evidence = method["method"] != "waste_recycling"
            log_z = mcis.evidence(weighted).log_evidence if has_evidence else np.nan
            error = float(mean_of(weighted, cubes)) - truth
            rows.append((name, error, seconds + extra, log_z, float(flagged(weighted)), np.nan))
    columns = ["estimator", "error", "seconds", "log Z", "flagged", "acceptance"]
    table = pd.DataFrame(rows, columns=columns).assign(mse=lambda t: t["error"] ** 2)
    return table.groupby("estimator", sort=False).mean()


def against_time(title, target, truth, sizes, kernel, estimators, count, rng):
    measure(target, truth, 300, kernel, estimators, 1, rng)  # Compiling is not timed.
    tables = {}
    for draws in sizes:
        table = measure(target, truth, draws, kernel, estimators, count, rng)
        gain, cost = (
            table["mse"]["chain"] / table["mse"],
            table["seconds"] / table["seconds"].iloc[0],
        )
        columns = {"RMSE": table["mse"] ** 0.5, "MSE gain": gain, "gain per CPU": gain / cost}
        tables[draws] = table.assign(**columns).drop(columns=["error", "mse"])
    show(title, pd.concat(tables, names=["draws"]))


def synthetic(options, rng):
    gaussian, mixture = normals(3, [5], [0.7]), normals(3, [3, 7], [0.7, 1.5])
    sizes, count = ([300], 1) if options.quick else ([1000, 10_000], repeats(options, 20))
    against_time("Gaussian, ULA", *gaussian, sizes, ULA, ESTIMATORS, count, rng)
    against_time("Mixture, random walk", *mixture, sizes, WALK, ESTIMATORS, count, rng)
    if not options.quick:
        against_time("Mixture, ULA", *mixture, sizes[1:], ULA, ESTIMATORS, count // 2, rng)


def variants(options, rng):
    draws, mixture = 300 if options.quick else 10_000, normals(3, [3, 7], [0.7, 1.5])
    table = measure(*mixture, draws, WALK, VARIANTS, repeats(options, 20, 1), rng)
    table["MSE gain"] = table["mse"]["chain"] / table["mse"]
    show("Mixture, random walk (true log Z: 0)", table[["MSE gain", "log Z", "flagged"]])


def gaussian_process(table):
    """Return the posterior of an ARD kernel's variances, after softplus, and the log noise."""
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    inputs, outcome = table[:, :-1], table[:, -1]
    squares = np.ascontiguousarray(((inputs[:, None] - inputs) ** 2).reshape(-1, inputs.shape[1]).T)

    def log_density(x):
        covariance = np.exp(-0.5 / np.logaddexp(0, x[:-1]) @ squares).reshape(len(table), -1)
        covariance.flat[:: len(table) + 1] += np.exp(2 * x[-1]) + 1e-9
        factor = linalg.cholesky(covariance, lower=True, check_finite=False)
        white = linalg.solve_triangular(factor, outcome, lower=True, check_finite=False)
        return -(white @ white + x @ x) / 2 - np.log(np.diag(factor)).sum()

    return mcis.Target(log_density, np.zeros(table.shape[1]))


@needs_data
def airfoil(options, rng):
    if options.quick:
        table = rng.standard_normal((15, 6))
    else:
        table = rng.permutation(pd.read_csv(options.data).to_numpy(dtype=float))[:150]
    target, size = gaussian_process(table), 250 if options.quick else 10_000
    settings = {"model": target, "tune": size // 10 + 200, "random_seed": rng, **QUIET}
    reference = mcis.reweight(mcis.sample(size, **settings), **QUIET)
    truth = mcis.expectation(reference, cubes)
    print(f"\nReference: {float(truth['mean']):.4f} +/- {float(truth['mcse']):.2g}")
    points = mcis.resample(reference, random_seed=rng)["posterior"]["x"].to_numpy().reshape(-1, 6)
    target = mcis.Target(target.log_density, points.mean(axis=0))
    kernel = {"proposal": "random_walk", "step_size": 2.5 / 6**0.5, "cov": np.cov(points.T)}
    sizes, count = ([300], 1) if options.quick else ([3000], repeats(options, 12))
    title = "Airfoil GP, random walk"
    against_time(title, target, float(truth["mean"]), sizes, kernel, ESTIMATORS, count, rng)


def scaling(options, rng):
    draws, count = 300 if options.quick else 5000, repeats(options, 10, 1)
    for dim in [10] if options.quick else [10, 30]:
        rows, (gaussian, truth) = {}, normals(dim, [5], [0.7])
        # In many dimensions a wide step never leaves the mode, so start at a typical point.
        target = mcis.Target(gaussian.log_density, rng.normal(5, 0.7, dim))
        for width in [2.4] if options.quick else [0.6, 1.2, 2.4, 3.4, 4.6]:
            step = 0.7 * width / dim**0.5
            marginal = stats.multivariate_normal(np.full(dim, 5.0), 0.7**2 + step**2).logpdf
            estimators = {
                "exact marginal": {"method": "mcis", "marginal_logpdf": marginal},
                "published": {"method": "mcis", "correction": False},
                "corrected": {"method": "mcis"},
            }
            kernel = {"proposal": "random_walk", "step_size": step}
            table = measure(target, truth, draws, kernel, estimators, count, rng)
            rows[round(step, 2)] = {
                ("", "acceptance"): table["acceptance"]["chain"],
                **{("RMSE", name): mse**0.5 for name, mse in table["mse"].items()},
                **{("log Z", name): table["log Z"][name] for name in ("published", "corrected")},
                ("flagged", "corrected"): table["flagged"]["corrected"],
            }
        show(f"Gaussian in {dim} dimensions, by step (true log Z: 0)", pd.DataFrame(rows).T)


if __name__ == "__main__":
    parts = {"synthetic": synthetic, "airfoil": airfoil, "scaling": scaling, "variants": variants}
    run(__doc__, parts, "the airfoil CSV: a header, five predictors, then the sound pressure")
