"""Changed models and null hypotheses, against closed forms and quadrature.

python examples/benchmarks/changed_model.py retarget [--repeats 30]
python examples/benchmarks/changed_model.py nulls [--repeats 8]
python examples/benchmarks/changed_model.py speed [--repeats 3]
python examples/benchmarks/changed_model.py --quick
"""

import argparse
import logging
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
import default_tests

QUIET = {"progressbar": False}
X = np.random.default_rng(0).normal(size=(60, 3))
Y = X @ [1, -0.5, 0.2] + np.random.default_rng(1).normal(size=60)


class Regression(NamedTuple):
    """Three slopes with normal priors, fitted to the first `rows` of data with unit noise."""

    mean: float = 0.0
    sd: float = 0.3
    rows: int = 20

    def log_likelihood(self, beta):
        residual = Y[: self.rows] - beta @ X[: self.rows].T
        return -(residual**2).sum(axis=-1) / 2 - self.rows / 2 * np.log(2 * np.pi)

    def log_density(self, beta):
        return self.log_likelihood(beta) + stats.norm.logpdf(beta, self.mean, self.sd).sum(axis=-1)

    def target(self):
        prior = {"beta": stats.norm(np.full(3, self.mean), self.sd)}
        return mcis.Target.from_likelihood(self.log_likelihood, prior, vectorized=True)

    def costly(self):
        """Return a target whose likelihood takes a tenth of a millisecond more at each point."""

        def log_likelihood(beta):
            end = time.process_time() + 1e-4
            while time.process_time() < end:
                pass
            return self.log_likelihood(beta)

        prior = {"beta": stats.norm(np.full(3, self.mean), self.sd)}
        return mcis.Target.from_likelihood(log_likelihood, prior)

    def model(self):
        with pm.Model() as model:
            beta = pm.Normal("beta", self.mean, self.sd, shape=3)
            pm.Normal("y", X[: self.rows] @ beta, 1, observed=Y[: self.rows])
        return model

    def ratio(self):
        """Return the log ratio to the default model, as a function of the draws."""
        return lambda d: self.log_density(d["beta"].values) - OLD.log_density(d["beta"].values)

    def log_evidence(self):
        x = X[: self.rows]
        covariance = np.eye(self.rows) + self.sd**2 * x @ x.T
        return stats.multivariate_normal(self.mean * x.sum(axis=1), covariance).logpdf(
            Y[: self.rows]
        )

    def posterior(self):
        x = X[: self.rows]
        covariance = np.linalg.inv(x.T @ x + np.eye(3) / self.sd**2)
        mean = covariance @ (x.T @ Y[: self.rows] + self.mean / self.sd**2)
        return stats.multivariate_normal(mean, covariance)


OLD = Regression()
CHANGES = {
    "near prior": Regression(sd=0.33),
    "far prior": Regression(mean=4),
    "wider prior": Regression(sd=10),
    "2 more rows": Regression(rows=22),
    "40 more rows": Regression(rows=60),
}


def recorded(seed, make=Regression.target):
    return mcis.reweight(mcis.sample(model=make(OLD), random_seed=seed, **QUIET), **QUIET)


def bridged(seed):
    draws = OLD.posterior().rvs((4, 1000), seed)
    posterior = xr.Dataset({"beta": (("chain", "draw", "beta_dim_0"), draws)})
    trace = xr.DataTree.from_dict({"posterior": posterior})
    return mcis.reweight(trace, model=OLD.target(), random_seed=seed, **QUIET)


def retarget(repeats):
    """Errors of the log evidence and coverage of the 95% error bars, where nothing is flagged."""
    rows = []
    for source in (recorded, bridged):
        fits = [source(seed) for seed in range(repeats)]
        for name, new in CHANGES.items():
            for argument, value in (("model", new.target()), ("log_ratio", new.ratio())):
                runs = [
                    one_change(fit, new, seed, {argument: value}) for seed, fit in enumerate(fits)
                ]
                error, mcse, reliable, fresh, means = np.array(runs).T
                kept = reliable > 0
                cells = [source.__name__, name, argument, int(fresh.sum()), int((~kept).sum())]
                if kept.any():
                    cells += [*accuracy(error[kept], mcse[kept]), f"{means[kept].mean():.2f}"]
                rows.append(cells)
    head = ["Fit", "Change", "Given", "Fresh", "Flagged", *ACCURACY, "Coverage of means"]
    show(head, rows)


def one_change(fit, new, seed, change):
    changed = mcis.retarget(fit, random_seed=seed + 1000, **change, **QUIET)
    result = mcis.evidence(changed)
    means = mcis.expectation(changed, lambda draws: draws["beta"])
    covered = np.abs(means["mean"] - new.posterior().mean) < 1.96 * means["mcse"]
    error = result.log_evidence - new.log_evidence()
    return error, result.mcse, result.reliable, result.method != "retarget", float(covered.mean())


ACCURACY = ["Largest error", "RMSE", "MCSE", "Coverage"]


def accuracy(error, mcse):
    sizes = (np.abs(error).max(), np.sqrt(np.mean(error**2)), np.sqrt(np.mean(mcse**2)))
    return [f"{size:.4f}" for size in sizes] + [f"{np.mean(np.abs(error) < 1.96 * mcse):.2f}"]


#: Each test, and the sizes of its effect.
TESTS = {
    "t-test": (default_tests.t_test, (0, 3, 7.3, 15)),
    "correlation": (default_tests.correlation, (0, 0.25, 0.5)),
    "regression": (default_tests.regression, (0, 3, 7)),
}


def nulls(repeats, tests=TESTS):
    """Errors of log BF10, which are relative errors of BF10, beside those of ArviZ."""
    rows = []
    for name, (make, effects) in tests.items():
        for effect in effects:
            case = make(effect)
            runs = [one_null(case, seed) for seed in range(repeats)]
            error, mcse, reliable, theirs = np.array(runs).T
            cells = [name, f"{np.exp(case.log_bf10):.3g}", int((reliable == 0).sum())]
            rows.append([*cells, *accuracy(error, mcse), f"{np.median(np.abs(theirs)):.3g}"])
    show(["Test", "BF10", "Flagged", *ACCURACY, "Median error of `az.bayes_factor`"], rows)


def one_null(case, seed):
    fit = mcis.reweight(mcis.sample(model=case.model, random_seed=seed, **QUIET), **QUIET)
    result = mcis.bayes_factor(fit, case.null, model=case.model, random_seed=seed + 1000, **QUIET)
    theirs = savage_dickey(fit, case, seed)
    return result.log_bf10 - case.log_bf10, result.mcse, result.reliable, theirs - case.log_bf10


def savage_dickey(fit, case, seed):
    """Return ArviZ's log BF10 from the same chain.

    Its density estimate of Cauchy draws is far off, so the prior draws are normal ones with the
    true density at the null.
    """
    draws = fit["posterior"]
    if "rho" in case.null:
        tested, prior = draws["rho"], stats.uniform(-1, 2)
    elif "delta" in case.null:
        tested, prior = draws["delta"], stats.cauchy(0, default_tests.MEAN_SCALE)
    else:
        tested = draws["beta"][..., 1] / np.exp(draws["log_sigma"])
        prior = stats.cauchy(0, default_tests.SLOPE_SCALE)
    prior = stats.norm(0, stats.norm.pdf(0) / prior.pdf(0))
    groups = {"posterior": {"t": tested.to_numpy()}, "prior": {"t": prior.rvs(tested.shape, seed)}}
    if hasattr(az, "PlotCollection"):
        result = az.bayes_factor(az.from_dict(groups), "t", 0)["t"]
        factor = result["BF10"] if isinstance(result, dict) else result.sel(bf_type="BF10")
    else:
        factor = az.bayes_factor(az.from_dict(**groups), "t", ref_val=0)["BF10"]
    return np.log(float(factor))


def speed(repeats, clock):
    """Seconds for twenty nearby priors, and for one refit with its evidence."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    nearby = [Regression(sd=sd) for sd in np.linspace(0.27, 0.33, 20)]

    def seconds(task):
        times = []
        for seed in range(1, repeats + 1):
            start = clock()
            task(seed)
            times.append(clock() - start)
        return f"{np.median(times):.2f}"

    def nuts(seed):
        with Regression(sd=0.3 + seed / 100).model():
            return mcis.reweight(pm.sample(chains=4, cores=1, random_seed=seed, **QUIET), **QUIET)

    def sweep(fit, make):
        return lambda _: mcis.sensitivity(fit, {new.sd: make(new) for new in nearby}, **QUIET)

    kinds = {
        "PyMC with NUTS": (nuts, Regression.model),
        "Target, 0.1 ms a point": (partial(recorded, make=Regression.costly), Regression.costly),
        "Target, vectorised": (recorded, Regression.target),
    }
    rows = []
    for name, (refit, make) in kinds.items():
        fit = refit(0)
        mcis.sensitivity(fit, {0: make(OLD)}, **QUIET)  # Imports and kernels are paid for once.
        rows.append([name, *map(seconds, (refit, sweep(fit, make), sweep(fit, Regression.ratio)))])
    show(["Model", "One refit", "Twenty models", "Twenty ratios"], rows)


def show(head, rows):
    for cells in [head, ["---"] * len(head), *rows]:
        print("|", " | ".join(map(str, cells + [""] * (len(head) - len(cells)))), "|")
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=["retarget", "nulls", "speed"])
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--cpu", action="store_true", help="time the processor, not the clock")
    parser.add_argument("--quick", action="store_true", help="one run of the first two tables")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # Doubts are read from the results.
    if args.quick:
        retarget(1)
        nulls(1, {"t-test": (default_tests.t_test, (3,))})
        return
    if args.table in (None, "retarget"):
        retarget(args.repeats or 30)
    if args.table in (None, "nulls"):
        nulls(args.repeats or 8)
    if args.table in (None, "speed"):
        speed(args.repeats or 3, time.process_time if args.cpu else time.perf_counter)


if __name__ == "__main__":
    main()
