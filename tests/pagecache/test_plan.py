"""The planner, without a kernel."""

import random

import pytest

from hadvise.config.settings import Settings
from hadvise.kernel.cache import Residency
from hadvise.pagecache.applications import Applications
from hadvise.pagecache.plan.advance import BUDGET_SHARE, POLITE_WINDOW_BYTES
from hadvise.pagecache.plan.planner import plan
from hadvise.pagecache.plan.snapshot import (
    DiskState,
    Fetch,
    Guidance,
    Keep,
    MemoryState,
    Snapshot,
    Verb,
)
from hadvise.pagecache.state import TrackedFile
from hadvise.pagecache.streams import MIN_PEERS, Stream
from hadvise.pagecache.table import FileTable
from hadvise.plugin.messages import ReadReport, Replica
from hadvise.units import GIB, MIB
from hadvise.watch.limits import Limits
from hadvise.watch.names import TEMPORARY, Kind, Role, Root

NOW = 1000
SIZE = 64 * MIB
CLEAN, DIRTY = Residency(SIZE), Residency(SIZE, SIZE)


def file(name, kind=Kind.BLOCK, residency=CLEAN, **fields):
    fields = {"disk": "sda", "size": SIZE, "visible": True, "written_at": NOW - 10, **fields}
    return TrackedFile(Root("/", True), name, Role(kind, name), residency=residency, **fields)


def streamed(name, position_mib=16, **fields):
    position = position_mib * MIB
    stream = Stream(0, position, position + 4 * MIB, cold=True, moved_at=NOW)
    return file(name, residency=Residency(stream.frontier), opens=1, stream=stream, **fields)


def snapshot(*files, free_mib=512, idle=False, stale_foreign_mib=0):
    disks = {n: DiskState(n, MIB, SIZE, reading=not idle, queue_empty=idle) for n in ("sda", "sdb")}
    return Snapshot(
        NOW,
        MemoryState(GIB, free_mib * MIB, 32 * MIB, stale_foreign_mib * MIB),
        disks,
        files,
        [f for f in files if f.opens],
        [f for f in files if f.residency.dirty or f.residency.writeback],
        [f for f in files if f.role.kind in TEMPORARY],
        {(f.role.kind, f.role.key): f for f in files},
        lambda: (f.role.key for f in files if f.role.kind is Kind.BLOCK),
        128 * MIB,
    )


def planned(verb, state, policy="adaptive", **settings):
    actions = plan(state, Settings(policy=policy, **settings))
    return [action.file.path for action in actions if action.verb is verb]


def test_adaptive_evicts_only_when_memory_is_short_and_mru_whatever_is_free():
    read = file("read", reads=1)
    assert planned(Verb.EVICT, snapshot(read)) == []
    assert planned(Verb.EVICT, snapshot(read, free_mib=0)) == ["read"]
    assert planned(Verb.EVICT, snapshot(read, file("unread")), "mru") == ["read"]


def test_spent_data_goes_first_then_blocks_then_waiting_data_then_blocks_that_overtook_it():
    files = [
        file("spent", Kind.REDUCE_INPUT, reads=1),
        file("block"),
        file("map output", Kind.MAP_OUTPUT),
        file("reduce file", Kind.REDUCE_INPUT),
        file("hot", read_times=(NOW - 1, NOW - 3, NOW - 5)),
    ]
    for gone in range(len(files)):
        left = files[gone:]
        assert planned(Verb.EVICT, snapshot(*reversed(left), free_mib=0)) == [left[0].path]


def test_room_is_made_for_a_turn_before_it_is_read():
    actions = plan(snapshot(streamed("cold"), file("old"), free_mib=32), Settings())
    assert [(a.verb, a.file.path) for a in actions] == [(Verb.EVICT, "old"), (Verb.READ, "cold")]


@pytest.mark.parametrize(
    ("mechanism", "verb"),
    [("read_advance", Verb.READ), ("early_write", Verb.FLUSH), ("eviction", Verb.EVICT)],
)
def test_a_disabled_mechanism_plans_nothing_and_the_others_go_on(mechanism, verb):
    files = streamed("cold"), file("old"), file("new", residency=DIRTY)
    actions = plan(snapshot(*files, free_mib=0, idle=True), Settings(disabled=(mechanism,)))
    assert {action.verb for action in actions} == set(Verb) - {verb}


def test_room_for_a_shuffle_is_made_ahead_of_it_but_not_from_blocks_that_are_reread():
    outputs = [file(f"output {number}", Kind.MAP_OUTPUT, DIRTY) for number in range(4)]
    blocks = file("scanned"), file("reread", read_times=(3, 2, 1))
    assert planned(Verb.EVICT, snapshot(*blocks, free_mib=200)) == []
    assert planned(Verb.EVICT, snapshot(*blocks, *outputs, free_mib=200)) == ["scanned"]


def test_for_a_reducer_s_next_block_room_is_made_behind_its_writer_but_not_its_last_page():
    def evicted(*others, **fields):
        written = file("written", **{"opens": 1, "writing": True, **fields})
        actions = plan(snapshot(written, *others, free_mib=100), Settings())
        return [(a.file.path, *a.span) for a in actions if a.verb is Verb.EVICT]

    unwritten = file("reduce file", Kind.REDUCE_INPUT, DIRTY)
    assert evicted(unwritten) == [("written", 0, 56 * MIB)]
    assert evicted(unwritten, file("scanned")) == [("scanned", 32 * MIB, SIZE)]
    assert evicted() == []
    assert evicted(unwritten, opens=2) == []
    assert evicted(unwritten, residency=DIRTY) == []


def test_while_others_stale_cache_is_there_only_spent_data_is_evicted():
    files = file("block"), file("spent", Kind.REDUCE_INPUT, Residency(MIB), reads=1)
    assert planned(Verb.EVICT, snapshot(*files, free_mib=0, stale_foreign_mib=500)) == ["spent"]


def test_windows_are_smaller_where_the_kernel_is_left_to_make_room():
    def advanced(**memory):
        state = snapshot(*(streamed(str(number)) for number in range(4)), idle=True, **memory)
        return sum(a.span.length for a in plan(state, Settings()) if a.verb is Verb.READ)

    assert 0 < advanced(free_mib=0, stale_foreign_mib=500) <= GIB / 10 < advanced(free_mib=0)


def test_overdue_temporary_data_is_written_and_evicted_before_any_block():
    blocks = [file(str(number)) for number in range(8)]
    old = [file(name, Kind.MAP_OUTPUT, *state) for name, *state in (["clean"], ["dirty", DIRTY])]
    state = snapshot(*blocks, *old, file("new", Kind.MAP_OUTPUT, written_at=NOW), free_mib=0)
    assert (planned(Verb.EVICT, state)[0], planned(Verb.FLUSH, state)) == ("0", [])
    state.memory.overdue_before = NOW - 1
    assert (planned(Verb.EVICT, state), planned(Verb.FLUSH, state)) == (["clean"], ["dirty"])


def test_blocks_are_flushed_first_then_map_output_then_reduce_files_and_spills_never():
    kinds = [Kind.BLOCK, Kind.MAP_OUTPUT, Kind.REDUCE_INPUT, Kind.SPILL]
    files = [file(kind.value, kind, DIRTY) for kind in kinds]
    for done, expected in enumerate([["block"], ["map_output"], ["reduce_input"], []]):
        assert planned(Verb.FLUSH, snapshot(*reversed(files[done:]), free_mib=0)) == expected


def test_nothing_is_flushed_near_our_own_memory_limit():
    state = snapshot(file("block", residency=DIRTY), idle=True)
    state.memory.near_own_limit = True
    assert planned(Verb.FLUSH, state) == []


def test_with_memory_to_spare_only_blocks_are_flushed_and_only_on_an_idle_disk():
    block, output = file("block", residency=DIRTY), file("output", Kind.MAP_OUTPUT, DIRTY)
    assert planned(Verb.FLUSH, snapshot(block, output)) == []
    assert planned(Verb.FLUSH, snapshot(block, output, idle=True)) == ["block"]
    assert planned(Verb.FLUSH, snapshot(output, idle=True)) == []


def test_temporary_data_stays_dirty_while_blocks_can_be_evicted_instead():
    blocks = [file(str(number)) for number in range(8)]
    state = snapshot(file("output", Kind.MAP_OUTPUT, DIRTY), *blocks, free_mib=0)
    assert planned(Verb.FLUSH, state) == []


def test_a_disk_that_is_still_writing_holds_up_no_other():
    busy = file("busy", residency=Residency(SIZE, 0, SIZE))
    files = busy, file("a", residency=DIRTY), file("b", residency=DIRTY, disk="sdb")
    assert planned(Verb.FLUSH, snapshot(*files, idle=True)) == ["b"]


def test_turns_stay_short_while_small_reads_wait_on_the_same_disk():
    state = snapshot(streamed("cold"), idle=True)
    for _ in range(2):
        small = Stream(0, 0, 4096, cold=True, moved_at=NOW)
        state.disks["sda"].lengths.record(small, SIZE, wholly_cached=False, now=NOW)
    assert sum(action.span.length for action in plan(state, Settings())) <= POLITE_WINDOW_BYTES


def sampled_blocks():
    return [
        file(str(mib), residency=Residency(mib * MIB), opens=1, opened_at=NOW, sampled_to=mib * MIB)
        for mib in (24, 8, 16, 40)
    ]


def test_sampled_blocks_take_only_free_memory_and_a_disk_that_no_reader_needs():
    def read(*others, **fields):
        state = snapshot(*sampled_blocks(), *others, **fields)
        return planned(Verb.READ, state, enabled=("sampled_blocks",))

    assert read(idle=True) == ["8"]
    assert read() == []
    assert read(idle=True, free_mib=300) == []
    assert read(streamed("new", 2), idle=True) == []


def test_sampled_blocks_are_read_only_if_enabled_and_not_disabled():
    state, named = snapshot(*sampled_blocks(), idle=True), ("sampled_blocks",)
    assert planned(Verb.READ, state) == []
    assert planned(Verb.READ, state, enabled=named) == ["8"]
    assert planned(Verb.READ, state, enabled=named, disabled=named) == []


def random_file(rng, name):
    if rng.random() < 0.4:
        return streamed(name, rng.randrange(60), kind=rng.choice([Kind.BLOCK, Kind.SPILL]))
    cached = rng.choice([0, SIZE // 2, SIZE])
    residency = Residency(cached, rng.choice([0, cached]))
    return file(name, rng.choice(list(Kind)), residency, opens=rng.randrange(2), reads=1)


@pytest.mark.parametrize("policy", ["adaptive", "mru"])
def test_no_plan_touches_what_it_must_not_or_exceeds_the_budget(policy):
    rng, verbs = random.Random(1), set()
    for _ in range(300):
        files = [random_file(rng, str(number)) for number in range(rng.randrange(1, 60))]
        state = snapshot(*files, free_mib=rng.choice([0, 40, 900]), idle=rng.random() < 0.5)
        before = repr(files)
        actions = plan(state, Settings(policy=policy))
        assert repr(files) == before
        assert sum(a.span.length for a in actions if a.verb is Verb.READ) <= GIB * BUDGET_SHARE
        for verb, target, span, reason, *_ in actions:
            verbs.add(verb)
            assert reason
            assert 0 <= span.start < span.end <= SIZE
            if verb is Verb.EVICT:
                assert not target.opens
                assert not target.residency.dirty
    assert verbs == set(Verb)


def test_under_a_coordinator_what_it_dropped_goes_first_and_what_it_pinned_goes_last():
    keeps = {"read once": Keep.UNPROVEN, "kept": Keep.PROVEN, "pinned": Keep.PINNED}
    files = [file(name) for name in ("dropped", "block", *keeps)]
    files.insert(3, file("map output", Kind.MAP_OUTPUT))
    for gone in range(len(files)):
        state = snapshot(*reversed(files[gone:]), free_mib=0)
        state.guidance = Guidance(lambda f: keeps.get(f.path, Keep.NO), ["dropped"])
        assert planned(Verb.EVICT, state) == [files[gone].path]


def test_a_node_breaks_the_largest_kept_input_before_a_small_one_that_was_read_once():
    sizes = {"huge": 64 * SIZE, "large": 16 * SIZE, "small": 2 * SIZE}
    files = list(map(file, sizes))
    for gone in range(len(files)):
        state = snapshot(*reversed(files[gone:]), free_mib=0)
        state.guidance = Guidance(
            lambda f: Keep.UNPROVEN if f.path == "small" else Keep.PROVEN,
            input_bytes=lambda f: sizes[f.path],
        )
        assert planned(Verb.EVICT, state) == [files[gone].path]


@pytest.mark.parametrize(
    ("idle", "urgent", "free_mib", "fetched"),
    [
        (True, False, 512, True),
        (False, False, 512, False),
        (False, True, 512, True),
        (True, True, 0, False),
    ],
)
def test_a_fetch_takes_an_idle_disk_or_an_operator_and_evicts_nothing_kept(
    idle, urgent, free_mib, fetched
):
    cold, kept = file("cold", residency=Residency()), [file(f"kept {n}") for n in range(4)]
    state = snapshot(cold, *kept, idle=idle, free_mib=free_mib)
    state.guidance = Guidance(lambda _: Keep.PROVEN, (), [Fetch(cold, urgent)])
    assert planned(Verb.READ, state) == ["cold"] * fetched


def test_a_reader_is_trusted_by_the_habit_of_its_own_application():
    table = FileTable(lambda *_: None, Limits())
    applications = Applications(table)

    def begin(number, application):
        """The report comes first, as the plug-in's does."""
        replica = Replica("BP-1", number, 1, SIZE)
        applications.apply([ReadReport("disk", replica, 0, application, 0)], NOW)
        block = table.by_key[Kind.BLOCK, replica.key] = streamed(replica.key, position_mib=1)
        applications.apply([], NOW + 0.1)
        return block

    for number in range(MIN_PEERS):
        for application, whole in (("scan", True), ("peek", False)):
            block = begin(2 * number + whole, application)
            block.habit.record(block.stream, SIZE, wholly_cached=whole, now=0)
    scan, peek = begin(10, "scan"), begin(11, "peek")
    assert planned(Verb.READ, snapshot(scan, peek, begin(12, "new"))) == [scan.path]
