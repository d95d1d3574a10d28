"""When a file is next worth a probe, and when its holders are worth a search. Pure."""

from math import ceil, inf

from hadvise.common.units import MIB, NEVER
from hadvise.formats.names import Kind
from hadvise.worker.file import File
from hadvise.worker.model.node import Node
from hadvise.worker.model.read import Read
from hadvise.worker.model.read_lengths import SMALL_READ_BYTES
from hadvise.worker.model.shuffle.output import Output
from hadvise.worker.model.shuffle.shuffle import Shuffle

# Between the probes of a file whose reader is missing the cache, of one that is changing, and of
# one where little can be news. Each grows with the time for which the file has been quiet.
FAST_S, STEADY_S, SLOW_S = 0.04, 0.12, 0.48
# A large file of small pages is dear to probe, so it is probed more rarely.
CPU_SHARE_PER_FILE = 0.02
# A reader that waits for our prefetch loses a seek in about this time.
URGENT_S = 0.008
# Until its calls show this much, a block's reader may want no more than a small range.
BRIEF_BYTES = 2 * MIB
# A file that was wholly cached is taken to be so for this long.
TRUST_CACHED_S = 2


def probe_due_at(node: Node, file: File) -> float:
    """Infinity for a file that is idle."""
    if file.missing_since is not None:
        return file.missing_since + 2 * SLOW_S
    if file.stale:
        return NEVER
    read = node.reads.active.get(file)
    due_at = _read_due_at(node, read) if read else inf
    if found := node.shuffles.of.get(file):
        due_at = _fetch_due_at(node, *found)
    if wait_s := _change_wait_s(file, followed=bool(read)):
        quiet_since = max(file.event_at, file.written_at, file.last_flush_ends_at)
        due_at = min(due_at, _after(file, wait_s, quiet_since))
    if file.opens and file.opens_expire_at > file.probed_at:
        due_at = min(due_at, file.opens_expire_at)
    if node.files.is_seen_by_mincore(file):  # So look again when our read or write should be done.
        ends = (node.ledger.read_ends_at(file) + FAST_S, file.last_flush_ends_at)
        due_at = min([due_at, *(at for at in ends if at > file.probed_at)])
    return due_at


def _after(file: File, wait_s: float, quiet_since: float) -> float:
    last_at = file.probed_at if file.id else file.written_at
    if last_at == NEVER:
        return NEVER
    affordable_s = min(file.probe_cost_s / CPU_SHARE_PER_FILE, SLOW_S)
    return last_at + max(wait_s, affordable_s, (last_at - quiet_since) / 4)


def _read_due_at(node: Node, read: Read) -> float:
    file = read.file
    if read.by_hdfs_itself:  # Only to see that it is not a job after all.
        due_at = read.started_at + max(SLOW_S, 8 * (read.probed_at - read.started_at))
        return ceil(due_at / SLOW_S) * SLOW_S  # With an idle node's ticks.
    if (file.wholly_cached or read.is_reported) and file.root.holds_blocks:
        if read.probed_at == NEVER and not file.wholly_cached:
            return NEVER
        return file.probed_at + TRUST_CACHED_S if read.active_at > file.probed_at else inf
    if read.probed_at == NEVER:
        return NEVER
    if file.wholly_cached:  # Only its reader's position can be news, for eviction behind it.
        return _after(file, STEADY_S if file.residency.clean else SLOW_S, read.active_at)
    if read.closed and read.probed_at > read.active_at:
        return inf
    streams, lead_bytes = read.live_streams, node.lead_bytes(file)
    # A reader inside our prefetch makes no miss to be seen by.
    quiet_since = max(read.active_at, node.ledger.read_ends_at(file) if streams else NEVER)
    if streams and all(s.position + 2 * lead_bytes < s.prefetched_to for s in streams):
        # Its calls may lag, or it may be a client that goes on to another column.
        return _after(file, SLOW_S if read.by_datanode and read.opens == 1 else FAST_S, quiet_since)
    return _after(file, URGENT_S if file.root.holds_blocks else FAST_S, quiet_since)


def _fetch_due_at(node: Node, shuffle: Shuffle, output: Output) -> float:
    file = output.file
    # A fetch that is still open waits for the disk. Only a long one can be helped, and until every
    # output has had a fetch, any may turn out to be long.
    longest_bytes = max(shuffle.fetch_bytes, file.size * shuffle.orders.largest_share)
    may_be_long = shuffle.count < 1 or longest_bytes > 2 * node.disks[file.disk].read_ahead_bytes
    if may_be_long and file.probed_at < output.read_until and not file.wholly_cached:
        wait_s = URGENT_S if node.now - node.shuffles.begun_prefetched_at < SLOW_S else FAST_S
        return max(_after(file, wait_s, file.event_at), file.event_at + wait_s)
    # No event tells of a prefetch's arrival, and that of a sentinel's fetch may be lost.
    if output.unseen or output in shuffle.sentinels.emptied:
        return max(file.probed_at, node.ledger.read_ends_at(file)) + SLOW_S
    return inf


def _change_wait_s(file: File, *, followed: bool) -> float | None:
    """For what changes without an event: by a writer, by writeback, or by a reader."""
    kind = file.role.kind
    if file.residency.writeback:
        return STEADY_S
    if file.growing and kind is not Kind.META:
        return STEADY_S if kind is Kind.BLOCK else SLOW_S
    if file.opens and not (file.root.holds_blocks or followed):
        return STEADY_S if file.wholly_cached else FAST_S
    return None


def needs_last_probe(read: Read, now: float) -> bool:
    """A slow read of a cached block may have been HDFS's own, which has dropped it."""
    file = read.file
    is_trusted = now - file.probed_at < TRUST_CACHED_S or read.probed_at > NEVER
    return not (file.wholly_cached and is_trusted and read.active_at - read.started_at < SLOW_S)


def may_be_brief(node: Node, read: Read) -> bool:
    """Nothing yet shows that a block's reader will be worth following."""
    file = read.file
    is_long = any(s.missed_to - s.start > SMALL_READ_BYTES for s in read.streams)
    is_known = is_long or read.is_reported or read.least_bytes >= BRIEF_BYTES
    return file.root.holds_blocks and not (is_known or node.tables.columns_of(file))


def holders_matter(node: Node, file: File, *, datanode_known: bool) -> bool:
    if not file.id or file.gone:
        return False
    ranked_at = node.blocks.usage(file).ranked_at
    if file.searched_at >= max(file.event_at, ranked_at, file.opens_doubted_at):
        return False
    if not file.root.holds_blocks:
        # For its reader's position, and in case inotify has merged an open or a close away.
        is_written = file.growing and file.probed_at - file.written_at < TRUST_CACHED_S
        may_be_open = file.opens > 0 or (file.counts_opens and file.opens_doubted_at > NEVER)
        return may_be_open and not (file.holders or is_written)
    if file.role.kind is not Kind.BLOCK:
        return False
    if (read := node.reads.active.get(file)) or file.growing:
        return not datanode_known and (not read or read.by_datanode)
    # `mru` evicts at once, so it first makes sure that no reader has merely paused.
    return not node.uses.settings.keeps_blocks and node.blocks.is_ranked(file)
