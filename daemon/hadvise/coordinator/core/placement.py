"""Where a block is cached: pinned, else in memory, else on an SSD; and on how many nodes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from itertools import combinations

from hadvise.api.cluster import MAX_ORDERS, OrderVerb, Tier
from hadvise.coordinator.core.catalog import Catalog, HdfsFile
from hadvise.coordinator.core.jobs import Job
from hadvise.coordinator.core.nodes import NO_PIN, LiveNode, Nodes, PinTerms
from hadvise.coordinator.core.sweeps import Sweeps
from hadvise.coordinator.core.tier import CacheTier
from hadvise.policy.admission import AdmissionFilter, has_returned
from hadvise.policy.base import MakePolicy
from hadvise.policy.grouping import Group, Grouping
from hadvise.policy.inputs import Block, Input, Node
from hadvise.policy.lru import Lru

# Of what a node offers: the most for pins, and the most that is freed for temporary data.
MAX_PINNED_SHARE = MAX_RESERVED_SHARE = 1 / 2
# A node's free memory changes all the time. A change smaller than this share is ignored.
CAPACITY_STEP = 0.02
# A block gets another copy while more jobs than this read its input, for each copy.
JOBS_PER_COPY = 2
FILES_PER_MOVE = 64
COST_STEP = 1.25


class Placement:
    def __init__(self, make_policy: MakePolicy, nodes: Nodes, max_blocks: int) -> None:
        self._nodes = nodes
        self.grouping: Grouping[HdfsFile] = Grouping(self._regrouped, FILES_PER_MOVE)
        self._sweeps = Sweeps(self.grouping)
        self.catalog = catalog = Catalog(max_blocks, self._in_use, self.grouping.remove)
        group_of, filtered = (
            self.grouping.group_of.get,
            partial(AdmissionFilter, make_policy=make_policy),
        )
        self.pinned = CacheTier("ram", Lru, nodes, catalog, lambda file: file)
        self.ram = CacheTier("ram", make_policy, nodes, catalog, group_of)
        self.ssd = CacheTier("ssd", filtered, nodes, catalog, group_of)
        self.tiers = self.pinned, self.ram, self.ssd
        self.ram.on_evicted = self._evicted_from_memory
        self._to_demote: list[tuple[Block, Node]] = []
        self._doubled: dict[Group[HdfsFile], set[Block]] = {}
        """The blocks that have an extra copy in memory."""
        self._now = 0.0

    def group(self, file: HdfsFile) -> Group[HdfsFile]:
        return self.grouping.add(file, file.path, file.cost_bytes)

    def group_at_first_read(
        self, file: HdfsFile, job: Job | None, now: float
    ) -> tuple[Group[HdfsFile], int]:
        """As `Sweeps.add_read`, also for a file in a provisional group."""
        provisional = self.grouping.group_of.get(file)
        self.grouping.remove(file)
        group, expected_bytes = self._sweeps.add_read(file, job, now)
        if provisional:
            self._regrouped([file], provisional, group)
        return group, expected_bytes

    def sizes_for_order(self, block: Block) -> tuple[int, int]:
        """That of its input, and that of its wanted part or 0."""
        if not (file := self.catalog.by_block.get(block)):
            return 0, 0
        group = self.grouping.group_of.get(file)
        return group.size if group else file.size, file.part_bytes(file.position(block))

    def set_cost(self, file: HdfsFile, position: int, cost: int) -> None:
        """Its copies in memory are given up, and the caller places it again. It is not pinned."""
        if cost != file.cost(position):
            block, waiting = file.blocks[position], len(self._to_demote)
            for node in self.ram.planned(file, block):
                self.ram.discard(file, block, node)
            del self._to_demote[waiting:]
            file.set_cost(position, cost)
            self.grouping.resize(file, file.cost_bytes)

    def note_wanted(self, file: HdfsFile, position: int, part_bytes: int) -> None:
        """Jobs want so much of the block, or with 0 all of it. A block that is held whole stays so.

        Each query reads other columns, so only a large change is followed.
        """
        size, cost = file.sizes[position], file.cost(position)
        wanted = min(part_bytes or size, size)
        is_large = wanted == size or not cost / 2 < wanted < cost * COST_STEP
        is_held_whole = cost == size and self._copies(file, file.blocks[position])
        if is_large and not (is_held_whole or self.pinned.item(file)):
            self.set_cost(file, position, wanted)

    def is_planned(self, file: HdfsFile) -> bool:
        return any(file in tier.planned_bytes for tier in self.tiers)

    def _in_use(self, file: HdfsFile) -> bool:
        is_open = any((item := tier.item(file)) and item.readers for tier in self.tiers)
        return is_open or self.is_planned(file)

    def _copies(self, file: HdfsFile, block: Block) -> int:
        return sum(len(tier.planned(file, block)) for tier in self.tiers)

    def _opened(self, tier: CacheTier, file: HdfsFile, now: float) -> AbstractContextManager[Input]:
        group = self.group(file)
        return tier.opened(group, group.size, now)

    def _regrouped(
        self, files: list[HdfsFile], source: Group[HdfsFile], target: Group[HdfsFile]
    ) -> None:
        for tier in (self.ram, self.ssd):
            if len(files) == len(target.files):
                tier.cache.history.inherit(target, source)
            if old := tier.cache.inputs.get(source):
                blocks = [block for file in files for block in file.blocks if block in old.holders]
                with (
                    tier.opened(source, max(source.size, 1), self._now),
                    tier.opened(target, target.size, self._now) as new,
                ):
                    for block in blocks:
                        tier.cache.move(block, old, new)
            if not source.files:
                tier.cache.delete(source)

    def fit(self, node: LiveNode, reserved_bytes: int) -> None:
        """Follow what a node offers. Room for coming temporary data is made on its SSD, if any."""
        ram, ssd = (self._nodes.trusted_bytes(node, medium) for medium in ("ram", "ssd"))
        self._resize(self.pinned, node, int(ram * MAX_PINNED_SHARE))
        ram -= self.pinned.used_bytes(node.number)
        if ssd:
            ssd -= min(reserved_bytes, int(ssd * MAX_RESERVED_SHARE))
        else:
            ram -= min(reserved_bytes, int(ram * MAX_RESERVED_SHARE))
        self._resize(self.ssd, node, ssd)
        self._resize(self.ram, node, max(0, ram))

    def _resize(self, tier: CacheTier, node: LiveNode, size: int) -> None:
        before = tier.cache.capacities.get(node.number)
        if before is not None and abs(size - before) <= before * CAPACITY_STEP:
            return
        for _ in range(MAX_ORDERS):  # A reply holds no more. The next report evicts the rest.
            used_bytes = tier.used_bytes(node.number)
            tier.cache.set_capacity(node.number, max(size, used_bytes - 1))
            if used_bytes <= size:
                break

    def read(
        self, items: Mapping[CacheTier, Input], file: HdfsFile, position: int, node: LiveNode
    ) -> None:
        """The node has just read the block, so it has it in memory for the moment."""
        block, item = file.blocks[position], items[self.ram]
        for tier in (self.pinned, self.ram):
            if node.number in tier.planned(file, block):
                tier.arrived(file, block, node)
                return
        if node.number in self.ssd.planned(file, block):
            return
        copies = self._copies(file, block)
        in_demand = item.readers > copies * JOBS_PER_COPY
        if in_demand and self.ram.put(item, file, position, node, "keep"):
            if copies:
                self._doubled.setdefault(self.group(file), set()).add(block)
            return
        if not copies and self.ssd in items and not file.part_bytes(position):
            self.ssd.put(items[self.ssd], file, position, node, "prefetch")
        elif copies:  # Without any copy, the node's own policy may yet find room for it.
            node.order("drop", ("ram", block))

    def read_from_ssd(
        self, items: Mapping[CacheTier, Input], file: HdfsFile, position: int, node: LiveNode
    ) -> None:
        """A large SSD has copies that its node chose itself, and has not listed."""
        if self.ssd in items and not self._copies(file, file.blocks[position]):
            self.ssd.put(items[self.ssd], file, position, node, "keep")

    def remove_extra_copies(self, group: Group[HdfsFile]) -> None:
        for block in self._doubled.pop(group, ()):
            if file := self.catalog.by_block.get(block):
                elsewhere = self.pinned.planned(file, block) or self.ssd.planned(file, block)
                for node in self.ram.planned(file, block)[0 if elsewhere else 1 :]:
                    self.ram.discard(file, block, node)

    def has(self, medium: Tier, file: HdfsFile, position: int, node: LiveNode, now: float) -> None:
        """It has fetched the block, or lists it in a new session. Nothing is evicted for it."""
        block = file.blocks[position]
        for tier in self.tiers:
            if tier.medium == medium and node.number in tier.planned(file, block):
                tier.arrived(file, block, node)
                return
        tier = self.ram if medium == "ram" else self.ssd
        twice = tier.planned(file, block) or (medium == "ram" and self.pinned.planned(file, block))
        if not twice and tier.cache.free_bytes[node.number] >= tier.cost(file, position):
            if file not in self.grouping.group_of:
                self._sweeps.add_listed(file, now)
            with self._opened(tier, file, now) as item:
                tier.put(item, file, position, node, "keep", force=True)
        elif twice or medium == "ssd":
            node.order("drop", (medium, block))

    def lost(self, medium: Tier, file: HdfsFile, block: Block, node: LiveNode, now: float) -> None:
        if (medium, block) in node.fetching:
            node.note_failure(block, now)
        waiting = len(self._to_demote)
        for tier in self.tiers:
            if tier.medium == medium:
                tier.discard(file, block, node.number)
        del self._to_demote[waiting:]  # What is lost cannot be copied from memory.

    def prefetch(self, item: Input, file: HdfsFile, position: int, now: float) -> None:
        """Into memory, if the policy agrees. Nobody knows which columns the next job will want."""
        if not (self._copies(file, file.blocks[position]) or file.part_bytes(position)):
            self._fetch(item, file, position, "prefetch", NO_PIN, now)

    def warm(self, item: Input, file: HdfsFile, position: int, terms: PinTerms, now: float) -> None:
        """For an operator, who may have named columns. The policy cannot refuse it."""
        block, part_bytes = file.blocks[position], file.part_bytes(position)
        if self.pinned.item(file) or (self._copies(file, block) and not part_bytes):
            return
        for node in self.ram.planned(file, block):  # They may be of other columns.
            self.ram.discard(file, block, node)
        self.set_cost(file, position, terms.cost(file, position))
        self.ram.cache.resize(item, max(1, self.group(file).size))
        self._fetch(item, file, position, "fetch", terms, now)

    def _fetch(
        self,
        item: Input,
        file: HdfsFile,
        position: int,
        verb: OrderVerb,
        terms: PinTerms,
        now: float,
    ) -> None:
        if node := self.ram.best_replica(item, file, position, now):
            self.ram.put(item, file, position, node, verb, force=verb == "fetch", pin=terms)

    def _evicted_from_memory(self, item: Input, block: Block, node: Node) -> None:
        if self.ssd.cache.capacities.get(node) and has_returned(item.use):
            self._to_demote.append((block, node))

    def demote(self, now: float) -> None:
        """Offer the SSDs what memory has evicted. The node copies a block before it drops it."""
        self._now = now
        while self._to_demote:
            block, number = self._to_demote.pop()
            file, node = self.catalog.by_block.get(block), self._nodes.live.get(number)
            is_whole = file and not file.part_bytes(file.position(block))
            if file and is_whole and node and not self._copies(file, block):
                with self._opened(self.ssd, file, now) as item:
                    self.ssd.put(item, file, file.position(block), node, "prefetch")

    def copies_of(self, file: HdfsFile) -> Iterator[tuple[CacheTier, Block, Node]]:
        """Those that are held."""
        for tier in self.tiers:
            for block in file.blocks if file in tier.planned_bytes else ():
                yield from ((tier, block, node) for node in tier.holders(file, block))

    def repeated_bytes(self) -> Counter[HdfsFile]:
        """What a sum over the tiers counts too often: blocks that more than one of them holds."""
        blocks: set[Block] = set()
        for one, other in combinations(self.tiers, 2):
            files = one.planned_bytes.keys() & other.planned_bytes.keys()
            for first, second in {(one.item(file), other.item(file)) for file in files}:
                assert first
                assert second
                blocks |= first.holders.keys() & second.holders.keys()
        sizes: Counter[HdfsFile] = Counter()
        for block in blocks:
            file = self.catalog.by_block[block]
            holding = sum(bool(tier.holders(file, block)) for tier in self.tiers)
            sizes[file] += file.cost(file.position(block)) * max(holding - 1, 0)
        return sizes

    def holders(self, block: Block) -> list[Node]:
        """The nodes that have it in memory, or else those that have it on an SSD."""
        if not (file := self.catalog.by_block.get(block)):
            return []
        in_memory = self.pinned.holders(file, block) + self.ram.holders(file, block)
        return in_memory or self.ssd.holders(file, block)
