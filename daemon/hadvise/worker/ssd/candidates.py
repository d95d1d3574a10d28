"""The blocks and extents that have been read often enough for a copy, and have none yet."""

import sys
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.common.units import Span
from hadvise.formats.columnar import METADATA
from hadvise.formats.names import Root
from hadvise.formats.plugin import ReadReport, Replica
from hadvise.policy.admission import NEVER_READ
from hadvise.worker.model.read_lengths import SMALL_READ_BYTES
from hadvise.worker.model.tables import MAX_BLOCK_BYTES, Columns
from hadvise.worker.ssd import extents
from hadvise.worker.ssd.copies import Copies, Copy
from hadvise.worker.ssd.extents import CopiedExtent
from hadvise.worker.ssd.hot_columns import HotColumns
from hadvise.worker.ssd.originals import Original

# A second read must come before this many other blocks have been opened: 16 TiB at 128 MiB each.
MAX_REMEMBERED, MAX_REMEMBERED_EXTENTS = 131_072, 2_000_000
MAX_WANTED = 32_768
# Copying a block from its disk takes about as long as a hundred seeks. So a block is worth copying
# after twice this many small reads.
SMALL_READS_PER_USE = 50


class Wanted(NamedTuple):
    original: Original
    packed: bytes = b""
    """The extents, or nothing for the whole block."""
    table: str = ""
    is_ordered: bool = False
    """By a coordinator."""


@dataclass(slots=True)
class _History:
    root: Root
    directory: str
    stamp: int
    score: float = NEVER_READ
    """Of the whole block."""
    packed: bytes = b""
    """The extents that have been read by themselves."""
    small_reads: int = 0
    bypasses_ssd: bool = False
    """Its last reader could not have been sent to a copy."""
    uncopyable: bool = False

    def original(self, key: str, length: int) -> Original | None:
        """None unless it may be copied."""
        pool, _, block = key.rpartition("/blk_")
        replica = Replica(sys.intern(pool), int(block), self.stamp, length)
        is_fit = length and Replica.named(replica.name) and not self.uncopyable
        return Original(self.root, self.directory, replica) if is_fit else None


class Candidates:
    def __init__(self, copies: Copies, *, serves_short_circuit: bool) -> None:
        self._copies, self._serves_short_circuit = copies, serves_short_circuit
        self._history: OrderedDict[str, _History] = OrderedDict()
        self._remembered_extents = 0
        self.hot_columns = HotColumns(copies.popularity)
        self.wanted: OrderedDict[str, Wanted] = OrderedDict()
        self.coordinator_decides = False
        """Of the blocks that are read whole, only those that a coordinator orders are copied."""

    @property
    def wants_whole_block(self) -> bool:
        """By the next few in the rotation."""
        return not all(wanted.packed for wanted in islice(self.wanted.values(), 16))

    def meta_opened(self, key: str, root: Root, path: str) -> None:
        """Every read of a block opens its meta file, whose name has the generation stamp."""
        directory, _, name = path.rpartition("/")
        stamp = int(name.removesuffix(".meta").rpartition("_")[2])
        if not ((known := self._history.get(key)) and known.stamp == stamp):
            if known:
                self.block_changed(key)
            self._history[key] = _History(root, sys.intern(directory), stamp)
        self._history.move_to_end(key)
        while len(self._history) > MAX_REMEMBERED or (
            self._remembered_extents > MAX_REMEMBERED_EXTENTS and len(self._history) > 1
        ):
            self.block_changed(next(iter(self._history)))

    def block_changed(self, key: str) -> None:
        if known := self._history.pop(key, None):
            self._remembered_extents -= extents.count(known.packed)
        self.withdraw(key)

    def withdraw(self, key: str) -> None:
        self.wanted.pop(key, None)

    def order(self, original: Original) -> None:
        replica = original.replica
        known = self._history.get(replica.key)
        if replica.length and not (known and (known.uncopyable or known.bypasses_ssd)):
            self.want(Wanted(original, is_ordered=True))

    def want(self, wanted: Wanted) -> None:
        key = wanted.original.replica.key
        self.wanted[key] = wanted
        self.wanted.move_to_end(key)
        if len(self.wanted) > MAX_WANTED:
            self.withdraw(next(iter(self.wanted)))

    def some_wanted(self, count: int) -> Iterator[Wanted]:
        """The next few, in rotation."""
        for key in list(islice(self.wanted, count)):
            self.wanted.move_to_end(key)
            yield self.wanted[key]

    def score(self, key: str) -> float:
        known = self._history.get(key)
        read_once = self._copies.score_after_read(NEVER_READ, 0)
        return known.score if known and known.score != NEVER_READ else read_once

    def mark_uncopyable(self, key: str) -> None:
        if known := self._history.get(key):
            known.uncopyable = True

    # Whole blocks.

    def read_whole(self, key: str, length: int) -> None:
        """Most of the original was read."""
        if (known := self._history.get(key)) and not known.bypasses_ssd:
            self._used(key, length, known)

    def reported(self, report: ReadReport) -> None:
        verb, replica = report.verb, report.replica
        known = self._history.get(replica.key)
        if report.served_most and replica.key in self._copies.whole:
            self._used(replica.key, replica.length, known)
        elif known and verb in ("direct", "disk", "start", "ssd"):
            known.bypasses_ssd = verb == "direct" and not self._serves_short_circuit
            # The small reads of a block that has extents are its footer and its narrow columns.
            is_whole = replica.key in self._copies.whole or not known.packed
            known.small_reads += verb != "direct" and is_whole
            if known.small_reads >= SMALL_READS_PER_USE and known.stamp == replica.stamp:
                self._used(replica.key, replica.length, known)

    def _used(self, key: str, length: int, known: _History | None) -> None:
        copy = self._copies.whole.get(key)
        before = max(copy.score if copy else NEVER_READ, known.score if known else NEVER_READ)
        score = self._copies.score_after_read(before, length)
        if copy:
            copy.score = score
        if not known:
            return
        # A coordinator does not hear of small reads.
        ours_to_decide = known.small_reads >= SMALL_READS_PER_USE or not self.coordinator_decides
        known.score, known.small_reads = score, 0
        is_due = before != NEVER_READ and ours_to_decide and not copy
        if is_due and (original := known.original(key, length)):
            self.want(Wanted(original))

    # Extents.

    def read_in_part(self, key: str, length: int, read: list[CopiedExtent], table: str) -> None:
        """From the original. An extent is wanted at its second read, or at its first if its column
        is read again in other blocks."""
        known = self._history.get(key)
        if not known or known.bypasses_ssd or key in self._copies.whole or length > MAX_BLOCK_BYTES:
            return
        history, hot = extents.unpack(known.packed), self.hot_columns.of(table)
        scored = [self._after_read(e, extents.score_at(history, e.span)) for e in read]
        again = [e for e in scored if extents.score_at(history, e.span) != NEVER_READ]
        self.hot_columns.read_again(table, again)
        self._remember(known, extents.replaced(history, scored))
        wanted = [e for e in scored if e in again or e.column in hot or e.column == METADATA]
        self._want_extents(key, length, known, wanted, table)

    def served(self, copy: Copy, request: Span) -> list[CopiedExtent]:
        """From a partial copy. Returns the extents that it was for."""
        read = [self._after_read(e, e.score) for e in extents.read_of(copy.extents, request)]
        if read:
            self._copies.rescore(copy, read)
            self.hot_columns.read_again(copy.table, read)
        if known := self._history.get(copy.replica.key):
            self._remember(known, extents.replaced(extents.unpack(known.packed), read))
        return read

    def written(self, key: str, length: int, columns: Columns) -> None:
        """A new block's chunks are as popular as their columns are in the table's other blocks."""
        hot = self.hot_columns.of(columns.table.id)
        if hot and (known := self._history.get(key)):
            scores = hot | {METADATA: max(hot.values())}
            chunks = (c for c in columns.within(Span(0, length)) if c.column in scores)
            wanted = [CopiedExtent(c.start, c.end, c.column, scores[c.column]) for c in chunks]
            self._want_extents(key, length, known, wanted, columns.table.id)

    def _after_read(self, extent: CopiedExtent, before: float) -> CopiedExtent:
        score = self._copies.score_after_read(before, extent.span.length)
        return extent._replace(score=score, unread=False)

    def _remember(self, known: _History, history: list[CopiedExtent]) -> None:
        self._remembered_extents += len(history) - extents.count(known.packed)
        known.packed = extents.pack(history)

    def _want_extents(
        self, key: str, length: int, known: _History, new: list[CopiedExtent], table: str
    ) -> None:
        earlier, copied = self.wanted.get(key), self._copies.ranges_of(key)
        if earlier and not earlier.packed:
            return
        wanted = extents.replaced(extents.unpack(earlier.packed if earlier else b""), new)
        wanted = extents.outside(wanted, copied)
        # An engine reads a footer twice for one task, so that alone shows no reuse.
        is_reused = copied or any(extent.column != METADATA for extent in wanted)
        if wanted and is_reused and (original := known.original(key, length)):
            self.want(Wanted(original, extents.pack(wanted), table))


def extents_read(spans: Sequence[Span], columns: Columns | None) -> list[CopiedExtent]:
    """One for each chunk that a read has covered, or without a footer one for each long range."""
    runs = Ranges.of(spans)
    if not columns:
        return [CopiedExtent(*run) for run in runs if run.length > SMALL_READ_BYTES]
    chunks = {chunk for run in runs for chunk in columns.within(run)}
    read = []
    for start, end, column, _ in sorted(chunks):
        for part in runs.within(Span(start, end)):
            # A streaming reader is sent the start of the next chunk. That column is not hot.
            is_chunk = part.length * 2 > end - start or column == METADATA
            read.append(CopiedExtent(*part, column if is_chunk else extents.NO_COLUMN))
    return read
