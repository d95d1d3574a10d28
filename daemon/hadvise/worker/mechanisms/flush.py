"""`early_write`: HDFS blocks first, then map output, then reduce files.

A block must reach the disk anyway, so the sooner the better. Temporary data is written only when
memory could not otherwise be had, since most of it is deleted first. Spills never are.
"""

from itertools import islice

from hadvise.common.units import Span
from hadvise.formats.names import Kind
from hadvise.worker.actions import Action, Reason, Verb, whole
from hadvise.worker.file import File
from hadvise.worker.mechanisms.snapshot import Snapshot
from hadvise.worker.mechanisms.victims import Worth, room_bytes
from hadvise.worker.model.dirty import unflushed
from hadvise.worker.model.disks import Disk
from hadvise.worker.model.temporary import Stage

# Tasks write faster than a disk does, so blocks must be written while this many of memory's
# margins can still be freed. Until then a busy disk has better things to do.
BLOCK_ROOM_MARGINS = 2.5
# Reducers fetch as much again as the maps wrote, and write it a third time as their result. Past
# this share of the cache some will have to be written, and an idle disk does that for nothing.
FITTING_SHARE = 1 / 3
# The pause between two stages of a job is no idle time.
LULL_S = 0.5


def plan_flushes(snapshot: Snapshot) -> list[Action]:
    """At most one batch for each disk, once half of the last has been written."""
    node = snapshot.node
    actions: list[Action] = []
    for name in () if node.memory.near_own_limit else node.dirty.flushable:
        disk = node.disks[name]
        # Behind the kernel's own writes or a task's fsync, ours would only make those wait.
        others_write = not (disk.queue_empty or disk.reading)
        ours_wait = node.dirty.writeback_bytes[name] > disk.batch_bytes // 2
        if others_write or ours_wait or node.ledger.queued_bytes[name, Verb.FLUSH]:
            continue
        if (file := _first(snapshot, name)) and (reason := _reason(snapshot, file, disk)):
            start, end = unflushed(file)
            span = Span(start, min(end, start + disk.batch_bytes))
            actions.append(Action(Verb.FLUSH, file, span, reason))
            meta = snapshot.meta_of(file)
            if meta and meta.residency.dirty and not file.growing and span.end == file.size:
                actions.append(whole(Verb.FLUSH, meta, reason))
    return actions


def _first(snapshot: Snapshot, disk: str) -> File | None:
    """Of the first class that has any: the oldest, and one that is finished if there is one."""
    for files in snapshot.node.dirty.flushable[disk].values():
        ready = [f for f in islice(files, 16) if not f.stale and snapshot.may(Verb.FLUSH, f)]
        if files:
            return min(ready, key=lambda file: (file.growing, file.written_at), default=None)
    return None


def _reason(snapshot: Snapshot, file: File, disk: Disk) -> Reason | None:
    node, memory = snapshot.node, snapshot.node.memory
    if file.role.kind is Kind.BLOCK:
        if node.is_idle(disk):
            return Reason.DISK_IDLE
        roomy = room_bytes(snapshot, Worth.LITTLE) >= memory.margin_bytes * BLOCK_ROOM_MARGINS
        return None if roomy else Reason.MEMORY_SHORT
    if memory.short and node.temporary.of[file].stage is Stage.OVERDUE:
        return Reason.OVERDUE
    lull = node.is_idle(disk) and snapshot.now - disk.others_at > LULL_S
    too_large = node.temporary.dirty_bytes.total() > memory.capacity_bytes * FITTING_SHARE
    if lull and too_large and file.role.kind is Kind.MAP_OUTPUT:
        return Reason.SHUFFLE_TOO_LARGE
    roomy = room_bytes(snapshot, Worth.ONE_READ) >= memory.margin_bytes
    return None if roomy else Reason.NOTHING_CHEAPER
