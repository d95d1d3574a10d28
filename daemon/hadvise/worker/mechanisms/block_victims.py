"""The cached blocks and extents of blocks, in the order of the disk time that they would save."""

import heapq
from collections.abc import Iterator
from math import inf
from operator import itemgetter

from hadvise.common.units import Span
from hadvise.formats.names import Kind
from hadvise.policy.worth import worth
from hadvise.worker.actions import Action, Reason, Verb, whole
from hadvise.worker.file import File
from hadvise.worker.mechanisms.snapshot import Snapshot
from hadvise.worker.model.disks import USUAL_SEEK_BYTES
from hadvise.worker.model.extents import PartlyRead

Bid = tuple[float, Action, int]
"""What a byte is worth, its eviction, and the bytes that this would free."""


def overshoot(snapshot: Snapshot) -> Iterator[tuple[Action, int]]:
    for file, unread in snapshot.node.extents.overshoot.items():
        if file.role.key in snapshot.node.extents.of and _is_free(snapshot, file):
            for span in unread:
                if snapshot.directives.weight(file.role.key, span) < inf:
                    yield Action(Verb.EVICT, file, span, Reason.OVERSHOOT), span.length


def cheapest_of_blocks(snapshot: Snapshot) -> Iterator[Bid]:
    """Whole blocks come in the policy's order, and extents in between by their worth."""
    return heapq.merge(_whole_blocks(snapshot), _extents(snapshot), key=itemgetter(0))


def _whole_blocks(snapshot: Snapshot) -> Iterator[Bid]:
    node = snapshot.node
    for file in node.blocks.victims():
        if file.role.key not in snapshot.directives.dropped and snapshot.is_evictable(file):
            usage = node.blocks.usage(file)
            idle_turnovers = node.extents.turnovers - usage.used_at
            value = worth(file.size, max(1, usage.reads), idle_turnovers, USUAL_SEEK_BYTES)
            yield value, whole(Verb.EVICT, file, Reason.MEMORY_SHORT), file.residency.clean


def _is_free(snapshot: Snapshot, file: File) -> bool:
    return snapshot.is_evictable(file) and not snapshot.directives.keep(file)


def _extents(snapshot: Snapshot) -> Iterator[Bid]:
    extents, weight = snapshot.node.extents, snapshot.directives.weight
    bids = [
        (value * weight(record.key, extent.span), extent, record)
        for record in extents.sample
        for value, extent in extents.bids(record, USUAL_SEEK_BYTES)
    ]
    # Of equals the last to be read goes first, since a loop comes back to that one last.
    bids.sort(key=lambda bid: (bid[0], -bid[1].used_at))
    for value, extent, record in bids:
        if file := _file_of(snapshot, record):
            action = Action(Verb.EVICT, file, extent.span, Reason.MEMORY_SHORT)
            yield value, action, extent.cached_bytes
            if record.is_dormant and extent.span == Span(0, record.size):
                meta = record.file(Kind.META, file.disk)
                yield value, whole(Verb.EVICT, meta, Reason.BLOCK_EVICTED), 0


def _file_of(snapshot: Snapshot, record: PartlyRead) -> File | None:
    """None if nothing of the block may be evicted now."""
    node = snapshot.node
    if file := node.files.find(Kind.BLOCK, record.key):
        return file if _is_free(snapshot, file) else None
    disk = node.disks.get(node.disk_of_root.get(record.root.path, ""))
    return record.file(Kind.BLOCK, disk.name) if disk and not disk.hung else None
