"""Time PyTensor's back ends, and our NumPy code, on the vectorised graph of a PyMC model.

Each back end runs in two fresh processes: the first finds PyTensor's cache of compiled code empty,
and the second finds it filled. All times are CPU times, a C compiler's included.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import row, table

sys.path.insert(0, str(Path(__file__).parents[1]))

BACKENDS = ("NumPy code", "Python", "C", "numba", "numba by point", "JAX")
#: Points in a call: of independent proposals, and of local chains that run side by side.
BATCH, CHAINS = 500, 4


def eight_schools():
    from real_models import eight_schools

    return eight_schools()


def robust_regression():
    import pymc as pm

    rng = np.random.default_rng(0)
    design, group = rng.normal(size=(1000, 5)), rng.integers(10, size=1000)
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("spread"), shape=10)
        mean = design @ pm.Normal("slope", shape=5) + effect[group]
        pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("noise"), observed=design[:, 0])
    return model


def mixture():
    import pymc as pm

    data = np.random.default_rng(0).normal(size=200)
    with pm.Model() as model:
        means, scales = pm.Normal("means", shape=3), pm.HalfNormal("scales", shape=3)
        pm.NormalMixture("y", pm.Dirichlet("shares", np.ones(3)), means, scales, observed=data)
    return model


def covariance():
    import pymc as pm

    data = np.random.default_rng(0).normal(size=(50, 3))
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("factor", 2.0, 3, pm.Exponential.dist(1))
        pm.MvNormal("y", pm.Normal("mu", shape=3), chol=factor, observed=data)
    return model


MODELS = {f.__name__: f for f in (eight_schools, robust_regression, mixture, covariance)}


def cpu_seconds():
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def build(backend, graph):
    """Return the log density and the outputs of `graph` as a function of many points."""
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.replace import vectorize_graph

    from arviz_mcis.targets.pymc.rewrites import opened
    from arviz_mcis.targets.pymc.rows import RowFunction

    outputs = opened([graph.log_density(), *graph.outputs])
    if backend == "NumPy code":
        return RowFunction(graph.point, outputs, graph.example)
    if backend == "numba by point":
        one = pytensor.function([graph.point], outputs, mode="NUMBA", trust_input=True)
        return lambda points: list(map(np.array, zip(*map(one, points), strict=True)))
    rows = pt.tensor("rows", shape=(None, len(graph.example)))
    python = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion")
    mode = {"Python": python, "C": "CVM"}.get(backend, backend.upper())
    with pytensor.config.change_flags(**({} if backend == "C" else {"cxx": ""})):
        vectorised = vectorize_graph(outputs, {graph.point: rows})
        return pytensor.function([rows], vectorised, mode=mode, trust_input=True)


def seconds_per_call(function, points, repeats):
    start = cpu_seconds()
    for _ in range(repeats):
        np.asarray(function(points)[0])
    return (cpu_seconds() - start) / repeats


def measure(model, backend, repeats):
    """Return the seconds until a first batch is done, and the microseconds of later points."""
    from arviz_mcis.targets.pymc.graph import ModelGraph

    graph = ModelGraph(MODELS[model]())
    points = graph.example + np.random.default_rng(0).normal(size=(BATCH, len(graph.example)))
    start = cpu_seconds()
    function = build(backend, graph)
    np.asarray(function(points)[0])
    cold = cpu_seconds() - start
    function(points[:CHAINS])  # JAX compiles again for each shape.
    in_batch = seconds_per_call(function, points, repeats) / BATCH
    in_chains = seconds_per_call(function, points[:CHAINS], 20 * repeats) / CHAINS
    return cold, 1e6 * in_batch, 1e6 * in_chains


def in_fresh_process(model, backend, repeats, cache):
    command = [sys.executable, __file__, "--one", model, backend, "--repeats", str(repeats)]
    environment = {**os.environ, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    return json.loads(done.stdout.splitlines()[-1]) if done.returncode == 0 else ["fails"] * 3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one model, and no C compiler")
    parser.add_argument("--repeats", type=int, default=20, help="batches that are timed")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--backends", nargs="+", choices=BACKENDS, default=BACKENDS)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(*options.one, options.repeats)))
        return
    backends = BACKENDS[:2] if options.quick else options.backends
    table(
        *("Model", "Back end", "First ever (s)", "First of a process (s)"),
        *(f"A point of {count} (µs)" for count in (BATCH, CHAINS)),
    )
    for model in options.models[:1] if options.quick else options.models:
        for backend in backends:
            if backend == "JAX" and not importlib.util.find_spec("jax"):
                continue
            with tempfile.TemporaryDirectory() as cache:
                first_ever, *warm = in_fresh_process(model, backend, options.repeats, cache)
                first = first_ever
                if backend == "C" or "numba" in backend:  # The others keep nothing on disk.
                    first, *warm = in_fresh_process(model, backend, options.repeats, cache)
            row(model.replace("_", " "), backend, first_ever, first, *warm)


if __name__ == "__main__":
    main()
