"""Wide shuffles on a simulated worker: the patterns in which real engines fetch."""

import random
import statistics

import pytest

from hadvise.common.units import MIB, Span
from hadvise.worker.actions import Reason
from hadvise.worker.model.shuffle.shuffle import QUIET_S, State
from hadvise.worker.report.shuffles import largest_shuffles, shuffle_totals
from tests.worker.simulated import CACHED
from tests.worker.simulated_shuffle import CELL, ShuffleWorker

MAPS, OUTPUT_MIB, PARTITIONS = 32, 16, 200
SIZE_BYTES, ALL = MAPS * OUTPUT_MIB * MIB, range(PARTITIONS)


def cached_share(outputs, start=0.0, end=1.0):
    cells = [o.cells[int(start * len(o.cells)) : int(end * len(o.cells))] for o in outputs]
    return sum(part.count(CACHED) for part in cells) / sum(map(len, cells))


@pytest.mark.parametrize("sees_dirty", [True, False], ids=["cachestat", "mincore"])
@pytest.mark.parametrize("drops", [False, True], ids=["Spark", "ShuffleHandler"])
def test_a_shuffle_of_twice_the_memory_is_read_once_in_long_batches(drops, sees_dirty):
    worker = ShuffleWorker(256, sees_dirty=sees_dirty)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    missed = worker.reduce(worker.reducers(outputs, ALL, drops=drops, in_order=drops))
    assert missed < 0.04
    assert worker.seeks < worker.fetches / 15
    assert worker.read_bytes < 1.1 * SIZE_BYTES
    totals = shuffle_totals(worker.node.shuffles)
    assert totals.fetches == worker.fetches
    assert totals.memory_fetches / worker.fetches == pytest.approx(1 - missed, abs=0.04)


def test_without_advice_every_fetch_of_it_misses():
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.pause()
    assert worker.reduce(worker.reducers(outputs, range(24))) == 1
    [shown] = largest_shuffles(worker.node.shuffles)
    assert shown.memory_share < 0.6


def test_a_dry_run_s_planned_prefetches_do_not_count_as_fetches_from_memory():
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.dry_run()
    assert worker.reduce(worker.reducers(outputs, range(100))) == 1
    assert worker.node.ledger.planned_bytes
    [shown] = largest_shuffles(worker.node.shuffles)
    assert shown.memory_share < 0.3


def test_batched_fetches_are_followed_though_their_count_falls_short():
    worker = ShuffleWorker(320)
    outputs = worker.shuffle(MAPS, 2 * OUTPUT_MIB, 800)
    missed = worker.reduce(worker.reducers(outputs, range(800), batch=8), at_once=4)
    assert worker.model(outputs[0]).reading.window.partitions_per_fetch == pytest.approx(8, rel=0.2)
    assert missed < 0.2
    assert worker.read_bytes < 1.15 * 2 * SIZE_BYTES


def test_a_server_that_opens_an_output_twice_for_each_fetch_is_followed():
    worker = ShuffleWorker(256)
    worker.opens_per_fetch, outputs = 2, worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    assert worker.reduce(worker.reducers(outputs, ALL, in_order=True)) < 0.05
    assert worker.model(outputs[0]).reading.window.partitions_per_fetch == 1 / 2
    assert worker.read_bytes < 1.25 * SIZE_BYTES


def test_two_opens_for_each_fetch_are_found_out_within_the_first_partitions():
    worker = ShuffleWorker(256)
    worker.opens_per_fetch, outputs = 2, worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.reduce(worker.reducers(outputs, range(28)), at_once=4, fetches_per_tick=1)
    assert worker.model(outputs[0]).reading.window.partitions_per_fetch == 1 / 2


def test_when_memory_shrinks_batches_that_reach_their_outputs_ends_go_before_any_window():
    worker = ShuffleWorker(400)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.reduce(worker.reducers(outputs, range(130)))
    worker.actions.clear()
    for _ in range(24):
        worker.heap_mib += 10 * MIB // CELL
        worker.tick()
    reasons = {action.reason for action in worker.actions}
    assert Reason.FAR_AHEAD in reasons
    assert Reason.NOTHING_CHEAPER not in reasons
    assert cached_share(outputs, 0.65, 0.68) == 1


def test_a_hole_in_an_output_s_window_does_not_cost_the_rest_of_its_batch():
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.reduce(worker.reducers(outputs, range(80)))
    shuffle, data = worker.model(outputs[0]), max(outputs, key=lambda o: o.cells.rfind(CACHED))
    _, output = worker.node.shuffles.of[file := worker.record(data)]
    start = shuffle.tail_in(output)
    worker.drop(data, Span(start, start + MIB))
    worker.node.expect_change(file)
    worker.sense()
    assert output.ready_to < start + MIB
    assert output not in shuffle.queues.patchy
    assert output not in [each for _, each in shuffle.queues.cached_to]


def test_skewed_and_empty_partitions_are_found_by_the_indexes():
    rng = random.Random(1)
    weights = [rng.choice((0, 0, 1, 1, 2)) for _ in ALL]
    weights[60] = 30
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, weights)
    assert worker.reduce(worker.reducers(outputs, ALL)) < 0.1
    assert worker.read_bytes < 1.15 * SIZE_BYTES


def test_retries_far_behind_do_not_pull_the_window_back():
    order = [p for n in ALL for p in ([n, n - 50] if n > 60 and n % 25 == 0 else [n])]
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    assert worker.reduce(worker.reducers(outputs, order)) < 0.08
    assert worker.read_bytes < 1.15 * SIZE_BYTES


@pytest.mark.parametrize("pause_s", [0, QUIET_S + 1])
def test_a_stage_that_is_read_twice_is_followed_twice(pause_s):
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.reduce(worker.reducers(outputs, ALL))
    worker.run(pause_s)
    assert worker.reduce(worker.reducers(outputs, ALL)) < 0.12


def test_a_daemon_that_starts_in_the_middle_finds_the_window():
    worker = ShuffleWorker(192)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    assert worker.reduce(worker.reducers(outputs, range(90, PARTITIONS))) < 0.12


def test_with_all_reducers_at_once_a_fixed_part_stays():
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, 100)
    assert worker.reduce(worker.reducers(outputs, range(100)), at_once=100) < 0.7
    # The first batches are read before the window's width is known, and fill the memory once.
    assert worker.read_bytes < SIZE_BYTES + 256 * MIB


def test_three_shuffles_share_the_memory():
    worker = ShuffleWorker(320)
    stages = [
        worker.reducers(worker.shuffle(16, mib, PARTITIONS, name=f"shuffle_{mib}"), ALL)
        for mib in (8, 16, 32)
    ]
    assert worker.reduce(*stages) < 0.06
    assert worker.read_bytes < 1.1 * 16 * (8 + 16 + 32) * MIB


def test_a_prefetch_that_mincore_does_not_yet_show_is_neither_stale_cache_nor_a_miss():
    worker = ShuffleWorker(256, sees_dirty=False)
    worker.drives[0].bytes_per_s /= 4  # So that each arrives later than the daemon expects.
    outputs, tick, stale, widths = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS), worker.tick, [], []

    def watched_tick():
        tick()
        shuffle = worker.model(outputs[0])
        stale.append(worker.node.memory.stale_untracked_bytes)
        widths.append(shuffle.reading.head - shuffle.reading.tail)

    worker.tick = watched_tick
    assert worker.reduce(worker.reducers(outputs, ALL)) < 0.05
    assert not any(stale)
    assert statistics.median(widths) < 20


@pytest.mark.parametrize("read_before", [False, True])
def test_a_window_takes_what_a_scan_has_passed_unless_the_block_was_read_before(read_before):
    worker, cells = ShuffleWorker(256), 64 * MIB // CELL
    block, how = worker.block(0, cells), {"mib_per_tick": cells // 16, "stride": 32 * MIB}
    worker.drives[0].seek_s = 0  # The simulated reader's own requests are of four cells.
    if read_before:
        worker._request(block, 0, cells)
        worker.scan([block], **how)
        worker.drop(block)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    reader = worker.read(block, **how)
    while reader.at < cells // 2:
        worker.tick()
    reader.mib_per_tick = 1
    worker.reduce(worker.reducers(outputs, range(100)))
    assert any(a.reason is Reason.READER_PASSED for a in worker.actions) != read_before


def test_a_shuffle_that_fits_is_read_whole_and_kept():
    worker = ShuffleWorker(1024)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.reduce(worker.reducers(outputs, ALL))
    assert cached_share(outputs) == 1
    assert worker.read_bytes < 1.01 * SIZE_BYTES
    assert worker.seeks < 5 * MAPS


def test_a_shuffle_that_waits_keeps_the_first_partitions_of_every_output():
    worker = ShuffleWorker(600)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS, CACHED)
    for _ in range(30):
        worker.heap_mib += 10 * MIB // CELL
        worker.tick()
    assert cached_share(outputs) < 0.6
    assert cached_share(outputs, end=0.25) == 1
    assert {action.reason for action in worker.actions} == {Reason.FAR_AHEAD}


@pytest.mark.parametrize(
    ("name", "partitions", "batch", "state"),
    [
        ("shuffle_0", ALL, 40, State.FINISHED),
        ("maps", ALL, 1, State.FINISHED),
        ("maps", range(8), 1, State.WAITING),
    ],
    ids=["batched", "MapReduce", "MapReduce's first wave"],
)
def test_output_is_spent_only_once_its_shuffle_has_ended_in_silence(name, partitions, batch, state):
    worker = ShuffleWorker(1024, policy="mru")
    outputs = worker.shuffle(4, OUTPUT_MIB, PARTITIONS, CACHED, name)
    worker.reduce(worker.reducers(outputs, partitions, batch=batch), at_once=4)
    worker.run(QUIET_S - 1)
    assert cached_share(outputs) == 1
    worker.run(2)
    assert worker.model(outputs[0]).state is state
    assert cached_share(outputs) == (state is State.WAITING)


@pytest.mark.parametrize("partitions", [1, 4], ids=["a broadcast", "one partition retried"])
def test_many_fetches_of_one_partition_evict_nothing(partitions):
    worker = ShuffleWorker(1024, policy="mru")
    outputs = worker.shuffle(2, OUTPUT_MIB, partitions, CACHED)
    for _ in range(8):
        worker.reduce(worker.reducers(outputs, [0]), at_once=1)
        worker.run(10)
    assert cached_share(outputs) == 1
