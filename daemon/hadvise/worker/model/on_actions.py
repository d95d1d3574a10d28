"""What follows from the start and the end of our own actions."""

from hadvise.common.units import Span
from hadvise.formats.names import Kind
from hadvise.worker import observations as seen
from hadvise.worker.actions import Reason, Verb
from hadvise.worker.file import File
from hadvise.worker.model import on_shuffles
from hadvise.worker.model.node import Node


def started(node: Node, started: seen.Started) -> None:
    action, now = started.action, node.now
    verb, file, span, reason, *_ = action
    disk = node.disks[file.disk]
    if verb is Verb.FLUSH:
        disk.request(min(span.length, file.residency.dirty), now)
        node.files.flush_started(file, span, disk.backlog_until)
        node.dirty.update(file)
    elif verb is Verb.READ:
        least_bytes = disk.seek_bytes * (reason is Reason.WINDOW_AHEAD)
        disk.request(max(action.incoming_bytes, least_bytes), now)
        node.memory.we_take(action.incoming_bytes)
        node.reads.prefetch_started(file, span, disk.backlog_s(now), now)
        on_shuffles.prefetch_started(node, action)
    node.ledger.started(action, disk.backlog_until, now)


def finished(node: Node, finished: seen.Finished) -> None:
    action, done_bytes, reached, dry_run = finished
    verb, file, span, reason, *_ = action
    node.ledger.finished(finished, node.now)
    if verb is Verb.COPY:  # It leaves the cache as it was.
        return
    if not dry_run:
        node.memory.we_freed(done_bytes * (verb is Verb.EVICT))
    if verb is Verb.EVICT and file.role.kind is Kind.BLOCK:
        node.extents.evicted(file.role.key, span, done_bytes)
    if file.gone:
        return
    node.files.action_finished(file, reached if verb is Verb.FLUSH else None)
    node.note_change(file)
    if verb is Verb.READ and reached is not None:
        node.reads.prefetch_ended(file, span, reached)
    if file.role.kind is Kind.MAP_OUTPUT and not dry_run:
        on_shuffles.advised(node, finished)
    elif reason is Reason.READER_PASSED:
        if done_bytes and file in node.temporary.of:
            node.temporary.dropped_behind_reader(file, span)
    elif verb is Verb.EVICT and file.role.kind is Kind.BLOCK and done_bytes:
        _block_evicted(node, file, span)


def _block_evicted(node: Node, block: File, span: Span) -> None:
    meta = node.files.meta_of(block)
    if meta and span == (0, block.size) and not block.growing:
        node.orphaned_metas[meta] = node.now
        if meta.residency.dirty:  # Under mincore that is a guess, and its block was clean.
            node.files.written_by_kernel(meta)
            node.note_change(meta)
