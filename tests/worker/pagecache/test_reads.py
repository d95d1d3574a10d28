"""Following readers and counting their reads, on a simulated worker."""

import pytest

from hadvise.common.units import GIB, KIB, MB, MIB, Span
from hadvise.formats.hdfs import DataNodeReads
from hadvise.kernel.types import DiskCounters
from hadvise.worker.actions import Verb
from hadvise.worker.model.disks import Disk
from hadvise.worker.model.read_lengths import TO_THE_END, ReadLengths
from hadvise.worker.observations import DiskSample, SsdHit
from tests.worker.simulated import ABSENT, CACHED, SimulatedWorker

pytestmark = pytest.mark.each_file_system

either_kernel = pytest.mark.parametrize("sees_dirty", [True, False], ids=["cachestat", "mincore"])
either_client = pytest.mark.parametrize("short_circuit", [False, True], ids=["datanode", "direct"])


def lengths_after(*reads_mib):
    lengths = ReadLengths()
    for mib in reads_mib:
        lengths.record(TO_THE_END if mib == "all" else int(mib * MIB), 0)
    return lengths


def test_with_no_history_a_reader_must_prove_itself():
    assert lengths_after().likely_length(0, MIB) == 0
    assert lengths_after().likely_length(8 * MIB, MIB) == 32 * MIB


def test_after_whole_reads_the_next_is_trusted_at_once_and_one_small_read_ends_that():
    assert lengths_after(*["all"] * 4).likely_length(0, MIB) == TO_THE_END
    assert lengths_after(*["all"] * 4, 0.1).likely_length(0, MIB) <= MIB


def test_among_small_reads_a_reader_that_outlasts_them_is_trusted():
    lengths = lengths_after(*[0.1] * 20, *["all"] * 4)
    assert lengths.likely_length(0, MIB) < MIB
    assert lengths.likely_length(2 * MIB, MIB) == TO_THE_END


def test_readers_of_columns_get_no_more_than_a_column():
    lengths = lengths_after(*[16] * 8)
    assert {lengths.likely_length(mib * MIB, MIB) for mib in (0, 8, 15)} == {16 * MIB}


@either_kernel
@either_client
def test_a_loop_larger_than_memory_keeps_a_part_and_the_estimate_is_right(
    sees_dirty, short_circuit
):
    worker = SimulatedWorker(1536 * MIB, sees_dirty=sees_dirty)
    blocks = [worker.block(number) for number in range(32)]
    for _ in range(4):
        worker.scan(blocks, short_circuit=short_circuit)
    assert worker.read_mib < 0.65 * 4 * 2048
    assert worker.drives[0].seeks < worker.read_mib / 12
    gain = worker.node.uses.gain
    assert (gain.known, gain.read_bytes) == (True, 4 * 2 * GIB)
    assert gain.lru_hit_bytes < 0.05 * gain.read_bytes
    assert gain.hit_bytes / MIB == pytest.approx(4 * 2048 - worker.read_mib, rel=0.03)
    totals = worker.node.ledger.waste.totals
    assert totals["read_advance"].wasted_bytes == 0
    # A slow reader may finish a block so late in one pass that LRU has it for the next.
    assert totals["eviction"].wasted_bytes < 0.01 * totals["eviction"].advised_bytes


@either_client
@pytest.mark.parametrize("stride", [128 * KIB, 8 * MIB, 16 * MIB])
def test_other_buffer_sizes_than_hadoop_s_defaults_are_followed(short_circuit, stride):
    worker = SimulatedWorker(8 * GIB, datanode=DataNodeReads(stride // 128, stride))
    blocks = [worker.block(number, 128) for number in range(24)]
    worker.scan(blocks, short_circuit=short_circuit, stride=stride)
    worker.run(11)
    reads = [worker.node.reads_of(worker.record(block)) for block in blocks]
    worker.scan(blocks, short_circuit=short_circuit, stride=stride)
    worker.run(2)
    assert [worker.node.reads_of(worker.record(block)) for block in blocks] == [
        n + 1 for n in reads
    ]
    assert worker.done_mib(Verb.READ) > 0.7 * 24 * 128


@either_kernel
def test_each_of_several_readers_of_one_block_gets_its_own_range_and_no_more(sees_dirty):
    worker = SimulatedWorker(4 * GIB, sees_dirty=sees_dirty)
    block = worker.block(0, 256)
    for start in (0, 64, 128):
        worker.read(block, start, start + 64 if start < 128 else 256)
    worker.scan([])
    starts = {action.span.start // (64 * MIB) for action in worker.actions}
    assert starts >= {0, 1, 2}
    assert worker.done_mib(Verb.READ) > 180
    assert (worker.read_mib, worker.node.reads_of(worker.record(block))) == (256, 1)


@either_client
def test_readers_of_a_few_ranges_are_served_and_little_is_read_in_vain(short_circuit):
    worker, wanted_mib = SimulatedWorker(16 * GIB), 0
    for first in range(0, 48, 4):
        blocks = [worker.block(number, 128) for number in range(first, first + 4)]
        for start, end in ((127, 128), (8, 28), (50, 70), (90, 110)):
            worker.scan(blocks, start=start, end=end, short_circuit=short_circuit)
            wanted_mib += 4 * (end - start)
    assert worker.done_mib(Verb.READ) > 0.4 * wanted_mib
    assert worker.read_mib < 1.2 * wanted_mib
    # Once it knows their length, only the DataNode's own read-ahead passes their ends.
    assert all(block.cached_mib <= 61 + 3 * 3 * (not short_circuit) for block in blocks)


def test_the_first_readers_from_inside_a_block_get_a_short_prefetch():
    worker = SimulatedWorker(16 * GIB)
    worker.scan([block := worker.block(0, 128)], start=40, end=52)
    assert 12 < block.cached_mib <= 3 * 12


@either_client
@pytest.mark.parametrize("policy", ["adaptive", "mru"])
@pytest.mark.parametrize("reads", [2, 5, 50])
def test_small_reads_of_a_cached_block_earn_no_credit(short_circuit, policy, reads):
    worker = SimulatedWorker(policy=policy)
    block = worker.block(0, 32, CACHED)
    for number in range(reads):
        worker.scan([block], start=number % 32, end=number % 32 + 1, short_circuit=short_circuit)
    worker.run(4)
    assert worker.node.uses.gain.read_bytes == 0
    assert (worker.actions, block.cached_mib) == ([], 32)
    worker.scan([block], short_circuit=short_circuit)
    assert worker.node.uses.gain.read_bytes == 32 * MIB


def test_random_reads_that_add_up_to_a_block_make_the_estimate_unknown():
    worker = SimulatedWorker()
    block = worker.block(0, 32, CACHED)
    for number in range(32):
        worker.scan([block], start=number, end=number + 1, short_circuit=True)
    gain = worker.node.uses.gain
    assert (gain.known, gain.hit_bytes, gain.unknown_bytes) == (False, 0, 32 * MIB)


def test_a_ranked_block_that_is_then_read_in_pieces_leaves_the_policy():
    worker, ranked = SimulatedWorker(), []
    worker.scan([block := worker.block(0)])
    for _ in range(2):
        worker.scan([block], end=2)
        worker.run(1)
        ranked.append(worker.node.blocks.is_ranked(worker.record(block)))
    assert ranked == [True, False]


def test_nothing_is_credited_while_paused_and_a_hit_on_the_ssd_is():
    worker = SimulatedWorker(256 * MIB)
    worker.tick()
    worker.observe(SsdHit("BP/blk_9", 64 * MIB))
    gain = worker.node.uses.gain
    assert (gain.hit_bytes, gain.ssd_hit_bytes, gain.lru_hit_bytes) == (64 * MIB, 64 * MIB, 0)
    worker.pause()
    worker.scan([worker.block(0, 64, CACHED)] * 3, slots=1)
    worker.observe(SsdHit("BP/blk_9", 64 * MIB))
    assert (gain.read_bytes, gain.hit_bytes) == (64 * MIB, 64 * MIB)


def measured(bytes_per_s, seek_s):
    """After a second of small reads, and then one of large reads, twice."""
    disk, moved, busy_s, requests = Disk("sda"), 0, 0, 0
    for now, request_bytes in enumerate([1, *[16 * KIB, 32 * MIB] * 8]):
        count = 1 + int(1 / (request_s := seek_s + request_bytes / bytes_per_s))
        moved, busy_s = moved + count * request_bytes, busy_s + count * request_s
        requests += count * -(-request_bytes // MIB)
        counters = DiskCounters(moved, 0, busy_s, busy_s, 0, requests)
        disk.sampled(DiskSample("sda", 128 * KIB, counters), now, has_our_requests=False)
    return disk


@pytest.mark.parametrize(
    ("bytes_per_s", "seek_s", "batch_mib"),
    [(150 * MB, 0.008, 64), (25 * MB, 0.048, 64), (270 * MB, 0.013, 128), (500 * MB, 0.0001, 8)],
)
def test_a_batch_follows_from_the_disk_s_measured_seek_time_and_rate(
    bytes_per_s, seek_s, batch_mib
):
    disk = measured(bytes_per_s, seek_s)
    assert disk.bytes_per_s == pytest.approx(bytes_per_s, rel=0.1)
    assert disk.seek_s == pytest.approx(seek_s, rel=0.1)
    assert disk.batch_bytes == batch_mib * MIB


@either_kernel
def test_a_reader_whose_prefetch_the_kernel_has_reclaimed_gets_another(sees_dirty):
    worker = SimulatedWorker(8 * GIB, sees_dirty=sees_dirty)
    worker.scan([worker.block(number) for number in range(4)])
    reader = worker.read(block := worker.block(4), mib_per_tick=1)
    while block.cached_mib < 64:
        worker.tick()
    reader.mib_per_tick = 0
    worker.run(1)
    worker.drop(block, Span(lost_from := (reader.at + 4) * MIB, 64 * MIB))
    worker.run(7)
    reader.mib_per_tick = 1
    while reader.at * MIB < lost_from + 12 * MIB:
        worker.tick()
    assert reader.at < 60
    assert ABSENT not in block.cells[reader.at :]
    wasted_bytes = worker.node.ledger.waste.totals["read_advance"].wasted_bytes
    assert wasted_bytes == 64 * MIB - lost_from
