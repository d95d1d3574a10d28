"""Getting past a call that waits for a disk.

The thread that ticks opens files itself, since handing each look to a worker would double its
cost. Nearly always the kernel answers from memory. When it does not, that thread is left waiting
and another takes its place. Until the first returns, its tree gets no further calls.
"""

import errno
import threading
import time

from hadvise.formats.names import Root

STALL_S = 0.25


class StalledError(OSError):
    """An earlier call in this tree has not returned."""


class Replaced(BaseException):
    """Unwinds the thread that was left waiting, before it can touch any state."""


class Stalls:
    def __init__(self) -> None:
        self._ticker: threading.Thread | None = None
        self._call: tuple[str, float] | None = None
        self._left: dict[threading.Thread, str] = {}
        self._lock = threading.Lock()
        self.since: dict[str, float] = {}
        """When the call began, by the path of each root that is stalled."""

    def appoint(self, ticker: threading.Thread) -> None:
        self._ticker = ticker

    def enter(self, root: Root) -> bool:
        """Before a call that may wait. Pass the result to `leave`."""
        if threading.current_thread() is not self._ticker:
            return False
        if root.path in self.since:
            raise StalledError(errno.EAGAIN, "its disk does not answer")
        self._call = root.path, time.monotonic()
        return True

    def leave(self, guarded: bool) -> None:
        if guarded:
            with self._lock:
                if threading.current_thread() is not self._ticker:
                    raise Replaced
                self._call = None

    def around(self, root: Root) -> "_Guard":
        return _Guard(self, root)

    def dismiss_if_stalled(self) -> bool:
        """If so, the caller must appoint another thread."""
        with self._lock:
            call, ticker = self._call, self._ticker
            if not call or not ticker or time.monotonic() - call[1] < STALL_S:
                return False
            self._left[ticker], self.since[call[0]] = call
            self._call = self._ticker = None
            return True

    def returned(self) -> None:
        """Said by a thread that was replaced, as it ends."""
        with self._lock:
            del self.since[self._left.pop(threading.current_thread())]


class _Guard:
    """A class, since a generator would cost as much as the call that it guards."""

    __slots__ = ("_guarded", "_root", "_stalls")

    def __init__(self, stalls: Stalls, root: Root) -> None:
        self._stalls, self._root = stalls, root

    def __enter__(self) -> None:
        self._guarded = self._stalls.enter(self._root)

    def __exit__(self, *_: object) -> None:
        self._stalls.leave(self._guarded)
