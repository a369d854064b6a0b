"""Send a large object once to each worker of any `concurrent.futures` executor.

An executor offers no way to address a worker. So tasks name the object by a key, a worker that
lacks it says so, and the task is sent again with the object attached. A worker that replaces a
killed one is served in the same way.
"""

import os
import socket
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

from arviz_mcis.errors import InputTypeError

_KEPT = 4
#: One copy for each thread: a compiled PyTensor function must not be shared between threads.
_local = threading.local()


class _Missing(NamedTuple):
    worker: tuple[str, int, int]


class Shipment:
    """An object, pickled once, for tasks on an executor."""

    def __init__(self, shared: Any) -> None:
        import cloudpickle

        self._key = uuid.uuid4().hex
        try:
            self._payload = cloudpickle.dumps(shared)
        except Exception as error:
            raise InputTypeError(
                f"The model cannot be pickled for the workers ({error}). Open files, locks and "
                "connections inside the function, or run with `cores=1` and no `executor`."
            ) from error

    def map(
        self, executor: Executor, function: Callable[[Any, Any], Any], tasks: Sequence[Any]
    ) -> Iterator[Any]:
        """Yield ``function(shared, task)`` for each task, in order."""
        running: dict[Future[Any], tuple[int, Any]] = {}
        results: dict[int, Future[Any]] = {}
        waiting: list[int] = []
        served: set[Any] = set()

        def submit(index: int, worker: Any = None) -> None:
            payload = None if worker is None else self._payload
            future = executor.submit(_run, self._key, payload, function, tasks[index])
            running[future] = index, worker

        try:
            for index in range(len(tasks)):
                submit(index)
            for index in range(len(tasks)):
                while index not in results:
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        finished, worker = running.pop(future)
                        answer = None if future.exception() else future.result()
                        if not isinstance(answer, _Missing):
                            results[finished] = future
                            served.discard(worker)
                        elif answer.worker in served:
                            waiting.append(finished)
                        else:
                            served.add(answer.worker)
                            submit(finished, answer.worker)
                    while waiting and not served:
                        submit(waiting.pop(0))
                yield results.pop(index).result()
        finally:
            for future in running:
                future.cancel()


def _run(key: str, payload: bytes | None, function: Callable[[Any, Any], Any], task: Any) -> Any:
    cache = _local.__dict__.setdefault("cache", {})
    if key not in cache:
        if payload is None:
            return _Missing((socket.gethostname(), os.getpid(), threading.get_ident()))
        import cloudpickle

        cache[key] = cloudpickle.loads(payload)
        while len(cache) > _KEPT:
            del cache[next(iter(cache))]
    return function(cache[key], task)
