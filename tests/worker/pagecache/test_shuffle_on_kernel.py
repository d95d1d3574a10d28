"""The real daemon on the real kernel: a wide shuffle, and what the operator sees of it."""

import os
import uuid
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from bench.rig.cgroup import memory_limit
from hadvise.common.units import MIB
from hadvise.operate.demo.shuffle import ReplayedShuffle
from tests.command import hadvise
from tests.worker.rig import (
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    may_be_reclaimed,
    may_fork,
)

pytestmark = pytest.mark.each_file_system


@may_fork
@may_be_reclaimed
@pytest.mark.parametrize("hadoop", [False, True], ids=["Spark", "ShuffleHandler"])
def test_a_shuffle_larger_than_memory_is_served_through_a_window(worker, disk, hadoop):
    shuffle = ReplayedShuffle(worker.job.local_dir, 12, 200, 32 * MIB, hadoop=hadoop)
    shuffle.write(long_ago=True)
    cgroup = worker.undo.enter_context(memory_limit(192 * MIB))
    daemon = worker.start(cgroup=cgroup)
    disk.set_speed(150e6)
    seeks, joins = disk.seeks(), (cgroup.path / "cgroup.procs").write_text
    with ProcessPoolExecutor(1, get_context("fork"), joins, ("0",)) as service:
        service.submit(shuffle.reduce, 4, range(120)).result()
    assert disk.seeks() - seeks < 12 * 120 / 2

    let_the_daemon_act()  # Cached fetches are so fast that a fifth of them may fall in one tick.
    [shown] = daemon.status()["shuffles"]
    assert (shown["outputs"], shown["partitions"], shown["size_bytes"]) == (12, 200, 384 * MIB)
    assert shown["progress"] == pytest.approx(0.6, abs=0.1)
    assert shown["memory_share"] > 0.6
    window = daemon.ask("explain", shuffle.output_path(0))["shuffle"]["window"]
    # On a busy machine a reducer straggles, and the window reaches back to it.
    assert 60 < window["first"] <= window["last"] == pytest.approx(120, abs=25)
    assert window["start"] == pytest.approx(window["first"] / 200 * 32 * MIB, rel=0.05)
    flags = "--state-dir", worker.state_dir
    assert "^ is the window" in hadvise("explain", shuffle.output_path(0), *flags).stdout
    for command in (["status"], ["top", "--once"]):
        assert "1700000000000_0002" in hadvise(*command, *flags).stdout


@may_be_reclaimed
def test_outputs_and_indexes_on_different_local_dirs_make_one_shuffle_outside_yarn(worker):
    """And a second application, with the same names of files, makes another."""
    roots = [worker.directory / name for name in ("a", "b", "c")]
    outputs = []
    for written_at, size_mib in ((1000, 2), (2000, 3)):
        made = ReplayedShuffle(worker.directory / f"made{size_mib}", 6, 200, size_mib * MIB)
        made.write(long_ago=True)
        homes = [root / f"blockmgr-{uuid.uuid4()}/0c" for root in roots]
        for mapper in range(6):
            for path, shift in ((made.index_path(mapper), 1), (made.output_path(mapper), 0)):
                (home := homes[(mapper + shift) % 3]).mkdir(parents=True, exist_ok=True)
                os.utime(moved := path.rename(home / path.name), (0, written_at))
            outputs.append(moved)
    daemon = worker.start(*(f"--local-dir={root}" for root in roots))

    def sizes():
        return sorted(shuffle["size_bytes"] / MIB for shuffle in daemon.status()["shuffles"])

    eventually(lambda: sizes() == [12, 18], "two shuffles")
    outputs[0].read_bytes()
    eventually(lambda: worker.done_mib("read") == about(10), "the rest of the first")
    assert cached_mib(outputs[5]) == about(2)
