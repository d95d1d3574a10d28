"""Applying what a node reports of a block: by its file if that is known, and by itself if not."""

from collections import Counter
from collections.abc import Iterable, Iterator

from hadvise.api.cluster import Change, Tier
from hadvise.coordinator.core.catalog import HdfsFile, LocatedFile
from hadvise.coordinator.core.columns import ColumnUse
from hadvise.coordinator.core.jobs import Jobs
from hadvise.coordinator.core.lookups import Lookups, Pending
from hadvise.coordinator.core.nodes import LiveNode, Nodes, PinTerms
from hadvise.coordinator.core.pins import Pins
from hadvise.coordinator.core.placement import Placement
from hadvise.coordinator.core.read_sets import ReadSets
from hadvise.coordinator.core.scans import Scans
from hadvise.coordinator.core.summaries import Summaries
from hadvise.policy.grouping import is_staging
from hadvise.policy.inputs import Block

GIVEN_UP_PER_STEP = 2000


class Changes:
    def __init__(
        self,
        nodes: Nodes,
        placement: Placement,
        pins: Pins,
        jobs: Jobs,
        scans: Scans,
        read_sets: ReadSets,
        summaries: Summaries,
        *,
        has_namenode: bool,
    ) -> None:
        self._nodes, self._placement, self._pins, self._jobs = nodes, placement, pins, jobs
        self._scans, self._read_sets, self._summaries = scans, read_sets, summaries
        self._catalog, self._has_namenode = placement.catalog, has_namenode
        self.lookups: dict[str, Lookups] = {}
        """By block pool."""
        self.columns = ColumnUse()
        self.read_bytes = Counter({"ram": 0, "ssd": 0, "disk": 0})

    @property
    def unnamed_blocks(self) -> int:
        return sum(len(lookups.waiting) for lookups in self.lookups.values())

    @property
    def has_room_for_lists(self) -> bool:
        return all(lookups.has_room_for_bulk for lookups in self.lookups.values())

    def _lookups_of(self, block: Block) -> Lookups:
        pool = self._catalog.parts(block)[0]
        if pool not in self.lookups:
            self.lookups[pool] = Lookups(available=self._has_namenode)
        return self.lookups[pool]

    def want(self, block: Block) -> None:
        """A job is about to read it."""
        lookups = self._lookups_of(block)
        if lookups.available and lookups.has_room_for_bulk and block not in self._catalog.by_block:
            lookups.ask(block)

    def ask_again(self, file: HdfsFile) -> None:
        """It seems to have been renamed."""
        self._lookups_of(file.key).ask(file.key)

    def is_wanted(self, block: Block) -> bool:
        return block in self._lookups_of(block).waiting

    def apply(self, node: LiveNode, change: Change, now: float) -> None:
        block = self._catalog.named(change.block)
        if change.verb == "measured":
            if block in self.columns.measured:
                self.columns.measured[block] = dict(change.columns)
            return
        if change.verb == "lost" and self._summaries.blocks:
            self._summaries.remove(node, *self._catalog.parts(block))
        if file := self._catalog.by_block.get(block):
            self._apply(node, change, file, block, now)
            return
        lookups = self._lookups_of(block)
        if change.verb == "lost" and block not in lookups.waiting:
            return
        if not (lookups.available and lookups.ask(block, (node, change))):
            self._apply_by_block(block, [(node, change)], now, retry=self._has_namenode)

    def _apply_by_block(self, block: Block, pending: Pending, now: float, *, retry: bool) -> None:
        size = max((change.size for _, change in pending), default=0)
        if size and block not in self._catalog.by_block:
            nodes = [node.number for node, _ in pending]
            if self._catalog.add(HdfsFile.of(None, [block], [size], [nodes])) and retry:
                self._lookups_of(block).to_retry.append(block)
        if file := self._catalog.by_block.get(block):
            for node, change in pending:
                self._apply(node, change, file, block, now)

    def _apply(
        self, node: LiveNode, change: Change, file: HdfsFile, block: Block, now: float
    ) -> None:
        if self._nodes.live.get(node.number) is not node:
            return
        medium: Tier = "ssd" if change.tier == "ssd" else "ram"
        if change.verb == "read":
            self._read(node, change, file, block, now)
        elif change.verb == "lost":
            self._placement.lost(medium, file, block, node, now)
        elif change.pinned_s:
            terms = PinTerms(now + change.pinned_s, change.pin_id)
            self._pins.restore(file, file.position(block), node, terms, now)
        else:
            if medium == "ram" and not self._placement.ram.planned(file, block):
                self._placement.note_wanted(file, file.position(block), change.part_bytes)
            self._placement.has(medium, file, file.position(block), node, now)
        if change.verb == "has" and self._summaries.blocks:
            self._summaries.remove(node, *self._catalog.parts(block))

    def _read(
        self, node: LiveNode, change: Change, file: HdfsFile, block: Block, now: float
    ) -> None:
        position, job = file.position(block), self._jobs.reader_of(block, change.application, now)
        is_input = not (file.path and is_staging(file.path))
        if job and is_input:
            self._read_sets.read(job, file, block, now)
            file.reader = job.submitter
        self._placement.note_wanted(file, position, change.part_bytes)
        scan, is_new = self._scans.read(file, position, job, now)
        # One task's columns may come in several reports.
        read_bytes = change.read_bytes if change.part_bytes else change.size * is_new
        self.read_bytes[change.tier] += read_bytes
        if job and is_input:
            job.note_read(read_bytes, change.size * is_new, is_hit=change.tier != "disk")
        if change.columns and file.table:
            self.columns.read(file.table, change.columns, now)
        if change.tier == "ssd" and not change.part_bytes:
            self._placement.read_from_ssd(scan.items, file, position, node)
        else:
            self._placement.read(scan.items, file, position, node)
        if change.size > file.sizes[position] and file.path:  # It has been appended to.
            self._lookups_of(block).ask(block)

    def to_ask(self, pool: str, count: int) -> list[Block]:
        lookups = self.lookups[pool]
        while lookups.to_retry and len(lookups.waiting) < count:
            file = self._catalog.by_block.get(block := lookups.to_retry.pop())
            if file and not file.path:
                lookups.ask(block)
        return lookups.first(count)

    def give_up(self, blocks: Iterable[Block], now: float, *, retry: bool) -> None:
        """Cache by themselves those that the NameNode has not named."""
        for block in blocks:
            file, lookups = self._catalog.by_block.get(block), self._lookups_of(block)
            if file and not file.path and retry:
                lookups.to_retry.append(block)
            self._apply_by_block(block, lookups.take(block), now, retry=retry)

    def stepping(self, now: float) -> Iterator[None]:
        for lookups in list(self.lookups.values()):
            for _ in range(GIVEN_UP_PER_STEP):
                if lookups.available or not lookups.waiting:
                    break
                self.give_up(lookups.first(1), now, retry=True)
                yield

    def learn(self, located: LocatedFile, now: float) -> HdfsFile | None:
        """Put a file in the catalog. None if there is no room for it."""
        replicas = {replica for block in located.blocks for replica in block.replicas}
        numbers = {at: self._nodes.number_of(*at, by_namenode=True) for at in replicas}
        file = HdfsFile.of(
            located.path,
            [self._catalog.block(located.pool, block.id) for block in located.blocks],
            [block.size for block in located.blocks],
            [[numbers[at] for at in block.replicas] for block in located.blocks],
        )
        known = self._catalog.by_block.get(file.key)
        if known and known.path and (known.blocks, known.sizes) == (file.blocks, file.sizes):
            if known.path != file.path:
                known.rename(file.path)
                self._pins.review([known], now)
            known.replicas, file = file.replicas, known
        elif not self._replace(file, now):
            return None
        lookups = self._lookups_of(file.key)
        for block in file.blocks if lookups.waiting else ():
            for node, change in lookups.take(block):
                self._apply(node, change, file, block, now)
        return file

    def _replace(self, file: HdfsFile, now: float) -> bool:
        """Its blocks may have stood alone, or in an older form of it. Their copies carry over."""
        catalog, placement = self._catalog, self._placement
        earlier = dict.fromkeys(filter(None, map(catalog.by_block.get, file.blocks)))
        copies = [copy for old in earlier for copy in placement.copies_of(old)]
        file.take_costs(earlier)
        first = catalog.by_block.get(file.key)
        group = placement.grouping.group_of.get(first) if first and first.path else None
        was_pinned = not self._pins.by_file.keys().isdisjoint(earlier)
        self._pins.inherit_claim(file, earlier)
        for old in earlier:
            if not old.path:
                self._scans.end_all(placement.group(old))
            self._pins.end(old)
            for tier in placement.tiers:
                tier.discard_file(old)
            catalog.remove(old)
        if not catalog.add(file):
            self._pins.end(file)
            return False
        if group:
            placement.grouping.join(file, file.cost_bytes, group)
        for tier, block, number in copies:
            if catalog.by_block.get(block) is file:
                node = self._nodes.live[number]
                placement.has(tier.medium, file, file.position(block), node, now)
        if was_pinned:
            self._pins.pin(file, now, at_once=False)
        return True
