"""Where each use of a block goes: to its ranking, the estimate of gain, and a recording."""

from collections.abc import Sequence
from typing import NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.common.units import Span
from hadvise.formats.columnar import METADATA
from hadvise.worker.file import File
from hadvise.worker.model.amounts import Amount
from hadvise.worker.model.blocks import Blocks
from hadvise.worker.model.extents import Extents
from hadvise.worker.model.gain import Gain
from hadvise.worker.model.journal import Journal
from hadvise.worker.model.memory import Memory
from hadvise.worker.model.read import Read
from hadvise.worker.model.shadow_lru import ShadowLru
from hadvise.worker.model.tables import Columns
from hadvise.worker.observations import Configured, SsdHit
from hadvise.worker.waste import Waste

# A full journal of such names still fits in one reply.
MAX_RECORDED_NAME = 128


class BlockRead(NamedTuple):
    file: File
    hit_bytes: int


class PartRead(NamedTuple):
    file: File
    spans: Sequence[Span]
    hit_bytes: int


class BlockWritten(NamedTuple):
    file: File


Use = BlockRead | PartRead | BlockWritten


def _name(key: str, start: int | None) -> str:
    """Of an extent, or of a whole block."""
    return key if start is None else f"{key}@{start}"


def _column_of(span: Span, columns: Columns | None) -> tuple[str, ...]:
    """Its table and its name. Footers have no name, and nor has a column whose own is very long."""
    if not (columns and (chunk := next(columns.within(span), None))):
        return ()
    name = "" if chunk.column == METADATA else columns.table.columns[chunk.column]
    return columns.table.id, name * (len(ascii(name)) <= MAX_RECORDED_NAME)


class BlockUses:
    def __init__(
        self, blocks: Blocks, extents: Extents, memory: Memory, waste: Waste, settings: Configured
    ) -> None:
        self._blocks, self._memory, self._waste, self.settings = blocks, memory, waste, settings
        self._extents, self._stock = extents, ShadowLru()
        self.gain, self.journal = Gain(), Journal()
        self._new_uses: list[Use] = []

    def configured(self, settings: Configured) -> None:
        self.settings = settings

    def take_uses(self) -> list[Use]:
        """Those since the last call, for the SSD tier and a coordinator."""
        uses, self._new_uses = self._new_uses, []
        return uses

    def read_whole(self, read: Read, amount: Amount, now: float) -> None:
        file, settings = read.file, self.settings
        key, size = file.role.key, max(file.size, 1)
        hit_bytes = 0 if read.is_first else read.found_cached.size_bytes
        read_bytes = sum(request.length for request in read.requests) or read.counted_bytes
        for _ in range(max(1, min(round(read_bytes / size), read.opens))):  # Readers may overlap.
            # Under `mru` a miss is by design, and says nothing of what else is cached.
            self._memory.block_used(key, size, hit_bytes if settings.keeps_blocks else None, now)
            lru_hit_bytes = self._use(file, now, was_read=True)
            self._waste.block_read(key, lru_hit_bytes - hit_bytes, now)
            self._new_uses.append(BlockRead(file, hit_bytes))
            self._credit(size, hit_bytes, lru_hit_bytes, is_known=amount is Amount.MOST)
            hit_bytes = size  # The first reader has brought it in for the others.
        self._blocks.probed(file)

    def read_in_part(
        self, read: Read, spans: Sequence[Span], columns: Columns | None, stamp: int, now: float
    ) -> None:
        """`spans` are the extents that it has read. Without any, the kernel ranks its pages."""
        file, key, cached = read.file, read.file.role.key, read.found_cached
        capacity_bytes, deficit_bytes = self._memory.stock_capacity_bytes, 0
        record = self._extents.of.get(key)
        known = {extent.span for extent in record.extents} if record else set()
        for span in spans:
            name, hit_bytes = _name(key, span.start), cached.bytes_in(span)
            lru_hit_bytes = self._stock.use(name, span.length, capacity_bytes)
            if key in self._stock:  # A stock node has just read or written all of the block.
                lru_hit_bytes = span.length
            elif span not in known:  # If it is cached, that is by read-ahead or from before us.
                lru_hit_bytes = max(lru_hit_bytes, hit_bytes)
            self._memory.block_used(name, span.length, hit_bytes, now)
            self._credit(span.length, hit_bytes, lru_hit_bytes, is_known=not self._stock.is_full)
            deficit_bytes, cached = deficit_bytes + lru_hit_bytes - hit_bytes, cached | [span]
        self._waste.block_read(key, deficit_bytes, now)
        for span in spans:
            self.journal.add(now, "read", key, span.length, span.start, *_column_of(span, columns))
        if spans:
            self._new_uses.append(
                PartRead(file, spans, sum(map(read.found_cached.bytes_in, spans)))
            )
        size_bytes = sum(span.length for span in spans)
        if not spans:  # It is at least what came from the disk.
            size_bytes = Ranges.of((*read.missed, *read.prefetched, *read.requests)).size_bytes
            self._credit(size_bytes, 0, 0, is_known=False)
            if size_bytes:
                self.journal.add(now, "unlocated", key, size_bytes)
        self.gain.partial_bytes += size_bytes * self.settings.advising
        self._extents.bytes_read(size_bytes, capacity_bytes)
        if file.residency.cached and not self._blocks.read_in_part(file):
            self._extents.used(file, stamp, spans, read.found_cached)

    def prefetch_unread(self, size_bytes: int, hadoop_s_bytes: int, now: float) -> None:
        """Hadoop's own read-ahead would have wasted `hadoop_s_bytes`."""
        if self.settings.advising:
            self._waste.prefetch_unread(size_bytes, now)
            self.gain.wasted_bytes += max(0, size_bytes - hadoop_s_bytes)

    def _credit(self, size: int, hit_bytes: int, lru_hit_bytes: int, *, is_known: bool) -> None:
        if self.settings.advising and is_known:
            self.gain.record(size, hit_bytes, lru_hit_bytes)
        elif self.settings.advising:
            self.gain.unknown_bytes += size

    def written(self, file: File, now: float) -> None:
        self._memory.block_used(file.role.key, max(file.size, 1), None, now)
        self._use(file, now, was_read=False)
        self._new_uses.append(BlockWritten(file))

    def ssd_hit(self, hit: SsdHit, now: float) -> None:
        self.journal.add(
            now, "read", hit.key, hit.size, *([] if hit.start is None else [hit.start])
        )
        name = _name(hit.key, hit.start)
        lru_hit_bytes = self._stock.use(name, hit.size, self._memory.stock_capacity_bytes)
        if self.settings.advising:
            self.gain.record(hit.size, hit.size, lru_hit_bytes)
            self.gain.ssd_hit_bytes += hit.size

    def deleted(self, key: str, now: float) -> None:
        self._stock.delete(key)
        self._extents.forget(key)
        self._memory.block_deleted(key)
        self.journal.add(now, "delete", key, 0)

    def _use(self, file: File, now: float, *, was_read: bool) -> int:
        """Returns the bytes that a stock node would have had cached."""
        key, size = file.role.key, max(file.size, 1)
        capacity_bytes, extents = self._memory.block_capacity_bytes, self._extents
        extents.forget(key)
        extents.bytes_read(size, capacity_bytes)
        self._blocks.used(file, capacity_bytes, now, extents.turnovers, was_read=was_read)
        self.journal.add(now, "read" if was_read else "write", key, size)
        return self._stock.use(key, size, self._memory.stock_capacity_bytes)
