"""A simulated worker of real size: the gain holds, and the cost goes by what has changed."""

import sys

import pytest

from hadvise.common.units import GIB
from hadvise.formats.names import Kind
from hadvise.worker.actions import Verb
from hadvise.worker.events import FileChange
from hadvise.worker.limits import MAX_JOB_FILES, MAX_VOLUME_FILES, Limit
from hadvise.worker.model.blocks import MAX_RANKED_BLOCKS
from hadvise.worker.sense.schedule import BRIEF_PROBES_PER_S, SWEEP_FILES, SWEEP_S
from tests.worker.simulated import ABSENT, CACHED, DIRTY, SimulatedWorker

pytestmark = pytest.mark.each_file_system


@pytest.mark.slow
def test_24_disks_and_512_gb_keep_a_hot_table_through_a_scan_with_few_seeks():
    worker = SimulatedWorker(512 * GIB, disks=24, sees_dirty=False)
    worker.heap_mib = 384 * 1024
    hot = [worker.block(number, 128, CACHED) for number in range(720)]
    for _ in range(3):
        worker.scan(hot, slots=200, mib_per_tick=128)
    scanned = [worker.block(number, 128) for number in range(720, 1440)]
    worker.scan(scanned[:360], slots=96)
    worker.scan(scanned[360:], slots=96, short_circuit=True)
    assert all(block.cached_mib == 128 for block in hot)
    assert worker.done_mib(Verb.EVICT) > 48 * 1024
    assert worker.free_mib < 8 * 1024
    prefetched = {action.file.path for action in worker.actions if action.verb is Verb.READ}
    assert prefetched == {block.path for block in scanned}
    assert sum(drive.seeks for drive in worker.drives) < worker.read_mib / 20
    assert not worker.limits


def calls_of(work):
    """Of Python functions, which unlike a time is the same in every run."""
    count = 0

    def counted(frame, event, _):
        nonlocal count
        count += event == "call" and "/hadvise/" in frame.f_code.co_filename

    sys.setprofile(counted)
    try:
        work()
    finally:
        sys.setprofile(None)
    return count


def crowded(count):
    """With blocks that a client holds open, and map outputs both dirty and not cached."""
    worker = SimulatedWorker(64 * GIB)
    held = [worker.block(number, 8, CACHED) for number in range(count)]
    worker.scan(held, slots=100, short_circuit=True)
    for number in range(count):
        worker.temporary(f"output {number}", Kind.MAP_OUTPUT, 2, (DIRTY, ABSENT)[number % 2])
    worker.leave_free(400)
    worker.run(12)
    return worker


@pytest.mark.slow
def test_ten_times_the_idle_files_cost_nothing_more_at_rest_or_under_a_scan():
    def costs(worker):
        probes, at_rest = worker.probes, calls_of(lambda: worker.run(4))
        assert worker.probes - probes <= 2 * SWEEP_FILES * (4 / SWEEP_S + 1)
        blocks = [worker.block(number) for number in range(10**6, 10**6 + 8)]
        return at_rest, calls_of(lambda: worker.scan(blocks))

    few, many = costs(crowded(200)), costs(crowded(2000))
    assert many == pytest.approx(few, rel=0.15)


@pytest.mark.slow
def test_map_outputs_push_no_block_out_of_the_table_and_a_job_has_a_limit():
    worker = SimulatedWorker(64 * GIB)
    worker.scan([hot := worker.block(0)] * 2, slots=1)
    for number in range(MAX_JOB_FILES + 1):
        worker.temporary(str(number), Kind.MAP_OUTPUT, 0)
    other = worker.temporary("other", Kind.MAP_OUTPUT, job="another")
    assert worker.node.reads_of(worker.record(hot)) == 2
    assert worker.record(other)
    assert worker.node.files.totals[Kind.MAP_OUTPUT].files == MAX_JOB_FILES + 1
    assert worker.limits.keys() == {Limit.JOB_FILES}


@pytest.mark.slow
def test_a_flood_of_small_blocks_stays_within_the_limits_and_spares_a_hot_one():
    worker = SimulatedWorker(256 * GIB)
    hot = worker.block(0, 128, CACHED)
    for number in range(1, MAX_RANKED_BLOCKS + 1000):
        worker.written(worker.block(number, 1, CACHED))
        if number % 1000 == 0:
            worker.scan([hot], mib_per_tick=128)
    for number in range(10**6, 10**6 + MAX_VOLUME_FILES):
        worker.event(FileChange.CLOSED, worker.block(number, 1))
    worker.tick()
    assert len(worker.node.blocks.ranked) == MAX_RANKED_BLOCKS
    assert len(worker.node.files.by_path) == MAX_VOLUME_FILES
    assert worker.node.blocks.is_ranked(worker.record(hot))


def test_only_a_sample_of_many_small_reads_is_probed_and_a_scan_among_them_is_served():
    worker, numbers = SimulatedWorker(64 * GIB), iter(range(1, 10**6))
    for tick in range(150):
        for _ in range(40):
            worker.read(worker.block(next(numbers), 1, CACHED))
        if tick == 75:
            worker.read(worker.block(0, 128))
        worker.tick()
    assert BRIEF_PROBES_PER_S < worker.probes < 150 * 40 / 10
    assert worker.done_mib(Verb.READ) > 96
