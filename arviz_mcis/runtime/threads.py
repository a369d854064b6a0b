"""Threads for compiled code. None outlives a call, so a later fork is safe."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import scipy.linalg  # noqa: F401 (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from arviz_mcis.runtime.workers import as_cores


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: its own spin while idle, and slow down ours and small products."""
    return _controller().limit(limits=1, user_api="blas")


def map_threads(
    cores: int | None, shared: Any, function: Callable[[Any, Any], Any], tasks: Sequence[Any]
) -> Iterator[Any]:
    """Yield ``function(shared, task)`` for each task in order, using up to `cores` threads."""
    threads = min(as_cores(cores), len(tasks))
    with serial_blas():
        if threads <= 1:
            yield from map(partial(function, shared), tasks)
        else:
            with ThreadPoolExecutor(threads) as pool:
                yield from pool.map(partial(function, shared), tasks)
