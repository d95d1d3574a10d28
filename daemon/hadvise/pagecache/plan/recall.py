"""Bringing map output back into the cache before the reducers fetch it."""

from collections import defaultdict

from hadvise.pagecache.plan.evict import has_room
from hadvise.pagecache.plan.snapshot import Action, DiskState, Reason, Snapshot, Verb, whole
from hadvise.pagecache.plan.victims import Worth
from hadvise.pagecache.segments import Segment
from hadvise.pagecache.state import TrackedFile
from hadvise.units import Span
from hadvise.watch.index import MAX_INDEX_BYTES
from hadvise.watch.names import Kind

SHUFFLE_ACTIVE_S = 30
# Output that nobody has come for in this long belongs to a stage that is over, or far off.
EXPECTED_FOR_S = 600
# Left over after a recall, so that the next pressure does not evict it again unread.
HEADROOM_SHARE = 0.15


def plan_recall(snapshot: Snapshot) -> list[Action]:
    """At most one turn for each disk. The partitions that are being fetched go first."""
    outputs = [f for f in snapshot.temporary if f.role.kind is Kind.MAP_OUTPUT and f.visible]
    missing = [f for f in outputs if not f.wholly_cached and not f.growing and not f.queued]
    if not missing:
        return []
    fetching = _partitions_being_fetched(outputs, snapshot.now)
    actions = []
    waiting: dict[str, list[tuple[TrackedFile, Segment]]] = defaultdict(list)
    for file in missing:
        if not _is_time(snapshot, file, shuffling=file.role.shuffle in fetching):
            continue
        if file.segments:
            waiting[file.disk] += [(file, s) for s in file.segments.worth_recalling()]
        elif index := _cold_index(snapshot, file):
            actions.append(whole(Verb.READ, index, Reason.INDEX_NEEDED))

    def urgency(entry: tuple[TrackedFile, Segment]) -> tuple[bool, int]:
        file, segment = entry
        return segment.partition not in fetching.get(file.role.shuffle, ()), segment.partition or 0

    for name, entries in waiting.items():
        if entries:
            file, segment = min(entries, key=urgency)
            span = _turn_from(segment, [s for f, s in entries if f is file], snapshot.disks[name])
            headroom = int(snapshot.memory.capacity_bytes * HEADROOM_SHARE)
            if has_room(snapshot, span.length + headroom, Worth.LITTLE):
                actions.append(Action(Verb.READ, file, span, Reason.UNFETCHED))
    return actions


def _partitions_being_fetched(outputs: list[TrackedFile], now: float) -> dict[str, set[int | None]]:
    """By active shuffle. A reducer that fetches from one map output will fetch from all."""
    fetching: dict[str, set[int | None]] = defaultdict(set)
    for file in outputs:
        if file.accessed or now - file.read_at < SHUFFLE_ACTIVE_S:
            segments = file.segments.all if file.segments else ()
            fetching[file.role.shuffle].update(
                s.partition for s in segments if s.served or s.read_in
            )
    return fetching


def _is_time(snapshot: Snapshot, file: TrackedFile, *, shuffling: bool) -> bool:
    disk = snapshot.disks[file.disk]
    if shuffling:
        # Not on top of a turn that is still being read: that would only lengthen the queue.
        return not disk.queued_bytes[Verb.READ] and snapshot.now >= disk.recall_due_at
    expected = snapshot.now - file.written_at < EXPECTED_FOR_S and not file.reads
    return expected and disk.idle and not snapshot.memory.is_overdue(file)


def _cold_index(snapshot: Snapshot, file: TrackedFile) -> TrackedFile | None:
    index = snapshot.by_key.get((Kind.INDEX, file.role.key))
    if index and index.visible and not (index.wholly_cached or index.recalled):
        return index if index.size <= MAX_INDEX_BYTES else None
    return None


def _turn_from(first: Segment, wanted: list[Segment], disk: DiskState) -> Span:
    """The segment, and those right behind it for as long as they fit in the turn."""
    start, end = first.span
    for segment in wanted:
        if segment.span.start == end and segment.span.end - start <= disk.turn_bytes:
            end = segment.span.end
    return Span(start, end)
