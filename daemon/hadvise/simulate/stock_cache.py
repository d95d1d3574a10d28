"""A stock node under reads of parts of blocks: LRU, behind the DataNode's read-ahead."""

from collections import Counter, OrderedDict
from collections.abc import Hashable, Sequence

from hadvise.common.units import KIB, MIB
from hadvise.simulate.trace import Event, Trace

# BlockSender reads ahead of any request that is longer than the first. It asks for the second
# at the request's start, and again each time that half of it has been sent.
LONG_READ_BYTES, READ_AHEAD_BYTES = 256 * KIB, 4 * MIB
# The kernel's own read-ahead, and so about the least that a miss reads.
UNIT_BYTES = 128 * KIB


class StockCache:
    def __init__(self, trace: Trace, capacity_bytes: int) -> None:
        self._places, self._free_bytes = trace.places, capacity_bytes
        self._sizes = OrderedDict[Hashable, int]()
        self._block_ends = Counter[str]()
        for event in trace.events:
            if place := trace.places.get(event.key):
                block, start = place
                self._block_ends[block] = max(self._block_ends[block], start + event.size)

    def _load(self, key: Hashable, size: int) -> int:
        """Returns the bytes that come from the disk. It is no use of what is cached."""
        if (missing := size - self._sizes.get(key, 0)) <= 0:
            return 0
        self._sizes[key], self._free_bytes = size, self._free_bytes - missing
        while self._free_bytes < 0:
            self._free_bytes += self._sizes.popitem(last=False)[1]
        return missing

    def _units(self, block: str, start: int, end: int) -> list[tuple[Hashable, int]]:
        last = self._block_ends[block]
        offsets = range(start - start % UNIT_BYTES, min(end, last), UNIT_BYTES)
        return [((block, at), min(UNIT_BYTES, last - at)) for at in offsets]

    def _parts(self, event: Event) -> list[tuple[Hashable, int]]:
        if not (place := self._places.get(event.key)):
            return [(event.key, event.size)]
        block, start = place
        return self._units(block, start, start + event.size)

    def request(self, events: Sequence[Event]) -> list[int]:
        """Each adjacent extent's size less the disk's reads for it, which can be negative."""
        first, hits = events[0], []
        if first.verb == "delete":
            place = self._places.get(first.key)
            parts = self._units(place[0], 0, self._block_ends[place[0]]) if place else []
            for key, _ in parts or self._parts(first):
                self._free_bytes += self._sizes.pop(key, 0)
            return [0] * len(events)
        for event in events:
            hits.append(event.size)
            for key, size in self._parts(event):
                if key in self._sizes:
                    self._sizes.move_to_end(key)
                hits[-1] -= self._load(key, size)
        length = sum(event.size for event in events)
        if (place := self._places.get(first.key)) and length > LONG_READ_BYTES:
            block, start = place
            end = start + length - length % (READ_AHEAD_BYTES // 2) + READ_AHEAD_BYTES
            hits[-1] -= sum(self._load(*unit) for unit in self._units(block, start + length, end))
        return hits
