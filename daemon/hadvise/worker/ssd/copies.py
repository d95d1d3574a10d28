"""Which copies there are, on which SSD, and what is evicted for a new one."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import align_up
from hadvise.formats.columnar import METADATA
from hadvise.formats.plugin import Replica
from hadvise.policy.admission import NEVER_READ, Popularity
from hadvise.worker.ssd import extents, partial
from hadvise.worker.ssd.drive import Drive
from hadvise.worker.ssd.extents import CopiedExtent

# 16 TB in blocks of 32 MB. Each takes about 450 bytes of memory.
MAX_COPIES = 500_000
# 16 TB in extents of 2 MB.
MAX_COPIED_EXTENTS = 8_000_000
LOADED_PER_TICK = 2048
# The victim is the least popular of this many copies, which are taken in rotation.
VICTIM_SAMPLE = 32


@dataclass(slots=True, eq=False)
class Copy:
    replica: Replica
    drive: Drive
    score: float
    """See `Popularity`. Of a partial copy, that of its least popular extent."""
    is_partial: bool = False
    size_bytes: int = 0
    """On the SSD."""
    packed: bytes = b""
    """A partial copy's extents. One from an earlier run has none until it has been surveyed."""
    table: str = ""
    published: bool = False
    is_growing: bool = False
    """Extents are being written to it."""
    unread: bool = False
    """A whole copy that we have made, and that has yet to be read."""
    gone: bool = False
    hits: int = 0

    @property
    def name(self) -> str:
        return self.replica.name + partial.SUFFIX * self.is_partial

    @property
    def extents(self) -> list[CopiedExtent]:
        return extents.unpack(self.packed)

    @property
    def ranges(self) -> Ranges:
        whole = Ranges((0, self.replica.length))
        return extents.ranges_of(self.extents) if self.is_partial else whole


def _partial_bytes(replica: Replica, held: Iterable[CopiedExtent]) -> int:
    return partial.pages_of(extents.ranges_of(held)).size_bytes + partial.frames_bytes(replica)


class Copies:
    def __init__(self, drives: Sequence[Drive], max_copies: int = MAX_COPIES) -> None:
        self._drives, self._max_copies = drives, max_copies
        self.popularity = Popularity()
        self.by_key: dict[str, Copy] = {}
        """Includes those that are still being written."""
        self.whole: dict[str, Copy] = {}
        """Those of them that are not partial."""
        self._rotation: dict[Drive, deque[Copy]] = {drive: deque() for drive in drives}
        """A removed copy stays here until the rotation reaches it."""
        self.evicted_bytes = self.partial_bytes = self._extents = self._unread_bytes = 0

    def ranges_of(self, key: str) -> Ranges:
        """What the SSD can serve of a block."""
        return copy.ranges if (copy := self.by_key.get(key)) and copy.published else NO_RANGES

    def take_unread_bytes(self) -> int:
        """What has left since the last call without ever having been read."""
        size_bytes, self._unread_bytes = self._unread_bytes, 0
        return size_bytes

    def score_after_read(self, score: float, length: int) -> float:
        capacity_bytes = sum(drive.limit_bytes for drive in self._drives)
        return self.popularity.after_read(score, length / max(capacity_bytes, 1))

    def reserve(
        self, replica: Replica, drives: Sequence[Drive], score: float, *, is_ordered: bool
    ) -> Copy | None:
        """Make room for a whole copy. It takes the place of a partial one."""
        size = align_up(replica.length, partial.PAGE_BYTES)
        drive = self._choose(replica, drives, size)
        if not (drive and self._make_room(drive, size, score, is_ordered=is_ordered)):
            return None
        if old := self.by_key.get(replica.key):
            self.remove(old)
        return self._add(Copy(replica, drive, score, unread=True), size)

    def reserve_extents(
        self, replica: Replica, drives: Sequence[Drive], wanted: list[CopiedExtent], table: str
    ) -> tuple[Copy, list[CopiedExtent]] | None:
        """Make room for the most popular of them. `grown` must follow."""
        if not (copy := self.by_key.get(replica.key)):
            drive = self._choose(replica, drives, _partial_bytes(replica, wanted[:1]))
            score = max(extent.score for extent in wanted)
            if not (drive and self._make_room(drive, 0, score)):
                return None
            copy = self._add(Copy(replica, drive, score, is_partial=True), 0)
        copy.is_growing, copy.table, held, added = True, table, copy.extents, list[CopiedExtent]()
        room = min(extents.MAX_EXTENTS - len(held), MAX_COPIED_EXTENTS - self._extents)
        new = sorted(extents.outside(wanted, copy.ranges), key=lambda e: -e.score)[: max(0, room)]
        size = copy.size_bytes
        for extent in new:
            more = _partial_bytes(replica, [*held, *added, extent]) - size
            if not self._make_room(copy.drive, size - copy.size_bytes + more, extent.score, copy):
                break
            added.append(extent._replace(unread=True))
            size += more
        if any(extent.column != METADATA for extent in held + added) and added:
            self._hold(copy, held + added)
            return copy, added
        self.grown(copy, failed=[])
        return None

    def grown(self, copy: Copy, failed: list[CopiedExtent]) -> None:
        copy.is_growing = False
        if not copy.gone:
            self._keep_only(copy, extents.outside(copy.extents, extents.ranges_of(failed)))

    def publish(self, copy: Copy) -> None:
        copy.drive.copies += not copy.published
        copy.published = True

    def hit(self, copy: Copy) -> None:
        copy.hits, copy.unread = copy.hits + 1, False

    def rescore(self, copy: Copy, read: list[CopiedExtent]) -> None:
        """They lie within its extents."""
        self._hold(copy, extents.replaced(copy.extents, read))

    def surveyed(self, copy: Copy, found: Ranges) -> None:
        """`found` is what its file has."""
        if copy.packed:
            self._keep_only(copy, [e for e in copy.extents if not found.gaps(e.span)])
        elif 0 < len(found) <= extents.MAX_EXTENTS:
            self._hold(copy, [CopiedExtent(*run, score=copy.score) for run in found])
        else:
            self.remove(copy)

    def load_found(self, drive: Drive) -> None:
        """Take over some of the copies that were on a drive before. Each counts as read once."""
        score = self.popularity.after_read(NEVER_READ, 0)
        for _ in range(min(len(drive.found), LOADED_PER_TICK)):
            replica, is_partial, size = drive.found.popleft()
            copy, rival = Copy(replica, drive, score, is_partial), self.by_key.get(replica.key)
            if rival and (rival.replica.stamp, not rival.is_partial) < (
                replica.stamp,
                not is_partial,
            ):
                self.remove(rival)
            if (not rival or rival.gone) and self._make_room(drive, size, float("inf")):
                self.publish(self._add(copy, size))
            else:
                drive.store.pending_deletes.append(copy.name)

    def fit(self, drive: Drive) -> None:
        """Follow a change in its limit. The files on a failed drive are kept for its return."""
        while not drive.ready and self._rotation[drive]:
            self.remove(self._rotation[drive].pop(), unlink=False)
        while drive.copied_bytes > drive.limit_bytes and (victim := self._victim(drive)):
            self._evict(victim)

    def remove(self, copy: Copy, *, unlink: bool = True) -> None:
        if copy.gone:
            return
        del self.by_key[copy.replica.key]
        self.whole.pop(copy.replica.key, None)
        if unlink and copy.published:
            unread = (extent.span.length for extent in copy.extents if extent.unread)
            self._unread_bytes += sum(unread) + copy.replica.length * copy.unread
        copy.gone = True
        self._resize(copy, 0)
        self._extents -= extents.count(copy.packed)
        copy.drive.copies -= copy.published
        if unlink:
            copy.drive.store.pending_deletes.append(copy.name)

    def _choose(self, replica: Replica, drives: Sequence[Drive], size: int) -> Drive | None:
        drives = [drive for drive in drives if size <= drive.limit_bytes]
        # When all are full, the id spreads the blocks over them.
        choices = [drive for drive in drives if self._has_room(drive, size, 1)] or drives
        return choices[replica.block % len(choices)] if choices else None

    def _has_room(self, drive: Drive, size: int, copies: int) -> bool:
        fits = drive.copied_bytes + size <= drive.limit_bytes
        return fits and len(self.by_key) + copies <= self._max_copies

    def _make_room(
        self,
        drive: Drive,
        size: int,
        score: float,
        growing: Copy | None = None,
        *,
        is_ordered: bool = False,
    ) -> bool:
        """A coordinator has weighed its order against the whole copies. It knows of no extents."""
        while size <= drive.limit_bytes and not self._has_room(drive, size, not growing):
            if not (victim := self._victim(drive)):
                return False
            is_overruled = is_ordered and not victim.is_partial
            if not (is_overruled or self.popularity.displaces(score, victim.score)):
                return False
            self._evict(victim)
        return size <= drive.limit_bytes

    def _add(self, copy: Copy, size: int) -> Copy:
        drive, self.by_key[copy.replica.key] = copy.drive, copy
        if not copy.is_partial:
            self.whole[copy.replica.key] = copy
        self._resize(copy, size)
        if len(self._rotation[drive]) > 2 * len(self.by_key) + VICTIM_SAMPLE:
            self._rotation[drive] = deque(kept for kept in self._rotation[drive] if not kept.gone)
        self._rotation[drive].append(copy)
        return copy

    def _resize(self, copy: Copy, size: int) -> None:
        copy.drive.copied_bytes += size - copy.size_bytes
        self.partial_bytes += (size - copy.size_bytes) * copy.is_partial
        copy.size_bytes = size

    def _hold(self, copy: Copy, held: list[CopiedExtent]) -> None:
        self._extents += len(held) - extents.count(copy.packed)
        copy.packed = extents.pack(held)
        copy.score = min((e.score for e in held if e.column != METADATA), default=copy.score)
        self._resize(copy, _partial_bytes(copy.replica, held))

    def _keep_only(self, copy: Copy, kept: list[CopiedExtent]) -> None:
        if all(extent.column == METADATA for extent in kept):
            self.remove(copy)
            return
        before = partial.pages_of(copy.ranges)
        self._hold(copy, kept)
        if holes := before - partial.pages_of(copy.ranges):
            copy.drive.store.pending_holes.append((copy.name, holes))

    def _victim(self, drive: Drive) -> Copy | None:
        rotation, sample = self._rotation[drive], list[Copy]()
        while rotation and len(sample) < VICTIM_SAMPLE:
            if not (copy := rotation.popleft()).gone:
                sample.append(copy)
        rotation.extend(sample)
        # A hole that we made now could be filled again by the write that is under way.
        settled = (copy for copy in sample if not copy.is_growing)
        return min(settled, key=attrgetter("score"), default=None)

    def _evict(self, victim: Copy) -> None:
        """Its least popular extent, or all of it if it has no other."""
        size, held = (
            victim.size_bytes if victim.is_partial else victim.replica.length,
            victim.extents,
        )
        columns = [extent for extent in held if extent.column != METADATA]
        if len(columns) > 1:
            held.remove(least := min(columns, key=attrgetter("score")))
            self._unread_bytes += least.span.length * least.unread
            self._keep_only(victim, held)
        else:
            self.remove(victim)
        self.evicted_bytes += (size - victim.size_bytes) * victim.published
