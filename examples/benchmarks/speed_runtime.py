"""What the package costs beside the target: overhead, start-up, and a cluster."""

import os
import subprocess
import sys
import tempfile
import time

from timing import row, table, timed

import arviz_mcis as mcis


def slow_target(seconds):
    """Return a 5-d normal that keeps a core busy for `seconds` at each point."""

    def log_density(x):
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass
        return -0.5 * x @ x

    return mcis.Target(log_density, [1.0] * 5)


def overhead(args):
    target = slow_target(1e-3)
    alone = timed(lambda: [target.log_density(target.initial_point) for _ in range(2000)])[1] / 2000
    table("Kernel", "Overhead of `sample` and `reweight` on a 1 ms target")
    for proposal in ("auto", "random_walk"):
        mcis.reweight(mcis.sample(1000, model=slow_target(0), proposal=proposal))
        idata, seconds = timed(
            lambda p=proposal: mcis.reweight(
                mcis.sample(model=target, proposal=p, cores=1), cores=1
            )
        )
        row(proposal, f"{seconds / (alone * idata['posterior'].attrs['n_evaluations']) - 1:.1%}")


STARTUP = """
import time
clock = [time.perf_counter()]
import arviz
clock.append(time.perf_counter())
import arviz_mcis as mcis
clock.append(time.perf_counter())
for _ in range(2):
    mcis.reweight(mcis.sample(model=mcis.Target(lambda x: -x @ x, [0.0] * 3), step_size=1.0))
    clock.append(time.perf_counter())
print(*(end - start for start, end in zip(clock, clock[1:])))
"""


def startup(args):
    table("Process", "import arviz, s", "import arviz_mcis, s", "First run, s", "Second run, s")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first ever", "later"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", STARTUP], env=environment)
            row(name, *map(float, output.split()))


def cluster(args):
    from distributed import Client, LocalCluster

    table("Kernel", "Speed-up with two Dask workers on a 10 ms target")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as workers, Client(workers) as client:
        places = {"cores": 1}, {"executor": client.get_executor(pure=False)}
        for proposal in ("auto", "random_walk"):
            seconds = []
            for place in places:
                settings = {"tune": 200, "proposal": proposal, "random_seed": 1, **place}
                mcis.sample(20, model=slow_target(0), **settings)
                seconds.append(
                    timed(lambda s=settings: mcis.sample(500, model=slow_target(0.01), **s))[1]
                )
            row(proposal, seconds[0] / seconds[1])
