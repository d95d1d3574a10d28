"""The daemon's ranking: whole blocks in the policy's order, and extents in between by worth."""

from collections import Counter, deque
from collections.abc import Container
from heapq import heappop, heappush
from typing import NamedTuple

from hadvise.policy.base import MakePolicy
from hadvise.policy.page_cache import PageCacheModel
from hadvise.policy.worth import HALF_LIFE_TURNOVERS, worth
from hadvise.simulate.trace import REMEMBERED, Event
from hadvise.worker.model.disks import USUAL_SEEK_BYTES


class _Held(NamedTuple):
    size: int
    cached_bytes: int
    used_at: float
    """In turnovers."""


class ExtentCache:
    def __init__(
        self, make_policy: MakePolicy, capacity_bytes: int, extents: Container[int]
    ) -> None:
        """`extents` has the keys that are not of whole blocks."""
        self._extents, self._blocks = extents, PageCacheModel(make_policy, REMEMBERED)
        self._blocks.state.capacity_bytes = self._capacity_bytes = self._free_bytes = capacity_bytes
        self._held: dict[int, _Held] = {}
        self._reads: Counter[int] = Counter()
        self._turnovers = 0.0
        self._bids: list[tuple[float, float, int]] = []
        """A heap of extents. Of equals the last to be read is first, as in the daemon."""
        self._fades: deque[tuple[float, float, int]] = deque()
        """When an extent's worth will next fall, and the use that this follows."""

    def delete(self, key: int) -> None:
        self._blocks.delete(str(key))
        if held := self._held.pop(key, None):
            self._free_bytes += held.cached_bytes

    def use(self, event: Event) -> int:
        """Returns the bytes that hit."""
        key, size = event.key, event.size
        cached_bytes = self._held[key].cached_bytes if key in self._held else 0
        self._turnovers += size / max(self._capacity_bytes, size)
        self._reads[key] += event.verb == "read"
        most_bytes = max(size, cached_bytes)
        self._held[key] = _Held(most_bytes, most_bytes, self._turnovers)
        self._free_bytes -= most_bytes - cached_bytes
        while self._fades and self._fades[0][0] <= self._turnovers:
            _, used_at, faded = self._fades.popleft()
            if self._is_current(faded, used_at):
                self._bid(faded)
        if key in self._extents:
            self._bid(key)
        else:
            self._blocks.use(str(key), most_bytes, event.time_s)
        while self._free_bytes < 0:
            self._evict(self._victim())
        return min(size, cached_bytes)

    def _worth(self, key: int) -> float:
        size, _, used_at = self._held[key]
        return worth(size, self._reads[key], self._turnovers - used_at, USUAL_SEEK_BYTES)

    def _is_current(self, key: int, used_at: float) -> bool:
        return key in self._held and self._held[key].used_at == used_at

    def _bid(self, key: int) -> None:
        used_at = self._held[key].used_at
        heappush(self._bids, (self._worth(key), -used_at, key))
        self._fades.append((self._turnovers + HALF_LIFE_TURNOVERS, used_at, key))

    def _victim(self) -> int:
        bids = self._bids
        while bids and not self._is_current(bids[0][2], -bids[0][1]):
            heappop(bids)
        block = next(map(int, self._blocks.victims()), None)
        if block is not None and (not bids or self._worth(block) <= bids[0][0]):
            return block
        return bids[0][2]

    def _evict(self, key: int) -> None:
        """From its end, and no more than is needed."""
        held = self._held[key]
        freed_bytes = min(held.cached_bytes, -self._free_bytes)
        self._held[key] = held._replace(cached_bytes=held.cached_bytes - freed_bytes)
        self._free_bytes += freed_bytes
        if freed_bytes == held.cached_bytes:
            del self._held[key]
            if key not in self._extents:
                self._blocks.left(str(key))
