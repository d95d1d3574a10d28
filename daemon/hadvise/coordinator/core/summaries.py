"""Which node caches a block, for the minutes until a new leader has built its whole view.

A node's first report has the bare ids of its blocks. Indexing those takes seconds for a whole
cluster, where naming and ranking them takes a call to the NameNode for each file.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable

from hadvise.coordinator.core.nodes import LiveNode

# Arrays in buckets take 12 bytes for each block. A dictionary would take about 90.
BUCKETS = 1 << 16


class Summaries:
    def __init__(self, max_blocks: int) -> None:
        self._max_blocks = max_blocks
        self.clear()

    def clear(self) -> None:
        self._nodes: list[LiveNode] = []
        self._pools: defaultdict[str, dict[int, tuple[array[int], array[int]]]] = defaultdict(dict)
        """Each bucket has block ids, and beside each its index in `_nodes`."""
        self.blocks = 0

    def add(self, node: LiveNode, pool: str, block_ids: list[int]) -> None:
        if not block_ids or self.blocks + len(block_ids) > self._max_blocks:
            return
        buckets, index = self._pools[pool], len(self._nodes)
        self._nodes.append(node)
        self.blocks += len(block_ids)
        for block_id in block_ids:
            if not (bucket := buckets.get(block_id % BUCKETS)):
                bucket = buckets[block_id % BUCKETS] = array("q"), array("I")
            bucket[0].append(block_id)
            bucket[1].append(index)

    def holders(self, pool: str, block_id: int) -> list[LiveNode]:
        """Some may have left, or have begun a new session."""
        return [self._nodes[indexes[at]] for _, indexes, at in self._entries(pool, block_id)]

    def remove(self, node: LiveNode, pool: str, block_id: int) -> None:
        for ids, indexes, at in self._entries(pool, block_id):
            if self._nodes[indexes[at]] is node:
                del ids[at], indexes[at]
                self.blocks -= 1
                return

    def _entries(
        self, pool: str, block_id: int
    ) -> Iterable[tuple["array[int]", "array[int]", int]]:
        if bucket := self._pools.get(pool, {}).get(block_id % BUCKETS):
            at = -1
            for _ in range(bucket[0].count(block_id)):
                at = bucket[0].index(block_id, at + 1)
                yield *bucket, at
