"""One cache tier across all nodes. Each change in its records becomes an order to a node."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager

from hadvise.api.cluster import OrderVerb, Tier
from hadvise.coordinator.core.catalog import Catalog, HdfsFile
from hadvise.coordinator.core.nodes import NO_PIN, LiveNode, Nodes, PinTerms
from hadvise.policy.base import MakePolicy
from hadvise.policy.cluster_cache import ClusterCache
from hadvise.policy.inputs import UNHELD, Block, Input, Node

REMEMBERED_INPUTS = 1 << 18
# A node that could not fetch a block is not asked for it again for this long.
RETRY_AFTER_S = 30


class CacheTier:
    """A copy is *planned* once it has its room here, and *held* once its node has the block."""

    def __init__(
        self,
        medium: Tier,
        make_policy: MakePolicy,
        nodes: Nodes,
        catalog: Catalog,
        input_of: Callable[[HdfsFile], Hashable],
    ) -> None:
        self.medium, self._nodes, self._catalog, self._input_of = medium, nodes, catalog, input_of
        self.cache = ClusterCache(make_policy, {}, REMEMBERED_INPUTS)
        self.cache.on_discard = self._discarded
        self.on_evicted: Callable[[Input, Block, Node], None] | None = None
        self.planned_bytes: Counter[HdfsFile] = Counter()
        """Has only the files with a planned copy. A block counts once."""
        self._awaited: dict[HdfsFile, set[tuple[Block, Node]]] = {}
        """The copies that are planned and not yet held."""
        self._missing: set[Block] = set()
        """The blocks that are planned, and that no node holds yet."""
        self.awaited_bytes: Counter[HdfsFile] = Counter()
        """Of those blocks."""

    def cost(self, file: HdfsFile, position: int) -> int:
        """An SSD is given only whole blocks. Each node chooses the extents on its own."""
        return file.cost(position) if self.medium == "ram" else file.sizes[position]

    def item(self, file: HdfsFile) -> Input | None:
        return self.cache.inputs.get(self._input_of(file))

    def planned(self, file: HdfsFile, block: Block) -> tuple[Node, ...]:
        item = self.item(file)
        return item.holders.get(block, UNHELD).nodes if item else ()

    def holders(self, file: HdfsFile, block: Block) -> list[Node]:
        awaited = self._awaited.get(file, ())
        return [node for node in self.planned(file, block) if (block, node) not in awaited]

    def _count_awaited(self, file: HdfsFile, block: Block, planned: Sequence[Node]) -> None:
        """After any change to the block's copies."""
        awaited = self._awaited.get(file, ())
        is_missing = bool(awaited and planned) and all((block, n) in awaited for n in planned)
        if is_missing != (block in self._missing):
            self._missing ^= {block}
            size = self.cost(file, file.position(block))
            self.awaited_bytes[file] += size if is_missing else -size
            if not self.awaited_bytes[file]:
                del self.awaited_bytes[file]

    @property
    def held_bytes(self) -> int:
        return self.planned_bytes.total() - self.awaited_bytes.total()

    def used_bytes(self, node: Node) -> int:
        return self.cache.capacities.get(node, 0) - self.cache.free_bytes.get(node, 0)

    @contextmanager
    def opened(self, key: Hashable, size: int, now: float) -> Iterator[Input]:
        """An input, for a change that does not count as a use of it."""
        item = self.cache.inputs.get(key)
        if item and item.nodes and item.size == size:
            # Not by `recall`: to rank it again for each block would cost a step for each node.
            item.readers += 1
            yield item
            item.readers -= 1
            if item.whole or not item.nodes:
                item.readers += 1
                self.cache.close(item)
        else:
            if item:
                item.size = size
            item = self.cache.recall(key, size) or self.cache.open(key, size, now)
            yield item
            self.cache.close(item)

    def put(
        self,
        item: Input,
        file: HdfsFile,
        position: int,
        node: LiveNode,
        verb: OrderVerb,
        *,
        force: bool = False,
        pin: PinTerms = NO_PIN,
    ) -> bool:
        """With `keep` the node has the block already."""
        block, size = file.blocks[position], self.cost(file, position)
        is_first_copy = block not in item.holders
        if not self.cache.admit(item, block, size, node.number, force):
            return False
        self.planned_bytes[file] += size * is_first_copy
        if verb != "keep":
            self._awaited.setdefault(file, set()).add((block, node.number))
        self._count_awaited(file, block, item.holders[block].nodes)
        node.order(verb, (self.medium, block), pin.of_block(file, position))
        return True

    def best_replica(
        self, item: Input, file: HdfsFile, position: int, now: float
    ) -> LiveNode | None:
        """One with room, and with few of the input's blocks, so that its tasks can run at once."""
        block, size, free = file.blocks[position], self.cost(file, position), self.cache.free_bytes
        usable = [
            node
            for node in map(self._nodes.live.get, file.replicas_at(position))
            if node
            and self.cache.capacities.get(node.number, 0) >= size
            and now - node.failed.get(block, now - RETRY_AFTER_S) >= RETRY_AFTER_S
        ]

        def cost(node: LiveNode) -> tuple[bool, int, int]:
            number = node.number
            return free[number] < size, len(item.nodes.get(number, ())), -free[number]

        return min(usable, key=cost, default=None)

    def arrived(self, file: HdfsFile, block: Block, node: LiveNode) -> None:
        if self._stop_awaiting(file, block, node.number):
            self._count_awaited(file, block, self.planned(file, block))
            copy = self.medium, block
            node.fetching.pop(copy, None)
            if unsent := node.fetches.pop(copy, None):
                node.order("keep", copy, unsent.pin)

    def discard(self, file: HdfsFile, block: Block, node: Node) -> None:
        if (item := self.item(file)) and node in self.planned(file, block):
            self.cache.discard(item, block, node)

    def discard_file(self, file: HdfsFile) -> None:
        for block in reversed(file.blocks) if file in self.planned_bytes else ():
            for node in self.planned(file, block):
                self.discard(file, block, node)

    def _stop_awaiting(self, file: HdfsFile, block: Block, node: Node) -> bool:
        if (block, node) not in (awaited := self._awaited.get(file, set())):
            return False
        awaited.remove((block, node))
        if not awaited:
            del self._awaited[file]
        return True

    def _discarded(self, item: Input, block: Block, number: Node) -> None:
        file, (size, holders) = self._catalog.by_block[block], item.holders[block]
        self.planned_bytes[file] -= size * (len(holders) == 1)
        if not self.planned_bytes[file]:
            del self.planned_bytes[file]
        was_held = not self._stop_awaiting(file, block, number)
        if self._awaited or self._missing:
            self._count_awaited(file, block, [other for other in holders if other != number])
        if node := self._nodes.live.get(number):
            node.order("drop", (self.medium, block))
            if was_held and self.on_evicted:
                self.on_evicted(item, block, number)
