"""How much tighter the summaries of default NUTS traces become, and what that costs.

    python examples/benchmarks/gains.py [gains | time] [--repeats 16] [--only radon] [--quick]

`gains` repeats nutpie's default run of each model, reweights it with the defaults, and compares the
real variances over the repeats. `time` sets `reweight` beside `pm.sample`. Each prints a Markdown
table.
"""

import argparse
import logging
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
from scipy import stats

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
from everyday_models import HIERARCHICAL, MODELS, SMALL
from timing import row, table, timed

KINDS = ("mean", "sd", "5% quantile")
LEVEL = 0.05
#: No estimate should have over this many times the chain's variance.
TOLERATED = 1.2
#: The chance that noise alone counts some estimate of a model as worse.
SIGNIFICANCE = 0.05


def traces(name, model, repeats):
    compiled = nutpie.compile_pymc_model(model)
    for seed in range(1, repeats + 1):
        yield nutpie.sample(compiled, chains=4, cores=1, seed=seed, progress_bar=False)


def flat(dataset, names):
    return np.concatenate([np.ravel(dataset[name]) for name in names])


def weighted_estimates(idata, names):
    """Return the estimates and their MCSEs, each ``(kind, parameter)``."""
    rows = mcis.summary(idata, names, round_to="none")
    quantile = mcis.quantile(idata, LEVEL, names)
    error = mcis.mcse(idata, names, method="quantile", prob=LEVEL)
    return (
        [rows["mean"], rows["sd"], flat(quantile, names)],
        [rows["mcse_mean"], rows["mcse_sd"], flat(error, names)],
    )


def plain_estimates(trace, names):
    draws = [trace["posterior"][name].to_numpy() for name in names]
    draws = np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in draws])
    return draws.mean(axis=0), draws.std(axis=0, ddof=1), np.quantile(draws, LEVEL, axis=0)


def count_worse(weighted, plain):
    """Count the estimates whose variance exceeds `TOLERATED` times the chain's, beyond noise.

    This is the Pitman-Morgan test for paired variances, with Bonferroni's correction.
    """
    first, second = (part.reshape(len(part), -1).T for part in (weighted, plain * TOLERATED**0.5))
    chances = [
        stats.pearsonr(a + b, a - b, alternative="greater").pvalue
        for a, b in zip(first, second, strict=True)
    ]
    return int(np.sum(np.array(chances) < SIGNIFICANCE / len(chances)))


def gains(name, repeats):
    """Print a model's row, and return the gain for the mean of its median parameter."""
    model = MODELS[name]()
    names = [variable.name for variable in model.free_RVs]
    runs, methods = [], Counter()
    for seed, trace in enumerate(traces(name, model, repeats)):
        idata = mcis.reweight(trace, model=model, random_seed=seed, progressbar=False)
        methods[idata["importance_weights"].attrs["method"]] += 1
        runs.append((*weighted_estimates(idata, names), plain_estimates(trace, names)))
    weighted, mcse, plain = np.moveaxis(np.array(runs), 1, 0)
    variance = weighted.var(axis=0, ddof=1)
    gain = plain.var(axis=0, ddof=1) / variance
    honesty = np.mean(variance / (mcse**2).mean(axis=0), axis=1) ** -0.5
    row(
        name,
        gain.shape[1],
        methods["stein"],
        *(rounded(value) for value in (*np.median(gain, axis=1), gain[0].min())),
        count_worse(weighted, plain),
        *(f"{value:.2f}" for value in honesty),
    )
    return np.median(gain[0])


def rounded(value):
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.1f}"


def times(name, repeats):
    """Print the seconds of the first calls on a model, and the median of later ones."""
    seconds = []
    with MODELS[name]():
        for seed in range(repeats + 1):
            options = {"random_seed": seed, "progressbar": False}
            trace, sampling = timed(partial(pm.sample, chains=4, **options))
            seconds.append((sampling, timed(partial(mcis.reweight, trace, **options))[1]))
    row(name, *(f"{value:.2f}" for value in (*seconds[0], *np.median(seconds[1:], axis=0))))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=["gains", "time"], default="gains")
    parser.add_argument("--repeats", type=int, help="by default 16 for gains, and 3 for time")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the models' names")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    if args.quick:
        args.repeats, args.only = 3, ["puromycin"]
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", mcis.MCISWarning)
    names = [name for name in MODELS if any(part in name for part in args.only)]
    if args.table == "time":
        table("Model", "`pm.sample`, first", "`reweight`, first", "`pm.sample`", "`reweight`")
        for name in names:
            times(name, args.repeats or 3)
        return
    table(
        "Model",
        "Parameters",
        "Runs with gradients",
        *(f"Gain: {kind}" for kind in (*KINDS, "worst mean")),
        "Worse",
        *(f"Ratio: {kind}" for kind in KINDS),
    )
    found = {name: gains(name, args.repeats or 16) for name in names}
    for title, group in ("small", SMALL), ("hierarchical", HIERARCHICAL):
        if values := [gain for name, gain in found.items() if name in group]:
            print(f"\nGeometric mean over {len(values)} {title} models: {stats.gmean(values):,.1f}")


if __name__ == "__main__":
    main()
