"""Read advance: serve the sequential readers of a disk in large turns.

A turn is queued whole, so that its reader finds the pages on their way and asks for none itself.
That is what stops the disk from seeking between readers.
"""

from collections.abc import Iterator

from hadvise.pagecache.plan.snapshot import Action, DiskState, Reason, Snapshot, Verb, whole
from hadvise.pagecache.state import TrackedFile, dirty_bytes
from hadvise.pagecache.streams import HADOOP_READAHEAD_BYTES, SMALL_READ_BYTES, TO_THE_END, Stream
from hadvise.units import MIB, Span, align_up
from hadvise.watch.names import Kind

# Of the cache that is not dirty, for all windows together.
BUDGET_SHARE = 1 / 3
# Where the kernel makes room, windows must fit in its inactive list, or it takes them back unread.
KERNEL_BUDGET_SHARE = 1 / 10
# A small read waits behind all that is queued. While there are some, windows stay near stock's.
SMALL_READS, SMALL_READS_WITHIN_S, POLITE_WINDOW_BYTES = 2, 3, 8 * MIB
FOLIO_BYTES = 2 * MIB
# Under large checksums a meta file would be this long for a block of 2 GiB.
MAX_META_BYTES = 16 * MIB


def plan_advance(snapshot: Snapshot, *, we_make_room: bool) -> list[Action]:
    streams = [
        (file, file.stream)
        for file in snapshot.open
        if file.stream and file.stream.cold and file.visible and not file.growing
    ]
    # A hung disk's windows must not use up the budget of the others.
    streams = [pair for pair in streams if not snapshot.disks[pair[0].disk].hung]
    actions = list(_checksums_of_new_readers(snapshot))
    if not streams:
        return actions
    clean_bytes = snapshot.memory.capacity_bytes - dirty_bytes(snapshot.dirty)
    budget = int(clean_bytes * BUDGET_SHARE)
    if not we_make_room:
        budget = min(budget, int(clean_bytes * KERNEL_BUDGET_SHARE) + snapshot.memory.free_bytes)
    moving = sum(stream.progress > 0 or stream.ahead >= SMALL_READ_BYTES for _, stream in streams)
    share = min(budget // max(1, moving), snapshot.max_window_bytes)
    budget -= sum(stream.ahead for _, stream in streams if stream.advanced_to)
    # The reader that is nearest to running dry goes first.
    for file, stream in sorted(streams, key=lambda pair: pair[1].ahead):
        span = _next_turn(file, stream, snapshot.disks[file.disk], share, snapshot.now)
        if not span or span.length > budget:
            continue
        budget -= span.length
        meta = snapshot.meta_of(file)
        if meta and _wants_reading(meta) and all(action.file is not meta for action in actions):
            actions.append(whole(Verb.READ, meta, Reason.BLOCK_STREAMED))
        actions.append(Action(Verb.READ, file, span, Reason.SEQUENTIAL_READER))
    return actions


def _wants_reading(meta: TrackedFile) -> bool:
    return not (meta.wholly_cached or meta.queued or meta.recalled or meta.size > MAX_META_BYTES)


def _checksums_of_new_readers(snapshot: Snapshot) -> Iterator[Action]:
    """The DataNode opens the meta file first. Right behind its header, the rest costs no seek."""
    for file in snapshot.open:
        if (
            file.role.kind is Kind.META
            and file.role.finished
            and file.visible
            and _wants_reading(file)
            and snapshot.disks[file.disk].lengths.likely_length(0) == TO_THE_END
        ):
            yield whole(Verb.READ, file, Reason.WHOLE_BLOCKS)


def _next_turn(
    file: TrackedFile, stream: Stream, disk: DiskState, share: int, now: float
) -> Span | None:
    start = stream.position + stream.ahead
    asked_for_another = file.queued and not stream.advanced_to
    if start >= file.size or start - stream.start < SMALL_READ_BYTES or asked_for_another:
        return None
    if file.role.kind is Kind.BLOCK:
        lengths = file.habit if file.habit and file.habit.has_peers else disk.lengths
        likely_end = stream.start + lengths.likely_length(stream.progress)
    else:  # A merge reads all of it.
        likely_end = file.size if stream.progress >= SMALL_READ_BYTES else 0
    if disk.lengths.small_reads_since(now - SMALL_READS_WITHIN_S) >= SMALL_READS:
        share = min(share, POLITE_WINDOW_BYTES)
    turn = min(disk.turn_bytes, share * 2 // 3)
    # A busy disk gives a reader its next turn when half of the last is left. An idle one has
    # nothing better to do than to fill the whole window.
    if stream.ahead > (share - turn if disk.queue_empty else turn // 2):
        return None
    end = min(align_up(start + turn, FOLIO_BYTES), align_up(likely_end, FOLIO_BYTES))
    if likely_end >= file.size and file.size - end < turn // 4:
        end = file.size
    worth_a_request = end - start >= HADOOP_READAHEAD_BYTES or end >= file.size
    return Span(start, min(end, file.size)) if worth_a_request else None
