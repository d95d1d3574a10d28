"""What could be dropped from the cache, and in which order."""

from collections.abc import Iterable, Iterator
from enum import IntEnum, auto
from typing import NamedTuple

from hadvise.kernel.cache import PIECE_BYTES
from hadvise.pagecache.plan.snapshot import Action, Guidance, Keep, Reason, Snapshot, Verb, whole
from hadvise.pagecache.segments import joined
from hadvise.pagecache.state import TrackedFile
from hadvise.policy.inputs import SMALL_SHARE
from hadvise.units import MIB, Span, align_down
from hadvise.watch.names import TEMPORARY, Kind

# Smaller remains are folios that a segment shares with its neighbour.
MIN_SEGMENT_CLEAN_SHARE = 1 / 2
BEHIND_READER_STEP_BYTES = 2 * MIB


class Worth(IntEnum):
    LITTLE = auto()
    ONE_READ = auto()
    """Temporary data that waits to be read, or a kept block that has yet to be read again."""
    MANY_READS = auto()
    KEPT = auto()
    """By a coordinator's order."""


class Victim(NamedTuple):
    action: Action
    clean_bytes: int
    worth: Worth = Worth.LITTLE


def cheapest_first(snapshot: Snapshot) -> Iterator[Victim]:
    yield from spent(snapshot)
    unread = [f for f in snapshot.temporary if f.residency.cached and not is_spent(f)]
    waiting = []
    for file in sorted(unread, key=lambda f: f.touched_at):
        if not snapshot.memory.is_overdue(file):
            waiting.append(file)
        elif droppable(file, snapshot.now):
            yield Victim(whole(Verb.EVICT, file, Reason.OVERDUE), file.residency.clean)
    # Temporary data will be read once. A block that has turned out hot while some of it waited
    # is worth more, or a stage that never comes could push a hot table out.
    waiting_since = min((f.touched_at for f in waiting), default=snapshot.now)
    hot, ordered = [], []
    keep, dropped = snapshot.guidance.keep, snapshot.guidance.dropped
    yield from _blocks(snapshot, dropped, Reason.DROPPED)
    others = (key for key in snapshot.block_victims() if key not in dropped)
    for victim in _blocks(snapshot, others, Reason.MEMORY_SHORT):
        if keep(victim.action.file):
            ordered.append(victim)
        elif victim.action.file.hot_since > waiting_since:
            hot.append(victim._replace(worth=Worth.MANY_READS))
        else:
            yield victim
    unproven, kept = _by_proof(ordered, snapshot.guidance)
    yield from unproven
    # With hot blocks at stake, the data that has waited longest goes first.
    newest_hot = max((victim.action.file.hot_since for victim in hot), default=waiting_since)
    overtaken = [f for f in waiting if f.touched_at < newest_hot]
    yield from _waiting(overtaken, snapshot.now)
    yield from hot
    yield from _waiting([f for f in waiting if f.touched_at >= newest_hot], snapshot.now)
    # Last, since the coordinator gives them up itself, in its policy's order, as our offer falls.
    yield from kept


def spent(snapshot: Snapshot) -> Iterator[Victim]:
    """Temporary data that has been read, and is clean."""
    for file in snapshot.temporary:
        if not file.residency.clean:
            continue
        if file.role.kind is Kind.REDUCE_INPUT and file.opens:
            yield from _behind_reader(file, snapshot.now)
        elif not droppable(file, snapshot.now):
            continue
        elif is_spent(file):
            yield Victim(whole(Verb.EVICT, file, Reason.READ), file.residency.clean)
        elif file.segments:
            served = [s for s in file.segments.all if s.served]
            for span in joined(s.span for s in served):
                inside = [s for s in served if span.start <= s.span.start < span.end]
                if any(s.residency.clean > s.span.length * MIN_SEGMENT_CLEAN_SHARE for s in inside):
                    clean_bytes = sum(s.residency.clean for s in inside)
                    yield Victim(Action(Verb.EVICT, file, span, Reason.SERVED), clean_bytes)


def is_spent(file: TrackedFile) -> bool:
    if file.segments:
        return all(segment.served for segment in file.segments.all)
    return file.role.kind is Kind.REDUCE_INPUT and file.reads > 0


def droppable(file: TrackedFile, now: float) -> bool:
    idle = not (file.in_use or file.queued or file.use_unrecorded)
    # Pages that turn clean one by one are not worth an action each.
    enough = file.residency.clean >= max(1, min(file.residency.cached, PIECE_BYTES))
    return idle and enough and now >= file.leave_until


def at_stake(snapshot: Snapshot) -> Iterator[TrackedFile]:
    """Temporary data that need never be written, if only the kernel does not have to reclaim."""
    temporary = (file for file in snapshot.dirty if file.role.kind in TEMPORARY)
    return (file for file in temporary if not snapshot.memory.is_overdue(file))


def being_written(snapshot: Snapshot) -> Iterator[TrackedFile]:
    return (file for file in snapshot.open if file.role.kind is Kind.BLOCK and file.growing)


def behind_writers(snapshot: Snapshot) -> Iterator[Victim]:
    """What has reached the disk of blocks that nobody but their writer has open."""
    for file in being_written(snapshot) if any(at_stake(snapshot)) else ():
        # Its last page must stay, or the writer would have to read it back to add to it.
        span = Span(0, align_down(file.size - 1, PIECE_BYTES))
        clean_bytes = file.residency.clean - (file.size - span.end)
        unread = file.opens == 1 and not file.reads
        if unread and clean_bytes >= PIECE_BYTES and snapshot.now >= file.leave_until:
            action = Action(Verb.EVICT, file, span, Reason.FLUSHED, while_open=True)
            yield Victim(action, clean_bytes)


def _behind_reader(file: TrackedFile, now: float) -> Iterator[Victim]:
    stream = file.stream
    if stream and stream.has_cursor and file.opens == 1 and not file.growing:
        span = Span(file.dropped_to, align_down(stream.position, BEHIND_READER_STEP_BYTES))
        if span.length and now >= file.leave_until:
            action = Action(Verb.EVICT, file, span, Reason.READER_PASSED, while_open=True)
            yield Victim(action, min(span.length, file.residency.clean))


def _by_proof(ordered: list[Victim], guidance: Guidance) -> tuple[list[Victim], list[Victim]]:
    """A coordinator's blocks, as those read once and the rest. The largest inputs come first,
    since a lost block slows a whole job, and a large input has most to give."""
    rows = [(guidance.keep(v.action.file), guidance.input_bytes(v.action.file), v) for v in ordered]
    rows.sort(key=lambda row: (row[0] is Keep.PINNED, -row[1]))
    largest = max((size for how, size, _ in rows if how is Keep.PROVEN), default=0)
    unproven, kept = [], []
    for how, size, victim in rows:
        # Beside a far larger input, a small one would never last until its second read.
        if how is Keep.UNPROVEN and size >= largest * SMALL_SHARE:
            unproven.append(victim._replace(worth=Worth.ONE_READ))
        else:
            kept.append(victim._replace(worth=Worth.KEPT))
    return unproven, kept


def _blocks(snapshot: Snapshot, keys: Iterable[str], reason: Reason) -> Iterator[Victim]:
    for key in keys:
        file = snapshot.by_key.get((Kind.BLOCK, key))
        if file and droppable(file, snapshot.now):
            yield Victim(whole(Verb.EVICT, file, reason), file.residency.clean)


def _waiting(files: list[TrackedFile], now: float) -> Iterator[Victim]:
    """Map output goes first: its end is for the last reducers, and can be brought back for them."""
    for file in sorted(files, key=lambda f: (f.role.kind is not Kind.MAP_OUTPUT, -f.written_at)):
        if droppable(file, now):
            action = whole(Verb.EVICT, file, Reason.NOTHING_CHEAPER)
            yield Victim(action, file.residency.clean, Worth.ONE_READ)
