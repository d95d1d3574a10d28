"""Prioritized early write: HDFS blocks first, then map output, then reduce files.

A block must reach the disk anyway, so the sooner the better. Temporary data is written only when
memory could not otherwise be had, since most of it is deleted first. Spills never are.
"""

from collections import defaultdict

from hadvise.kernel.cache import PIECE_BYTES
from hadvise.pagecache.plan.evict import has_room
from hadvise.pagecache.plan.snapshot import Action, DiskState, Reason, Snapshot, Verb, whole
from hadvise.pagecache.plan.victims import Worth
from hadvise.pagecache.state import TrackedFile, dirty_bytes
from hadvise.units import MIB, Span, align_down
from hadvise.watch.names import TEMPORARY, Kind

PRIORITY = {Kind.BLOCK: 0, Kind.MAP_OUTPUT: 1, Kind.REDUCE_INPUT: 2}
# Less than this is not worth a seek. The kernel gathers such files better than we could.
MIN_FLUSH_BYTES = MIB
# Tasks write faster than a disk does, so writing must start while this much can still be freed:
# of blocks, and of temporary data. Until then a busy disk has better things to do.
BLOCK_ROOM_SHARE, ROOM_SHARE = 0.25, 0.1
# Reducers fetch as much again as the maps wrote, and write it a third time as their result. Past
# this share some will have to be written, and an idle disk does that for nothing.
FITTING_SHARE = 1 / 3
# The pause between two stages of a job is no idle time.
LULL_S = 0.5


def plan_flush(snapshot: Snapshot) -> list[Action]:
    """At most one turn for each disk, once half of the last has been written."""
    if snapshot.memory.near_own_limit:
        return []
    in_flight: dict[str, int] = defaultdict(int)
    waiting: dict[str, list[TrackedFile]] = defaultdict(list)
    for file in snapshot.dirty:
        in_flight[file.disk] += file.residency.writeback
        if file.role.kind in PRIORITY and _unflushed(file).length and not file.queued:
            waiting[file.disk].append(file)
    actions = []
    for name, files in waiting.items():
        disk = snapshot.disks[name]
        # Behind the kernel's own writes or a task's fsync, ours would only make those wait.
        others_write = not (disk.queue_empty or disk.reading)
        ours_wait = disk.queued_bytes[Verb.FLUSH] or in_flight[name] > disk.turn_bytes // 2
        if not (others_write or ours_wait):
            actions += _turn(snapshot, disk, files)
    return actions


def _unflushed(file: TrackedFile) -> Span:
    if file.residency.dirty < MIN_FLUSH_BYTES:
        return Span(0, 0)
    # Stay behind a writer, which could otherwise have to wait for its own last page.
    return Span(file.flushed_to, align_down(file.size, PIECE_BYTES) if file.growing else file.size)


def _turn(snapshot: Snapshot, disk: DiskState, files: list[TrackedFile]) -> list[Action]:
    file = min(files, key=lambda f: (PRIORITY[f.role.kind], f.growing, f.written_at))
    reason = _reason(snapshot, file, disk)
    if not reason:
        return []
    start, end = _unflushed(file)
    actions = [Action(Verb.FLUSH, file, Span(start, min(end, start + disk.turn_bytes)), reason)]
    meta = snapshot.meta_of(file)
    if meta and meta.residency.dirty and not file.growing and actions[0].span.end == file.size:
        actions.append(whole(Verb.FLUSH, meta, reason))
    return actions


def _reason(snapshot: Snapshot, file: TrackedFile, disk: DiskState) -> Reason | None:
    memory = snapshot.memory
    if file.role.kind is Kind.BLOCK:
        if disk.idle:
            return Reason.DISK_IDLE
        roomy = has_room(snapshot, int(memory.capacity_bytes * BLOCK_ROOM_SHARE), Worth.LITTLE)
        return None if roomy else Reason.MEMORY_SHORT
    if memory.tight and memory.is_overdue(file):
        return Reason.OVERDUE
    if disk.idle and snapshot.now - disk.others_at > LULL_S and file.role.kind is Kind.MAP_OUTPUT:
        temporary = (f for f in snapshot.dirty if f.role.kind in TEMPORARY)
        if dirty_bytes(temporary) > memory.capacity_bytes * FITTING_SHARE:
            return Reason.SHUFFLE_TOO_LARGE
    if has_room(snapshot, int(memory.capacity_bytes * ROOM_SHARE), Worth.ONE_READ):
        return None
    return Reason.NOTHING_CHEAPER
