"""Bringing in the blocks that a coordinator has ordered, a turn at a time."""

from hadvise.pagecache.plan.evict import has_room
from hadvise.pagecache.plan.snapshot import Action, Reason, Snapshot, Verb, whole
from hadvise.pagecache.plan.victims import Worth
from hadvise.units import Span

# What an operator has asked for gets one turn this often even on a busy disk.
BUSY_TURN_S = 2
# Left over, so that the next pressure does not evict it again.
HEADROOM_SHARE = 0.05


def plan_fetch(snapshot: Snapshot) -> list[Action]:
    if not snapshot.guidance.fetches:
        return []
    in_use = {file.disk for file in snapshot.open if not file.parked}
    actions, served = [], set()
    for file, urgent in snapshot.guidance.fetches:
        disk = snapshot.disks[file.disk]
        if file.disk in served or file.opens or file.queued or file.fetched_to >= file.size:
            continue
        is_due = urgent and snapshot.now - disk.fetched_at >= BUSY_TURN_S
        # Not `disk.idle`: our own last turn makes it look as if it were being read.
        is_free = disk.queue_empty and file.disk not in in_use
        if disk.queued_bytes[Verb.READ] or not (is_free or is_due):
            continue
        served.add(file.disk)
        span = Span(file.fetched_to, min(file.size, file.fetched_to + disk.turn_bytes))
        needed = span.length + int(snapshot.memory.capacity_bytes * HEADROOM_SHARE)
        if has_room(snapshot, needed, Worth.MANY_READS if urgent else Worth.LITTLE):
            if not span.start and (meta := snapshot.meta_of(file)):
                actions.append(whole(Verb.READ, meta, Reason.ORDERED))
            actions.append(Action(Verb.READ, file, span, Reason.ORDERED))
    return actions
