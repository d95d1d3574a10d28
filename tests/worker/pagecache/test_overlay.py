"""Directories in a container's own file system, where cachestat finds no pages."""

import pytest

from bench.rig.shell import run
from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import filler
from tests.command import hadvise, hadvise_json
from tests.worker.rig import (
    Worker,
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    make_cold,
    may_be_reclaimed,
    read_some,
)


@pytest.fixture
def contained(worker):
    lower, upper, work, merged = (worker.directory / name for name in "luwm")
    for directory in (lower, upper, work, merged):
        directory.mkdir()
    options = f"lowerdir={lower},upperdir={upper},workdir={work}"
    run("mount", "-t", "overlay", "overlay", "-o", options, merged)
    worker.undo.callback(run, "umount", merged)
    return Worker(merged, worker.state_dir, worker.undo)


def beneath(contained, path):
    return contained.directory.with_name("u") / path.relative_to(contained.directory)


@may_be_reclaimed
def test_its_cache_is_seen_its_disk_found_and_what_is_hidden_is_said(contained, disk):
    daemon, flags = contained.start(), ("--state-dir", contained.state_dir)
    contained.datanode.write_block(0, filler(32 * MIB))
    block = contained.datanode.block_path(0)
    eventually(lambda: daemon.status()["classes"]["block"]["cached_bytes"] > 28 * MIB, "a probe")
    found = hadvise_json("explain", block, *flags)
    assert found["residency"]["cached_bytes"] / MIB == about(32)
    assert (found["residency"]["dirty_bytes"], "overlayfs" in found["note"]) == (None, True)
    assert found["disk"] == disk.sysfs.name
    assert "overlayfs" in hadvise("status", *flags).stdout
    let_the_daemon_act()
    assert (daemon.status()["sees_dirty"], contained.done_mib("flushed")) == (False, 0)


@may_be_reclaimed
def test_a_cold_block_is_prefetched_and_a_used_one_evicted(contained):
    block = contained.block(0)
    make_cold(block, contained.datanode.meta_path(0))
    contained.start("--policy=mru")
    reader = contained.stop_a_reader_at(0, 24)
    eventually(lambda: cached_mib(beneath(contained, block)) > 56, "the prefetch")
    read_some(reader, 64)
    eventually(lambda: cached_mib(beneath(contained, block)) < 1, "the eviction")
