"""Progress bars."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any


@contextmanager
def progress(description: str, total: int, enabled: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. The bar shows in terminals and notebooks only."""
    if not enabled:
        yield lambda steps: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    # No refresh thread: a fork while it holds a lock would hang the child.
    with Progress(
        console=console,
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not (console.is_terminal or console.is_jupyter),
    ) as bar:
        task = bar.add_task(description, total=total)
        yield partial(_advance, bar, task, [0.0])


def _advance(bar: Any, task: int, shown: list[float], steps: int) -> None:
    bar.advance(task, steps)
    if time.monotonic() - shown[0] > 0.1:
        shown[0] = time.monotonic()
        bar.refresh()
