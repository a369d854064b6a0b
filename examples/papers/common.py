"""What the reproductions share: options, tables, timing and estimates for each chain."""

import argparse
import json
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import arviz_mcis as mcis

#: One core, so that CPU times compare.
QUIET = {"cores": 1, "progressbar": False}


def run(description, parts, data=None):
    """Run the `parts` that the command line asks for. Each is given the options and a generator."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if data:
        parser.add_argument("data", nargs="?", help=data)
    parser.add_argument("--quick", action="store_true", help="a tiny run that needs no data file")
    parser.add_argument("--part", choices=list(parts), action="append", help="by default all")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the repeats")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chosen = options.part or list(parts)
    if data and not (options.quick or options.data):
        for name in chosen:
            if getattr(parts[name], "needs_data", False):
                parser.error(f"part {name!r} needs the path of {data}")
    # Many of these settings are poor on purpose. The tables say how often that is noticed.
    warnings.simplefilter("ignore", mcis.MCISWarning)
    for number, (name, part) in enumerate(parts.items()):
        if name in chosen:
            seconds = timed(part, options, np.random.default_rng([options.seed, number]))[1]
            print(f"[{name}: {seconds:.0f} CPU seconds]", flush=True)


def needs_data(part):
    """Mark a part whose full run reads the data file."""
    part.needs_data = True
    return part


def repeats(options, full, quick=2):
    return quick if options.quick else max(round(full * options.effort), 2)


def timed(function, *args, **kwargs):
    """Return the result and the CPU seconds that it took."""
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def show(title, table):
    print(f"\n{title}\n{pd.DataFrame(table).to_string(float_format='{:.3g}'.format)}", flush=True)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def flagged(idata):
    """Whether any check of a weighted trace failed."""
    checks = json.loads(idata["importance_weights"].attrs["checks"])
    return any(check["verdict"] == "fail" for check in checks)


def mean_of(idata, func=lambda draws: draws["x"]):
    return mcis.expectation(idata, func)["mean"].to_numpy()


def chain_means(idata, draws=None):
    """Return each chain's own weighted mean of `x`, which makes every chain one repeat."""
    log_weight = idata["importance_weights"]["log_weight"].to_numpy()[:, :draws]
    points = idata["proposals"]["x"].to_numpy()[:, :draws]
    return np.einsum("cn,cnd->cd", special.softmax(log_weight, axis=1), points)


def plain_means(idata, draws=None):
    return idata["posterior"]["x"].to_numpy()[:, :draws].mean(axis=1)


def acceptance(idata):
    return float(idata["sample_stats"]["accepted"].mean())


def total_variance(estimates):
    return float(np.var(estimates, axis=0, ddof=1).sum())
