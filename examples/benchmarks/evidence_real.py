"""The evidence of real models from default `pm.sample()` traces, beside its known value.

python examples/benchmarks/evidence_real.py values DATA_FOLDER
python examples/benchmarks/evidence_real.py speed
python examples/benchmarks/evidence_real.py --quick

DATA_FOLDER holds radiata_pine.csv (columns y, x, z) and hierarchical_normal.csv (column y).
"""

import argparse
import logging
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import arviz_mcis as mcis

sys.path.insert(0, str(Path(__file__).parents[1]))
import real_models as real


def hierarchical_normal(path, free_mean):
    """The centred model of Gronau's bridgesampling vignette."""
    y = pd.read_csv(path)["y"].to_numpy()
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1) if free_mean else 0.0
        variance = pm.InverseGamma("variance", 1, 1)
        pm.Normal("y", pm.Normal("theta", mu, variance**0.5, shape=y.size), 1, observed=y)
    return model


def binomial():
    with pm.Model() as model:
        pm.Binomial("k", 10, pm.Uniform("p"), observed=2)
    return model


def prior_conflict():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m", 0, 0.5), 0.5, observed=100.0)
    return model


def cases(folder):
    """Return, by name, a function that builds each model and its log evidence."""
    builders = {
        "pima": real.pima,
        "pima with age": partial(real.pima, age=True),
        "eight schools": real.eight_schools,
    }
    found = {"binomial": (binomial, -np.log(11)), "prior conflict": (prior_conflict, -10000.572365)}
    if folder is not None:
        pine = partial(real.radiata_pine, folder / "radiata_pine.csv")
        builders |= {f"radiata {column}": partial(pine, column) for column in "xz"}
        normal = partial(hierarchical_normal, folder / "hierarchical_normal.csv")
        found["hierarchical, mu = 0"] = partial(normal, False), -37.534131
        found["hierarchical, mu free"] = partial(normal, True), -37.798306
    return found | {name: (build, real.LOG_EVIDENCE[name]) for name, build in builders.items()}


def values(models, seed):
    rows = {}
    for name, (build, truth) in models.items():
        with build():
            trace = pm.sample(random_seed=seed, progressbar=False)
            result = mcis.evidence(mcis.reweight(trace, random_seed=seed, progressbar=False))
        error = result.log_evidence - truth
        rows[name] = truth, error, result.mcse, error / result.mcse, result.reliable
    columns = ["known", "error", "MCSE", "error / MCSE", "reliable"]
    print(pd.DataFrame.from_dict(rows, "index", columns=columns).to_string(float_format="%.4f"))


def speed(repeats):
    """Time a default Pima run and its reweighting. The first round compiles, and does not count."""
    rows = []
    with real.pima():
        for seed in range(repeats + 1):
            start = time.perf_counter()
            trace = pm.sample(random_seed=seed, progressbar=False)
            middle = time.perf_counter()
            mcis.reweight(trace, random_seed=seed, progressbar=False)
            own = {**trace["sample_stats"].attrs, **trace["posterior"].attrs}.get("sampling_time")
            rows.append((middle - start, own, time.perf_counter() - middle))
    table = pd.DataFrame(rows, columns=["pm.sample", "its sampling_time", "reweight"], dtype=float)
    print(pd.DataFrame({"first": table.iloc[0], "warm": table[1:].median()}).round(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=["values", "speed"], default="values")
    parser.add_argument("folder", nargs="?", type=Path, help="without it, four models are left out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="one small model")
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    if args.quick:
        values({"binomial": cases(None)["binomial"]}, args.seed)
    elif args.table == "speed":
        speed(args.repeats)
    else:
        values(cases(args.folder), args.seed)


if __name__ == "__main__":
    main()
