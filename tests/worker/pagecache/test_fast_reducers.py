"""Shuffles whose reducers outrun the disk, under 4 MiB of the kernel's own read-ahead."""

from statistics import median

import pytest

from hadvise.common.units import MIB
from hadvise.worker.actions import Reason, Verb, whole
from tests.worker.simulated_kernel import FastReducersWorker

MAPS, OUTPUT_MIB, PARTITIONS = 64, 12, 200


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sees_dirty", [True, False], ids=["cachestat", "mincore"])
def test_waves_of_reducers_are_not_taken_for_batched_fetches(sees_dirty, seed):
    worker = FastReducersWorker(300, sees_dirty=sees_dirty)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    tick, slopes, widths = worker.tick, [], []

    def watched_tick():
        tick()
        shuffle = worker.model(outputs[0])
        slopes.append(shuffle.reading.window.partitions_per_fetch)
        widths.append(shuffle.reading.head - shuffle.reading.tail)

    worker.tick = watched_tick
    worker.reduce(worker.reducers(outputs, list(range(PARTITIONS)), seed=seed), at_once=12)
    assert median(slopes) == pytest.approx(1, abs=0.1)
    assert median(widths) < 3 * 12
    assert worker.read_bytes < 1.1 * MAPS * OUTPUT_MIB * MIB
    assert worker.seeks < worker.fetches / 25


@pytest.mark.parametrize("seed", range(2))
def test_a_few_reducers_that_each_take_eight_partitions_are_followed(seed):
    worker = FastReducersWorker(300)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.reduce(worker.reducers(outputs, list(range(PARTITIONS)), batch=8, seed=seed), at_once=4)
    assert worker.model(outputs[0]).reading.window.partitions_per_fetch == pytest.approx(
        8, rel=0.15
    )


def test_with_little_memory_the_kernel_s_read_ahead_is_evicted_before_it_reads_on():
    worker = FastReducersWorker(170)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.reduce(worker.reducers(outputs, list(range(PARTITIONS)), seed=0), at_once=12)
    assert worker.read_bytes < 1.4 * MAPS * OUTPUT_MIB * MIB
    assert worker.seeks < worker.fetches / 8


def test_a_sentinel_is_probed_before_all_files_that_wait():
    worker = FastReducersWorker(300)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    files = [worker.record(output) for output in outputs]
    worker._act(whole(Verb.EVICT, files[-1], Reason.SENTINEL))
    worker.node.take_changed()
    for file in files:
        worker.node.expect_change(file)
        worker.schedule.changed(file)
    taken = [worker.schedule.take(worker.now).file for _ in files]
    assert taken == [files[-1], *files[:-1]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_window_is_found_again_after_a_pause_in_which_a_second_reading_began(seed):
    worker = FastReducersWorker(230)
    outputs, tick = worker.shuffle(32, 16, PARTITIONS), worker.tick
    reading = len(outputs) * PARTITIONS

    def pausing_tick():
        tick()
        is_paused = 0.5 * reading < worker.fetches < 1.3 * reading
        if is_paused == worker.advising:
            (worker.pause if is_paused else worker.resume)()

    worker.tick = pausing_tick
    for _ in range(2):
        worker.reduce(worker.reducers(outputs, list(range(PARTITIONS)), seed=seed), at_once=12)
    shuffle = worker.model(outputs[0])
    assert shuffle.reading.tail > PARTITIONS / 2
    assert shuffle.reading.window.partitions_per_fetch == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_window_that_was_the_whole_shuffle_narrows_when_fewer_reducers_read_it_again():
    worker = FastReducersWorker(230)
    outputs = worker.shuffle(32, 16, PARTITIONS)
    all_at_once_s, few_at_once_s = (
        worker.reduce(worker.reducers(outputs, list(range(PARTITIONS)), seed=1), at_once=at_once)
        for at_once in (130, 12)
    )
    assert few_at_once_s < all_at_once_s / 2
