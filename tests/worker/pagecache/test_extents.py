"""Reads of columns on a simulated worker: what is prefetched, what stays, and what is reported."""

import random
from itertools import chain

import pytest

from hadvise.common.ranges import Ranges
from hadvise.common.units import GIB, KIB, MIB, Span
from hadvise.worker.actions import Reason, Verb
from hadvise.worker.events import FileChange
from hadvise.worker.mechanisms.snapshot import Directives, Fetch, Keep, Snapshot
from hadvise.worker.mechanisms.victims import cheapest_first
from hadvise.worker.model import files
from hadvise.worker.model.disks import USUAL_SEEK_BYTES
from hadvise.worker.model.read import MAX_RANGES
from hadvise.worker.model.tables import Table
from hadvise.worker.observations import Requested
from tests.worker.simulated import CACHED
from tests.worker.simulated_columns import ColumnarWorker

WIDE, LONG = [1] * 63, [4, 16, 12, 2, 20, 1, 36]
either_kernel = pytest.mark.parametrize("sees_dirty", [True, False], ids=["cachestat", "mincore"])
either_set_up = pytest.mark.parametrize("plugin", [True, False], ids=["plug-in", "untouched"])


def mib_for(worker, reason):
    done = worker.node.ledger.done_bytes.items()
    return sum(size for tally, size in done if tally.reason is reason) / MIB


@pytest.mark.parametrize(
    ("earlier", "begun", "expected"),
    [
        ([[1, 4, 7]] * 3, [1], {4: 3, 7: 3}),
        ([[1, 4, 7], [1, 4]], [1], {4: 2, 7: 1}),
        ([[1, 4, 7], [1, 5, 6]], [1], {5: 1, 6: 1}),
        ([[1, 4, 7], [1, 5, 6]], [1, 4], {7: 1}),
        ([[1, 4, 7]], [2], {}),
    ],
)
def test_a_task_is_expected_to_read_what_the_last_that_began_like_it_did(earlier, begun, expected):
    table = Table("id", "parquet", ())
    table.projections.extend([*earlier, begun])
    assert table.expected(begun) == expected


@either_kernel
def test_with_the_plug_in_exactly_the_wanted_columns_are_read_and_most_are_foreseen(sees_dirty):
    worker = ColumnarWorker(8 * GIB, sees_dirty=sees_dirty)
    blocks, columns = worker.table(range(16), WIDE), [3, 9, 10, 30, 41, 55]
    worker.query(blocks, columns)
    assert [worker.cached_columns(block) for block in blocks] == [columns] * 16
    assert mib_for(worker, Reason.SAME_COLUMNS) >= 12 * 5
    assert worker.node.ledger.waste.totals["read_advance"].wasted_bytes == 0


def test_streaming_readers_are_noticed_and_get_their_chunks_in_whole_packets():
    worker, hang_ups = ColumnarWorker(8 * GIB), []
    blocks = worker.table(range(8), [1.3] * 40 + [11])
    for block in blocks:
        worker.query([block], [])
        key, start = block.role.key, 13 * MIB
        worker.observe(Requested(key, Span(start, start), False))
        worker.tick()
        worker.observe(Requested(key, Span(start, start + 21 * 64 * KIB), True))
        hang_ups.append(worker.node.reads.hang_ups.are_usual(worker.now))
    assert hang_ups == [False] * 3 + [True] * 5
    assert worker.actions[-1].span == (13 * MIB, 13 * MIB + 21 * 64 * KIB)
    assert not worker.node.reads.hang_ups.are_usual(worker.now + 3600)


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_request_for_a_chunk_s_last_few_bytes_is_not_taken_for_one_for_the_next_chunk(goes_on):
    worker = ColumnarWorker(8 * GIB)
    [block] = worker.table([0], [2, 1.3, 9, 2])
    worker.query([block], [])
    last_unit = round(3.3 * MIB) // 512 * 512
    for start, end in (
        (2 * MIB, 3 * MIB + 512),
        (last_unit, last_unit + 512 * (1 + 256 * goes_on)),
    ):
        worker.observe(Requested(block.role.key, Span(start, start), False))
        worker.tick()
        worker.observe(
            Requested(block.role.key, Span(start, end), start < last_unit or not goes_on)
        )
        worker.tick()
    assert (mib_for(worker, Reason.CHUNK_BEGUN) > 8) == goes_on
    table = worker.node.tables.columns_of(worker.record(block)).table
    assert (list(table.projections), table.is_streamed) == ([[1, 2] if goes_on else [1]], False)


@pytest.mark.parametrize(("kib", "is_asked_for"), [(64, False), (400, True), (3000, False)])
def test_without_a_footer_the_plug_in_is_told_the_length_of_short_requests(kib, is_asked_for):
    worker = ColumnarWorker(8 * GIB)
    [block], reads = worker.table([0], [60], has_footer=False), worker.node.reads
    worker.query([block], [])
    for start in range(0, 40 * MIB, 4 * MIB):
        worker.observe(Requested(block.role.key, Span(start, start + kib * KIB), True))
    assert reads.first_read_bytes(worker.now) == (kib + 8) * KIB * is_asked_for
    assert reads.first_read_bytes(worker.now + 60) == 0


def test_a_guess_stays_within_its_table_and_a_wrong_one_is_counted():
    worker = ColumnarWorker(8 * GIB)
    blocks, other = worker.table(range(8), WIDE), worker.table([8], WIDE, "other")
    worker.query(blocks[:7], [3, 9, 30])
    worker.query(other, [3])
    worker.query(blocks[7:], [3, 20])
    assert [worker.cached_columns(block) for block in (*other, blocks[7])] == [[3], [3, 9, 20, 30]]
    assert worker.node.ledger.waste.totals["read_advance"].wasted_bytes == 2 * MIB


@either_kernel
@either_set_up
def test_a_long_chunk_is_read_in_one_piece_and_its_neighbour_is_not(sees_dirty, plugin):
    worker = ColumnarWorker(8 * GIB, sees_dirty=sees_dirty, plugin=plugin)
    blocks = worker.table(range(8), LONG)
    worker.query(blocks, [1, 4])
    assert mib_for(worker, Reason.CHUNK_BEGUN) + mib_for(worker, Reason.SAME_COLUMNS) > 8 * 20
    assert worker.read_mib <= 8 * (37 if plugin else 37 + 2 * 4)


@either_set_up
def test_a_reader_of_all_columns_gets_long_batches_and_uses_the_whole_block(plugin):
    worker = ColumnarWorker(8 * GIB, plugin=plugin)
    blocks = worker.table(range(8), WIDE)
    worker.query(blocks, range(63))
    assert worker.drives[0].seeks < worker.read_mib / 4
    assert all(worker.node.blocks.is_ranked(worker.record(block)) for block in blocks)


def test_a_column_that_is_asked_for_before_its_footer_is_parsed_is_not_taken_for_a_scan():
    worker = ColumnarWorker(8 * GIB)
    worker.scan([worker.block(number) for number in range(10, 18)])
    [block], worker.footers_wait_s = worker.table([0], WIDE), 0.5
    worker.query([block], [3, 30])
    assert worker.cached_columns(block) == [3, 30]


def test_without_a_footer_the_length_of_requests_is_learned_from_reports():
    worker = ColumnarWorker(8 * GIB)
    blocks = worker.table(range(16), [6] * 20, has_footer=False)
    worker.query(blocks[:8], [2, 9, 15])
    read_mib, seeks = worker.read_mib, worker.drives[0].seeks
    worker.query(blocks[8:], [2, 9, 15])
    assert worker.read_mib - read_mib == 8 * (3 * 6 + 1)
    assert worker.drives[0].seeks - seeks <= 8 * (2 * 3 + 1)


@either_set_up
def test_hot_columns_outlast_a_scan(plugin):
    worker = ColumnarWorker(GIB, plugin=plugin)
    blocks, numbers = worker.table(range(16), LONG), iter(range(100, 1000))
    for _ in range(3):
        worker.query(blocks, [0, 3])
        worker.scan([worker.block(next(numbers)) for _ in range(24)])
    assert all({0, 3} <= {*worker.cached_columns(block)} for block in blocks)
    assert worker.done_mib(Verb.EVICT) > 3000


def test_overshoot_goes_first_then_cold_columns_and_footers_go_last():
    worker = ColumnarWorker(GIB)
    [block] = worker.table([0], [8] * 8)
    for columns in ([1, 5], [1]):
        worker.query([block], columns)
    worker._request(block, 56, 64)
    worker.run(3)
    worker.query([block], [1])
    evicted = []
    for _ in range(4):
        worker.leave_free(0)
        worker.settle(2)
        # The cell of the footer has more than the footer, and cannot be dropped in part.
        worker._act(action := next(a for a in worker.plan() if a.span.start != 64 * MIB))
        evicted.append((action.reason, action.span.start // MIB))
    short = Reason.MEMORY_SHORT
    assert evicted == [(Reason.OVERSHOOT, 56), (short, 40), (short, 8), (short, 64)]


def test_a_loop_over_more_columns_than_fit_keeps_a_part_and_reports_that_gain():
    worker = ColumnarWorker(512 * MIB)
    blocks = worker.table(range(24), LONG)
    for _ in range(5):
        read_mib = worker.read_mib
        worker.query(blocks, [1, 2])
    assert worker.read_mib - read_mib < 0.6 * 24 * 28
    gain = worker.node.uses.gain
    assert gain.known
    assert gain.read_bytes == gain.partial_bytes == pytest.approx(5 * 24 * 28 * MIB, rel=0.01)
    assert gain.saved_bytes / MIB == pytest.approx(5 * 24 * 29 - worker.read_mib, rel=0.15)


def test_columns_that_lru_would_have_kept_are_a_loss_and_unlocated_reads_are_unknown():
    for plugin in (True, False):
        worker = ColumnarWorker(4 * GIB, plugin=plugin)
        blocks = worker.table(range(4), LONG)
        worker.query(blocks, [1])
        for block in blocks:
            worker.drop(block)
        worker.query(blocks, [1])
        gain = worker.node.uses.gain
        assert gain.known == plugin
        assert gain.saved_bytes == pytest.approx(-64 * MIB * plugin, abs=MIB)


def test_what_was_cached_before_the_daemon_earns_no_credit_and_is_no_overshoot():
    worker = ColumnarWorker(4 * GIB)
    [block] = worker.table([0], LONG)
    worker._request(block, 0, 40)
    worker.run(1)
    for column in (0, 1, 2):
        worker.query([block], [column])
    assert (worker.node.uses.gain.saved_bytes, worker.node.extents.overshoot) == (0, {})


def test_blocks_beyond_the_table_of_files_are_still_counted_and_evicted(monkeypatch):
    monkeypatch.setattr(files, "MAX_VOLUME_FILES", 64)
    worker = ColumnarWorker(GIB)
    blocks, extents = worker.table(range(100), LONG), worker.node.extents
    worker.query(blocks, [0])
    assert (extents.dormant_blocks, extents.cached_bytes) == (68, 500 * MIB)
    worker.delete(blocks.pop(0))
    worker.query(blocks[-8:], [0])
    while extents.cached_bytes > 200 * MIB and worker.now < 1100:
        worker.leave_free(0)
        worker.run(0.5)
    assert worker.done_mib(Verb.EVICT) >= 295
    assert all(worker.cached_columns(block) == [0] for block in blocks[-8:])
    assert extents.cached_bytes == sum(block.cached_mib for block in blocks) * MIB


@either_kernel
@either_set_up
@pytest.mark.parametrize("mib_per_s", [1, 25], ids=["scanner", "balancer"])
def test_hdfs_s_own_reads_are_no_use_get_no_prefetch_and_hold_up_no_order(
    sees_dirty, plugin, mib_per_s
):
    worker = ColumnarWorker(8 * GIB, sees_dirty=sees_dirty, plugin=plugin)
    worker.scan([worker.block(number) for number in range(8)])  # So whole reads are expected.
    worker.run(1)
    read_bytes, done = worker.node.uses.gain.read_bytes, len(worker.actions)
    worker.event(FileChange.FOUND, ordered := worker.block(9))
    scanned = [worker.block(10, 16), worker.block(11, 16, CACHED), worker.block(12, 48)]
    for tick, _ in enumerate(chain(*(worker.scan_for_hdfs(b, mib_per_s) for b in scanned))):
        if tick == 40 and (file := worker.record(ordered)):
            worker.directives = Directives(lambda _: Keep.NO, (), [Fetch(file, urgent=False)])
        worker.tick()
    assert ordered.cached_mib == 64
    worker.run(2)
    assert {action.reason for action in worker.actions[done:]} == {Reason.ORDERED}
    gain = worker.node.uses.gain
    assert (gain.read_bytes, gain.unknown_bytes) == (read_bytes, 0)


def test_a_job_that_follows_the_scanner_at_once_is_still_served():
    worker = ColumnarWorker(8 * GIB, plugin=False)
    for _ in worker.scan_for_hdfs(worker.block(0, 8)):
        worker.tick()
    worker.scan([block := worker.block(1, 256)])
    assert worker.done_mib(Verb.READ) > 128
    assert worker.node.reads_of(worker.record(block)) == 1


def test_overlapping_requests_make_no_endless_read_and_a_wrong_report_does_no_harm():
    worker = ColumnarWorker(8 * GIB)
    block = worker.block(0, 64, CACHED)
    worker.read(block, mib_per_tick=0)
    for number in range(3 * MAX_RANGES):
        start = number % 60 * MIB if number % 100 else 1 << 40
        worker.observe(Requested(block.role.key, Span(start, start + MIB // 2), ended=True))
        if number % 64 == 0:
            worker.tick()
        assert all(len(r.requests) < MAX_RANGES + 128 for r in worker.node.reads.active.values())
    assert len(worker.node.extents.of[block.role.key].extents) <= 2 * 60 + 1


@pytest.mark.parametrize("seed", range(4))
def test_the_totals_heal_after_events_and_reports_are_lost_at_random(seed):
    rng, worker = random.Random(seed), ColumnarWorker(512 * MIB)
    blocks, observe = worker.table(range(12), LONG), worker.observe
    lossy = ("FileEvent", "ReadCalls", "Requested")
    worker.observe = lambda *all_seen: observe(
        *(each for each in all_seen if type(each).__name__ not in lossy or rng.random() > 0.2)
    )
    for _ in range(6):
        worker.query(rng.sample(blocks, 8), sorted(rng.sample(range(7), 2)))
    worker.observe = observe
    worker.run(15)
    node = worker.node
    assert [*node.reads.active, *node.reads.streaming, *node.reads.by_hdfs] == []
    ranked_bytes = node.extents.cached_bytes + node.blocks.cached_bytes
    assert ranked_bytes == sum(block.cached_mib for block in blocks) * MIB
    for record in node.extents.of.values():
        spans = [Span(extent.start, extent.end) for extent in record.extents]
        assert Ranges.of(spans).size_bytes == sum(span.length for span in spans)


def test_extents_of_idle_blocks_that_the_kernel_took_first_leave_our_account_too(monkeypatch):
    monkeypatch.setattr(files, "MAX_VOLUME_FILES", 64)
    worker = ColumnarWorker(GIB)
    blocks, extents = worker.table(range(100), LONG), worker.node.extents
    worker.query(blocks, [0])
    for block in blocks:
        worker.drop(block)
    worker.leave_free(0)
    worker.run(20)
    assert extents.dormant_bytes == 0


def victims(worker):
    worker.node.extents.resample(USUAL_SEEK_BYTES)
    snapshot = Snapshot(worker.now, worker.node, worker.settings, worker.directives)
    return [v.action for v in cheapest_first(snapshot) if v.action.reason is Reason.MEMORY_SHORT]


@pytest.mark.parametrize(
    ("keep", "queries", "stays"),
    [(Keep.UNPROVEN, 2, False), (Keep.PROVEN, 1, True), (Keep.PINNED, 3, True)],
)
def test_a_block_that_a_coordinator_keeps_is_weighed_against_columns(keep, queries, stays):
    worker = ColumnarWorker(GIB)
    worker.scan([scanned := worker.block(100)])
    blocks = worker.table(range(16), LONG)
    for _ in range(queries):
        worker.query(blocks, [0])
    worker.directives = Directives(lambda file: keep if file.path == scanned.path else Keep.NO)
    first = victims(worker)[0]
    assert (first.file.path != scanned.path) == stays


def test_pinned_columns_go_after_all_others_however_seldom_they_are_read():
    worker = ColumnarWorker(GIB)
    blocks = worker.table(range(8), LONG)
    for columns in ([0, 2], [2], [2]):
        worker.query(blocks, columns)
    worker.directives = Directives(weight=lambda _, span: 1 if span.start else float("inf"))
    starts = [action.span.start for action in victims(worker)]
    assert starts[-8:] == [0] * 8
    assert 0 not in starts[:-8]


@pytest.mark.parametrize("is_read", [False, True])
def test_a_block_that_was_fetched_by_order_and_leaves_unread_is_waste(is_read):
    worker = ColumnarWorker(GIB)
    worker.event(FileChange.FOUND, block := worker.block(0))
    worker.run(0.5)
    worker.directives = Directives(fetches=[Fetch(worker.record(block), urgent=False)])
    worker.run(3)
    worker.directives = Directives()
    worker.scan([block] * is_read)
    worker.delete(block)
    totals = worker.node.ledger.waste.totals["cluster_fetch"]
    assert (totals.advised_bytes, totals.wasted_bytes) == (64 * MIB, 64 * MIB * (not is_read))


@either_set_up
def test_a_recording_gets_each_extent_with_its_column_or_else_the_bytes_that_it_lacks(plugin):
    worker = ColumnarWorker(GIB, plugin=plugin)
    blocks, journal = worker.table(range(1), LONG), worker.node.uses.journal
    total = journal.since(None, worker.now).total
    worker.query(blocks, [1, 2])
    accesses = [(verb, *rest) for _, verb, rest in journal.since(total, worker.now).accesses]
    if plugin:
        found = [
            (verb, size / MIB, start / MIB, name) for verb, _, size, start, _, name in accesses
        ]
        assert found[-2:] == [("read", 16, 4, "t1"), ("read", 12, 20, "t2")]
    else:
        assert {access[0] for access in accesses} == {"unlocated"}
        assert sum(access[2] for access in accesses) >= 28 * MIB
