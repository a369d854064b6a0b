"""Do the error bars hold? Repeat whole runs on targets with exact answers, and count.

    python examples/benchmarks/calibration.py [--repeats 100] [--only banana] [--quick]

Prints a Markdown table with one row for each target, kernel and method.
"""

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
import known_targets as known

LEVELS = (0.05, 0.5, 0.95)
KINDS = ("mean", "sd", "quantile", "log Z")
RUN = {"draws": 2500, "tune": 1500, "chains": 4, "cores": 1, "progressbar": False}

#: Each target with its kernels besides "auto". A number is a random walk's fixed step.
CASES = {
    "normal-1": (lambda: known.normal(1), ["random_walk", "ula"]),
    "normal-3": (lambda: known.normal(3), ["random_walk", "mala"]),
    "correlated-10": (lambda: known.mixed(known.normal(10)), ["random_walk", "pcn", "ula"]),
    "normal-30": (lambda: known.normal(30), [0.43, "pcn"]),
    "correlated-50": (lambda: known.mixed(known.normal(50), shift=1.0), []),
    "skewed-2": (lambda: known.log_gamma(2), ["independent", "ula"]),
    "skewed-10": (lambda: known.log_gamma(10), ["mala"]),
    "student-3": (lambda: known.student(3), ["random_walk"]),
    "exponential-3": (lambda: known.exponential(3), ["random_walk"]),
    "box-2": (lambda: known.box(2), ["pcn"]),
    "banana-2": (known.banana, ["random_walk", "mala"]),
    "funnel-5": (lambda: known.funnel(5), ["random_walk"]),
    "neal-funnel-10": (lambda: replace(known.funnel(10, 3.0), grad=None), []),
    "two-modes-3": (known.two_modes, [1.8]),
    "schools-10": (known.eight_schools, ["random_walk"]),
    "centred-schools-10": (lambda: known.centred(known.eight_schools()), []),
}
#: Where the other methods are tried too, on the same random-walk traces.
MORE_METHODS = {
    "normal-3": ["single", "kde", "waste_recycling", "lais", "chain"],
    "banana-2": ["single", "lais", "chain"],
    "correlated-10": ["lais"],
}


@cache
def truth(name):
    target = CASES[name][0]()
    quantiles = np.array([target.quantile(level) for level in LEVELS])
    return target, [target.mean[:2], target.sd[:2], quantiles.T.ravel(), [target.log_z]]


def measure(idata, name):
    """Return one result's errors and MCSEs by kind, whether it is flagged, and its mean error."""
    target, exact = truth(name)
    some = {"coords": {"x_dim_0": list(range(min(target.dim, 2)))}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mcis.MCISWarning)
        means = mcis.expectation(idata, lambda draws: draws["x"])
    flagged = any(issubclass(warning.category, mcis.MCISWarning) for warning in caught)
    table = mcis.summary(idata, round_to="none", **some)
    errors = [mcis.mcse(idata, method="quantile", prob=level, **some)["x"] for level in LEVELS]
    quantiles = mcis.quantile(idata, list(LEVELS), **some)["x"].transpose("x_dim_0", ...)
    pairs = [
        (table["mean"], table["mcse_mean"], flagged),
        (table["sd"], table["mcse_sd"], flagged),
        (quantiles, np.transpose(errors), flagged),
    ]
    try:
        evidence = mcis.evidence(idata)
        pairs.append((evidence.log_evidence, evidence.mcse, not evidence.reliable))
    except mcis.MCISError:
        pairs.append((np.nan, np.nan, True))
    rows = [
        (np.ravel(estimate) - true, np.ravel(mcse), flag)
        for (estimate, mcse, flag), true in zip(pairs, exact, strict=True)
    ]
    return rows, np.mean(((means["mean"].to_numpy() - target.mean) / target.sd) ** 2)


def one_run(task):
    name, kernel, seed = task
    warnings.simplefilter("ignore", mcis.MCISWarning)
    target = truth(name)[0]
    model = target.target()
    choice = {"proposal": kernel} if isinstance(kernel, str) else {"step_size": kernel}
    idata = mcis.sample(model=model, random_seed=seed, **choice, **RUN)
    plain = idata["posterior"]["x"].mean(("chain", "draw")).to_numpy()
    results = {}
    for method in ["auto", *(MORE_METHODS.get(name, []) if kernel == "random_walk" else [])]:
        given = {"model": model, "random_seed": seed + 1} if method == "lais" else {}
        weighted = mcis.reweight(idata, method=method, cores=1, progressbar=False, **given)
        results[method] = measure(weighted, name)
    return results, np.mean(((plain - target.mean) / target.sd) ** 2)


def score(rows):
    """Return the coverage of 95% intervals and MCSE/RMSE among rows that are not flagged."""
    kept = [row[:2] for row in rows if not row[2]]
    if not kept:
        return np.nan, np.nan, 0
    error, mcse = np.array(kept).transpose(1, 0, 2)
    ratio = np.mean((error**2).mean(axis=0) / (mcse**2).mean(axis=0)) ** -0.5
    return np.mean(np.abs(error) < 1.96 * mcse), ratio, len(kept)


def study(name, kernel, repeats, mapper=map):
    """Return each method's figures over `repeats` runs."""
    runs = list(mapper(one_run, [(name, kernel, 2 * seed) for seed in range(repeats)]))
    figures = {}
    for method in runs[0][0]:
        by_kind = list(zip(*(run[0][method][0] for run in runs), strict=True))
        evidence = [(abs(error[0]), mcse[0]) for error, mcse, flag in by_kind[3] if not flag]
        figures[method] = {
            "flagged": [np.mean([row[2] for row in by_kind[index]]) for index in (0, 3)],
            **dict(zip(KINDS, map(score, by_kind), strict=True)),
            "mse": sum(run[0][method][1] for run in runs) / sum(run[1] for run in runs),
            "wrong": sum(error > max(0.1, 5 * mcse) for error, mcse in evidence),
        }
    return figures


def row(name, kernel, method, figures):
    kernel = kernel if isinstance(kernel, str) else f"step {kernel}"
    flagged = " / ".join(f"{100 * share:.0f}" for share in figures["flagged"])
    scores = [figures[kind] for kind in KINDS]
    cells = [
        f"{100 * cover:.0f}, {ratio:.2f}" if kept >= 10 else "" for cover, ratio, kept in scores
    ]
    cells = [name, kernel, method, flagged, *cells, f"{figures['mse']:.2f}", str(figures["wrong"])]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of 'target/kernel' names")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    if args.quick:
        args.repeats, args.only, args.jobs = 2, ["normal-3/random_walk"], 1
    head = ["Target", "Kernel", "Method", "Flagged %", *KINDS, "MSE / chain's", "Wrong"]
    print(f"| {' | '.join(head)} |\n|{'---|' * len(head)}")
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        for name, (_, kernels) in CASES.items():
            for kernel in ["auto", *kernels]:
                if any(part in f"{name}/{kernel}" for part in args.only):
                    mapper = pool.map if args.jobs > 1 else map
                    for method, figures in study(name, kernel, args.repeats, mapper).items():
                        print(row(name, kernel, method, figures), flush=True)


if __name__ == "__main__":
    main()
