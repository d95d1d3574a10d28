"""The real daemon on the real kernel: what it must leave alone."""

import os
import stat

import psutil
import pytest

from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import drain
from tests.worker.rig import eventually, let_the_daemon_act, sync

pytestmark = [pytest.mark.safety, pytest.mark.each_file_system(always=True)]


def test_files_off_the_allow_list_are_left_alone(worker, trace):
    leaf = worker.block(0, 1).parent
    (worker.job.directory / "container_1_0001_01_000001").mkdir(parents=True)
    others = [
        leaf / "blk_1.unlinked",
        worker.datanode.volume / "blk_1",
        worker.job.directory / "job.xml",
        worker.job.directory / "container_1_0001_01_000001/map_0.out",
    ]
    worker.start("--policy=mru", prefix=trace.prefix)
    for path in others:
        path.write_bytes(bytes(4 * MIB))
    let_the_daemon_act()
    sync(*others)
    for path in others:
        path.read_bytes()
    block = worker.provoke_advice(trace)
    assert trace.opens(block)
    assert [trace.opens(path) for path in others] == [[]] * 4


def test_links_and_fifos_under_hadoop_s_names_are_not_followed(worker, trace):
    outside = worker.directory / "outside/map_0.out"
    outside.parent.mkdir()
    outside.write_bytes(bytes(4 * MIB))
    sync(outside)
    real = worker.reduce_input(0, 4)
    sync(real)
    os.utime(real, (0, 0))  # Without cachestat, only an old file is known to be clean.
    worker.start("--policy=mru", prefix=trace.prefix)

    symlink, hard_link, fifo = (real.with_name(f"map_{n}.out") for n in (1, 2, 3))
    symlink.symlink_to(outside)
    os.link(outside, hard_link)
    os.mkfifo(fifo)
    linked_directory = worker.job.reduce_input_path(1, 0).parent
    linked_directory.symlink_to(outside.parent)
    for path in (symlink, hard_link, linked_directory / "map_0.out"):
        path.read_bytes()

    worker.read_until(real, lambda: trace.advice(real), "advice on the real file")
    let_the_daemon_act()
    assert trace.opens(real)
    assert trace.opens(outside) == trace.opens(fifo) == trace.advice(hard_link) == []


def test_a_device_under_hadoop_s_name_is_never_opened(worker, trace):
    device = worker.reduce_input(0, 1).with_name("map_1.out")
    worker.start("--policy=mru", prefix=trace.prefix)
    os.mknod(device, stat.S_IFCHR | 0o666, os.stat(os.devnull).st_rdev)
    eventually(lambda: "map_1.out' alone: not a regular file" in worker.log(), "the refusal")
    assert trace.opens(worker.provoke_advice(trace))
    assert trace.opens(device) == []


def test_it_changes_no_file_and_holds_none_open(worker):
    def facts():
        files = [path for path in worker.directory.rglob("*") if path.is_file()]
        return {path: (path.stat().st_ctime_ns, path.read_bytes()) for path in files}

    def holds_none():
        """A brief look at a file may be under way."""
        held = [file.path for file in psutil.Process(daemon.process.pid).open_files()]
        return not [path for path in held if path.startswith(str(worker.directory))]

    block = worker.block(0, 16, cold=True)
    worker.map_output(0, 8)
    before = facts()
    daemon = worker.start("--policy=mru")
    drain(worker.datanode.read_block(0))
    drain(worker.job.serve(0, 0))
    worker.read_until(block, lambda: worker.done_mib("evicted") >= 14, "some advice")
    let_the_daemon_act()
    eventually(holds_none, "it to hold no file", 0.5)
    assert facts() == before
