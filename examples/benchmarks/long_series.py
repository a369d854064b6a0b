"""The evidence of models with hundreds to thousands of parameters: cost, error and error bars.

    python examples/benchmarks/long_series.py growth [--sizes 200 600 2000] [--models Lattice]
    python examples/benchmarks/long_series.py calibration [--repeats 20]

Add `--quick` to see that it runs.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.evidence import as_trace
from benchmarks.timing import row, table
from known_targets import LOG_Z
from long_targets import Series

import arviz_mcis as mcis

SIZE = 200
#: A target, and how its chains are spoilt.
CASES = {
    "Normal innovations": (Series(SIZE), {"ess": 200}),
    "Skewed innovations": (Series(SIZE, shape=4), {"ess": 200}),
    "Dense precision, skewed innovations": (Series(SIZE, shape=10, dense=True), {"ess": 200}),
    "Chains with 20 effective draws": (Series(SIZE, shape=10), {"ess": 20}),
    "A funnel that the chains enter": (Series(SIZE, shape=10, neck=3), {"ess": 200}),
    "A funnel with 1% missed": (Series(SIZE, neck=3), {"ess": 200, "missed": 0.01}),
    "A funnel with 10% missed": (Series(SIZE, shape=10, neck=3), {"ess": 200, "missed": 0.1}),
}


def cpu_timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def growth(names, sizes):
    """Sample each model with PyMC's defaults, and reweight with ours. Both include compilation."""
    import pymc as pm
    from long_models import MODELS

    table("Model", "d", "Error", "MCSE", "Reliable", "Sampling, s", "Reweighting, s", "Again, s")
    for name in names or MODELS:
        for size in sizes:
            case = MODELS[name](size)
            options = {"model": case.model, "random_seed": size, "progressbar": False}
            trace, sampling = cpu_timed(pm.sample, chains=4, cores=1, **options)
            weighted, cold = cpu_timed(mcis.reweight, trace, **options)
            warm = cpu_timed(mcis.reweight, trace, **options)[1]
            result = mcis.evidence(weighted)
            error = result.log_evidence - case.log_evidence(trace.posterior)
            dim = sum(value.size for value in case.model.initial_point().values())
            seconds = (f"{each:.1f}" for each in (sampling, cold, warm))
            verdict = "yes" if result.reliable else "no"
            row(name, dim, f"{error:.4f}", f"{result.mcse:.4f}", verdict, *seconds)


def calibration(names, repeats):
    """Compare errors with their MCSEs, among the results that are marked reliable."""
    table("Case", "Reliable", "RMSE", "RMS of error over MCSE", "Largest")
    for name in names or CASES:
        series, flaws = CASES[name]
        errors, scores = [], []
        for rng in np.random.default_rng(0).spawn(repeats):
            trace = as_trace(series.chains(rng, **flaws))
            options = {"method": "lais", "random_seed": rng, "progressbar": False}
            result = mcis.evidence(mcis.reweight(trace, model=series.target(), **options))
            if result.reliable:
                errors.append(result.log_evidence - LOG_Z)
                scores.append(abs(errors[-1]) / result.mcse)
        cells = ["", "", ""]
        if errors:
            rmse, rms = np.sqrt(np.square([errors, scores]).mean(axis=1))
            cells = [f"{rmse:.4f}", f"{rms:.2f}", f"{max(scores):.1f}"]
        row(name, len(errors), *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["growth", "calibration"])
    parser.add_argument("--models", nargs="+", help="names of rows; all by default")
    parser.add_argument("--sizes", nargs="+", type=int, default=[200, 600, 2000])
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mcis.MCISWarning)  # Doubts are read from the results.
    if args.part == "growth":
        growth(*((["Local level"], [SIZE]) if args.quick else (args.models, args.sizes)))
    else:
        calibration(args.models, 1 if args.quick else args.repeats)
