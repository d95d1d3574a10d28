"""What follows from each probe of a file, and from a search for its holders."""

from hadvise.common.units import MIB
from hadvise.formats.names import TEMPORARY, Kind
from hadvise.worker import observations as seen
from hadvise.worker.file import File
from hadvise.worker.model import on_reads, on_shuffles
from hadvise.worker.model.disks import Disk
from hadvise.worker.model.node import Node

# Compaction and proactive reclaim take a few pages of any file. More than this share is eviction.
RECLAIMED_SHARE = 0.2


def probed(node: Node, probe: seen.Probed) -> None:
    file, now = probe.file, node.now
    cached_before, was_idle = file.residency.cached, not (file.stale or node.in_use(file))
    node.files.probed(probe, now)
    node.note_change(file)
    node.disks.setdefault(file.disk, Disk(file.disk))
    node.dirty.update(file)
    if (lost_bytes := cached_before - file.residency.cached) > file.size * RECLAIMED_SHARE:
        node.ledger.waste.pages_left(file, lost_bytes, now)
        is_ours = node.blocks.is_ranked(file) or file in node.temporary.of
        if was_idle and is_ours and lost_bytes >= MIB:
            node.memory.kernel_took_ours(now)
    if file.role.kind is Kind.BLOCK:
        _block_probed(node, file)
    elif file.role.kind is Kind.INDEX:
        on_shuffles.index_probed(node, file)
    elif file.role.kind in TEMPORARY:
        node.temporary.probed(file, probe.watch)
        node.temporary.update(file)
        if file.role.kind is Kind.MAP_OUTPUT:
            on_shuffles.output_probed(node, probe)
    # A map output and its index are kept for their count of fetches, and to be prefetched.
    if read := node.reads.active.get(file):
        on_reads.probed(node, read)
    elif was_idle and not (cached_before or file.residency.cached or file.role.shuffle):
        node.files.forget(file, deleted=False)


def _block_probed(node: Node, file: File) -> None:
    node.blocks.probed(file)
    if file not in node.reads.active:
        had_extents = file.role.key in node.extents.of
        node.extents.probed(file)
        if had_extents and not file.residency.cached and (meta := node.files.meta_of(file)):
            node.orphaned_metas[meta] = node.now
    elif file.residency.cached and (meta := node.files.meta_of(file)):
        node.orphaned_metas.pop(meta, None)  # Its block is back.
    if file in node.newly_written:
        del node.newly_written[file]
        if file.residency.cached:
            node.uses.written(file, node.now)


def probe_skipped(node: Node, skipped: seen.ProbeSkipped) -> None:
    file = skipped.file
    node.note_change(file)
    if (read := node.reads.active.get(file)) and node.now >= read.ends_at:
        on_reads.end(node, read)
        for unknown in (file, node.files.meta_of(file)) if not file.id else ():
            if unknown and not unknown.id:
                node.files.forget(unknown, deleted=False)


def probe_failed(node: Node, failed: seen.ProbeFailed) -> None:
    node.note_change(failed.file)
    if failed.missing:
        node.files.missing(failed.file, node.now)
    else:
        node.files.forget(failed.file, deleted=False)


def holders_found(node: Node, found: seen.HoldersFound) -> None:
    if not found.file.gone:
        node.files.holders_found(found)
        node.note_change(found.file)
        if found.file in node.temporary.of:
            node.temporary.update(found.file)
