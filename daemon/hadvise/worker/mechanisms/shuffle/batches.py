"""Keep cached the window of partitions that is being fetched.

Each output is read on by one batch when the window nears the end of what it has. The outputs' first
batches differ in length, so they come due one after another, in disk order. That keeps the disk
busy, and takes half the memory that reading on in all of them at once would.
"""

from collections.abc import Iterator
from itertools import chain, islice, takewhile
from math import ceil, inf

from hadvise.common.units import NEVER, Span
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.mechanisms.prefetch import KERNEL_BUDGET_SHARE
from hadvise.worker.mechanisms.shuffle.memory import LEAD_SHARE, Demand, Share, share_memory
from hadvise.worker.mechanisms.shuffle.reads import reads
from hadvise.worker.mechanisms.shuffle_victims import (
    OutputPart,
    behind_windows,
    far_ahead,
    without_window,
)
from hadvise.worker.mechanisms.snapshot import Snapshot
from hadvise.worker.mechanisms.victims import Worth, room_bytes
from hadvise.worker.model.disks import MIN_BATCH_BYTES, Disk
from hadvise.worker.model.shuffle.output import Output
from hadvise.worker.model.shuffle.queues import CONSIDERED_OUTPUTS, CONSIDERED_SHUFFLES
from hadvise.worker.model.shuffle.shuffle import Shuffle
from hadvise.worker.model.shuffle.window import FIRST_WIDTH
from hadvise.worker.model.temporary import Stage

# A shuffle that has had no fetch for this long leaves its share of memory to the others.
PAUSED_AFTER_S = 5
# A shuffle's sentinels at one time, until its window is known. After that it has one.
MAX_SENTINELS, OUTPUTS_PER_SENTINEL = 8, 32
# The queue is this much longer while the first reducers wait.
COLD_QUEUE_FACTOR = 3
# Some of what is prefetched without a window is reclaimed before its reducer comes.
LEAST_BLIND_GAIN = 1.25


def plan_batches(snapshot: Snapshot) -> list[Action]:
    node = snapshot.node
    shuffles = [
        shuffle
        for shuffle in islice(reversed(node.shuffles.fetching), CONSIDERED_SHUFFLES)
        if snapshot.now - shuffle.fetched_at < PAUSED_AFTER_S
        and (shuffle.has_window or shuffle.size_bytes < node.memory.spare_bytes)
    ]
    if not shuffles:
        return []
    shares = dict(zip(shuffles, _shares(snapshot, shuffles), strict=True))
    actions = [a for s, share in shares.items() for a in _sentinel(snapshot, s, share)]
    emptied = {action.file for action in actions}
    names = dict.fromkeys(name for shuffle in shuffles for name in shuffle.queues.missing)
    groups = {
        name: size for name in names if (size := _group_bytes(snapshot, node.disks[name], shuffles))
    }
    room = _room_now(snapshot, shares) if groups else 0
    for name, left_bytes in groups.items():
        due = [row for s, share in shares.items() for row in _due(snapshot, s, share, name)]
        for _, output, span in sorted(due, key=lambda row: row[0]):
            if left_bytes <= 0 or room <= 0:
                break
            batch = list(reads(snapshot, output, span, Reason.WINDOW_AHEAD))
            size_bytes = min(output.file.missing_bytes, sum(a.incoming_bytes for a in batch))
            if size_bytes <= room and output.file not in emptied:
                left_bytes -= max(size_bytes, node.disks[name].seek_bytes)
                room -= size_bytes
                actions += batch
    return actions


def _room_now(snapshot: Snapshot, shares: dict[Shuffle, Share]) -> int:
    """Shares are averages. This is what can be had at this moment without evicting a window."""
    parts = chain(behind_windows(snapshot), far_ahead(snapshot))
    if any(share.outputs < _unfinished(shuffle) for shuffle, share in shares.items()):
        parts = chain(parts, without_window(snapshot))
    windows_bytes = snapshot.node.temporary.clean_bytes[Stage.FETCHING]
    spare_bytes = sum(part.clean_bytes for part in parts)
    return room_bytes(snapshot, Worth.MANY_READS) - windows_bytes + spare_bytes


def _unfinished(shuffle: Shuffle) -> int:
    return len(shuffle.outputs) - len(shuffle.fully_fetched)


def _demand(shuffle: Shuffle, seek_bytes: int) -> Demand:
    output_bytes, reading = shuffle.size_bytes / len(shuffle.outputs), shuffle.reading
    first = min(shuffle.first_wanted_turn, reading.head)
    return Demand(
        _unfinished(shuffle),
        output_bytes,
        output_bytes * shuffle.orders.best.share(first, reading.head),
        shuffle.fetch_bytes,
        shuffle.size_bytes - shuffle.dirty_bytes,
        1 + min(shuffle.orders.best.jumps, output_bytes / seek_bytes),
    )


def _shares(snapshot: Snapshot, shuffles: list[Shuffle]) -> list[Share]:
    node, memory = snapshot.node, snapshot.node.memory
    unrecorded_bytes = (
        max(memory.promised_bytes, node.shuffles.unseen_bytes) - memory.vanished_bytes
    )
    cheap_bytes, most_bytes = (
        room_bytes(snapshot, worth) + unrecorded_bytes - memory.margin_bytes
        for worth in (Worth.ONE_READ, Worth.MANY_READS)
    )
    if snapshot.kernel_ranks or not snapshot.we_make_room:
        held_bytes = memory.free_bytes + node.temporary.clean_bytes[Stage.FETCHING]
        most_bytes = min(most_bytes, held_bytes + int(memory.capacity_bytes * KERNEL_BUDGET_SHARE))
    seek_bytes = node.disks[next(iter(shuffles[0].outputs)).file.disk].seek_bytes
    demands = [_demand(shuffle, seek_bytes) for shuffle in shuffles]
    return share_memory(demands, min(cheap_bytes, most_bytes), most_bytes, seek_bytes)


def _group_bytes(snapshot: Snapshot, disk: Disk, shuffles: list[Shuffle]) -> int:
    """How much to queue now. As a rule the queue is no longer than a block reader's batch."""
    node, ledger = snapshot.node, snapshot.node.ledger
    roots = (root for root, name in node.disk_of_root.items() if name == disk.name)
    has_gets = any(node.reads.lengths[root].has_small_reads(snapshot.now) for root in roots)
    size_bytes = MIN_BATCH_BYTES if has_gets else disk.batch_bytes
    size_bytes = min(size_bytes, max(MIN_BATCH_BYTES, node.memory.margin_bytes))
    if not has_gets and any(_is_starting_cold(shuffle, disk) for shuffle in shuffles):
        # Reducers are missing. Behind a longer queue they make fewer seeks until we have caught up.
        size_bytes *= COLD_QUEUE_FACTOR
    ends_at = min(ledger.window_reads_end_at.get(disk.name, NEVER), disk.backlog_until)
    is_time = ends_at - snapshot.now < disk.read_time_s(size_bytes // 2)
    is_time &= ledger.shuffle_reads_left(disk.name, snapshot.now) > 0
    return size_bytes // 2 if is_time and not (ledger.window_reads[disk.name] or disk.hung) else 0


def _is_starting_cold(shuffle: Shuffle, disk: Disk) -> bool:
    missing, reading = shuffle.queues.missing.get(disk.name), shuffle.reading
    return bool(missing and reading.count < FIRST_WIDTH / 2 and missing.count_below(reading.middle))


def _due(
    snapshot: Snapshot, shuffle: Shuffle, share: Share, disk: str
) -> Iterator[tuple[int, Output, Span]]:
    """Each batch's positions, with its place in the queue. Shuffles take turns."""
    if not (missing := shuffle.queues.missing.get(disk)):
        return
    device = snapshot.node.disks[disk]
    head, output_bytes = shuffle.reading.head, shuffle.size_bytes / len(shuffle.outputs)
    batch = share.batch_bytes / max(1, output_bytes) * shuffle.partitions
    due_below = shuffle.partitions if share.whole else head + batch * LEAD_SHARE
    outputs = _served(shuffle, _unfinished(shuffle) - share.outputs, due_below, disk)
    # Those that have had no batch yet are at the front, and in disk order.
    unserved = missing.count_below(head)
    ready = (output for output in outputs if snapshot.may(Verb.READ, output.file))
    for place, output in enumerate(ready):
        layout = output.layout
        batch_bytes = share.batch_bytes * layout.size / max(1, output_bytes)
        start = max(output.ready_to, shuffle.tail_in(output))
        phase = 1.0
        if not output.prefetched_to and layout.turn_at(start) < head:
            phase = max(0, 1 - (unserved - place) / len(shuffle.outputs))
        first = max(due_below if phase < 1 or share.whole else head, layout.turn_at(start))
        end = layout.position_of(first) + int(batch_bytes * phase)
        end = layout.size if layout.size - end < (end - start) * LEAD_SHARE else end
        span = Span(start, min(end, start + device.batch_bytes))
        # With no window to go by, fetched segments are read too. Long fetches, and the last few,
        # are cheaper than that.
        left_bytes = (layout.segments - output.fetches) * (device.seek_bytes + shuffle.fetch_bytes)
        is_narrow = head - shuffle.reading.tail < shuffle.partitions
        if is_narrow or left_bytes > layout.size * LEAST_BLIND_GAIN:
            yield place, output, span


def _served(shuffle: Shuffle, left_out: int, due_below: float, disk: str) -> list[Output]:
    """The outputs that are due. Where not all windows fit, those that hold theirs keep it."""
    queues, middle = shuffle.queues.missing, shuffle.reading.middle
    places = sum(missing.count_below(middle) for missing in queues.values()) - left_out
    if places < 0:
        return []
    lacking = min(
        queues[disk].count_below(middle), ceil(places / len(queues)) if left_out else places
    )
    entries = chain(islice(queues[disk], lacking), queues[disk].starting_at(middle))
    due = takewhile(lambda entry: entry[0] < due_below, islice(entries, CONSIDERED_OUTPUTS))
    return [output for _, output in due]


def _sentinel(snapshot: Snapshot, shuffle: Shuffle, share: Share) -> Iterator[Action]:
    window, sentinels, now = shuffle.reading.window, shuffle.sentinels, snapshot.now
    most = (
        1 if window.known else min(MAX_SENTINELS, 1 + len(shuffle.outputs) // OUTPUTS_PER_SENTINEL)
    )
    # A first guess that spans all partitions cannot become narrower by much.
    wanted = not share.whole and shuffle.partitions > FIRST_WIDTH and snapshot.uses("eviction")
    wanted = wanted and window.needs_sample(shuffle.count)
    # Checks are few, and nothing can be evicted without them.
    is_paid = sentinels.are_affordable(now) or window.is_check_due(shuffle.count)
    if not (wanted and is_paid and len(sentinels.emptied) < most):
        return
    # Those that are next to be read on have least to lose.
    outputs = [o for missing in shuffle.queues.missing.values() for _, o in islice(missing, 16)]
    outputs = outputs or list(islice(shuffle.outputs, 16))
    for output in sorted(outputs, key=lambda output: output.held.size_bytes):
        file = output.file
        settled = (
            not (file.stale or output.unseen) and snapshot.node.ledger.read_ends_at(file) < now
        )
        is_clean = file.residency.clean == file.residency.cached
        if output.index_fits and settled and is_clean and snapshot.may(Verb.EVICT, file):
            # A check spares what lies well beyond the window, which would have to be read again.
            last = 2 * shuffle.reading.head - shuffle.reading.tail + FIRST_WIDTH // 2
            end = output.layout.position_of(last if window.known and sentinels.may_spare else inf)
            yield OutputPart(output, Span(0, end), Reason.SENTINEL).action
            return
