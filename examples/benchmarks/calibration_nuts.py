"""Do the error bars of weights from gradients hold? Repeat NUTS runs on exact answers.

    python examples/benchmarks/calibration_nuts.py [--repeats 100] [--only banana] [--quick]

Prints a Markdown table with one row for each target.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import arviz_mcis as mcis
from arviz_mcis.data.container import from_groups, to_groups

sys.path.insert(0, str(Path(__file__).parents[1]))
import calibration
import known_targets as known
import real_models
from timing import row, table


def log_gamma(dim, shape=2.0):
    return pt.log(pm.Gamma("g", shape, 1, shape=dim))


def student(df):
    return pm.StudentT("t", df, shape=3) + 0


def laplace():
    return pm.Laplace("l", 0, 1, shape=3) + 0


def banana():
    first = pm.Normal("first")
    return pt.stack([first, pm.Normal("second", first**2 - 1)])


def funnel(dim, width):
    log_variance = pm.Normal("log_variance", 0, width)
    rest = pm.Normal("rest", 0, pt.exp(log_variance / 2), shape=dim - 1)
    return pt.concatenate([log_variance[None], rest])


def schools():
    model = real_models.eight_schools()
    with model:
        head = pt.stack([pt.log(model["tau"]), model["mu"]])
        pm.Deterministic("x", pt.concatenate([head, model["eta"]]))
    return model


def model_of(build, *arguments):
    with pm.Model() as model:
        pm.Deterministic("x", build(*arguments))
    return model


def known_laplace():
    def draw(n, rng):
        return rng.laplace(size=(n, 3))

    return known.Known("laplace-3", None, draw, np.zeros(3), np.full(3, np.sqrt(2)))


#: Each target of `known_targets` as a PyMC model, whose `x` is the target's point.
MODELS = {
    "skewed-2": lambda: model_of(log_gamma, 2),
    "skewed-10": lambda: model_of(log_gamma, 10),
    "skewed-100": lambda: model_of(log_gamma, 100),
    "student-3": lambda: model_of(student, 5),
    "laplace-3": lambda: model_of(laplace),
    "banana-2": lambda: model_of(banana),
    "funnel-5": lambda: model_of(funnel, 5, 1.0),
    "neal-funnel-10": lambda: model_of(funnel, 10, 3.0),
    "schools-10": schools,
}
calibration.CASES["skewed-100"] = (lambda: known.log_gamma(100), [])
calibration.CASES["laplace-3"] = (known_laplace, [])


def study(name, repeats):
    """Return the cells of one row. Runs that fell back or were flagged are left out of the rest."""
    model = MODELS[name]()
    compiled = nutpie.compile_pymc_model(model)
    target = calibration.truth(name)[0]
    runs, errors = [], []
    for seed in range(1, repeats + 1):
        trace = nutpie.sample(compiled, chains=4, cores=1, seed=seed, progress_bar=False)
        try:
            idata = mcis.reweight(trace, method="stein", model=model, cores=1, progressbar=False)
        except mcis.InputError as refusal:  # As when a chain sticks in a funnel's neck.
            print(f"{name}, seed {seed}: {refusal}", file=sys.stderr)
            continue
        if idata["importance_weights"].attrs["method"] == "stein":
            groups = to_groups(idata)
            groups["posterior"] = groups["posterior"][["x"]]
            rows, error = calibration.measure(from_groups(groups), name)
            plain = trace["posterior"]["x"].mean(("chain", "draw")).to_numpy()
            if not rows[0][2]:
                runs.append(rows)
                errors.append((error, np.mean(((plain - target.mean) / target.sd) ** 2)))
    cells = [name, len(runs)]
    if len(runs) < min(10, repeats):
        return [*cells, *[""] * 8]
    biases = []
    for kind in list(zip(*runs, strict=True))[:3]:
        coverage, ratio, _ = calibration.score(kind)
        cells += [f"{100 * coverage:.0f}", f"{ratio:.2f}"]
        error, mcse = np.array([run[:2] for run in kind]).transpose(1, 0, 2)
        biases.append(np.abs(error.mean(axis=0) / np.sqrt((mcse**2).mean(axis=0))).max())
    weighted, plain = np.sum(errors, axis=0)
    return [*cells, f"{max(biases):.2f}", f"{plain / weighted:,.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the targets' names")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    if args.quick:
        args.repeats, args.only = 2, ["skewed-2"]
    warnings.simplefilter("ignore", mcis.MCISWarning)
    kinds = ("Mean", "Sd", "Quantile")
    scores = [f"{kind}: {score}" for kind in kinds for score in ("coverage", "ratio")]
    table("Target", "Runs kept", *scores, "Bias", "Gain")
    for name in MODELS:
        if any(part in name for part in args.only):
            row(*study(name, args.repeats))


if __name__ == "__main__":
    main()
