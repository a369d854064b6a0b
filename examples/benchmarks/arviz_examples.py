"""Count how the calls in the installed ArviZ's own docstrings fare with `mcis.` for `az.`.

    python examples/benchmarks/arviz_examples.py [--quick] [--verbose] [--backend arviz]

Each trace is given equal weights first, so that the numbers should be ArviZ's.
"""

import argparse
import ast
import contextlib
import re
import warnings
from collections import Counter

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import arviz_mcis as mcis

NAMES = [
    *("summary", "ess", "mcse", "hdi", "eti", "loo", "compare", "diagnose", "plot_posterior"),
    *("plot_dist", "plot_forest", "plot_pair", "plot_trace", "plot_ess", "plot_compare"),
]
SAME, CONTAINER, NUMBERS, RESTYLED, REFUSED, CRASHED = OUTCOMES = (
    "The same type and numbers, or the same kind of plot",
    "The same, in the container that we return",
    "Other numbers: another default or table, or quantiles that are not interpolated",
    "Drawn, with a warning that some styling is ignored",
    "Refused, with an alternative",
    "Another error",
)
PROMPT = re.compile(r"\s*(?:>>>|\.\.\.:?|In \[\d+\]:) ?(.*)")


def statements(function):
    """Return the statements of a docstring's examples."""
    examples = function.__doc__.partition("Examples")[2]
    lines = [match[1] for line in examples.splitlines() if (match := PROMPT.match(line))]
    return ast.parse("\n".join(lines)).body


def calls_of(name, statement):
    for node in ast.walk(statement):
        function = getattr(node, "func", None)
        if getattr(function, "attr", getattr(function, "id", None)) == name:
            yield node


def weighted(data):
    if isinstance(data, dict):
        return {key: weighted(value) for key, value in data.items()}
    if isinstance(data, list):
        return [weighted(value) for value in data]
    if type(data).__name__ in ("DataTree", "InferenceData"):
        return mcis.reweight(data, method="chain")
    return data


def numbers(result, like):
    """Return the numbers of `result` that ArviZ's result `like` has too."""
    if isinstance(like, pd.DataFrame):
        return result[like.columns].to_numpy(float)
    if isinstance(like, xr.Dataset | xr.DataTree):
        return np.concatenate([result[name].values.ravel() for name in like.data_vars])
    return np.array([result["se"], result["n_data_points"], *np.ravel(result["pareto_k"])])


def outcome(name, args, kwargs, theirs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mcis.MCISWarning)
        try:
            ours = getattr(mcis, name)(weighted(args[0]), *args[1:], **kwargs)
        except mcis.MCISError:
            return REFUSED
        except Exception:
            return CRASHED
    if any("ignores" in str(warning.message) for warning in caught):
        return RESTYLED
    if not name.startswith("plot"):
        try:
            # ArviZ interpolates quantiles, where we pick a point.
            np.testing.assert_allclose(numbers(ours, theirs), numbers(theirs, theirs), 0.02, 0.005)
        except (AssertionError, KeyError, TypeError):
            return NUMBERS
    return SAME if isinstance(ours, type(theirs)) else CONTAINER


def outcomes(name, backend):
    names = {"az": az, "np": np}
    for statement in statements(getattr(az, name)):
        for call in calls_of(name, statement):
            args = [eval(ast.unparse(arg), names) for arg in call.args]
            kwargs = {word.arg: eval(ast.unparse(word.value), names) for word in call.keywords}
            with contextlib.redirect_stdout(None):
                theirs = getattr(az, name)(*args, **kwargs)
            if backend and name.startswith("plot"):
                kwargs["backend"] = backend
            yield ast.unparse(call), outcome(name, args, kwargs, theirs)
        if isinstance(statement, ast.Expr):
            continue
        exec(ast.unparse(statement), names)
        plt.close("all")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="the first three functions only")
    parser.add_argument("--verbose", action="store_true", help="list each call")
    parser.add_argument("--backend", help="add this `backend` to each plot, on ArviZ 1.x")
    options = parser.parse_args()
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore")
    counts = Counter()
    for name in NAMES[:3] if options.quick else NAMES:
        for call, result in outcomes(name, options.backend) if hasattr(az, name) else ():
            counts[result] += 1
            if options.verbose:
                print(f"{result}: {call}")
    print(f"| Of {counts.total()} calls on ArviZ {az.__version__} | Calls |\n|---|---|")
    for result in OUTCOMES:
        print(f"| {result} | {counts[result]} |")


if __name__ == "__main__":
    main()
