"""What follows from the progress and the end of a read."""

from collections.abc import Iterator

from hadvise.common.units import Span
from hadvise.formats.columnar import METADATA
from hadvise.formats.names import Kind
from hadvise.worker import observations as seen
from hadvise.worker.file import File
from hadvise.worker.model.amounts import Amount, amount_of, inferred_lengths, unread_bytes
from hadvise.worker.model.node import Node
from hadvise.worker.model.read import Read
from hadvise.worker.model.read_lengths import SMALL_READ_BYTES, TO_THE_END
from hadvise.worker.model.streams import Stream
from hadvise.worker.model.tables import USUAL_FOOTER_BYTES, Columns


def footer_read(node: Node, found: seen.FooterRead) -> None:
    if not found.file.gone:
        node.tables.footer_read(found.file, found.footer)


def _reported_block(node: Node, key: str) -> File | None:
    """The report may come before the block's open, but always after its meta file's."""
    if not (meta := node.files.find(Kind.META, key)):
        return node.files.find(Kind.BLOCK, key)
    role = meta.role._replace(kind=Kind.BLOCK)
    return node.files.track(meta.root, meta.path.rpartition("_")[0], role, node.now)


def read_by_hdfs(node: Node, report: seen.ReadByHdfs) -> None:
    if file := _reported_block(node, report.key):
        node.reads.read_by_hdfs(node.reading(file))
        node.note_change(file)


def requested(node: Node, report: seen.Requested) -> None:
    if not (file := _reported_block(node, report.key)):
        return
    read = node.reading(file)
    stream = node.reads.requested(read, report.sent, ended=report.ended)
    node.note_change(file)
    _check_meta(node, read)
    if columns := node.tables.columns_of(file):
        _note_projection(read, stream, columns, node.reads.datanode.packet_bytes)
    elif (
        report.ended
        and report.sent.length > 0
        and report.sent.start < file.size - USUAL_FOOTER_BYTES
    ):
        length = TO_THE_END if report.sent.end >= file.size else report.sent.length
        node.reads.lengths[file.root.path].record(length, node.now)


def _note_projection(read: Read, stream: Stream, columns: Columns, packet_bytes: int) -> None:
    """A request's first chunk is wanted, and so are the others unless it is streamed."""
    span, table = read.span_in(columns, stream), columns.table
    chunks = list(columns.within(Span(span.start, max(span.end, span.start + 1))))
    if not chunks or chunks[0].column == METADATA:
        return
    if stream.ended:
        is_cut_off = not (stream.reached - stream.start) % packet_bytes
        table.is_streamed = is_cut_off and chunks[-1].end != span.end
    for chunk in chunks if table.is_streamed is False else chunks[:1]:
        projection = read.projections.get(chunk.group)
        begins = stream.reached == stream.start and not stream.ended and span.start == chunk.start
        if not projection or (begins and chunk.column <= projection[-1]):  # Another task has come.
            projection = read.projections[chunk.group] = []
            table.projections.append(projection)
        if chunk.column not in (METADATA, *projection):
            projection.append(chunk.column)


def probed(node: Node, read: Read) -> None:
    file, now = read.file, node.now
    ending, prefetching = now >= read.ends_at, node.ledger.is_busy(file)
    lead_bytes, arriving, lost_bytes = (
        node.lead_bytes(file),
        node.awaits(file),
        read.reclaimed_bytes,
    )
    moved = node.reads.probed(read, lead_bytes, now, prefetching=prefetching, arriving=arriving)
    node.uses.prefetch_unread(read.reclaimed_bytes - lost_bytes, 0, now)
    if ending and (read.closed or read.is_full or not moved):
        end(node, read)
    elif moved:
        node.reading(file)
        _check_meta(node, read)


def _check_meta(node: Node, read: Read) -> None:
    """It may be worth a prefetch."""
    meta = node.files.meta_of(read.file)
    if meta and meta.probed_at < read.started_at and not read.file.wholly_cached:
        node.doubt(meta)


def end(node: Node, read: Read) -> None:
    file, now = read.file, node.now
    node.reads.end(file)
    if not (file.root.holds_blocks and file.visible):
        return
    columns, lengths = node.tables.columns_of(file), node.reads.lengths[file.root.path]
    scans_are_likely = lengths.mostly_whole_blocks
    amount = amount_of(read, is_columnar=bool(columns), scans_are_likely=scans_are_likely)
    if amount is Amount.NONE:
        node.extents.probed(file)
        return
    node.ledger.waste.fetched(file)
    lead_bytes = node.lead_bytes(file)
    if read.is_reported or not columns:
        long_requests = sum(request.length > SMALL_READ_BYTES for request in read.requests)
        node.uses.prefetch_unread(unread_bytes(read, lead_bytes), long_requests * lead_bytes, now)
    if not (read.is_reported or columns or (file.wholly_cached and not read.streams)):
        for length in list(inferred_lengths(read, lead_bytes)) or [0] * (amount is Amount.PART):
            lengths.record(length, now)
    meta = node.files.meta_of(file)
    # Under `mru` a use means eviction, which must not follow a client's random reads.
    is_use = amount is Amount.UNKNOWN and (node.uses.settings.keeps_blocks or read.closes > 0)
    if amount is Amount.MOST or is_use:
        node.uses.read_whole(read, amount, now)
        if meta and not meta.wholly_cached:
            node.doubt(meta)
    else:
        spans = list(_extents_read(read, columns))
        node.uses.read_in_part(read, spans, columns, node.files.stamp_of(file), now)
    node.temporary.set_overdue(node.memory.overdue_before)
    if columns:
        for span in read.requests or read.missed | read.prefetched:
            columns.count_read(span)


def _extents_read(read: Read, columns: Columns | None) -> Iterator[Span]:
    """A block that is read only in small pieces has none."""
    if columns:
        for request in read.requests:
            yield from columns.extents_of(request)
    elif any(request.length > SMALL_READ_BYTES for request in read.requests):
        size = read.file.size  # A report may reach past the end, as after a truncation.
        yield from (Span(start, min(end, size)) for start, end in read.requests if start < size)
