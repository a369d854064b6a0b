"""Progress bars."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

#: More frequent drawing looks smoother, and takes time from a cheap model.
_REDRAW_SECONDS = 0.1


class Bar:
    """A progress bar. Call it with the number of steps just done. ``Bar()`` shows nothing.

    Parameters
    ----------
    display : rich.progress.Progress, optional
        It holds one task.
    draw : callable, optional
        Shows the present state of `display`.
    """

    def __init__(self, display: Any = None, draw: Callable[[], None] = lambda: None) -> None:
        self._display = display
        self._draw = draw
        self._drawn_at = 0.0

    def __call__(self, steps: int) -> None:
        """Add `steps` to the count."""
        if self._display is None:
            return
        self._display.advance(self._display.task_ids[0], steps)
        if time.monotonic() - self._drawn_at > _REDRAW_SECONDS:
            self._drawn_at = time.monotonic()
            self._draw()

    def phase(self, name: str, total: int | None = None) -> None:
        """Name the work that starts now. The count goes on, towards a new `total` if given."""
        if self._display is not None:
            self._display.update(self._display.task_ids[0], description=name, total=total)
            self._draw()


@contextmanager
def progress(phase: str, total: int, enabled: bool) -> Iterator[Bar]:
    """Yield a bar that counts to `total`. It shows in terminals and notebooks, if `enabled`."""
    if not enabled:
        yield Bar()
        return
    from rich import progress as rich
    from rich.console import Console

    console = Console(stderr=True)
    display = rich.Progress(
        rich.TextColumn("{task.description}"),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeRemainingColumn(),
        console=console,
        transient=True,
        auto_refresh=False,  # If the model forks while a thread holds a lock, the child hangs.
        redirect_stdout=False,
    )
    display.add_task(phase, total=total)
    if console.is_jupyter:
        yield from _in_notebook(display)
    elif console.is_terminal:
        with display:
            yield Bar(display, display.refresh)
    else:
        yield Bar()


def _in_notebook(display: Any) -> Iterator[Bar]:
    """Redraw one output of the cell. Rich's own way needs ipywidgets, and warns without it."""
    from IPython.display import DisplayHandle

    output = DisplayHandle()
    output.display(display.make_tasks_table(display.tasks))
    try:
        yield Bar(display, lambda: output.update(display.make_tasks_table(display.tasks)))
    finally:
        output.update({"text/plain": ""}, raw=True)
