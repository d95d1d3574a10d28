"""The replayed shuffles fetch in the orders that their cases claim."""

import struct

import pytest

from bench.replay_tasks import LocalRead, Volumes
from bench.shuffles import HOT_WEIGHTS, SHAPE
from hadvise.common.units import KIB, MIB
from hadvise.operate.demo.shuffle import TEZ_COMPRESSION, ReplayedShuffle, size_as_tez_reports_it
from hadvise.operate.demo.traffic import MapReduceJob


@pytest.mark.parametrize(
    ("raw_bytes", "size"), [(0, 0), (KIB, 1), (9 * MIB, 1), (9 * MIB + KIB, 10), (100 * MIB, 100)]
)
def test_tez_rounds_a_segment_up_to_a_mebibyte_and_then_down_to_a_power_of_ten(raw_bytes, size):
    assert size_as_tez_reports_it(raw_bytes // TEZ_COMPRESSION) == size


def test_tez_starts_the_hot_partitions_first_and_the_others_in_order(tmp_path):
    maps, output_bytes, partitions = SHAPE
    shuffle = ReplayedShuffle(tmp_path, maps, partitions, output_bytes, weights=HOT_WEIGHTS)
    order = shuffle.largest_first(size_as_tez_reports_it)
    assert set(order[:3]) == {47, 88, 163}
    assert order[3:] == sorted(order[3:])


def test_reducers_fetch_in_the_order_of_the_sizes_in_the_index(tmp_path):
    fetched = []

    class Recorded(ReplayedShuffle):
        def fetch(self, mapper, partitions, sink_fd):
            fetched.extend(partitions)
            super().fetch(mapper, partitions, sink_fd)

    shuffle = Recorded(tmp_path, 1, 4, MIB, hadoop=True, tez=True, weights=(2, 8, 1, 4))
    shuffle.write()
    shuffle.reduce(1, shuffle.largest_first())
    records = list(struct.iter_unpack(">3q", shuffle.index_path(0).read_bytes()[:-8]))
    assert fetched == [1, 3, 0, 2] == sorted(range(4), key=lambda n: -records[n][1])


def test_a_local_read_takes_each_output_once_even_if_the_last_task_has_fewer(tmp_path, monkeypatch):
    tasks, read_locally = [], ReplayedShuffle.read_locally
    monkeypatch.setattr(
        ReplayedShuffle, "read_locally", lambda s, m: (tasks.append(m), read_locally(s, m))
    )
    stage, volumes = LocalRead(5, MIB, 4, at_once=1, batch=2), Volumes([], [MapReduceJob(tmp_path)])
    stage.load(volumes)
    stage(volumes)
    assert list(map(list, tasks)) == [[0, 1], [2, 3], [4]]
