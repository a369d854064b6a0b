"""A seed gives the same result wherever the work runs."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import arviz_mcis as mcis
from arviz_mcis.runtime.workers import Workers


def density(log=None):
    """Return a log density, as a closure so that workers need no module of ours."""

    def log_density(x):
        if log is not None:
            with open(log, "a") as file:
                print(os.getpid(), file=file)
        return -0.5 * x @ x - 0.1 * x[0] ** 4

    return log_density


def pipeline(function, proposal="auto", **where):
    model = mcis.Target(function, [1.0, -1.0], grad=lambda x: -x - [0.4 * x[0] ** 3, 0])
    idata = mcis.sample(500, model=model, tune=300, proposal=proposal, random_seed=1, **where)
    weigh = partial(mcis.reweight, idata, model=model, random_seed=2, **where)
    results = weigh(method="mcis"), weigh(method="lais", draws=1000)
    arrays = [result["importance_weights"]["log_weight"] for result in results]
    return np.concatenate([np.ravel(array) for array in (idata["posterior"]["x"], *arrays)])


@pytest.mark.parametrize("proposal", ["auto", "mala"])
def test_local_processes_change_nothing(proposal, tmp_path):
    serial = pipeline(density(), proposal, cores=1)
    np.testing.assert_array_equal(pipeline(density(tmp_path / "log"), proposal, cores=2), serial)
    assert len(set((tmp_path / "log").read_text().split())) > 2


def test_threads_change_nothing():
    with ThreadPoolExecutor(3) as pool:
        spread = pipeline(density(), "random_walk", executor=pool)
    np.testing.assert_array_equal(spread, pipeline(density(), "random_walk", cores=1))


class Parcel:
    """Notes each time that it is unpacked."""

    arrivals = 0

    def __reduce__(self):
        return _arrive, ()


def _arrive():
    Parcel.arrivals += 1
    return Parcel()


def test_the_model_is_shipped_once_to_each_worker():
    with ThreadPoolExecutor(2) as pool, Workers(Parcel(), executor=pool) as spread:
        for _ in range(5):
            assert list(spread.map(lambda _, task: task, range(40))) == list(range(40))
    assert 1 <= Parcel.arrivals <= 2


def test_a_model_that_cannot_be_pickled_is_named(tmp_path):
    with open(tmp_path / "log", "w") as file, ThreadPoolExecutor(1) as pool:
        model = mcis.Target(lambda x: file.write("") - x @ x, [0.0])
        with pytest.raises(mcis.MCISError, match="cannot be pickled"):
            mcis.sample(model=model, executor=pool)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing_even_if_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    inner, marker, parent, calls = density(), tmp_path / "killed", os.getpid(), []

    def fatal(x):
        calls.append(None)
        if len(calls) == 900 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return inner(x)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor(pure=False)
        for proposal in ("random_walk", "auto"):
            spread = pipeline(fatal, proposal, executor=executor)
            np.testing.assert_array_equal(spread, pipeline(inner, proposal, cores=1))
    assert marker.exists()
