"""Send a large object once to each worker of an executor or a pool.

Neither offers a way to address a worker. So tasks name the object by a key, a worker that lacks it
says so, and the task is sent again with the object attached. A worker that replaces a killed one
is served in the same way.
"""

import os
import socket
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any, NamedTuple

from arviz_mcis.errors import InputTypeError
from arviz_mcis.runtime.pools import lost_worker, map_on_pool, round_size

#: Objects that a worker keeps. More serve more runs at once, and hold more memory.
_KEPT = 4
#: One copy for each thread: a compiled PyTensor function must not be shared between threads.
_local = threading.local()

_REMEDY = (
    "Define the function so that it opens its files, locks, threads and connections when it is "
    "called, or leave out `cores` and `executor` to run it in this process."
)

Function = Callable[[Any, Any], Any]


class _Missing(NamedTuple):
    """The answer of a worker that does not have the object yet."""

    worker: tuple[str, int, int]


class _Call(NamedTuple):
    key: str
    payload: bytes | None
    function: Function
    task: Any


class Shipment:
    """An object, pickled once, for tasks on an executor or a pool."""

    def __init__(self, shared: Any) -> None:
        import cloudpickle

        self.key = uuid.uuid4().hex
        try:
            self.payload: bytes = cloudpickle.dumps(shared)
        except Exception as error:  # An object's own `__reduce__` may raise anything.
            raise InputTypeError(
                f"The model cannot be pickled for the workers ({error}). {_REMEDY}"
            ) from error

    def map(self, executor: Any, function: Function, tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield ``function(shared, task)`` for each task, in order."""
        if hasattr(executor, "get_executor"):  # A Dask client, whose `map` returns futures.
            executor = executor.get_executor(pure=False)
        mapper = self._on_executor if isinstance(executor, Executor) else self._on_pool
        try:
            yield from mapper(executor, [_Call(self.key, None, function, task) for task in tasks])
        except BrokenExecutor as error:
            raise lost_worker() from error

    def _on_pool(self, pool: Any, calls: list[_Call]) -> Iterator[Any]:
        size = round_size(pool)
        for start in range(0, len(calls), size):
            batch = calls[start : start + size]
            answers = map_on_pool(pool, _run, batch)
            missed = [at for at, answer in enumerate(answers) if isinstance(answer, _Missing)]
            again = [batch[at]._replace(payload=self.payload) for at in missed]
            for at, answer in zip(missed, map_on_pool(pool, _run, again), strict=True):
                answers[at] = answer
            yield from answers

    def _on_executor(self, executor: Executor, calls: list[_Call]) -> Iterator[Any]:
        running: dict[Future[Any], tuple[int, Any]] = {}
        results: dict[int, Future[Any]] = {}
        waiting: list[int] = []
        served: set[Any] = set()

        def submit(index: int, worker: Any = None) -> None:
            payload = None if worker is None else self.payload
            running[executor.submit(_run, calls[index]._replace(payload=payload))] = index, worker

        try:
            for index in range(len(calls)):
                submit(index)
            for index in range(len(calls)):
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
        except GeneratorExit:
            # The caller has what it needs, and may next want the workers to be idle.
            wait([future for future in running if not future.cancel()])
            raise
        finally:
            for future in running:
                future.cancel()


def unpack(key: str, payload: bytes) -> None:
    """Keep a shipment's object in this worker."""
    import cloudpickle

    cache = _cache()
    try:
        cache[key] = cloudpickle.loads(payload)
    except Exception as error:  # Loading imports the user's modules, which may raise anything.
        raise InputTypeError(
            f"The model was pickled, but a worker cannot load it ({error!r}). Workers must be able "
            f"to import every module that it uses. {_REMEDY}"
        ) from error
    while len(cache) > _KEPT:
        del cache[next(iter(cache))]


def _cache() -> dict[str, Any]:
    return _local.__dict__.setdefault("cache", {})


def _run(call: _Call) -> Any:
    if call.key not in _cache():
        if call.payload is None:
            return _Missing((socket.gethostname(), os.getpid(), threading.get_ident()))
        unpack(call.key, call.payload)
    return call.function(_cache()[call.key], call.task)
