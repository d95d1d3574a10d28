"""The real daemon and its workload in one small cgroup: what the default policy keeps."""

import os
import re
import subprocess
import sys
import time
from multiprocessing import get_context
from subprocess import PIPE

import pytest

from bench.rig.cgroup import memory_limit
from bench.rig.shell import run
from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import drain, filler
from hadvise.worker.model.read import STALLED_AFTER_S
from hadvise.worker.sense.schedule import SWEEP_AFTER_S
from tests.worker.rig import (
    about,
    cached_mib,
    dirty_mib,
    eventually,
    let_the_daemon_act,
    may_be_reclaimed,
    may_be_written,
    may_fork,
    read_some,
    sync,
)

pytestmark = [may_fork, pytest.mark.each_file_system]

LIMIT_MIB = 512
BLOCK_MIB = 32


@pytest.fixture
def cgroup(worker):
    return worker.undo.enter_context(memory_limit(LIMIT_MIB * MIB))


def inside(cgroup, work):
    """Pages are charged to whoever brings them in, so the work is done by a child."""

    def join_and_work():
        (cgroup.path / "cgroup.procs").write_text(str(os.getpid()))
        work()

    child = get_context("fork").Process(target=join_and_work)
    child.start()
    child.join()
    assert child.exitcode == 0


def scan(worker, cgroup, blocks):
    def work():
        for block in blocks:
            drain(worker.datanode.read_block(block))
            time.sleep(0.05)

    inside(cgroup, work)


def assert_spared(worker, cgroup, path, mib):
    """Version 2 has a dirty threshold for each cgroup, and so the kernel writes it all the same."""
    assert cached_mib(path) == about(mib)
    assert f"flush '{path}'" not in worker.log()
    if cgroup.is_version_1:
        assert dirty_mib(path) == mib


def load(worker, disk, count):
    blocks = [worker.block(number, BLOCK_MIB, cold=True) for number in range(count)]
    disk.set_speed(300e6)
    return blocks


@may_be_reclaimed
def test_nothing_is_evicted_while_there_is_memory(worker, disk, cgroup):
    blocks = load(worker, disk, 6)
    worker.start(cgroup=cgroup)
    scan(worker, cgroup, range(6))
    let_the_daemon_act()
    assert [cached_mib(block) for block in blocks] == [about(BLOCK_MIB)] * 6
    assert worker.daemon.status()["memory"]["limit_bytes"] == LIMIT_MIB * MIB


@may_be_written
def test_unread_map_output_outlives_a_scan_and_is_not_written(worker, disk, cgroup):
    load(worker, disk, 24)
    worker.start(cgroup=cgroup)
    inside(cgroup, lambda: worker.map_output(0, 128))
    scan(worker, cgroup, range(24))
    assert_spared(worker, cgroup, worker.job.map_output_path(0), 128)


@may_be_written
def test_a_block_goes_behind_its_writer_to_spare_unwritten_reduce_files(worker, disk, cgroup):
    final = worker.datanode.block_path(0)
    block = final.parents[3] / "rbw" / final.name
    block.parent.mkdir(parents=True, exist_ok=True)
    piece = b"".join(filler(8 * MIB))
    # Never more than a tenth of the cgroup is dirty, where version 2 would begin to write.
    inside(cgroup, lambda: [sync(worker.reduce_input(number, 64)) for number in range(1, 5)])
    worker.start(cgroup=cgroup)

    def reduce():
        worker.reduce_input(0, 32)
        with block.open("wb", buffering=0) as writer:
            # No fixed length will do: if the kernel takes the clean inputs, memory is short later.
            while worker.done_mib("evicted") <= 64 and writer.tell() < 2 * LIMIT_MIB * MIB:
                writer.write(piece)
                os.fsync(writer.fileno())
                time.sleep(0.05)
            eventually(lambda: worker.done_mib("evicted") > 64, "an eviction")
            read_before = disk.counters().read_bytes
            writer.write(b"more")
            assert disk.counters().read_bytes == read_before

    inside(cgroup, reduce)
    # First, since with each second the kernel is likelier to have written it for its own reasons.
    assert_spared(worker, cgroup, worker.job.reduce_input_path(0, 0), 32)
    assert f"evict '{block}'" in worker.log()
    pieces = block.stat().st_size // len(piece)
    with block.open("rb") as file:
        assert all(file.read(len(piece)) == piece for _ in range(pieces))
        assert file.read() == b"more"


@may_be_reclaimed
def test_a_hot_table_outlives_a_scan(worker, disk, cgroup):
    blocks = load(worker, disk, 28)
    worker.start(cgroup=cgroup)
    scan(worker, cgroup, [*range(4), *range(4), *range(4, 28)])
    assert sum(map(cached_mib, blocks[:4])) == about(4 * BLOCK_MIB)
    assert worker.done_mib("evicted") > 256


@may_be_reclaimed
def test_a_loop_larger_than_memory_hits_where_lru_would_miss_everything(worker, disk, cgroup):
    load(worker, disk, 20)
    worker.start(cgroup=cgroup)
    scan(worker, cgroup, range(20))
    read_before = disk.counters().read_bytes
    scan(worker, cgroup, [*range(20), *range(20)])
    assert disk.counters().read_bytes - read_before < 0.7 * 40 * BLOCK_MIB * MIB


@may_be_reclaimed
def test_a_block_held_by_a_stalled_client_goes_in_the_end_and_one_being_read_stays(
    worker, disk, cgroup
):
    blocks = load(worker, disk, 20)
    worker.start(cgroup=cgroup)
    stalled, slow = (worker.keep_open(worker.datanode.read_block(n)) for n in (0, 1))
    read_some(stalled, 1)
    read_some(slow, 1)
    scan(worker, cgroup, [0, 1])
    for _ in range(STALLED_AFTER_S + 5):
        read_some(slow, 1)
        time.sleep(1)
    scan(worker, cgroup, range(2, 20))
    assert f"evict '{blocks[0]}'" in worker.log()
    assert f"evict '{blocks[1]}'" not in worker.log()


def test_the_limit_is_found_from_the_datanode_when_the_daemon_is_outside_it(worker, disk, cgroup):
    load(worker, disk, 4)
    worker.start()
    scan(worker, cgroup, range(4))
    assert worker.daemon.status()["memory"]["scope"] == str(cgroup.path)


@may_be_reclaimed
def test_stale_cache_that_is_not_hadoop_s_is_left_for_the_kernel_to_take(worker, disk, cgroup):
    blocks = load(worker, disk, 10)
    stale = worker.directory / "stale"
    run(*cgroup.wrap("dd", "if=/dev/zero", f"of={stale}", "bs=1M", "count=400", "conv=fsync"))
    os.link(blocks[0], unwatched := worker.directory / "link")
    worker.start(cgroup=cgroup)
    scan(worker, cgroup, range(3))
    let_the_daemon_act()
    with unwatched.open("rb") as file:  # As proactive reclaim does, whatever else is cached.
        os.posix_fadvise(file.fileno(), 0, 2 * MIB, os.POSIX_FADV_DONTNEED)
    time.sleep(SWEEP_AFTER_S)
    scan(worker, cgroup, range(3, 10))
    assert sum(map(cached_mib, blocks)) == about(10 * BLOCK_MIB)


@may_be_reclaimed
def test_stale_cache_that_the_kernel_values_gives_way_to_a_table_that_would_fit(
    worker, disk, cgroup
):
    load(worker, disk, 12)
    stale = worker.directory / "stale"
    worker.start(cgroup=cgroup)
    run(*cgroup.wrap("dd", "if=/dev/zero", f"of={stale}", "bs=1M", "count=380", "conv=fsync"))
    run(*cgroup.wrap("cksum", stale, stale, stale))
    scan(worker, cgroup, [*range(6, 12), *[*range(6)] * 7])
    read_before = disk.counters().read_bytes
    scan(worker, cgroup, range(6))
    assert disk.counters().read_bytes - read_before < BLOCK_MIB * MIB


def test_map_output_that_the_kernel_took_for_a_heap_is_brought_back_afterwards(worker, cgroup):
    def write():
        for number in range(40):  # Files that a look at each in its turn would come to first.
            worker.block(number, 1)
        for number in range(4):
            worker.map_output(number)
        # Not by fsync, whose open would count as a reducer's fetch.
        subprocess.run(["sync", "--file-system", worker.directory], check=True)

    worker.start("--disable=eviction", cgroup=cgroup)  # An eviction would show what is gone.
    inside(cgroup, write)
    let_the_daemon_act()
    heap = sys.executable, "-c", f"heap = b'x' * {(LIMIT_MIB - 70) * MIB}; print(); input()"
    with subprocess.Popen(cgroup.wrap(*heap), stdin=PIPE, stdout=PIPE) as task:
        with worker.unseen():
            task.stdout.readline()
        let_the_daemon_act()
        task.communicate(b"\n")
    # Not by a look at the files, whose open would make the daemon look too.
    eventually(lambda: worker.done_mib("read") > 64, "the recall", 8)


@may_be_written
def test_when_only_temporary_data_is_left_map_output_is_written_before_reduce_files(worker, cgroup):
    def write():
        for number in range(6):
            worker.reduce_input(number, 32)
        for number in range(7):
            worker.map_output(number, 32)
            time.sleep(0.2)

    worker.start(cgroup=cgroup)
    inside(cgroup, write)
    eventually(lambda: dirty_mib(worker.job.map_output_path(0)) == 0, "a flush")
    let_the_daemon_act()
    # Version 2 has the kernel write at a tenth of the cgroup, before memory is short.
    if cgroup.is_version_1:
        assert "file.out" in re.search("flush .*", worker.log())[0]
    assert not re.search("flush .*map_0.out", worker.log())


@may_be_written
def test_no_write_is_started_while_our_own_version_1_cgroup_keeps_meeting_its_limit(worker, cgroup):
    # Holes fill the cache and leave the disk idle, so a block would be flushed at once.
    holes = worker.directory / "holes"
    run("truncate", "--size=1G", holes)
    worker.start(cgroup=cgroup)
    passes = f"""
while file := open("{holes}", "rb"):
    while file.read(1 << 20): pass
    print()"""
    with subprocess.Popen(cgroup.wrap(sys.executable, "-uc", passes), stdout=PIPE) as reader:
        try:
            reader.stdout.readline()
            worker.datanode.write_block(0, filler(BLOCK_MIB * MIB))
            let_the_daemon_act()
            assert (worker.done_mib("flushed") == 0) == cgroup.is_version_1
        finally:
            reader.kill()
    holes.unlink()
    worker.datanode.write_block(1, filler(BLOCK_MIB * MIB))
    eventually(lambda: worker.done_mib("flushed") >= BLOCK_MIB, "a flush")
