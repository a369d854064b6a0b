"""Pools that offer only `map`, as emcee's users have them: multiprocessing's and schwimmbad's."""

import os
from collections.abc import Callable
from typing import Any

from arviz_mcis.errors import SamplingError

#: Tasks for each worker in one call of `map`. More leave workers idle less often at the end of a
#: call, and lose more work if the call is interrupted.
_TASKS_EACH = 8
#: How soon a killed worker is noticed. Looking costs next to nothing.
_POLL_SECONDS = 0.2


def lost_worker() -> SamplingError:
    """Return the error for a worker that died."""
    return SamplingError(
        "A worker process died: it was killed, ran out of memory, or the model crashed it. Use "
        "fewer workers if memory is short, or leave out `cores` and `executor` to run the model in "
        "this process."
    )


def worker_count(pool: Any) -> int:
    """Return the size of a pool or an executor, or a guess. It bears on speed alone."""
    stated = getattr(pool, "size", None) or getattr(pool, "_max_workers", None)
    return stated if isinstance(stated, int) else len(_processes(pool)) or os.cpu_count() or 1


def round_size(pool: Any) -> int:
    """Return how many tasks to give `pool` at once."""
    return _TASKS_EACH * worker_count(pool)


def map_on_pool(pool: Any, function: Callable[[Any], Any], tasks: list[Any]) -> list[Any]:
    """Return ``function(task)`` for each task, computed by `pool`."""
    if not tasks:
        return []
    processes = _processes(pool)
    if not processes:
        return list(pool.map(function, tasks))
    # multiprocessing replaces a killed worker, and then waits for ever for the task that it held.
    result = pool.map_async(function, tasks, chunksize=1)
    while not result.ready():
        if any(process.exitcode for process in processes):
            raise lost_worker()
        processes = [process for process in processes if process.exitcode != 0]
        processes += [process for process in _processes(pool) if process not in processes]
        result.wait(_POLL_SECONDS)
    return result.get()


def _processes(pool: Any) -> list[Any]:
    """Return the workers of a multiprocessing pool. The name is private; `map` works without."""
    processes = getattr(pool, "_pool", None)
    return list(processes) if isinstance(processes, list) and hasattr(pool, "map_async") else []
