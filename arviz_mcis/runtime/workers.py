"""Run tasks here, in clean local processes, or on the user's executor, with the same results."""

import logging
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any, Self

from arviz_mcis.errors import InputTypeError
from arviz_mcis.runtime.memory import check_memory
from arviz_mcis.runtime.pools import worker_count
from arviz_mcis.runtime.shipping import Shipment, unpack
from arviz_mcis.validation import as_count

#: About what it takes to start a process and load a model there. Less work gains nothing from one.
_START_SECONDS = 3.0
#: Work ahead from which we mention `cores`. Less would bother users whose runs are short anyway.
_SLOW_SECONDS = 10.0
#: Windows cannot wait for more processes at once.
_MOST_ON_WINDOWS = 60
#: A worker holds at least this many values of 8 bytes, once it has imported the libraries.
_WORKER_VALUES = 10**7
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

_log = logging.getLogger("arviz_mcis")
_mentioned_cores = False


def as_cores(cores: int | None) -> int:
    """Return `cores`, by default the number that this process may use."""
    if cores is not None:
        return as_count("cores", cores)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_executor(executor: Any) -> None:
    """Refuse anything but None, an executor or a pool."""
    if isinstance(executor, type):
        raise InputTypeError(f"Pass an instance as `executor`, such as `{executor.__name__}(4)`.")
    if executor is not None and not callable(getattr(executor, "map", None)):
        raise InputTypeError(
            "`executor` must be a concurrent.futures.Executor, a Dask client, or a pool with a "
            f"`map` method such as multiprocessing.Pool(4), got {type(executor).__name__}. For a "
            "number of local processes, pass `cores`."
        )


class Workers:
    """Map ``function(shared, task)`` over tasks. Use it as a context manager.

    With an executor every task runs there. Otherwise tasks run here until `start`, which opens
    local processes only if `cores` asks for them: nothing tells whether a user's code survives in
    another process. Functions must be defined at module level and be pure.

    Parameters
    ----------
    shared : object
        What all tasks need, such as a density. It is sent once to each worker. If it cannot be
        pickled, the error comes now, before any work is done.
    cores : int, optional
        The number of local processes.
    executor : Executor or pool, optional
        It stays open.
    """

    def __init__(self, shared: Any, cores: int | None = None, executor: Any = None) -> None:
        check_executor(executor)
        self.shared = shared
        self._asked = cores is not None
        # A daemon, such as a worker of the user's own pool, may have no children.
        self._cores = 1 if multiprocessing.current_process().daemon else as_cores(cores)
        self._executor = executor
        self._pool: Any = None
        self._busy = False
        sends = executor is not None or (self._asked and self._cores > 1)
        if sends and executor is None and self._cores > as_cores(None):
            check_memory(self._cores * _WORKER_VALUES, f"{cores:,} processes", "Lower `cores`.")
        self._shipment = Shipment(shared) if sends else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=self._busy)

    @property
    def parallel(self) -> bool:
        """Whether tasks now run outside this thread."""
        return self._executor is not None

    @property
    def count(self) -> int:
        """About how many tasks now run at once."""
        return worker_count(self._executor) if self.parallel else 1

    def share(self, shared: Any) -> None:
        """Give later tasks `shared` in place of what earlier ones got."""
        if self._shipment is not None and shared is not self.shared:
            self._shipment = Shipment(shared)
        self.shared = shared

    def start(self) -> None:
        """Open the local processes, if `cores` asked for any."""
        if self._shipment is not None and not self.parallel:
            self._executor = self._pool = _clean_processes(self._cores, self._shipment)

    def expect(self, seconds: float) -> None:
        """Act on `seconds` of serial work ahead: start if that pays, or say what would help."""
        if self.parallel or self._cores == 1:
            return
        if self._asked and seconds > _START_SECONDS:
            self.start()
        elif not self._asked and seconds > _SLOW_SECONDS:
            _mention_cores(seconds, self._cores)

    def map(
        self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]
    ) -> Generator[Any, None, None]:
        """Yield the results in the order of `tasks`. Closed early, it waits for running tasks."""
        if self._shipment is None or not self.parallel:
            yield from (function(self.shared, task) for task in tasks)
            return
        self._busy = True
        yield from self._shipment.map(self._executor, function, tasks)
        self._busy = False


def _mention_cores(seconds: float, cores: int) -> None:
    global _mentioned_cores
    if not _mentioned_cores:
        _mentioned_cores = True
        _log.warning(
            f"Evaluating the model will take about {seconds:,.0f} s more in this process. With "
            f"`cores={cores}` that could fall to {seconds / cores + _START_SECONDS:,.0f} s, if the "
            "model can be pickled and its calls share no file. `cores=1` hides this note."
        )


def _clean_processes(count: int, shipment: Shipment) -> Any:
    """Return a pool of new interpreters: they inherit no thread, lock or open file."""
    import loky

    if sys.platform == "win32":
        count = min(count, _MOST_ON_WINDOWS)
    environment = dict.fromkeys(_BLAS_THREADS, "1")
    if "jaxlib" in sys.modules:  # `jax` itself may be there as a stub that loads on first use.
        import jax

        environment["JAX_ENABLE_X64"] = str(jax.config.read("jax_enable_x64"))
    return loky.ProcessPoolExecutor(
        count, initializer=_prepare, initargs=(shipment.key, shipment.payload), env=environment
    )


def _prepare(key: str, payload: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    # Loaded later, a large model would look like a memory leak, for which loky restarts a worker.
    with suppress(InputTypeError):  # The first task tries again, and can report the error.
        unpack(key, payload)
