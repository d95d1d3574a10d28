"""Clients of `hadvise reload`, each waiting for a reload that begins after it has asked."""

from queue import Empty, SimpleQueue

from hadvise.common.errors import HadviseError

PATIENCE_S = 60


class ReloadRequests:
    def __init__(self) -> None:
        self._new: SimpleQueue[SimpleQueue[str | None]] = SimpleQueue()
        self._under_way: list[SimpleQueue[str | None]] = []

    def ask(self) -> str | None:
        """From a client's thread. Returns why the reload failed, if it did."""
        reply: SimpleQueue[str | None] = SimpleQueue()
        self._new.put(reply)
        try:
            return reply.get(timeout=PATIENCE_S)
        except Empty:
            raise HadviseError(
                f"the reload has taken {PATIENCE_S} s and is not done. Does a disk hang?"
            ) from None

    def begin(self) -> bool:
        """Returns whether any client waits."""
        while not self._new.empty():
            self._under_way.append(self._new.get())
        return bool(self._under_way)

    def end(self, error: str | None) -> None:
        while self._under_way:
            self._under_way.pop().put(error)
