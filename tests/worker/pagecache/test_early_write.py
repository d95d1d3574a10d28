"""The real daemon on the real kernel: what is written early, and what never is."""

import shutil

import pytest

from bench.rig.cgroup import memory_limit
from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import drain, filler
from tests.worker.rig import (
    about,
    at_its_limit,
    cached_mib,
    dirty_mib,
    eventually,
    let_the_daemon_act,
    may_be_written,
)

pytestmark = pytest.mark.each_file_system(always=True)


@may_be_written
def test_a_block_is_flushed_while_the_disk_is_idle_and_stays_cached(worker):
    worker.start()
    worker.datanode.write_block(0, filler(64 * MIB))
    block, meta = worker.datanode.block_path(0), worker.datanode.meta_path(0)
    eventually(lambda: dirty_mib(block) == dirty_mib(meta) == 0, "the flush")
    let_the_daemon_act()
    assert cached_mib(block) == about(64)


@may_be_written
def test_no_write_is_started_at_the_daemon_s_own_limit(worker, tmp_path):
    cgroup = worker.undo.enter_context(memory_limit(128 * MIB))
    worker.start(cgroup=cgroup)
    with at_its_limit(cgroup, tmp_path):
        worker.datanode.write_block(0, filler(16 * MIB))
        let_the_daemon_act()
        assert not (cgroup.is_version_1 and worker.done_mib("flushed"))
    eventually(lambda: worker.done_mib("flushed") >= 16, "the flush")


@may_be_written
def test_a_block_being_written_is_flushed_behind_its_writer(worker):
    worker.start()
    rbw = worker.datanode.block_path(0).parents[3] / "rbw"
    rbw.mkdir(parents=True)
    let_the_daemon_act()
    worker.keep_open((rbw / "blk_1").open("wb", buffering=0)).write(bytes(20 * MIB))
    eventually(lambda: dirty_mib(rbw / "blk_1") == 4, "all but the last piece")


@may_be_written
def test_a_writer_whose_open_inotify_merged_with_a_reader_s_is_still_kept_clear_of(worker):
    worker.start()
    block = worker.datanode.block_path(0).parents[3] / "rbw/blk_1"
    block.parent.mkdir(parents=True)
    let_the_daemon_act()
    with worker.unseen():
        worker.keep_open(block.open("wb", buffering=0)).write(bytes(20 * MIB))
        block.open("rb").close()
    eventually(lambda: worker.done_mib("flushed"), "a flush")
    let_the_daemon_act()
    assert worker.done_mib("flushed") == 16


@may_be_written
def test_temporary_data_that_is_deleted_in_time_never_reaches_the_disk(worker, disk):
    worker.start("--policy=mru")
    written_before = disk.counters().written_bytes
    files = [worker.map_output(0), worker.reduce_input(0), worker.job.spill_path(1)]
    files[2].write_bytes(bytes(32 * MIB))
    for reducer in range(4):
        drain(worker.job.serve(0, reducer, drop=False))
    files[1].read_bytes()
    let_the_daemon_act()
    assert [dirty_mib(file) for file in files] == [32, 32, 32]
    shutil.rmtree(worker.job.directory)
    let_the_daemon_act()
    assert disk.counters().written_bytes - written_before < 4 * MIB
