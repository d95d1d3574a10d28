"""What follows from the fetches, the probes and our own advice of map outputs and their indexes."""

from hadvise.common.ranges import Ranges
from hadvise.common.units import Span
from hadvise.formats.index import Index
from hadvise.worker import events
from hadvise.worker import observations as seen
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.file import File
from hadvise.worker.model.node import Node
from hadvise.worker.model.shuffle.output import Output
from hadvise.worker.model.shuffle.sentinels import Emptied, fetched_partitions
from hadvise.worker.model.shuffle.shuffle import Shuffle
from hadvise.worker.model.shuffle.shuffles import unread_bytes
from hadvise.worker.model.shuffle.window import FIRST_WIDTH

# A reducer that has waited behind a disk's queue needs this much more to catch up with the others.
CATCH_UP_S = 0.2
# The block layer lets no read wait for much longer, however long the queue.
MAX_WAIT_S = 1


def fetched(node: Node, event: events.Fetched) -> None:
    """This is the busiest path of a shuffle. Most of its events lead to no probe."""
    shuffles, now = node.shuffles, node.now
    if not (file := node.files.track(event.root, event.path, event.role, now)):
        return
    node.temporary.fetched(file, event.count, now)
    node.ledger.waste.fetched(file)
    if not (found := shuffles.of.get(file)):
        node.expect_change(file)
        return
    (shuffle, output), advising = found, node.uses.settings.advising
    was_done = output in shuffle.fully_fetched
    shuffles.fetched(file, event.count, now, is_open=event.is_open, advising=advising)
    is_news = shuffle.reading.takes_whole_outputs or output in shuffle.sentinels.emptied
    if is_news or was_done or shuffles.may_probe(file, now):
        node.expect_change(file)
    elif event.is_open:
        node.note_change(file)


def index_probed(node: Node, index: File) -> None:
    shuffles = node.shuffles
    shuffles.partners.probed(index)
    if not (file := shuffles.partners.of(index)) or index.writing:
        return
    if file not in shuffles.of:
        node.expect_change(file)
        return
    shuffles.index_probed(file, cold=index.visible and not index.wholly_cached)
    if index.wholly_cached and shuffles.needs_index(file):
        node.expect_change(file)


def output_probed(node: Node, probe: seen.Probed) -> None:
    file, shuffles = probe.file, node.shuffles
    shuffles.partners.probed(file)
    if file.growing:  # It is being written again, though no event has said so.
        shuffles.leave(file)
    if file in shuffles.of:
        _member_probed(node, probe)
    elif (index := shuffles.partners.of(file)) and index.id and file.visible:
        if not (file.growing or index.writing):
            shuffles.join(file, index, node.reads_of(file), node.now)
        if file in shuffles.of:
            index_probed(node, index)
            node.expect_change(file)
    node.restage(file)


def _member_probed(node: Node, probe: seen.Probed) -> None:
    file, shuffles, now = probe.file, node.shuffles, node.now
    index_file = shuffles.partners.of(file)
    if probe.segments and shuffles.needs_index(file):
        shuffles.index_read(file, index_file, probe.segments, now)
    shuffles.of.move_to_end(file)
    with shuffles.changing(file) as (shuffle, output):
        held, was_ready_to = output.held, output.ready_to
        unread_before = unread_bytes(shuffle, output, held)
        missed = output.probed(
            shuffle.tail_in(output), shuffle.fetch_bytes, expects_more=node.awaits(file)
        )
        output.disk_offset = probe.disk_offset
        if output.ready_to < was_ready_to:
            lost_bytes = unread_before - unread_bytes(shuffle, output, output.held)
            node.ledger.waste.window_unread(lost_bytes, now)
            if index_file:
                node.expect_change(index_file)  # The kernel may have reclaimed that too.
            for other in shuffles.suspects_of_reclaim(now):
                node.expect_change(other)
        if output in shuffle.sentinels.emptied:
            _sentinel_probed(node, shuffle, output, probe.segments)
        elif missed:
            _missed(node, shuffle, output, missed)
        elif (
            shuffle.reading.takes_whole_outputs
            and now < output.read_until
            and not output.prefetched_to
        ):
            shuffles.begun[output] = Ranges((output.ready_to, output.ready_to))


def _sentinel_probed(node: Node, shuffle: Shuffle, output: Output, index: Index | None) -> None:
    _, fetches, spared = shuffle.sentinels.emptied[output]
    if not (runs := Ranges.of(run for run in output.file.runs if not spared.bytes_in(run))):
        if output.fetches > fetches + 2 and spared:  # The reducers are further on.
            del shuffle.sentinels.emptied[output]
            shuffle.sentinels.may_spare = False
        return
    del shuffle.sentinels.emptied[output]
    node.shuffles.active(shuffle, node.now)
    offsets = index.offsets if index else ()
    disk = node.disks[output.file.disk]
    partitions = (
        fetched_partitions(runs, offsets, disk.read_ahead_bytes)
        if len(offsets) - 1 == shuffle.partitions
        else []
    )
    miss_s = disk.read_time_s(0)
    shuffle.sentinels.charge(len(partitions) * miss_s * _shuffles_per_disk(node, shuffle), node.now)
    if partitions:
        node.shuffles.sampled(shuffle, partitions)
    # The kernel has marked some of these pages, to read ahead when they are next hit.
    output.ready_to = 0


def _missed(node: Node, shuffle: Shuffle, output: Output, missed: Ranges) -> None:
    """Somebody else has read these positions from the disk, whether or not an event said so."""
    shuffles = node.shuffles
    shuffles.active(shuffle, node.now)
    reading, start = shuffle.reading, missed.hull.start
    if not reading.takes_whole_outputs and shuffle.shows_whole_outputs(output):
        shuffles.reads_whole_outputs(shuffle)
    if node.now < output.read_until:
        shuffles.begun[output] = missed
    turn = output.layout.turn_at(start)
    is_lost = reading.count > FIRST_WIDTH and not reading.window.known
    if is_lost or not reading.passed - 1 <= turn <= reading.head:
        # It is a straggler or the kernel's read-ahead, or else we have lost the reducers. The more
        # they miss, the more may be spent on finding them.
        reading.window.doubt()
        shuffle.sentinels.charge(-node.disks[output.file.disk].read_time_s(0) / 4, node.now)


def _shuffles_per_disk(node: Node, shuffle: Shuffle) -> float:
    return max(1, len(node.shuffles.fetching) / max(1, len(shuffle.queues.missing)))


def prefetch_started(node: Node, action: Action) -> None:
    if action.file not in node.shuffles.of:
        return
    with node.shuffles.changing(action.file) as (shuffle, output):
        in_order = output.layout.in_order
        output.prefetch_started(in_order(Ranges(action.span)), shuffle.tail_in(output))
        if action.reason is Reason.FETCH_BEGUN:
            node.shuffles.begun.pop(output, None)
            node.shuffles.begun_prefetched_at = node.now
        if action.reason is not Reason.FETCH_BEGUN or shuffle.reading.takes_whole_outputs:
            wanted_to = in_order(action.ranges).hull.end
            output.prefetched_to = max(output.prefetched_to, wanted_to)


def advised(node: Node, finished: seen.Finished) -> None:
    action, done_bytes, reached, _ = finished
    if action.file not in node.shuffles.of:
        return
    with node.shuffles.changing(action.file) as (shuffle, output):
        in_order, tail = output.layout.in_order, shuffle.tail_in(output)
        if action.verb is Verb.READ and reached is not None and reached < action.span.end:
            output.lost(in_order(Ranges(Span(reached, action.span.end))), tail)
        elif action.verb is Verb.EVICT and done_bytes:
            gone = in_order(action.ranges)
            if action.reason is not Reason.FRAGMENTED:
                wasted_bytes = min(done_bytes, unread_bytes(shuffle, output, gone & output.held))
                node.ledger.waste.window_unread(wasted_bytes, node.now)
            output.lost(gone, tail)
        if action.reason is Reason.SENTINEL:
            output.ready_to = 0
            shuffle.sentinels.emptied[output] = Emptied(
                node.now, output.fetches, output.file.runs - action.ranges
            )
            cost_s = node.disks[action.file.disk].read_time_s(done_bytes)
            shuffle.sentinels.charge(cost_s * _shuffles_per_disk(node, shuffle), node.now)


def advice_resumed(node: Node) -> None:
    """A pause has no sentinels, so the windows may be anywhere by now."""
    for shuffle in node.shuffles.fetching:
        if shuffle.reading.window.known:
            node.shuffles.begin_again(shuffle)


def lost_track(node: Node) -> None:
    """Events were lost, so the count of fetches has fallen behind the reducers."""
    for shuffle in node.shuffles.fetching:
        shuffle.reading.window.count_broken()


def time_passed(node: Node) -> None:
    backlogs = (disk.backlog_s(node.now) for disk in node.disks.values() if not disk.hung)
    longest_wait_s = min(MAX_WAIT_S, max(backlogs, default=0) + CATCH_UP_S)
    for file in node.shuffles.time_passed(longest_wait_s, node.now):
        node.restage(file)
        if node.shuffles.needs_index(file) and not node.shuffles.has_cold_index(file):
            node.expect_change(file)
