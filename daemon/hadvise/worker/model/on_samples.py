"""What follows from samples of memory and disks, and from new settings."""

from itertools import islice

from hadvise.formats.names import Kind
from hadvise.worker import observations as seen
from hadvise.worker.actions import Verb
from hadvise.worker.model import on_shuffles
from hadvise.worker.model.dirty import MIN_FLUSH_BYTES
from hadvise.worker.model.disks import USUAL_SEEK_BYTES, Disk
from hadvise.worker.model.node import Node

# A meta file follows its evicted block within this time, or is left to the kernel.
META_FOLLOWS_S = 5


def configured(node: Node, settings: seen.Configured) -> None:
    if settings.advising and not node.uses.settings.advising:
        on_shuffles.advice_resumed(node)
    node.uses.configured(settings)
    node.reads.configured(settings.datanode)
    node.blocks.rank_by(settings.policy)
    node.memory.keep_free(settings.keep_free_bytes)


def volumes_mapped(node: Node, mapped: seen.VolumesMapped) -> None:
    node.disk_of_root = mapped.disk_of_root
    for name in mapped.disk_of_root.values():
        node.disks.setdefault(name, Disk(name))


def disk_sampled(node: Node, sample: seen.DiskSample) -> None:
    disk = node.disks.setdefault(sample.name, Disk(sample.name))
    queued = any(node.ledger.queued_bytes[sample.name, verb] for verb in (Verb.READ, Verb.FLUSH))
    disk.sampled(sample, node.now, has_our_requests=queued)


def memory_sampled(node: Node, sample: seen.MemorySample) -> None:
    now = node.now
    node.memory.sampled(sample, node.ledger.queued_read_bytes, now)
    on_shuffles.time_passed(node)
    if node.memory.short:
        node.extents.resample(USUAL_SEEK_BYTES)
    if sample.cache_bytes is None or sample.unwritten_bytes is None:
        return
    totals = node.files.totals
    other_bytes = sum(totals[kind].cached_bytes for kind in Kind if kind is not Kind.BLOCK)
    other_bytes += node.shuffles.unseen_bytes
    block_bytes = node.blocks.cached_bytes + node.extents.cached_bytes + _arriving_bytes(node)
    node.memory.counted(sample.cache_bytes, block_bytes, other_bytes, len(node.disks), now)
    node.ledger.waste.cache_measured(node.memory.capacity_bytes)
    node.orphaned_metas = {
        m: at for m, at in node.orphaned_metas.items() if now - at < META_FOLLOWS_S
    }
    # The kernel writes without a word, the oldest file first.
    excess_bytes = node.dirty.dirty_bytes - sample.unwritten_bytes
    for file in list(islice(node.dirty.oldest_first(), 64)):
        if excess_bytes < max(MIN_FLUSH_BYTES, file.residency.dirty / 2):
            break
        excess_bytes -= file.residency.dirty
        node.files.written_by_kernel(file)
        node.note_change(file)


def _arriving_bytes(node: Node) -> int:
    """The cache of blocks in use that has yet to be ranked."""
    size_bytes = sum(file.residency.cached for file in node.files.blocks_being_written)
    for file, read in node.reads.active.items():
        if file.role.kind is Kind.BLOCK:
            record = node.extents.of.get(file.role.key)
            ranked_bytes = file.residency.cached * node.blocks.is_ranked(file)
            size_bytes += file.residency.cached + (read.prefetched - file.runs).size_bytes
            size_bytes -= record.cached_bytes if record else ranked_bytes
    return size_bytes
