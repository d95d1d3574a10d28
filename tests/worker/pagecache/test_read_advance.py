"""The real daemon on the real kernel: who gets read advance."""

import os
import random

import pytest

from hadvise.common.units import KIB, MIB, Span
from hadvise.operate.demo.traffic import drain, filler
from tests.worker.rig import (
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    make_cold,
    may_be_reclaimed,
    read_some,
    sync,
)

pytestmark = pytest.mark.each_file_system


@may_be_reclaimed
def test_a_datanode_streaming_a_block_gets_the_rest_of_it_and_its_checksums(worker):
    block = worker.block(0, cold=True)
    worker.start()
    worker.stop_a_reader_at(0, 20)
    eventually(lambda: cached_mib(block) == about(64), "the whole block")
    assert cached_mib(worker.datanode.meta_path(0)) >= 0.5


@may_be_reclaimed
def test_a_reader_that_starts_in_the_middle_gets_nothing_before_its_start(worker):
    block = worker.block(0, 128, cold=True)
    worker.start()
    # Seen before its seek, it would be found only by moving on, and this one stands still.
    with worker.unseen():
        read_some(worker.keep_open(worker.datanode.read_block(0, Span(64 * MIB, 128 * MIB))), 28)
    eventually(lambda: cached_mib(block, 64 * MIB) == about(64), "the second half")
    assert cached_mib(block, 0, 64 * MIB) == 0


@pytest.mark.parametrize("call", ["read", "pread"])
@may_be_reclaimed
def test_a_reader_without_checksums_is_followed_too(worker, call):
    block = worker.block(0, cold=True)
    worker.start()
    # pread shows no position. Seen half way, it would get a smaller window and vanish into it.
    with worker.unseen():
        file = worker.keep_open(block.open("rb", buffering=0))
        for offset in range(0, 20 * MIB, MIB):
            assert file.read(MIB) if call == "read" else os.pread(file.fileno(), MIB, offset)
    eventually(lambda: cached_mib(block) == about(64), "the whole block")


@may_be_reclaimed
def test_a_reader_is_followed_past_another_that_has_stalled_on_the_same_block(worker):
    block = worker.block(0, cold=True)
    worker.start()
    read_some(worker.keep_open(worker.datanode.read_block(0)), 3)
    let_the_daemon_act()
    moving = worker.keep_open(worker.datanode.read_block(0))
    for _ in range(2):
        read_some(moving, 2)
        let_the_daemon_act()
    read_some(moving, 12)
    eventually(lambda: cached_mib(block) == about(64), "the whole block")


def test_a_reader_whose_open_inotify_merged_with_another_is_found(worker):
    block = worker.block(0, cold=True)
    worker.start()
    with worker.unseen():
        (file := worker.keep_open(block.open("rb", buffering=0))).read(4 * MIB)
        block.open("rb").close()
    let_the_daemon_act()
    with worker.unseen():
        file.read(20 * MIB)
    eventually(lambda: worker.done_mib("read") > 16, "read advance")


def test_a_split_s_overrun_into_the_next_block_gets_none(worker):
    block = worker.block(0, cold=True)
    worker.start()
    read_some(worker.keep_open(worker.datanode.read_block(0)), 2)
    let_the_daemon_act()
    assert cached_mib(block) < 10
    assert worker.done_mib("read") == 0


def test_small_reads_get_none(worker, disk):
    for number in range(2):
        worker.block(number, cold=True)
    worker.start()
    disk.set_speed(150e6)
    rng = random.Random(1)
    for _ in range(100):
        start = rng.randrange(0, 64 * MIB, 64 * KIB)
        drain(worker.datanode.read_block(rng.randrange(2), Span(start, start + 64 * KIB)))
    let_the_daemon_act()
    assert worker.done_mib("read") == 0


def test_a_stream_that_starts_amid_small_reads_is_still_followed(worker, disk):
    for number in range(3):
        worker.block(number, cold=True)
    worker.start()
    disk.set_speed(150e6)
    for start in range(0, 64 * MIB, MIB):
        for number in range(2):
            drain(worker.datanode.read_block(number, Span(start, start + 64 * KIB)))
    read_some(worker.keep_open(worker.datanode.read_block(2)), 20)
    eventually(lambda: worker.done_mib("read") > 0, "read advance")


def test_random_reads_through_one_descriptor_get_none(worker, disk):
    block = worker.block(0, cold=True)
    worker.start()
    disk.set_speed(150e6)
    rng = random.Random(1)
    with block.open("rb", buffering=0) as file:
        for _ in range(120):
            file.seek(rng.randrange(0, 64 * MIB, 64 * KIB))
            file.read(64 * KIB)
    let_the_daemon_act()
    assert worker.done_mib("read") == 0


@pytest.mark.parametrize("kind", ["reduce file", "spill"])
@may_be_reclaimed
def test_a_file_being_merged_is_read_ahead_at_its_pace_and_again_after_reclaim(worker, kind):
    path = worker.reduce_input(0)
    if kind == "spill":
        path = path.rename(worker.job.spill_path(0))
    make_cold(path)
    worker.start()
    file = worker.keep_open(path.open("rb", buffering=0))
    for _ in range(2):  # The first read may come before the daemon has first probed the file.
        file.read(512 * KIB)
        let_the_daemon_act()
    eventually(lambda: cached_mib(path) > 5, "a batch")
    assert cached_mib(path) < 20, "a slow merge would not come to the rest in time"
    make_cold(path)
    let_the_daemon_act()
    for _ in range(4):
        file.read(256 * KIB)
        let_the_daemon_act()
    eventually(lambda: cached_mib(path, file.tell()) > 4, "another batch")


@may_be_reclaimed
def test_map_output_is_brought_back_before_the_reducers_come(worker):
    worker.start()
    with worker.unseen():  # Or it would take our opens for fetches.
        output = worker.map_output(0)
        make_cold(output, output.with_name("file.out.index"))
    eventually(lambda: worker.done_mib("read") > 16, "the recall")
    eventually(lambda: cached_mib(output) == about(32), "all of its segments")


@may_be_reclaimed
def test_a_shuffle_brings_back_what_is_still_to_be_fetched_and_not_what_was_served(worker):
    # Segments of 2 MiB. Much longer ones are cheaper to read one by one.
    first, second = worker.map_output(0, reducers=16), worker.map_output(1, reducers=16)
    sync(first)
    make_cold(second)
    for output in (first, second):
        os.utime(output, (0, 0))  # Too old to be expected, until a reducer comes.
    worker.start()
    let_the_daemon_act()
    assert worker.done_mib("read") == 0

    drain(worker.job.serve(0, reducer=2))
    eventually(lambda: worker.done_mib("read") == about(32), "the other map's output")
    drain(worker.job.serve(1, reducer=2))
    let_the_daemon_act()
    assert worker.done_mib("read") == about(32)
    assert [cached_mib(first), cached_mib(second)] == [pytest.approx(30, abs=1)] * 2


def test_an_index_that_lies_brings_nothing_back(worker):
    output = worker.map_output(0)
    output.with_name("file.out.index").write_bytes(b"".join(filler(64 * KIB))[:104])
    make_cold(output)
    worker.start()
    let_the_daemon_act()
    assert cached_mib(output) == 0
