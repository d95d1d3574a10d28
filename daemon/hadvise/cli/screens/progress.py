"""A progress bar on standard error, if that is a terminal and the work goes on for a while."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from rich.console import Console
from rich.progress import Progress

SHOW_AFTER_S = 0.5
REDRAW_S = 0.2


class ProgressReporter(Protocol):
    def __call__(self, share: float | None, new_label: str | None = None) -> None: ...


@contextmanager
def progress_bar(label: str) -> Iterator[ProgressReporter]:
    """Yields a function to call, as often as is handy, with the share that is done.

    If that is None, the bar pulses.
    """
    console = Console(stderr=True)
    bar = Progress(
        console=console,
        transient=True,
        auto_refresh=False,
        speed_estimate_period=3600,
        disable=not console.is_terminal,
    )
    task, due_at = bar.add_task(label, total=1), time.monotonic() + SHOW_AFTER_S

    def report(share: float | None, new_label: str | None = None) -> None:
        nonlocal due_at
        if (now := time.monotonic()) >= due_at:
            due_at = now + REDRAW_S
            bar.tasks[0].total = None if share is None else 1
            bar.start()
            bar.update(task, completed=share, description=new_label, refresh=True)

    try:
        yield report
    finally:
        if bar.live.is_started:
            with suppress(OSError):  # The terminal may have hung up.
                bar.stop()
