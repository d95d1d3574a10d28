"""The blocks that are read in parts, and what each of their cached extents is worth.

A worker caches parts of 200,000 blocks, which is far more than the policy can rank or the table of
files can hold. So each has a small record here, and victims are chosen from a sample of records.
"""

import struct
import sys
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, starmap
from math import inf
from operator import attrgetter
from typing import NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, NEVER, Span
from hadvise.formats.names import Kind, Role, Root
from hadvise.policy.worth import MAX_USES, worth
from hadvise.worker.file import File
from hadvise.worker.model.tables import MAX_BLOCK_BYTES

MAX_BLOCKS, MAX_EXTENTS = 1 << 18, 1 << 22
# With more, the block is being read at random, and the kernel ranks its pages better.
MAX_EXTENTS_OF_BLOCK = 512
# A block whose hot pages are not known goes whole, but only once it has been idle for this long.
STALE_TURNOVERS = 4
# Each sample keeps the cheapest records of the last, so the choice improves as it goes.
SAMPLED_BLOCKS, RETAINED_BLOCKS = 96, 32
SAMPLE_LASTS_TURNOVERS = 0.01
# Requests are rounded to their checksums' chunks, and the cache to pages.
ROUNDING_BYTES = 4 * KIB
# Less is not worth the system calls.
MIN_OVERSHOOT_BYTES = 256 * KIB
_EXTENT = struct.Struct("<IIIBf")


class Extent(NamedTuple):
    """A range that is read as one."""

    start: int
    end: int
    cached_bytes: int
    uses: int
    """0 if it was found in the cache. That counts as one, but is no known read."""
    used_at: float
    """In turnovers."""

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)


@dataclass(slots=True, eq=False)
class PartlyRead:
    root: Root
    directory: str
    key: str
    stamp: int = 0
    """The generation stamp, which is in the meta file's name."""
    size: int = 0
    cached_bytes: int = 0
    used_at: float = 0
    is_dormant: bool = False
    """The table of files has let go of it."""
    packed: bytes = b""
    """Empty if its reads are not located. Only the kernel then knows which pages are hot."""

    @property
    def extents(self) -> list[Extent]:
        """Evicted ones too, so that their uses are not forgotten."""
        return list(map(Extent._make, _EXTENT.iter_unpack(self.packed)))

    def file(self, kind: Kind, disk: str) -> File:
        """A stand-in that is good for one eviction."""
        name = self.key.rpartition("/")[2] + f"_{self.stamp}.meta" * (kind is Kind.META)
        path, role = f"{self.directory}/{name}", Role(kind, self.key)
        return File(self.root, path, role, gone=True, disk=disk, size=self.size)


def _with_use(extents: list[Extent], span: Span, now: float) -> list[Extent]:
    """The range takes the place of what it overlaps, and has one more use than that had."""
    first = bisect_right(extents, span.start, key=attrgetter("end"))
    last = bisect_left(extents, span.end, key=attrgetter("start"))
    overlapped, used = extents[first:last], Ranges(span)
    same = (e for e in overlapped if used.bytes_in(e.span) * 2 > span.length)
    uses = next((max(1, e.uses) for e in same), 0)
    rests = [e._replace(start=a, end=b) for e in overlapped for a, b in used.gaps(e.span)]
    new = Extent(*span, 0, min(uses + 1, MAX_USES), now)
    kept = (rest for rest in rests if rest.span.length > ROUNDING_BYTES)
    return [*extents[:first], *sorted([new, *kept]), *extents[last:]]


class Extents:
    def __init__(self) -> None:
        self.of: dict[str, PartlyRead] = {}
        """By the block's key."""
        self.turnovers = 0.0
        self.sample: list[PartlyRead] = []
        self.overshoot: dict[File, Ranges] = {}
        """Cached beside the reported requests, and read by nobody."""
        self.cached_bytes = self.unlocated_bytes = self.dormant_bytes = self.dormant_blocks = 0
        self._packed_bytes = 0
        self._turns: Iterator[str] = iter(())
        self._sampled_at = NEVER
        """In turnovers."""

    def bytes_read(self, size_bytes: int, capacity_bytes: int) -> None:
        self.turnovers += size_bytes / max(capacity_bytes, size_bytes, 1)

    def used(self, block: File, stamp: int, spans: Sequence[Span], found_cached: Ranges) -> None:
        """Without `spans`, it is not known which parts were read."""
        directory = sys.intern(block.path.rpartition("/")[0])
        record = self.of.get(block.role.key)
        if not record and len(self.of) >= MAX_BLOCKS:
            self.forget(self._next_in_turn(1)[0].key)
        record = record or PartlyRead(block.root, directory, block.role.key)
        # What was cached already may be hot, for all that we know.
        extents = record.extents or [Extent(*run, 0, 0, self.turnovers) for run in found_cached]
        for span in spans:
            extents = _with_use(extents, span, self.turnovers)
        has_room = self._packed_bytes < MAX_EXTENTS * _EXTENT.size and block.size <= MAX_BLOCK_BYTES
        is_located = spans and has_room and len(extents) <= MAX_EXTENTS_OF_BLOCK
        self.forget(record.key)
        record.directory, record.stamp, record.used_at = directory, stamp, self.turnovers
        self._store(record, extents if is_located else [], block)

    def probed(self, block: File) -> None:
        if record := self.of.get(block.role.key):
            self._count(record, -1)
            self._store(record, record.extents, block)

    def evicted(self, key: str, span: Span, freed_bytes: int) -> None:
        """A probe follows, unless the block is dormant."""
        self._sampled_at = NEVER
        if not (record := self.of.get(key)) or not record.is_dormant:
            return
        if span.length >= record.size:
            self.forget(key)
            return
        self._count(record, -1)
        extents = record.extents
        # The kernel may have reclaimed some of it first. That is gone too.
        gone_bytes = max(freed_bytes, sum(e.cached_bytes for e in extents if e.span == span))
        record.packed = _pack(e._replace(cached_bytes=0) if e.span == span else e for e in extents)
        record.cached_bytes = max(0, record.cached_bytes - gone_bytes)
        self._count(record, 1)

    def let_go(self, block: File) -> None:
        """The table of files no longer has it."""
        self.overshoot.pop(block, None)
        if (record := self.of.get(block.role.key)) and not record.cached_bytes:
            self.forget(record.key)
        elif record:
            self._count(record, -1)
            record.is_dormant = True
            self._count(record, 1)

    def forget(self, key: str) -> None:
        if record := self.of.pop(key, None):
            self._count(record, -1)

    def forget_beneath(self, path: str) -> None:
        for key in [k for k, r in self.of.items() if f"{r.directory}/".startswith(f"{path}/")]:
            self.forget(key)

    def resample(self, seek_bytes: int) -> None:
        """Does nothing unless the sample is too small or old, or an eviction has used it."""

        def least_worth(record: PartlyRead) -> float:
            return min((worth for worth, _ in self.bids(record, seek_bytes)), default=inf)

        is_small = len(self.sample) < min(len(self.of), SAMPLED_BLOCKS)
        if not is_small and self.turnovers - self._sampled_at < SAMPLE_LASTS_TURNOVERS:
            return
        self._sampled_at = self.turnovers
        retained = sorted(self.sample, key=least_worth)[:RETAINED_BLOCKS]
        self.sample = list(dict.fromkeys(retained + self._next_in_turn(SAMPLED_BLOCKS)))

    def bids(self, record: PartlyRead, seek_bytes: int) -> Iterator[tuple[float, Extent]]:
        """What could be evicted of a block, and what each byte of that is worth."""
        if self.of.get(record.key) is not record or not record.cached_bytes:
            return
        cached = [extent for extent in record.extents if extent.cached_bytes]
        for extent in cached:
            idle_turnovers = self.turnovers - extent.used_at
            yield worth(extent.span.length, extent.uses, idle_turnovers, seek_bytes), extent
        if not cached and (idle_turnovers := self.turnovers - record.used_at) > STALE_TURNOVERS:
            all_of_it = Extent(0, record.size, record.cached_bytes, 1, record.used_at)
            yield worth(record.size, 1, idle_turnovers, seek_bytes), all_of_it

    def _next_in_turn(self, count: int) -> list[PartlyRead]:
        if len(keys := list(islice(self._turns, count))) < count:
            self._turns = iter(list(self.of))
            keys += islice(self._turns, count - len(keys))
        return [self.of[key] for key in keys if key in self.of] or list(islice(self.of.values(), 1))

    def _store(self, record: PartlyRead, extents: list[Extent], block: File) -> None:
        runs = block.runs
        record.packed = _pack(e._replace(cached_bytes=runs.bytes_in(e.span)) for e in extents)
        record.size, record.cached_bytes = block.size, block.residency.cached
        record.is_dormant, self.of[record.key] = False, record
        self._count(record, 1)
        unread = runs - Ranges.of(extent.span for extent in extents) if extents else ()
        self.overshoot[block] = Ranges.of(s for s in unread if s.length >= MIN_OVERSHOOT_BYTES)
        if not self.overshoot[block]:
            del self.overshoot[block]

    def _count(self, record: PartlyRead, sign: int) -> None:
        self._packed_bytes += sign * len(record.packed)
        self.cached_bytes += sign * record.cached_bytes
        self.unlocated_bytes += sign * record.cached_bytes * (not record.packed)
        self.dormant_bytes += sign * record.cached_bytes * record.is_dormant
        self.dormant_blocks += sign * record.is_dormant


def _pack(extents: Iterable[Extent]) -> bytes:
    return b"".join(starmap(_EXTENT.pack, extents))
