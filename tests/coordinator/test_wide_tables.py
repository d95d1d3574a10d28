"""Every call waits while the core works, so no piece of its work may grow with a table."""

import gc
import itertools
import sys
import tracemalloc
from collections import Counter
from types import SimpleNamespace

import pytest

from hadvise.api.cache import CacheTotal
from hadvise.api.cluster import MAX_ORDERS, Change
from hadvise.coordinator import locked_core
from hadvise.coordinator.core.catalog import LocatedBlock, LocatedFile
from hadvise.coordinator.core.core import CHANGES_AT_ONCE
from hadvise.coordinator.core.inventory import Inventory
from hadvise.coordinator.core.pin_list import DirectoryPin, PinList
from hadvise.coordinator.core.sweeps import BATCH_SHARE, MAX_SINGLE_INPUTS
from hadvise.coordinator.locked_core import SLICE_S, LockedCore
from tests.coordinator.model import POOL, SIZE, Model, name

pytestmark = pytest.mark.lane("cpu")

JOB = "application_1_{}".format


def partitions(model, count, table="/t"):
    """Each has one file of one block, and the catalog knows it."""
    first, model.next_id = model.next_id, model.next_id + count
    files = [
        LocatedFile(f"{table}/d={n}/part-0", POOL, [LocatedBlock(n, SIZE, [(f"n{n % 3}",) * 2])])
        for n in range(first, first + count)
    ]
    model.core.learn(files, model.now)
    return files


def read(model, files, job):
    model.yarn(job, "running")
    for at in range(0, len(files), 3000):
        blocks = [file.blocks[0] for file in files[at : at + 3000]]
        model.read(files[0]._replace(blocks=blocks), job, seconds=1)
    model.yarn(job, "succeeded")


def input_sizes(model):
    groups = set(model.core.placement.grouping.group_of.values())
    return sorted(len(group.files) for group in groups)


def calls_in(work):
    """How many Python functions it calls."""
    events = Counter()
    sys.setprofile(lambda _frame, event, _arg: events.update([event] * (event == "call")))
    try:
        work()
    finally:
        sys.setprofile(None)
    return events["call"]


class Counted(Model):
    most_calls = None

    def step(self):
        if self.most_calls is None:
            return super().step()
        pieces, ended = self.core.stepping(self.now), []
        while not ended:
            calls = calls_in(lambda: next(pieces, True) and ended.append(True))
            self.most_calls = max(self.most_calls, calls)
        return None


def test_merging_and_splitting_a_table_takes_pieces_that_do_not_grow_with_it():
    def largest_piece(count):
        model = Counted(ram=count)
        files = partitions(model, count)
        model.most_calls = 0
        for job, step, sizes in ((1, 1, [count]), (2, 2, [count // 2] * 2)):
            read(model, files[::step], JOB(job))
            model.run(4)
            assert input_sizes(model) == sizes
        assert len(model.core.placement.ram.cache.inputs) == 2
        assert sum(len(node.kept) for node in model.nodes) == count
        return model.most_calls

    assert largest_piece(1600) < 1.5 * largest_piece(400)


def test_files_may_be_replaced_and_read_in_the_middle_of_a_regrouping():
    class Interrupted(Model):
        def step(self):
            for _ in self.core.stepping(self.now):
                if files and self.rng.random() < 0.1:
                    file = files[at := self.rng.randrange(len(files))]
                    more = file.blocks[0]._replace(id=self.next_id)
                    self.next_id += 1
                    files[at] = file._replace(blocks=[*file.blocks, more])
                    list(self.core.warming(self.core.learn([files[at]], self.now), self.now))

    files = []
    model = Interrupted(ram=1000)
    files += partitions(model, 300)
    for job, step in enumerate((1, 2, 1, 3)):
        read(model, files[::step], JOB(job))
        model.run(4)
    files.clear()
    model.run(40)
    model.check_books()
    grouping, known = model.core.placement.grouping, model.core.catalog.files
    assert set(grouping.group_of) == set(known.values())
    assert all(file in group.files for file, group in grouping.group_of.items())


def test_a_file_of_a_wide_table_takes_no_more_memory_than_the_manual_says():
    model, count = Model(ram=4000), 2000
    read(model, partitions(model, 2000, "/first"), JOB(1))  # What does not grow with a table.
    files = partitions(model, 2 * MAX_SINGLE_INPUTS)
    read(model, files, JOB(2))
    tracemalloc.start()
    try:
        read(model, partitions(model, count), JOB(2))
        for node in model.nodes:
            node.kept, node.pin_ids = {}, {}
        size_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert size_bytes / count < 1600


def test_a_policy_is_told_of_all_that_a_first_scan_reads_though_it_comes_in_batches():
    model = Model(ram=100)
    read(model, partitions(model, 1200), JOB(1))
    model.run(1)
    assert 4 <= model.core.placement.ram.cache.state.turnovers <= 4 * (1 + BATCH_SHARE)


@pytest.mark.parametrize("job", ["", JOB(2)], ids=["unnamed reader", "job"])
def test_a_new_leader_batches_a_wide_table_and_ranks_a_partition_alone_once_it_is_read(job):
    model = Model(ram=400)
    read(model, files := partitions(model, 900), JOB(1))
    model.run(2)
    model.restart()
    model.core.learn(files, model.now)
    model.run(8)
    ram, catalog = model.core.placement.ram, model.core.catalog
    assert MAX_SINGLE_INPUTS < len(ram.cache.inputs) < MAX_SINGLE_INPUTS + 20
    block = files[-9].blocks[0].id
    assert ram.item(catalog.by_block[block]).size > SIZE
    model.read(files[-9], job)
    item = ram.item(catalog.by_block[block])
    assert (item.size, item.whole, item.use.total) == (SIZE, True, 2)
    read(model, files, JOB(3))
    model.run(4)
    assert (input_sizes(model)[-1] >= 899, ram.cache.state.used_bytes) == (True, 900 * SIZE)
    model.check_books()


def test_the_core_makes_no_garbage_that_only_the_collector_could_free():
    """The process hides old objects from the collector, so such garbage would stay for ever."""
    model = Model(ram=20, ssd=20, max_blocks=3000)
    gc.collect()
    gc.disable()
    try:
        for job in range(4):
            read(model, partitions(model, 150, f"/t{job}"), JOB(job))
            model.run(35)
        assert gc.collect() == 0
    finally:
        gc.enable()


def test_one_report_applies_few_changes_and_evicts_no_more_than_its_reply_holds():
    model = Model(nodes=1, ram=3000)
    [node], ram = model.nodes, model.core.placement.ram
    file = model.file("/large", 3000, replicas=1)
    model.core.learn([file], model.now)
    for block in file.blocks:
        node.session.report_change(Change("read", "disk", name(block), SIZE))
    node.obey(model.core.report(node.report(model.now), model.now), model.now)
    assert len(node.kept) == CHANGES_AT_ONCE
    model.run(5)
    node.offer[0] = 0
    model.run(1)
    assert ram.used_bytes(0) == (3000 - MAX_ORDERS) * SIZE
    model.run(2)
    assert (ram.used_bytes(0), node.kept) == (0, {})


def test_a_listing_holds_the_core_no_longer_while_a_wide_table_is_being_fetched():
    def calls(count):
        model = Model(ram=count)
        model.core.pins.take(PinList().with_directory("/t", DirectoryPin(model.now + 100)))
        for file in model.core.learn(partitions(model, count), model.now):
            model.core.pins.pin(file, model.now)
        assert Inventory(model.core, model.now).total(model.core.pins.by_file) == CacheTotal(
            count=count,
            size_bytes=count * SIZE,
            wanted_bytes=count * SIZE,
            cached_bytes=0,
            fetching_bytes=count * SIZE,
        )
        return calls_in(lambda: Inventory(model.core, model.now))

    assert calls(300) == calls(30)


def test_long_work_gives_up_the_lock_between_its_slices(monkeypatch):
    ticks, locked, slices = itertools.count(), LockedCore(None), [[]]
    clock = SimpleNamespace(
        monotonic=lambda: next(ticks) * SLICE_S * 0.4,
        sleep=lambda _: slices.append([]) if not locked._lock.locked() else None,
    )
    monkeypatch.setattr(locked_core, "time", clock)
    locked.in_slices(lambda *_: (slices[-1].append(number) for number in range(7)))
    assert slices == [[0, 1, 2], [3, 4, 5], [6], []]
