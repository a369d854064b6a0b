"""A seed gives the same result wherever the work runs."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import schwimmbad
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.runtime import workers
from arviz_mcis.runtime.workers import Workers

# The user's own pools fork, which JAX warns of if another test has loaded it.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
FIXED = {"tune": 0, "step_size": 1.5, "random_seed": 1}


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


def processes_in(log):
    return set(log.read_text().split()) - {str(os.getpid())}


@pytest.mark.slow
def test_local_processes_change_nothing(tmp_path):
    spread = pipeline(density(tmp_path / "log"), "mala", cores=2)
    np.testing.assert_array_equal(spread, pipeline(density(), "mala"))
    assert len(processes_in(tmp_path / "log")) >= 2
    assert not multiprocessing.active_children()


def test_by_default_a_model_stays_here_and_cores_is_mentioned_once(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(workers, "_SLOW_SECONDS", 0.0)
    monkeypatch.setattr(workers, "_mentioned_cores", False)
    monkeypatch.setattr(workers, "as_cores", lambda cores: cores or 4)
    pipeline(density(), cores=1)
    assert not caplog.records
    pipeline(density(tmp_path / "log"))
    assert not processes_in(tmp_path / "log")
    assert caplog.text.count("`cores=4`") == 1


class OnlyMap:
    """The least that emcee asks of a pool."""

    def __init__(self, pool):
        self.map = pool.map


@pytest.mark.parametrize(
    ("make", "wrap"),
    [(multiprocessing.Pool, None), (multiprocessing.Pool, OnlyMap), (schwimmbad.MultiPool, None)],
)
def test_the_pools_of_emcee_users_change_nothing(make, wrap, tmp_path):
    with make(2) as pool:
        spread = pipeline(density(tmp_path / "log"), executor=wrap(pool) if wrap else pool)
    np.testing.assert_array_equal(spread, pipeline(density()))
    assert processes_in(tmp_path / "log")


def fatal_after(calls):
    """Return a log density that kills a worker at that call."""
    parent = os.getpid()
    seen = []

    def log_density(x):
        seen.append(None)
        if len(seen) == calls and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return -0.5 * x @ x

    return log_density


@pytest.mark.parametrize("where", [pytest.param("cores", marks=pytest.mark.slow), "pool"])
def test_a_killed_worker_is_named_and_the_draws_are_kept(where):
    model = mcis.Target(fatal_after(20_000), [0.0])
    with multiprocessing.Pool(2) as pool, pytest.raises(mcis.SamplingError, match="died") as caught:
        options = {"cores": 2} if where == "cores" else {"executor": pool}
        mcis.sample(20_000, model=model, **FIXED, **options)
    kept = caught.value.idata["posterior"]["x"].to_numpy()
    assert kept.shape[1] > 1000
    whole = mcis.sample(20_000, model=model, **FIXED)["posterior"]["x"].to_numpy()
    np.testing.assert_array_equal(kept, whole[:, : kept.shape[1]])


def through_a_file(path):
    """Return a log density that hands its point to a slow solver through one file."""

    def log_density(x):
        temporary = f"{path}.{os.getpid()}"
        with open(temporary, "wb") as file:
            np.save(file, x)
        os.replace(temporary, path)  # So that a reader gets a wrong point, and never an error.
        time.sleep(0.002)
        return -0.5 * (np.load(path) ** 2).sum()

    return log_density


def test_a_shared_scratch_file_is_right_here_and_refused_on_workers(tmp_path):
    model = mcis.Target(through_a_file(tmp_path / "scratch"), [0.0])
    run = partial(mcis.importance_sample, 400, model=model, initial=stats.norm(0, 2), random_seed=1)
    found = mcis.evidence(run())
    assert abs(found.log_evidence - np.log(2 * np.pi) / 2) < 4 * found.mcse
    with multiprocessing.Pool(2) as pool:
        for call in (run, partial(mcis.sample, 400, model=model, **FIXED)):
            with pytest.raises(mcis.MCISError, match="scratch file"):
                call(executor=pool)


def away_from_home(misbehave):
    """Return a log density that calls `misbehave` in any other thread or process."""
    home = os.getpid(), threading.get_ident()

    def log_density(x):
        return -0.5 * x @ x + (0 if (os.getpid(), threading.get_ident()) == home else misbehave(x))

    return log_density


@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        (lambda x: 0.1, "in a worker, but gives"),
        (lambda x: 0.5 * x @ x if abs(x[0]) > 6 else 0, "in a worker, but gives"),
        (lambda x: float(""), "ValueError.* but works at the same point"),
    ],
    ids=["constant", "rare and heavy", "exception"],
)
def test_a_model_that_differs_on_workers_is_refused(misbehave, message):
    model = mcis.Target(away_from_home(misbehave), [0.0])
    with ThreadPoolExecutor(2) as pool, pytest.raises(mcis.MCISError, match=message):
        mcis.importance_sample(
            4000, model=model, initial=stats.norm(0, 2), executor=pool, random_seed=1
        )


def test_a_noisy_model_is_not_refused():
    noise = np.random.default_rng(1)
    model = mcis.Target(lambda x: noise.normal(-0.5 * x @ x, 0.3), [0.0])
    with ThreadPoolExecutor(2) as pool:
        assert mcis.sample(300, model=model, executor=pool, **FIXED)["posterior"]["x"].size == 1200


def test_an_exception_that_cannot_be_pickled_still_arrives():
    def log_density(x):
        if x[0] > 1:
            raise OSError("solver crashed", threading.Lock())
        return -0.5 * x @ x

    with multiprocessing.Pool(2) as pool, pytest.raises(mcis.SamplingError, match="solver crashed"):
        mcis.sample(model=mcis.Target(log_density, [0.0]), executor=pool, **FIXED)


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


def test_a_model_that_cannot_be_pickled_runs_here_or_is_named_before_any_work(tmp_path):
    with open(tmp_path / "log", "w") as file, ThreadPoolExecutor(1) as pool:
        model = mcis.Target(lambda x: pool.submit(file.write, ".").result() - x @ x, [0.0])
        for options in ({"cores": 2}, {"executor": pool}):
            with pytest.raises(mcis.MCISError, match="cannot be pickled"):
                mcis.sample(model=model, **options)
        assert file.tell() == 0
        mcis.sample(100, model=model, **FIXED)


@pytest.mark.parametrize("executor", [4, "dask", ThreadPoolExecutor])
def test_what_is_no_executor_is_refused(executor):
    with pytest.raises(TypeError, match="`executor`"):
        mcis.sample(model=mcis.Target(density(), [0.0]), executor=executor)


@pytest.mark.one_stack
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
        executors = {"random_walk": client.get_executor(pure=False), "auto": client}
        for proposal, executor in executors.items():
            spread = pipeline(fatal, proposal, executor=executor)
            np.testing.assert_array_equal(spread, pipeline(inner, proposal, cores=1))
    assert marker.exists()


@pytest.mark.slow
def test_a_black_box_op_runs_here_unless_cores_are_given_even_with_jax_running(tmp_path):
    import jax
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.compile.ops import FromFunctionOp

    jax.numpy.zeros(1).block_until_ready()
    solver = density(tmp_path / "log")
    op = FromFunctionOp(lambda x: np.asarray(solver(x)), [pt.dvector], [pt.dscalar], None)
    with pm.Model():
        pm.Potential("fit", op(pm.Normal("x", shape=2)))
        here = mcis.sample(200, **FIXED)
        assert not processes_in(tmp_path / "log")
        there = mcis.sample(200, cores=2, **FIXED)
    assert processes_in(tmp_path / "log")
    np.testing.assert_array_equal(there["posterior"]["x"], here["posterior"]["x"])
