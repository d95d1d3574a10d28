"""Against the real inotify."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from hadvise.common.units import KIB, MIB, Span
from hadvise.formats.names import Kind, Root
from hadvise.operate.demo.traffic import DataNode, MapReduceJob, ShortCircuitClient, drain, filler
from hadvise.worker.events import (
    Accessed,
    DirectoryGone,
    Fetched,
    FileChange,
    FileEvent,
    RootChanged,
)
from hadvise.worker.sense.watch.read_counter import MAX_BLOCKS_PER_DRAIN
from hadvise.worker.sense.watch.watcher import Watcher


@pytest.fixture
def datanode(tmp_path):
    datanode = DataNode(tmp_path / "data")
    datanode.write_block(0, filler(MIB))
    return datanode


@pytest.fixture
def watcher(datanode):
    with closing(Watcher([Root(str(datanode.volume), holds_blocks=True)])) as watcher:
        assert read_all(watcher) == [
            RootChanged(str(datanode.volume))
        ]  # Old finalized blocks are not reported.
        yield watcher


def read_all(watcher):
    events = watcher.read()
    while any(crawler.busy for crawler in watcher.crawlers.values()):
        watcher.wait(0.01)
        events += watcher.read()
    return events


def block_changes(watcher):
    return [event.change for event in read_all(watcher) if event.role.kind is Kind.BLOCK]


def test_reading_is_told_from_writing_and_finalizing_is_one_rename(datanode, watcher):
    datanode.write_block(1, filler(MIB))
    written = [FileChange.CREATED, *[FileChange.OPENED, FileChange.WRITTEN] * 2, FileChange.RENAMED]
    assert block_changes(watcher) == written
    drain(datanode.read_block(1))
    datanode.block_path(1).unlink()
    assert block_changes(watcher) == [FileChange.OPENED, FileChange.CLOSED, FileChange.REMOVED]


def test_the_first_block_of_a_new_directory_is_found(datanode, watcher):
    datanode.write_block(1 << 16, filler(MIB))
    found = [event.path for event in read_all(watcher) if event.change is FileChange.FOUND]
    assert str(datanode.block_path(1 << 16)) in found


def test_one_directory_can_be_both_a_volume_and_a_local_dir(tmp_path):
    with closing(Watcher([Root(str(tmp_path), True), Root(str(tmp_path), False)])) as watcher:
        read_all(watcher)
        DataNode(tmp_path).write_block(0, filler(MIB))
        MapReduceJob(tmp_path).write_reduce_input(0, 0, filler(MIB))
        kinds = {event.role.kind for event in read_all(watcher) if isinstance(event, FileEvent)}
    assert kinds == {Kind.BLOCK, Kind.META, Kind.REDUCE_INPUT}


def test_our_own_opens_are_hidden_and_hide_nobody_else_s(datanode, watcher):
    block = datanode.block_path(0)
    with block.open("rb"), watcher.own_opens.open(watcher.roots[0], str(block)):
        pass
    assert block_changes(watcher) == [FileChange.OPENED, FileChange.CLOSED]
    with watcher.own_opens.open(watcher.roots[0], str(block)):
        pass
    assert read_all(watcher) == []


def test_another_s_visit_just_before_ours_keeps_its_place_around_its_read(datanode, watcher):
    block = datanode.block_path(0)
    with watcher.own_opens.open(watcher.roots[0], str(block)) as (fd, _):
        token = watcher.watch_file(fd, once=True)
    read_all(watcher)
    block.read_bytes()
    with watcher.own_opens.open(watcher.roots[0], str(block)):
        pass
    assert [event[0] for event in read_all(watcher)] == [
        FileChange.OPENED,
        token,
        FileChange.CLOSED,
    ]


def test_the_opens_of_several_threads_of_ours_are_all_hidden(datanode, watcher):
    def visit(_):
        with watcher.own_opens.open(watcher.roots[0], str(datanode.block_path(0))):
            pass

    # All must fit inotify's queue, and older kernels report each directory on the way too.
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(visit, range(400)))
    assert read_all(watcher) == []


def test_our_own_close_is_hidden_after_a_rename(datanode, watcher):
    with watcher.own_opens.open(watcher.roots[0], str(datanode.block_path(0))):
        datanode.block_path(0).rename(datanode.block_path(1))
    assert block_changes(watcher) == [FileChange.RENAMED]


def test_a_file_s_first_read_is_reported_once(datanode, watcher):
    with watcher.own_opens.open(watcher.roots[0], str(datanode.block_path(0))) as (fd, _):
        token = watcher.watch_file(fd, once=True)
    drain(datanode.read_block(0))
    assert [event for event in read_all(watcher) if isinstance(event, Accessed)] == [(token,)]


def test_a_directory_that_is_moved_out_is_no_longer_watched(datanode, watcher, tmp_path):
    leaf = datanode.block_path(0).parent
    leaf.parent.rename(tmp_path / "elsewhere")
    assert read_all(watcher) == [DirectoryGone(str(leaf.parent))]
    (tmp_path / "elsewhere" / leaf.name / "blk_5").touch()
    assert read_all(watcher) == []


def test_a_directory_swapped_for_a_link_is_not_entered(datanode, watcher, tmp_path):
    block = datanode.block_path(0)
    block.parent.symlink_to(block.parent.rename(tmp_path / "elsewhere"))
    assert block.is_file()
    with pytest.raises(NotADirectoryError), watcher.own_opens.open(watcher.roots[0], str(block)):
        pass


def test_the_calls_of_a_datanode_and_of_a_client_that_holds_the_block_are_counted(
    datanode, watcher
):
    def counted():
        [calls] = watcher.count_reads()
        assert (calls.path, calls.meta_path) == (str(block), str(datanode.meta_path(1)))
        return calls.meta_calls

    datanode.write_block(1, filler(8 * MIB))
    block = datanode.block_path(1)
    drain(datanode.read_block(1))
    assert counted() == 1 + 16
    with closing(ShortCircuitClient(datanode)) as client:
        for header_calls in (1, 0):
            drain(client.read_block(1))
            assert counted() == header_calls + 8
    assert watcher.count_reads() == []


def test_our_own_reads_are_not_counted(datanode, watcher):
    block = datanode.block_path(0)
    with watcher.own_opens.open_to_read(watcher.roots[0], str(block)) as (fd, _):
        os.pread(fd, 1, 0)
    assert watcher.count_reads() == watcher.count_reads() == []
    block.read_bytes()
    assert [calls.path for calls in watcher.count_reads()] == [str(block)]


def test_a_flood_of_reads_keeps_the_busiest_blocks_and_loses_no_other_event(datanode, watcher):
    for number in range(1, 2 * MAX_BLOCKS_PER_DRAIN):
        datanode.write_block(number, filler(64 * KIB))
    read_all(watcher)
    with closing(ShortCircuitClient(datanode)) as client:
        for number in [*range(1, 2 * MAX_BLOCKS_PER_DRAIN), *[300] * 10_000]:
            drain(client.read_block(number, Span(0, 1)))
        counted = watcher.count_reads()
    assert len(counted) == MAX_BLOCKS_PER_DRAIN
    assert str(datanode.block_path(300)) in [calls.path for calls in counted]
    assert watcher.lost_events_of_late()
    assert FileChange.OPENED in block_changes(watcher)
    assert watcher.overflows == 0


@pytest.fixture
def shuffle(tmp_path):
    """A watcher, and two of Spark's map outputs."""
    directory = tmp_path / "usercache/u/appcache/application_1_1/blockmgr-1/00"
    directory.mkdir(parents=True)
    outputs = [directory / f"shuffle_0_{number}_0.data" for number in range(2)]
    for output in outputs:
        output.touch()
        output.with_suffix(".index").touch()
    with closing(Watcher([Root(str(tmp_path), holds_blocks=False)])) as watcher:
        read_all(watcher)
        yield watcher, *outputs


def in_brief(events):
    return [(e.path, *((e.count, e.is_open) if type(e) is Fetched else [e.change])) for e in events]


def test_the_fetches_of_a_batch_are_one_event_for_each_output(shuffle):
    watcher, first, second = shuffle
    for output in [first, second] * 3:
        output.with_suffix(".index").read_bytes()
        output.read_bytes()
        with watcher.own_opens.open(watcher.roots[0], str(output)):
            pass
    with second.open("rb"):
        assert in_brief(watcher.read()) == [(str(first), 3, False), (str(second), 3, True)]
    assert in_brief(watcher.read()) == [(str(second), 1, False)]


def test_fetches_keep_their_place_among_an_output_s_other_events(shuffle):
    watcher, output, other = shuffle
    output.read_bytes()
    output.unlink()
    output.write_bytes(b"new")
    output.read_bytes()
    other.rename(output)
    output.read_bytes()
    assert [brief[1:] for brief in in_brief(watcher.read())] == [
        (1, False),
        (FileChange.REMOVED,),
        (FileChange.CREATED,),
        (0, False),
        (FileChange.WRITTEN,),
        (1, False),
        (FileChange.RENAMED,),
        (1, False),
    ]


def test_a_directory_whose_name_is_not_utf_8_is_watched(shuffle):
    watcher, output, _ = shuffle
    (directory := output.parents[2] / os.fsdecode(b"\xff") / "output/attempt_1_r_0").mkdir(
        parents=True
    )
    (reduce_input := directory / "map_1.out").touch()
    assert in_brief(read_all(watcher)) == [(str(reduce_input), FileChange.FOUND)]
