"""The core, shared between the threads of a leading coordinator."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hadvise.coordinator.core.core import Core

# Without the pause a thread would take the lock again before any that waits for it could.
SLICE_S, PAUSE_S = 0.003, 0.001


class LockedCore:
    def __init__(self, core: Core) -> None:
        self._core, self._lock = core, threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[tuple[Core, float]]:
        """Yields the core and the time. Nothing may wait for the network meanwhile."""
        with self._lock:
            yield self._core, time.monotonic()

    def in_slices(self, work: Callable[[Core, float], Iterator[object]]) -> None:
        """For long work. Wherever it yields, other threads may get their turn with the core."""
        with self() as (core, now):
            pieces = work(core, now)
        has_more = True
        while has_more:
            has_more = self._has_more_after_slice(pieces)
            time.sleep(PAUSE_S)

    def _has_more_after_slice(self, pieces: Iterator[object]) -> bool:
        with self() as (_, now):
            return any(time.monotonic() > now + SLICE_S for _ in pieces)
