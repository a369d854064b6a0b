"""Run tasks here, in local processes, or on the user's executor, with the same results."""

import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, Self

from threadpoolctl import threadpool_limits

from arviz_mcis.errors import InputTypeError
from arviz_mcis.runtime.shipping import Shipment
from arviz_mcis.validation import as_count

#: Local processes start once this many seconds of work are in sight; sooner they cost more than
#: they save.
_PAYS_AFTER = 1.0 if sys.platform == "linux" else 20.0

_inherited: Any = None


def as_cores(cores: int | None) -> int:
    """Return `cores`, by default the number that this process may use."""
    if cores is not None:
        return as_count("cores", cores)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_executor(executor: Any) -> None:
    """Refuse anything but None or an executor."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputTypeError(
            f"`executor` must be a concurrent.futures.Executor, got {type(executor).__name__}. "
            "For a Dask client, pass `client.get_executor(pure=False)`."
        )


class Workers:
    """Map ``function(shared, task)`` over tasks. Use it as a context manager.

    With an executor every task runs there. Without, tasks run here until they prove slow enough
    to pay for local processes. Functions must be defined at module level and be pure.

    Parameters
    ----------
    shared : object
        What all tasks need, such as a density. It is sent once to each worker.
    cores : int, optional
        The most local processes to use.
    executor : Executor, optional
    """

    def __init__(
        self, shared: Any, cores: int | None = None, executor: Executor | None = None
    ) -> None:
        check_executor(executor)
        self.shared = shared
        self._cores = 1 if multiprocessing.current_process().daemon else as_cores(cores)
        self._executor = executor
        self._pool: ProcessPoolExecutor | None = None
        self._shipment: Shipment | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    @property
    def parallel(self) -> bool:
        """Whether tasks now run outside this thread."""
        return self._executor is not None or self._pool is not None

    def expect(self, seconds: float) -> None:
        """Start local processes if `seconds` of serial work are ahead and that pays for them."""
        if self.parallel or self._cores == 1 or seconds < _PAYS_AFTER:
            return
        if sys.platform == "linux":
            if "jax" in sys.modules and _has_jax_backend():
                return  # A forked child hangs in JAX's thread pool.
            self._pool = ProcessPoolExecutor(
                self._cores, multiprocessing.get_context("fork"), _start_worker, (self.shared,)
            )
        else:
            self._pool = ProcessPoolExecutor(
                self._cores, multiprocessing.get_context("spawn"), _start_worker, (None,)
            )

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield the results in the order of `tasks`."""
        done, fastest = 0, float("inf")
        while done < len(tasks) and not self.parallel:
            start = time.perf_counter()
            result = function(self.shared, tasks[done])
            fastest = min(fastest, time.perf_counter() - start)
            done += 1
            yield result
            if done > 1:  # The first task may have compiled something.
                self.expect(fastest * (len(tasks) - done))
        if done < len(tasks):
            yield from self._map_outside(function, tasks[done:])

    def _map_outside(
        self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]
    ) -> Iterator[Any]:
        if self._pool is not None and sys.platform == "linux":
            return self._pool.map(_call_inherited, [function] * len(tasks), tasks)
        executor = self._executor or self._pool
        assert executor is not None
        if self._shipment is None:
            self._shipment = Shipment(self.shared)
        return self._shipment.map(executor, function, tasks)


def _has_jax_backend() -> bool:
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", True))


def _start_worker(shared: Any) -> None:
    global _inherited
    _inherited = shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    threadpool_limits(1)


def _call_inherited(function: Callable[[Any, Any], Any], task: Any) -> Any:
    return function(_inherited, task)
