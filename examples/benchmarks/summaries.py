"""Calibration of the error bars of user-weighted samples, and the speed of `summary`.

python examples/benchmarks/summaries.py calibration [--repeats 400]
python examples/benchmarks/summaries.py speed
"""

import argparse
import time
import tracemalloc
import warnings

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, special, stats

import arviz_mcis as mcis

PROBS = (0.05, 0.5, 0.95)
#: The distribution of the draws, the target, and the lag-one correlation of the draws' scores.
CASES = {
    "independent, normal": (stats.norm(0, 2), stats.norm(1, 1), 0.0),
    "independent, skewed": (stats.expon(scale=3), stats.gamma(2), 0.0),
    "independent, heavy-tailed": (stats.t(3, scale=1.5), stats.t(7), 0.0),
    "chain, normal": (stats.norm(0, 2), stats.norm(1, 1), 0.9),
    "chain, skewed": (stats.expon(scale=3), stats.gamma(2), 0.9),
    "chain, bounded": (stats.uniform(), stats.beta(2, 5), 0.9),
}


def weighted_run(rng, source, target, correlation, shape=(4, 2000)):
    """Return stationary chains that follow `source`, and their log weights for `target`."""
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    draws = source.ppf(special.ndtr(signal.lfilter([1], [1, -correlation], noise)))
    return draws, target.logpdf(draws) - source.logpdf(draws)


def errors_and_mcses(idata, target):
    """Return the error and the MCSE of the mean, the sd, the quantiles and the log evidence."""
    row, evidence = mcis.summary(idata, round_to="none").iloc[0], mcis.evidence(idata)
    errors = [
        row["mean"] - target.mean(),
        row["sd"] - target.std(),
        *(mcis.quantile(idata, PROBS)["x"].to_numpy() - target.ppf(PROBS)),
        evidence.log_evidence,
    ]
    of_quantiles = mcis.mcse(idata, method="quantile", prob=PROBS)["x"].to_numpy()
    return errors, [row["mcse_mean"], row["mcse_sd"], *of_quantiles, evidence.mcse]


def calibration(repeats):
    rng, rows = np.random.default_rng(1), {}
    for name, (source, target, correlation) in CASES.items():
        runs = []
        for _ in range(repeats):
            draws, log_weights = weighted_run(rng, source, target, correlation)
            try:
                runs.append(
                    errors_and_mcses(
                        mcis.from_weights(draws, log_weights=log_weights, proper=True), target
                    )
                )
            except mcis.MCISWarning:
                continue
        error, mcse = np.moveaxis(runs, 1, 0)
        coverage = (np.abs(error) < 1.96 * mcse).mean(axis=0)
        ratio = np.sqrt((mcse**2).mean(axis=0) / (error**2).mean(axis=0))
        cells = [f"{c:.0%}, {r:.2f}" for c, r in zip(coverage, ratio, strict=True)]
        rows[name] = [*cells, f"{1 - len(runs) / repeats:.0%}"]
    columns = ["mean", "sd", *(f"q {p}" for p in PROBS), "log Z", "flagged"]
    print("Coverage of 95% intervals, and MCSE / RMSE")
    print(pd.DataFrame.from_dict(rows, orient="index", columns=columns).to_string())


def speed():
    rng, shape = np.random.default_rng(1), (4, 1000)
    size = 1000
    # A recorded run of a 2-d target, with 1,000 scalars derived from it in both groups.
    target = mcis.Target(lambda x: -0.5 * x @ x, initial_point=[0.0, 0.0])
    idata = mcis.sample(
        shape[1], model=target, proposal="random_walk", random_seed=1, cores=1, progressbar=False
    )
    idata = mcis.reweight(idata, method="mcis", progressbar=False)
    loadings = rng.standard_normal((2, size))
    for group in ("posterior", "proposals"):
        idata[group]["y"] = xr.DataArray(
            idata[group]["x"].to_numpy() @ loadings, dims=("chain", "draw", "unit")
        )
    seconds = {}
    for name, summary in (("az.summary", az.summary), ("mcis.summary", mcis.summary)):
        summary(idata, var_names="x")
        start = time.process_time()
        summary(idata, var_names="y")
        seconds[name] = time.process_time() - start
        print(f"{name}: {seconds[name]:.2f} CPU seconds")
    print(f"ArviZ {az.__version__}, ratio {seconds['mcis.summary'] / seconds['az.summary']:.2f}")
    tracemalloc.start()
    mcis.summary(idata, var_names="y")
    peak, held = tracemalloc.get_traced_memory()[1], idata["proposals"]["y"].nbytes
    print(f"Peak memory {peak / 1e6:.1f} MB, for {held / 1e6:.0f} MB of draws")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["calibration", "speed"])
    parser.add_argument("--repeats", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("error", mcis.MCISWarning)
    calibration(arguments.repeats) if arguments.what == "calibration" else speed()
