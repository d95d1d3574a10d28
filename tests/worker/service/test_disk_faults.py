"""Disks that hang, go, come back and come late."""

import os
import signal
import time
from contextlib import suppress

import psutil
import pytest

from bench.rig.disk import plain_disk, slow_disk
from bench.rig.shell import run, wait_until
from hadvise.common.units import GIB, MIB
from hadvise.operate.demo.traffic import DataNode, filler
from tests.worker.rig import cached_mib, eventually, let_the_daemon_act, read_some


def state_of(worker, path):
    return next(v["state"] for v in worker.daemon.status()["volumes"] if v["path"] == str(path))


def is_advised(worker, datanode, number):
    evicted = worker.done_mib("evicted")
    datanode.write_block(number, filler(16 * MIB))
    eventually(lambda: worker.done_mib("evicted") > evicted + 4, "a flush and an eviction")
    let_the_daemon_act()
    return cached_mib(datanode.block_path(number)) < 2


def forget_metadata(disk):
    """So that the next lookup of a name needs the disk."""
    run("fsfreeze", "--freeze", disk.mount)  # The journal would hold on to the blocks.
    run("fsfreeze", "--unfreeze", disk.mount)
    run("mount", "-o", "remount", disk.mount)
    run("blockdev", "--flushbufs", disk.device)


@pytest.fixture
def second(worker, tmp_path):
    with slow_disk(tmp_path / "second", GIB) as disk:
        disk.data_dir.mkdir()
        yield disk
        worker.undo.close()


def test_a_disk_that_hangs_holds_up_no_other_and_is_advised_again_afterwards(worker, second):
    sick = DataNode(second.data_dir)
    daemon = worker.start("--policy=mru", "--data-dir", sick.volume)
    daemon.ask("pause")  # So that the block stays cached, and the daemon keeps looking at it.
    sick.write_block(0, filler(MIB), sync=True)
    let_the_daemon_act()
    daemon.process.send_signal(signal.SIGSTOP)
    forget_metadata(second)
    with second.hung():
        daemon.process.send_signal(signal.SIGCONT)
        eventually(lambda: state_of(worker, sick.volume) == "hung", "the hang to be seen")
        daemon.ask("resume")
        assert is_advised(worker, worker.datanode, 0)
        assert daemon.status()["disks"][second.sysfs.name]["hung"]
    eventually(lambda: state_of(worker, sick.volume) == "watching", "the disk to come back")
    assert is_advised(worker, sick, 5)


def test_it_starts_and_advises_the_others_with_one_disk_already_hung(worker, second):
    DataNode(second.data_dir).write_block(0, filler(MIB))
    second.remount()
    with second.hung():
        worker.start("--policy=mru", "--data-dir", second.data_dir)
        assert state_of(worker, second.data_dir) == "hung"
        assert is_advised(worker, worker.datanode, 0)
    eventually(lambda: state_of(worker, second.data_dir) == "watching", "the disk")


def test_a_volume_may_come_late_be_unmounted_while_in_use_by_us_and_come_back(worker, tmp_path):
    with plain_disk(tmp_path / "late", GIB) as late:
        datanode = DataNode(late.data_dir)
        datanode.volume.mkdir()
        late.detach()
        (tmp_path / "settings").write_text(f'data_dirs = ["{datanode.volume}"]')
        worker.dir_flags = ("--local-dir", worker.job.local_dir)
        daemon = worker.start("--policy=mru", "--config", tmp_path / "settings")
        for number in range(2):
            eventually(lambda: state_of(worker, datanode.volume) == "missing", "its absence")
            eventually(lambda: not daemon.status()["classes"]["block"]["files"], "the next tick")
            late.attach()
            wait_until(lambda: state_of(worker, datanode.volume) == "watching", "the mount", 3)
            assert is_advised(worker, datanode, number)
            assert daemon.status()["volumes"][0]["disk"] == late.sysfs.name
            let_the_daemon_act()
            late.detach()


def test_a_disk_that_is_mounted_over_a_watched_directory_is_watched_instead(worker, tmp_path):
    with plain_disk(tmp_path / "late", GIB) as late:
        late.detach()
        daemon = worker.start("--policy=mru", "--data-dir", late.mount)
        late.attach()
        eventually(lambda: late.sysfs.name in daemon.status()["disks"], "the new disk")
        assert is_advised(worker, DataNode(late.mount), 0)
        let_the_daemon_act()


def test_a_file_that_is_deleted_while_it_is_being_read_ahead_is_let_go(worker, disk):
    def target(fd):
        with suppress(FileNotFoundError):  # No such descriptor, or it has just been closed.
            return os.readlink(f"/proc/{daemon.process.pid}/fd/{fd}")
        return ""

    def held():
        return any(target(fd).startswith(str(block)) for fd in range(process.num_fds() + 8))

    block = worker.block(0, 512, cold=True)
    daemon = worker.start()
    process = psutil.Process(daemon.process.pid)
    disk.set_speed(50e6)
    reader = worker.keep_open(worker.datanode.read_block(0))
    read_some(reader, 24)
    eventually(lambda: worker.done_mib("read"), "read advance", 1)
    block.unlink()
    time.sleep(1)
    assert not any(held() for _ in range(100))
