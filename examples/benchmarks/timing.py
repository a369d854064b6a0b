"""Clocks and scales for the speed benchmarks."""

import time
import tracemalloc


def timed(function):
    """Return the result of `function()` and its seconds."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def cold_and_warm(function, repeats=3):
    """Return the result, the seconds of the first call, and those of the fastest later one."""
    result, cold = timed(function)
    return result, cold, min(timed(function)[1] for _ in range(repeats if cold < 8 else 1))


def peak_megabytes(function):
    """Return the most memory that `function()` held at once, NumPy's and numba's included."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def table(*columns):
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells):
    print(
        f"| {' | '.join(f'{c:.3g}' if isinstance(c, float) else str(c) for c in cells)} |",
        flush=True,
    )
