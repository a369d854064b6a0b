"""Effective draws of `sample` for each evaluation and each second, beside nutpie's.

    python examples/benchmarks/efficiency.py [--repeats 30] [--only quine] [--nutpie] [--quick]

An effective sample size here is the posterior variance over the real variance of a mean across the
repeats, for the worst parameter. Evaluations count the search and warm-up, and seconds are those of
warm calls, with `reweight`. Prints a Markdown table.
"""

import argparse
import logging
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
from everyday_models import SMALL
from timing import row, table, timed


def ours(model, seed):
    trace = mcis.sample(model=model, cores=1, random_seed=seed, progressbar=False)
    return mcis.reweight(trace, cores=1, progressbar=False)


def nutpie_rate(model, names, variance, repeats):
    """Return nutpie's effective draws for each second, with its default threads and four chains."""
    import nutpie

    run = partial(nutpie.sample, nutpie.compile_pymc_model(model), chains=4, progress_bar=False)
    means, seconds = [], []
    for seed in range(1, repeats + 1):
        trace, spent = timed(partial(run, seed=seed))
        draws = [trace["posterior"][name].to_numpy() for name in names]
        means.append(np.concatenate([each.mean(axis=(0, 1)).ravel() for each in draws]))
        seconds.append(spent)
    return (variance / np.var(means, axis=0, ddof=1)).min() / np.median(seconds)


def study(name, repeats, with_nutpie):
    """Print a model's row. Return the draws for each evaluation, and the speed over nutpie's."""
    model = SMALL[name]()
    names = [variable.name for variable in model.free_RVs]
    rows, seconds, evaluations = [], [], []
    for seed in range(repeats):
        idata, spent = timed(partial(ours, model, seed))
        summary = mcis.summary(idata, names, round_to="none")
        rows.append(summary[["mean", "sd", "mcse_mean"]].to_numpy().T)
        seconds.append(spent)
        evaluations.append(idata["posterior"].attrs["n_evaluations"])
    mean, sd, mcse = np.moveaxis(rows, 1, 0)
    variance = (sd**2).mean(axis=0)
    real = mean.var(axis=0, ddof=1)
    ess = variance / real
    cost = np.mean(evaluations)
    honesty = np.mean(real / (mcse**2).mean(axis=0)) ** -0.5
    cells = [len(ess), f"{cost:,.0f}", f"{ess.min() / cost:.1f}", f"{np.median(ess) / cost:.1f}"]
    cells.append(f"{honesty:.2f}")
    speed = np.nan
    if with_nutpie:
        rate = ess.min() / np.median(seconds)
        speed = rate / nutpie_rate(model, names, variance, repeats)
        cells += [f"{np.median(seconds):.2f}", f"{speed:.0f}"]
    row(name, *cells)
    return ess.min() / cost, speed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=30)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the models' names")
    parser.add_argument("--nutpie", action="store_true", help="time both, on an idle machine")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    if args.quick:
        args.repeats, args.only = 3, ["puromycin"]
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", mcis.MCISWarning)
    head = ["Model", "Parameters", "Evaluations", "Worst mean", "Median mean", "MCSE / RMSE"]
    table(*head, *(["Seconds", "Speed / nutpie's"] if args.nutpie else []))
    names = [name for name in SMALL if any(part in name for part in args.only)]
    each, speed = stats.gmean([study(name, args.repeats, args.nutpie) for name in names])
    print(f"\nGeometric mean for the worst mean: {each:.1f} effective draws for each evaluation")
    if args.nutpie:
        print(f"and {speed:.0f} times nutpie's for each second")


if __name__ == "__main__":
    main()
