"""Shuffles whose reducers do not start in partition order, and those whose events are lost."""

import random

import pytest

from hadvise.common.units import MIB
from hadvise.formats.names import Kind
from hadvise.worker.events import EventsLost
from hadvise.worker.model.shuffle.shuffle import QUIET_S, State
from hadvise.worker.model.shuffle.shuffles import MAX_QUIET_S
from hadvise.worker.report.shuffles import largest_shuffles
from tests.worker.simulated import CACHED
from tests.worker.simulated_kernel import FastReducersWorker
from tests.worker.simulated_shuffle import ShuffleWorker

MAPS, OUTPUT_MIB, PARTITIONS = 32, 16, 200
SIZE_BYTES, ALL = MAPS * OUTPUT_MIB * MIB, range(PARTITIONS)


def shown(worker):
    [shuffle] = largest_shuffles(worker.node.shuffles)
    return shuffle


def test_tez_s_large_partitions_are_prefetched_first_without_a_sample():
    large = [150, 30, 90]
    weights = [100 if partition in large else 1 for partition in ALL]
    worker = ShuffleWorker(400)
    outputs = worker.shuffle(16, 48, weights, name="vertex_1_1_00")
    order = sorted(ALL, key=lambda partition: partition not in large)
    assert list(worker.model(outputs[0]).orders.chosen) == order
    assert worker.reduce(worker.reducers(outputs, order, drops=True)) < 0.1
    assert worker.read_bytes < 1.5 * 16 * 48 * MIB


@pytest.mark.parametrize("sees_dirty", [True, False], ids=["cachestat", "mincore"])
def test_reducers_that_start_largest_first_are_served_in_a_few_passes(sees_dirty):
    rng, worker = random.Random(1), FastReducersWorker(280, 128, sees_dirty=sees_dirty)
    weights = [2, 8, 3, 7, 4, 6, 5, 5] * 25
    rng.shuffle(weights)
    outputs = worker.shuffle(MAPS, 1000 / 64, weights)
    order = sorted(ALL, key=lambda partition: -weights[partition])
    worker.reduce(worker.reducers(outputs, order, drops=True))
    assert shown(worker).order == "size"
    assert worker.seeks < worker.fetches / 8
    assert worker.read_bytes < 3.2 * SIZE_BYTES


@pytest.mark.parametrize("sees_dirty", [True, False], ids=["cachestat", "mincore"])
def test_tasks_that_read_whole_outputs_get_each_in_one_read_and_keep_what_waits(sees_dirty):
    worker = FastReducersWorker(300, 128, sees_dirty=sees_dirty)
    outputs = worker.shuffle(64, 12, PARTITIONS, CACHED)
    worker.run(2)
    worker.reduce(worker.local_reads(outputs), at_once=4)
    assert shown(worker).order == "map"
    assert worker.read_bytes < 0.9 * 64 * 12 * MIB
    assert worker.seeks < 64 * 5
    worker.run(QUIET_S + 1)
    assert worker.model(outputs[0]).state is State.FINISHED


def test_reducers_that_come_back_to_outputs_refute_that_they_read_them_whole():
    worker = ShuffleWorker(256)
    outputs = worker.shuffle(MAPS, OUTPUT_MIB, PARTITIONS)
    worker.node.shuffles.reads_whole_outputs(worker.model(outputs[0]))
    worker.reduce(worker.reducers(outputs, ALL))
    assert shown(worker).order == "partition"
    assert worker.read_bytes < 2 * SIZE_BYTES


def test_where_no_order_fits_no_time_is_lost():
    order, took_s = random.Random(1).sample(range(100), 100), {}
    for advised in (False, True):
        worker = FastReducersWorker(200, 128)
        outputs = worker.shuffle(16, 32, 100)
        if not advised:
            worker.pause()
        took_s[advised] = worker.reduce(worker.reducers(outputs, order))
    assert took_s[True] < took_s[False]


@pytest.mark.parametrize("fetched", [range(0), range(6)], ids=["never read", "left at 3%"])
def test_a_shuffle_that_nobody_reads_on_is_finished_in_the_end(fetched):
    worker = ShuffleWorker(256)
    worker.tick_s = 0.48
    outputs = worker.shuffle(4, OUTPUT_MIB, PARTITIONS, CACHED, "maps")
    if fetched:
        worker.reduce(worker.reducers(outputs, fetched), at_once=2)
    worker.run(MAX_QUIET_S - 5)
    assert shown(worker).state == "waiting"
    worker.run(QUIET_S + 10)
    assert worker.model(outputs[0]).state is State.FINISHED


def test_the_orders_of_old_shuffles_are_forgotten_when_all_hold_too_much(monkeypatch):
    monkeypatch.setattr("hadvise.worker.model.shuffle.shuffles.MAX_ENTRIES", 2.5 * PARTITIONS)
    worker, weights = ShuffleWorker(1024), [1] * (PARTITIONS - 1) + [300]
    shuffles = [worker.shuffle(1, OUTPUT_MIB, weights, name=f"vertex_{n}") for n in range(3)]
    firsts = [worker.model(output).orders.chosen[0] for [output] in shuffles]
    assert firsts == [0, PARTITIONS - 1, PARTITIONS - 1]


class LossyWorker(ShuffleWorker):
    """It loses a share of the fetches' events. A merge gives no notice, and an overflow does."""

    lost_share, overflows, rng = 0, False, None

    def opened_or_closed(self, data, *, closed):
        if self.rng.random() >= self.lost_share:
            super().opened_or_closed(data, closed=closed)

    def tick(self):
        if self.lost_share and self.overflows and self.rng.random() < 0.1:
            self.observe(EventsLost())
        super().tick()


@pytest.mark.parametrize("seed", range(12))
def test_the_window_is_where_the_reducers_are_soon_after_any_loss_of_events(seed):
    worker = LossyWorker(128)
    rng = worker.rng = random.Random(seed)
    outputs, drops = worker.shuffle(16, 16, 256), rng.random() < 0.5
    worker.reduce(worker.reducers(outputs, range(40), drops=drops), fetches_per_tick=2)
    worker.overflows = seed % 2
    worker.lost_share = rng.uniform(0.1, 1.3 if worker.overflows else 0.5)
    worker.reduce(worker.reducers(outputs, range(40, 112), drops=drops), fetches_per_tick=2)
    worker.lost_share = 0
    worker.reduce(worker.reducers(outputs, range(112, 176), drops=drops), fetches_per_tick=2)
    missed = worker.reduce(
        worker.reducers(outputs, range(176, 208), drops=drops), fetches_per_tick=2
    )
    window = shown(worker).window
    assert window.first <= 208 <= window.last + 8 <= 208 + 40
    assert missed < 0.15


def test_outputs_whose_indexes_are_cold_are_not_probed_in_vain_when_fetches_begin():
    class ColdIndexes(ShuffleWorker):
        output_probes = 0

        def _probe(self, file):
            self.output_probes += file.role.kind is Kind.MAP_OUTPUT
            probe = super()._probe(file)._replace(segments=None)
            is_index = file.role.kind is Kind.INDEX
            return (
                probe._replace(residency=probe.residency._replace(cached=0)) if is_index else probe
            )

    worker = ColdIndexes(64)
    outputs = worker.shuffle(500, 1, 8)
    worker.run(2)
    before = worker.output_probes
    worker.reduce(worker.reducers(outputs[:10], range(1)), at_once=1)
    worker.run(1)
    assert worker.model(outputs[0]).state is State.FETCHING
    assert worker.output_probes - before < 100
