"""`read_advance`: give each reader the rest of what it wants in one request, and no more.

A batch is queued whole, so that its reader finds the pages on their way and asks for none itself.
That is what stops the disk from seeking between readers.
"""

from collections.abc import Iterator

from hadvise.common.units import KIB, MIB, Span, align_down, align_up
from hadvise.formats.names import Kind
from hadvise.worker.actions import Action, Reason, Verb, whole
from hadvise.worker.file import File
from hadvise.worker.mechanisms.columns import expected_chunks, wanted_end
from hadvise.worker.mechanisms.snapshot import Snapshot
from hadvise.worker.model.disks import MIN_BATCH_BYTES
from hadvise.worker.model.read import Read
from hadvise.worker.model.read_lengths import SMALL_READ_BYTES
from hadvise.worker.model.streams import Stream

# Of the cache that is not dirty, for all readers' windows together. Where the kernel makes room,
# they must fit in its inactive list, or it takes them back unread.
BUDGET_SHARE, KERNEL_BUDGET_SHARE = 1 / 3, 1 / 10
FOLIO_BYTES = 2 * MIB
# A reader that has come so near to a block's end nearly always goes on, and would seek for it.
REST_SEEKS = 2
# A merge opens all its inputs, and reads a buffer of each, long before it may go on in some.
SMALL_MERGE_BYTES = 256 * KIB
# A merge may take minutes, and the kernel reclaims a prefetch that lies untouched for long. So a
# batch lasts its reader about this long, unless it would then be worth fewer seeks than this.
MERGE_BATCH_S, MIN_MERGE_SEEKS = 5, 4
# Under large checksums a meta file would be this long for a block of 2 GiB.
MAX_META_BYTES = 16 * MIB


def plan_prefetches(snapshot: Snapshot) -> list[Action]:
    node, memory = snapshot.node, snapshot.node.memory
    streams = [
        (read, stream)
        for read in node.reads.streaming
        if _may_prefetch(snapshot, read)
        for stream in read.live_streams
        if stream.is_job is not False
    ]
    clean_bytes = memory.capacity_bytes - node.dirty.dirty_bytes
    budget = int(clean_bytes * BUDGET_SHARE)
    if not snapshot.we_make_room:
        budget = min(budget, int(clean_bytes * KERNEL_BUDGET_SHARE) + memory.free_bytes)
    sequential = sum(s.is_job is True and not node.tables.columns_of(r.file) for r, s in streams)
    window = min(budget // max(1, sequential), snapshot.settings.max_read_advance_bytes)
    budget -= sum(max(0, stream.prefetched_to - stream.position) for _, stream in streams)
    actions: dict[Action, None] = {}
    # The reader that is nearest to running dry goes first.
    for read, stream in sorted(streams, key=lambda pair: pair[1].prefetched_to - pair[1].position):
        for action in _actions_for(snapshot, read, stream, window):
            if action.span.length <= budget and action not in actions:
                budget -= action.span.length
                actions[action] = None
    return list(actions)


def _may_prefetch(snapshot: Snapshot, read: Read) -> bool:
    """Also while another prefetch of the file is under way: the next column cannot wait for it."""
    node, file = snapshot.node, read.file
    if not file.visible or file.growing or file.wholly_cached or node.disks[file.disk].hung:
        return False
    return not node.ledger.holds_back(Verb.READ, file, snapshot.now)


def _actions_for(snapshot: Snapshot, read: Read, stream: Stream, window: int) -> Iterator[Action]:
    file, columns = read.file, snapshot.node.tables.columns_of(read.file)
    seek_bytes = snapshot.node.disks[file.disk].seek_bytes
    sizes = seek_bytes, snapshot.node.reads.datanode.packet_bytes
    if not columns:
        end, reason = _likely_end(snapshot, read, stream, seek_bytes), Reason.SEQUENTIAL_READER
    elif stream.is_job or stream.start or read.opens > 1:  # Or it may be HDFS's own reader.
        end, reason = wanted_end(read, stream, columns, *sizes), Reason.CHUNK_BEGUN
    else:
        return
    batch = _next_batch(snapshot, read, stream, end, window)
    on_ssd = snapshot.ssd.copied(file.role.key)
    # First, since the reader needs its checksums before the data. A partial copy has them all.
    meta = None if on_ssd else snapshot.meta_of(file)
    if (batch or columns) and meta and _is_missing(snapshot, meta):
        yield whole(Verb.READ, meta, Reason.BLOCK_STREAMED)
    if batch:
        yield Action(Verb.READ, file, batch, reason)
    for span in expected_chunks(read, stream, columns, *sizes) if columns else ():
        if on_ssd.gaps(span):
            yield Action(Verb.READ, file, span, Reason.SAME_COLUMNS)


def _is_missing(snapshot: Snapshot, meta: File) -> bool:
    is_settled = snapshot.may(Verb.READ, meta) and not meta.stale
    return is_settled and not meta.wholly_cached and meta.size <= MAX_META_BYTES


def _likely_end(snapshot: Snapshot, read: Read, stream: Stream, seek_bytes: int) -> int:
    """Where the reader of a file without a footer can be trusted to read to."""
    file = read.file
    if file.role.kind is not Kind.BLOCK:  # A merge reads all of it.
        return file.size if stream.missed_to - stream.start > SMALL_MERGE_BYTES else 0
    # The footer is about to tell more than the volume's history can.
    awaits_footer = snapshot.node.wants_footer(file) and stream.progress < seek_bytes
    if not stream.is_job or awaits_footer:
        return 0
    # A short-circuit client's calls may be for any range. The DataNode sends just one.
    progress = stream.progress if read.by_datanode else stream.reached - stream.start
    length = snapshot.node.reads.lengths[file.root.path].likely_length(progress, seek_bytes)
    end = stream.start + length
    if file.size - end <= min(length // 8, REST_SEEKS * seek_bytes):
        end = file.size
    elif not stream.is_reported:  # It is only a rough length.
        end = align_down(end, FOLIO_BYTES)
    return min(end, read.end_of(stream)) if length > SMALL_READ_BYTES else 0


def _next_batch(
    snapshot: Snapshot, read: Read, stream: Stream, wanted_end: int, window: int
) -> Span | None:
    file, start = read.file, read.ready_to(stream)
    disk, lengths = snapshot.node.disks[file.disk], snapshot.node.reads.lengths[file.root.path]
    if lengths.has_small_reads(snapshot.now):  # Each waits behind all that is queued.
        # The kernel reads up to two windows ahead. A batch of that length would only split them.
        if 2 * disk.read_ahead_bytes >= MIN_BATCH_BYTES:
            return None
        window = min(window, MIN_BATCH_BYTES * 3 // 2)
    if file.role.kind is not Kind.BLOCK:
        paced_bytes = stream.progress * MERGE_BATCH_S / max(1, snapshot.now - read.started_at)
        window = min(window, max(int(paced_bytes), MIN_MERGE_SEEKS * disk.seek_bytes) * 3 // 2)
    batch_bytes = min(disk.batch_bytes, window * 2 // 3)
    # A busy disk gives a reader its next batch when half of the last is left. An idle one has
    # nothing better to do than to fill the whole window.
    ahead_bytes = start - stream.position - snapshot.node.lead_bytes(file)
    if ahead_bytes > (window - batch_bytes if disk.queue_empty else batch_bytes // 2):
        return None
    end = align_up(start + batch_bytes, FOLIO_BYTES)
    span = Span(start, wanted_end if wanted_end - end < batch_bytes // 4 else end)
    # While a reader is still inside our last prefetch, a short one would only cost another seek.
    is_short = span.length < stream.prefetched_to - stream.position and wanted_end < file.size
    return span if span.length and not (is_short and span.end == wanted_end) else None
