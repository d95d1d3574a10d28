"""What follows from each event of the watched directories."""

from hadvise.common.ranges import NO_RANGES
from hadvise.formats.names import TEMPORARY, Kind
from hadvise.worker import events
from hadvise.worker import observations as seen
from hadvise.worker.events import FileChange
from hadvise.worker.file import File
from hadvise.worker.model import on_shuffles
from hadvise.worker.model.node import Node

_STREAMED = (Kind.BLOCK, Kind.REDUCE_INPUT, Kind.SPILL, Kind.RDD_BLOCK)


def file_changed(node: Node, event: events.FileEvent) -> None:
    change, kind, now = event.change, event.role.kind, node.now
    if change is FileChange.REMOVED and kind is Kind.BLOCK:
        node.extents.forget(event.role.key)
    if not (file := node.files.changed(event, now)):
        return
    node.note_change(file)
    if kind in TEMPORARY:
        _temporary_changed(node, file, change)
    if change is FileChange.OPENED:
        if kind in _STREAMED and _is_by_reader(node, file):
            node.reads.opened(node.reading(file), node.files.meta_of(file), now)
        elif kind is Kind.META and file.role.finished:
            node.reads.meta_opened(file, node.files.find(Kind.BLOCK, file.role.key))
    elif change is FileChange.CLOSED:
        node.reads.closed(file, now)
    elif kind is Kind.BLOCK and file.role.finished:
        node.newly_written[file] = None
        node.tables.forget(file)  # It may have been appended to.


def _is_by_reader(node: Node, file: File) -> bool:
    """A writer opens a file that is empty. One that we have just found only looks unfinished."""
    is_found = file.role.finished and file.size > 0 and file.opens == 1
    return not file.growing or is_found or file in node.reads.active


def _temporary_changed(node: Node, file: File, change: FileChange) -> None:
    node.temporary.track(file, node.now)
    if change is FileChange.WRITTEN:
        node.temporary.written(file, node.now)
    if change is FileChange.CLOSED:
        node.temporary.closed(file, node.now)
        node.files.expect_change(file)
    elif change in (FileChange.WRITTEN, FileChange.RENAMED):  # Its index may no longer fit.
        node.shuffles.leave(file)


def read_calls(node: Node, calls: events.ReadCalls) -> None:
    file = node.files.by_path.get(calls.path)
    if not calls.data_calls and file not in node.reads.active:
        return  # Only its checksums were read, as when the block is served from the SSD.
    if file := node.files.track(calls.root, calls.path, calls.role, node.now):
        node.reads.called(node.reading(file), calls.data_calls, calls.meta_calls, node.now)
        node.note_change(file)
    if calls.meta_path and calls.meta_path not in node.files.by_path:
        role = calls.role._replace(kind=Kind.META)
        node.files.track(calls.root, calls.meta_path, role, node.now)


def accessed(node: Node, event: events.Accessed) -> None:
    node.temporary.accessed(event.token)


def directory_gone(node: Node, event: events.DirectoryGone) -> None:
    for file in node.files.beneath(event.path):
        node.files.forget(file, deleted=True)
    if not event.job:
        node.extents.forget_beneath(event.path)


def events_shed(node: Node, shed: seen.EventsShed) -> None:
    """A read whose end will not be seen shows nothing, and no close will be counted."""
    for file in (file for directory in shed.directories for file in node.files.within(directory)):
        # Only a job's file is worth a search for its holders.
        if file.opens or file in node.reads.active or (file.role.job and file.counts_opens):
            node.reads.end(file)
            node.files.closes_unseen(file, node.now)
            node.note_change(file)


def events_lost(node: Node, _: events.EventsLost) -> None:
    node.temporary.events_lost()
    on_shuffles.lost_track(node)
    for file in node.files.by_path.values():
        node.files.events_lost(file, node.now)
        node.note_change(file)


def recheck(node: Node, recheck: seen.Recheck) -> None:
    if not recheck.file.gone:
        node.doubt(recheck.file)
        if recheck.extents:
            file, spans = recheck.file, list(recheck.extents)
            node.extents.used(file, node.files.stamp_of(file), spans, NO_RANGES)
        elif recheck.rank:
            node.newly_written[recheck.file] = None
