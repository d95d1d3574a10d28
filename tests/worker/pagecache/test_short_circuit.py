"""The real daemon on the real kernel: clients that hold blocks open, and reads of a few bytes."""

import os
import time
from pathlib import Path

import pytest

from hadvise.common.units import KIB, MIB, Span
from hadvise.operate.demo.traffic import ShortCircuitClient, drain
from tests.command import OLD_KERNEL, hadvise
from tests.worker.rig import (
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    may_be_reclaimed,
    read_some,
    sync,
)

pytestmark = pytest.mark.each_file_system


@pytest.fixture
def client(worker):
    return worker.keep_open(ShortCircuitClient(worker.datanode))


def gain_mib(worker, key):
    return worker.daemon.status()["estimated_gain"][f"{key}_bytes"] / MIB


@may_be_reclaimed
@pytest.mark.parametrize("prefix", [(), OLD_KERNEL], ids=["this kernel", "mincore"])
def test_a_block_is_prefetched_and_evicted_for_each_read_though_it_stays_open(
    worker, client, prefix
):
    block = worker.block(0, cold=True)
    os.utime(block, (0, 0))  # To mincore, a young file is dirty.
    drain(client.read_block(0, Span(63 * MIB, 64 * MIB)))  # So its open is never seen.
    worker.start("--policy=mru", prefix=prefix)
    for done in range(2):
        reader = client.read_block(0)
        for _ in range(16):
            read_some(reader, 4)
            time.sleep(0.08)
        assert worker.done_mib("read") > 32 * done + 16
        drain(reader)
        eventually(lambda n=done: worker.done_mib("evicted") > 60 * (n + 1), "the eviction")


@may_be_reclaimed
def test_a_read_counts_when_it_happens_and_earns_nothing_while_paused(worker, client):
    worker.block(0)
    daemon = worker.start()
    for reads in (1, 2):
        drain(client.read_block(0))
        eventually(lambda n=reads: gain_mib(worker, "read") == 64 * n, "the read to count")
    assert gain_mib(worker, "hit") == about(64)
    daemon.ask("pause")
    drain(client.read_block(0))
    let_the_daemon_act()
    assert daemon.ask("explain", worker.datanode.block_path(0))["reads"] == 3
    assert gain_mib(worker, "read") == 128


@may_be_reclaimed
@pytest.mark.parametrize(("policy", "reads"), [("adaptive", 5), ("mru", 2)])
def test_small_reads_of_a_cached_block_are_not_reads_of_all_of_it(worker, client, policy, reads):
    block = worker.block(0, 32)
    worker.start(f"--policy={policy}")
    for reader in (worker.datanode, client):
        for number in range(reads):
            drain(reader.read_block(0, Span(number * MIB, number * MIB + 64 * KIB)))
        let_the_daemon_act()
    assert (gain_mib(worker, "read"), gain_mib(worker, "unknown")) == (0, 0)
    assert cached_mib(block) == about(32)
    drain(worker.datanode.read_block(0))
    eventually(lambda: gain_mib(worker, "read") == 32, "a whole read to count")


@may_be_reclaimed
def test_where_the_calls_do_not_tell_the_gain_is_unknown(worker):
    block = worker.block(0, 32)
    worker.start()
    block.read_bytes()
    eventually(lambda: gain_mib(worker, "unknown") == 32, "the read")
    assert "Gain: unknown" in hadvise("status", "--state-dir", worker.state_dir).stdout


@may_be_reclaimed
def test_after_an_overflow_reads_are_still_seen_and_no_block_is_evicted_in_mid_read(worker, client):
    block, fetched = worker.block(0), worker.reduce_input(0)
    sync(fetched)
    daemon = worker.start("--policy=mru")
    let_the_daemon_act()
    with worker.unseen():
        for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text())):
            block.with_name("other").open("w").close()
        reader = client.read_block(0)
        read_some(reader, 1)
        with fetched.open("rb") as file:
            file.read(1)  # The kernel removes its one-shot watch, and drops the event.
    for _ in range(12):
        read_some(reader, 2)
        assert daemon.status()["disks"].popitem()[1]["evicted_bytes"] == 0
        time.sleep(0.2)
    status = daemon.status()
    assert (status["event_overflows"], status["keeping_up"]) == (1, False)
    assert "cannot keep up" in hadvise("status", "--state-dir", worker.state_dir).stdout
    fetched.read_bytes()
    eventually(lambda: cached_mib(fetched) == 0, "the reduce file's read to be seen")
