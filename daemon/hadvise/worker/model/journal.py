"""The latest accesses to blocks, kept only while `hadvise record` asks for them."""

from collections import deque
from itertools import islice

from msgspec import Struct

from hadvise.common.units import NEVER

MAX_ACCESSES = 16384
LEASE_S = 60


class Accesses(Struct):
    now: float
    total: int
    lost: int
    accesses: list[tuple[float, str, list[str | int]]]
    """The time, the verb, and the rest of a recording's line."""
    pid: int = 0


class Journal:
    def __init__(self) -> None:
        self._accesses: deque[tuple[float, str, list[str | int]]] = deque(maxlen=MAX_ACCESSES)
        self._total = 0
        self._wanted_until = NEVER

    def add(self, now: float, verb: str, key: str, size: int, *more: int | str) -> None:
        """`more` is an extent's start, and then its table and column if they are known."""
        self._total += 1
        if now < self._wanted_until:
            self._accesses.append((now, verb, [key, size, *more]))
        else:
            self._accesses.clear()

    def since(self, after: int | None, now: float) -> Accesses:
        """`after` is the `total` of the last answer, or None to begin."""
        self._wanted_until = now + LEASE_S
        new = 0 if after is None else max(0, self._total - after)
        kept = len(self._accesses)
        accesses = list(islice(self._accesses, max(0, kept - new), None))
        return Accesses(now, self._total, new - len(accesses), accesses)
