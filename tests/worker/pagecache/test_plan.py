"""The planner's rules, each on a simulated worker that has been brought into one state."""

import random
from collections import Counter

import pytest

from hadvise.common.ranges import Ranges
from hadvise.common.units import GIB, MIB, NEVER, Span
from hadvise.formats.names import TEMPORARY, Kind
from hadvise.worker.actions import Action, Reason, Verb, whole
from hadvise.worker.events import FileChange
from hadvise.worker.mechanisms.prefetch import BUDGET_SHARE
from hadvise.worker.mechanisms.snapshot import Directives, Fetch, Keep, SsdView
from hadvise.worker.model.disks import MIN_BATCH_BYTES
from hadvise.worker.observations import Finished, MemorySample, Started
from tests.worker.simulated import ABSENT, CACHED, DIRTY, SimulatedWorker

pytestmark = pytest.mark.each_file_system


def new_worker(memory_bytes=GIB, **options):
    worker = SimulatedWorker(memory_bytes, **options)
    worker.acts = False
    worker.tick()
    return worker


def read_block(worker, number, times=1):
    worker.scan([block := worker.block(number, 64, CACHED)] * times, slots=1)
    return block


def dirty_block(worker, number):
    return worker.written(worker.block(number, 64, DIRTY))


def spent_file(worker, mib=64):
    data = worker.temporary("spent", Kind.REDUCE_INPUT, mib)
    for change in (FileChange.OPENED, FileChange.CLOSED):
        worker.event(change, data)
    return data


def actions_of(worker, verb, free_mib=None):
    if free_mib is not None:
        worker.leave_free(free_mib)
    worker.settle()
    return [action for action in worker.plan() if action.verb is verb]


def planned(worker, verb, free_mib=None):
    return [worker.files[action.file.path] for action in actions_of(worker, verb, free_mib)]


def order_of(worker, verb):
    """The files in the order that they are chosen, while memory stays short."""
    order = []
    while chosen := planned(worker, verb, free_mib=0):
        order.append(chosen[0])
        worker.delete(chosen[0])
    return order


def slow_reader(worker, number):
    """It keeps its disk busy, and is far from its end."""
    worker.read(block := worker.block(number, 2048), mib_per_tick=4)
    return block


def test_adaptive_evicts_only_when_memory_is_short_and_mru_whatever_is_free():
    worker = new_worker()
    block = read_block(worker, 0)
    assert planned(worker, Verb.EVICT) == []
    assert planned(worker, Verb.EVICT, free_mib=0) == [block]
    worker = new_worker(policy="mru")
    block, _ = read_block(worker, 0), worker.block(1, 64, CACHED)
    assert planned(worker, Verb.EVICT) == [block]


def test_spent_data_goes_first_then_blocks_then_waiting_data_then_blocks_that_overtook_it():
    worker = new_worker()
    fetched = worker.temporary("fetched", Kind.REDUCE_INPUT)
    output = worker.temporary("output", Kind.MAP_OUTPUT)
    hot, block, spent = read_block(worker, 0, times=3), read_block(worker, 1), spent_file(worker)
    assert order_of(worker, Verb.EVICT) == [spent, block, output, fetched, hot]


def test_room_is_made_for_a_batch_before_it_is_read():
    worker = new_worker()
    old = read_block(worker, 0)
    worker.read(cold := worker.block(1))
    worker.run(0.2)
    worker.leave_free(40)
    worker.sense()
    actions = [(action.verb, action.file.path) for action in worker.plan()]
    assert actions == [(Verb.EVICT, old.path), (Verb.READ, cold.path)]


@pytest.mark.parametrize(
    ("mechanism", "verb"),
    [("read_advance", Verb.READ), ("early_write", Verb.FLUSH), ("eviction", Verb.EVICT)],
)
def test_a_disabled_mechanism_plans_nothing_and_the_others_go_on(mechanism, verb):
    worker = new_worker(disabled=(mechanism,))
    read_block(worker, 0), dirty_block(worker, 1), worker.read(worker.block(2))
    worker.run(0.2)
    worker.leave_free(0)
    worker.run(0.04)
    assert {action.verb for action in worker.plan()} == set(Verb) - {verb, Verb.COPY}


@pytest.mark.parametrize(("disabled", "reasons"), [((), [Reason.ON_SSD]), (("eviction",), [])])
def test_a_block_that_the_ssd_now_serves_is_evicted_unless_eviction_is_disabled(disabled, reasons):
    worker = new_worker(disabled=disabled)
    file = worker.record(read_block(worker, 0))
    worker.ssd = SsdView(copied=lambda _: Ranges((0, file.size)), duplicated=[file])
    assert [action.reason for action in actions_of(worker, Verb.EVICT)] == reasons


def test_a_block_that_deserves_a_copy_gets_it_first_and_stays_while_it_is_copied():
    worker = new_worker()
    file = worker.record(read_block(worker, 0))
    worker.ssd = SsdView(wanted=[file.role.key], takes_more=True)
    assert [action.copy_first for action in actions_of(worker, Verb.EVICT, 0)] == [True]
    worker.observe(Started(whole(Verb.COPY, file, Reason.MEMORY_SHORT)))
    assert planned(worker, Verb.EVICT) == []


def test_room_for_a_shuffle_is_made_ahead_of_it_but_not_from_blocks_that_are_reread():
    worker = new_worker(policy="lru")
    scanned, _ = read_block(worker, 0), read_block(worker, 1, times=3)
    assert planned(worker, Verb.EVICT, free_mib=200) == []
    for number in range(4):
        worker.temporary(f"output {number}", Kind.MAP_OUTPUT, 64, DIRTY)
    assert planned(worker, Verb.EVICT, free_mib=200) == [scanned]


@pytest.mark.parametrize(
    ("unwritten", "opens", "state", "evicted"),
    [(1, 1, CACHED, True), (0, 1, CACHED, False), (1, 2, CACHED, False), (1, 1, DIRTY, False)],
)
def test_for_a_reducer_s_next_block_room_is_made_behind_its_writer_but_not_its_last_page(
    unwritten, opens, state, evicted
):
    worker = new_worker()
    block = worker.block(0, 64, state)
    block.role = block.role._replace(finished=False)
    for change in (FileChange.CREATED, *[FileChange.OPENED] * opens):
        worker.event(change, block)
    worker.temporary("fetched", Kind.REDUCE_INPUT, 64 * unwritten, DIRTY)
    spans = [action.span for action in actions_of(worker, Verb.EVICT, free_mib=100)]
    assert spans == [Span(0, 56 * MIB)] * evicted


def test_while_untracked_cache_may_be_stale_only_spent_data_is_evicted():
    worker = new_worker()
    worker.untracked_mib, _, spent = 500, read_block(worker, 0), spent_file(worker, 1)
    assert planned(worker, Verb.EVICT, free_mib=0) == [spent]


def test_windows_are_smaller_where_the_kernel_is_left_to_make_room():
    def prefetched(untracked_mib):
        worker = new_worker()
        worker.untracked_mib = untracked_mib
        for number in range((600 - untracked_mib) // 64):
            read_block(worker, number)
        for number in range(100, 104):
            slow_reader(worker, number)
        worker.run(2)
        worker.leave_free(0)
        worker.sense(count_cache=False)
        return sum(action.span.length for action in worker.plan() if action.verb is Verb.READ)

    assert 0 < prefetched(500) <= GIB / 10 < prefetched(0)


@pytest.mark.parametrize(("keep_free_mib", "overdue"), [(16, True), (900, False)])
def test_temporary_data_that_waited_while_blocks_missed_is_written_and_evicted_first(
    keep_free_mib, overdue
):
    """But not if they missed for want of memory that is kept free."""
    worker = new_worker(keep_free_bytes=keep_free_mib * MIB)
    old = [worker.temporary(str(state), Kind.MAP_OUTPUT, 64, state) for state in (CACHED, DIRTY)]
    blocks = [read_block(worker, number) for number in range(6)]
    for block in blocks[:3]:
        worker.drop(block)
    worker.run(3)
    worker.scan(blocks[:3])
    assert (worker.node.memory.overdue_before != NEVER) == overdue
    if overdue:
        worker.temporary("new", Kind.MAP_OUTPUT)
        assert (planned(worker, Verb.EVICT, 0), planned(worker, Verb.FLUSH)) == (old[:1], old[1:])


def test_the_policy_counts_on_less_for_memory_that_is_kept_free_and_the_estimate_does_not():
    worker = new_worker(keep_free_bytes=768 * MIB)
    worker.scan([worker.block(number, 16) for number in range(32)] * 2)
    assert worker.node.memory.block_capacity_bytes == pytest.approx(256 * MIB, rel=0.1)
    assert worker.node.uses.gain.lru_hit_bytes == 32 * 16 * MIB


def test_blocks_are_flushed_first_then_map_output_then_reduce_files_and_spills_never():
    worker = new_worker()
    _, fetched, output = (
        worker.temporary(k.value, k, 64, DIRTY)
        for k in (Kind.SPILL, Kind.REDUCE_INPUT, Kind.MAP_OUTPUT)
    )
    block = dirty_block(worker, 0)
    assert order_of(worker, Verb.FLUSH) == [block, output, fetched]


def test_nothing_is_flushed_near_our_own_memory_limit():
    worker = new_worker()
    block = dirty_block(worker, 0)
    assert planned(worker, Verb.FLUSH) == [block]
    worker.observe(MemorySample("machine", GIB, GIB // 2, near_own_limit=True))
    assert worker.plan() == []


def test_with_memory_to_spare_only_blocks_are_flushed_and_only_on_an_idle_disk():
    worker = new_worker(8 * GIB, disks=2)
    worker.temporary("output", Kind.MAP_OUTPUT, 64, DIRTY)
    assert planned(worker, Verb.FLUSH) == []
    _, on_idle_disk = dirty_block(worker, 0), dirty_block(worker, 1)
    slow_reader(worker, 2)
    assert planned(worker, Verb.FLUSH) == [on_idle_disk]


def test_temporary_data_stays_dirty_while_blocks_can_be_evicted_instead():
    worker = new_worker()
    for number in range(8):
        read_block(worker, number)
    worker.temporary("output", Kind.MAP_OUTPUT, 64, DIRTY)
    assert planned(worker, Verb.FLUSH, free_mib=0) == []


@pytest.mark.parametrize(("reached", "again"), [(None, False), (0, True)])
def test_a_flush_that_was_cut_short_is_planned_again(reached, again):
    worker = new_worker(sees_dirty=False)
    dirty_block(worker, 0)
    [flush] = actions_of(worker, Verb.FLUSH)
    worker.observe(Started(flush), Finished(flush, reached=reached))
    assert actions_of(worker, Verb.FLUSH) == [flush] * again


def test_a_prefetch_that_was_cut_short_is_planned_again():
    worker = new_worker()
    worker.read(worker.block(0), end=12)
    worker.run(0.12)
    worker.readers.clear()  # It stands still.
    [batch] = actions_of(worker, Verb.READ)
    worker.observe(Started(batch))
    assert worker.plan() == []
    worker.observe(Finished(batch, reached=batch.span.start))
    assert actions_of(worker, Verb.READ) == [batch]


def test_without_cachestat_the_oldest_file_counts_as_written_once_the_machine_has_less_dirty():
    worker = new_worker(sees_dirty=False)
    outputs = [worker.temporary(str(number), Kind.MAP_OUTPUT, 64, DIRTY) for number in range(3)]
    worker.tick()
    worker.observe(MemorySample("machine", GIB, GIB // 2, False, 192 * MIB, 130 * MIB))
    worker.tick()
    assert [worker.record(output).residency.dirty // MIB for output in outputs] == [0, 64, 64]


def test_batches_stay_short_while_small_reads_wait_on_the_same_disk():
    def longest_batch(*, small_reads, read_ahead_mib):
        worker = SimulatedWorker(8 * GIB)
        worker.read_ahead_bytes = read_ahead_mib * MIB
        worker.read(worker.block(0, 2048), mib_per_tick=1)
        for _ in range(100):
            if small_reads:
                worker.node.reads.lengths["/data/0"].record(0, worker.now)
            worker.tick()
        of_blocks = (action for action in worker.actions if action.file.role.kind is Kind.BLOCK)
        return max((action.span.length for action in of_blocks), default=0)

    assert longest_batch(small_reads=False, read_ahead_mib=4) > 4 * MIN_BATCH_BYTES
    assert 0 < longest_batch(small_reads=True, read_ahead_mib=1) <= MIN_BATCH_BYTES
    assert longest_batch(small_reads=True, read_ahead_mib=4) == 0


def something_happens(worker, rng, number):
    files = [
        data for data in worker.files.values() if all(r.data is not data for r in worker.readers)
    ]
    choice, state = rng.random(), rng.choice([ABSENT, CACHED, DIRTY])
    if choice < 0.1:
        worker.temporary(str(number), rng.choice(TEMPORARY), 16, state)
    elif choice < 0.15:
        worker.written(worker.block(number, 32, DIRTY))
    elif choice < 0.3:
        end = rng.choice([None, None, 1, 20])
        worker.read(worker.block(number), end=end, short_circuit=rng.random() < 0.5)
    elif choice < 0.45 and files and not any(drive.queue for drive in worker.drives):
        worker.delete(rng.choice(files))
    elif choice < 0.5 and files:
        worker.drop(rng.choice(files))


@pytest.mark.parametrize("policy", ["adaptive", "mru"])
@pytest.mark.parametrize("seed", range(3))
def test_no_plan_touches_what_it_must_not_and_the_totals_stay_true(policy, seed):
    rng, worker = random.Random(seed), SimulatedWorker(GIB, disks=4, policy=policy)
    for number in range(500):
        something_happens(worker, rng, number)
        done = len(worker.actions)
        worker.tick()
        actions, being_read = worker.actions[done:], {reader.data.path for reader in worker.readers}
        assert sum(a.span.length for a in actions if a.verb is Verb.READ) <= GIB * BUDGET_SHARE
        for verb, file, span, *_ in actions:
            assert 0 <= span.start < span.end <= file.size
            assert verb is not Verb.EVICT or file.path not in being_read
    assert {action.verb for action in worker.actions} == set(Verb) - {Verb.COPY}
    worker.sense()
    assert worker.plan() == worker.plan()
    node, files = worker.node, worker.node.files.by_path.values()
    cached = Counter({kind: totals.cached_bytes for kind, totals in node.files.totals.items()})
    assert cached == Counter(
        {k: sum(f.residency.cached for f in files if f.role.kind is k) for k in Kind}
    )
    assert node.dirty.dirty_bytes == sum(file.residency.dirty for file in files)
    assert node.blocks.clean_bytes == sum(f.residency.clean for f in node.blocks.ranked.values())
    assert node.temporary.clean_bytes.total() == sum(f.residency.clean for f in node.temporary.of)


def test_under_a_coordinator_what_it_dropped_goes_first_and_what_it_pinned_goes_last():
    worker = new_worker()
    pinned, kept, read_once, block, dropped = (read_block(worker, number) for number in range(5))
    output = worker.temporary("output", Kind.MAP_OUTPUT)
    keeps = {read_once.path: Keep.UNPROVEN, kept.path: Keep.PROVEN, pinned.path: Keep.PINNED}
    worker.directives = Directives(lambda f: keeps.get(f.path, Keep.NO), [dropped.role.key])
    assert order_of(worker, Verb.EVICT) == [dropped, block, read_once, output, kept, pinned]


def test_a_node_breaks_the_largest_kept_input_before_a_small_one_that_was_read_once():
    worker = new_worker()
    small, large, huge = (read_block(worker, number) for number in range(3))
    sizes = {huge.path: 64 * GIB, large.path: 16 * GIB, small.path: 2 * GIB}
    worker.directives = Directives(
        lambda file: Keep.UNPROVEN if file.path == small.path else Keep.PROVEN,
        input_bytes=lambda file: sizes[file.path],
    )
    assert order_of(worker, Verb.EVICT) == [huge, large, small]


@pytest.mark.parametrize(
    ("idle", "urgent", "free_mib", "fetched"),
    [
        (True, False, 2048, True),
        (False, False, 2048, False),
        (False, True, 2048, True),
        (True, True, 0, False),
    ],
)
def test_a_fetch_takes_an_idle_disk_or_an_operator_and_evicts_nothing_kept(
    idle, urgent, free_mib, fetched
):
    worker = new_worker(4 * GIB, disabled=("read_advance",))
    for number in range(4):
        read_block(worker, number)
    worker.event(FileChange.FOUND, cold := worker.block(9))
    if not idle:
        slow_reader(worker, 10)
    fetches, kept_bytes = [Fetch(worker.record(cold), urgent)], {Keep.PROVEN: 256 * MIB}
    worker.directives = Directives(lambda _: Keep.PROVEN, (), fetches, kept_bytes=kept_bytes)
    expected = Action(Verb.READ, worker.record(cold), Span(0, 64 * MIB), Reason.ORDERED)
    assert actions_of(worker, Verb.READ, free_mib) == [expected] * fetched
