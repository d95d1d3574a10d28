"""The real daemon on the real kernel: Parquet's columns, HDFS's own readers, and shed events."""

import threading
import time
import urllib.request

import pytest

from hadvise.common.units import KIB, MIB
from hadvise.operate.demo.plugin import PluggedInDataNode
from hadvise.operate.demo.query import ParquetTable
from hadvise.operate.demo.traffic import drain
from tests.command import OLD_KERNEL, hadvise
from tests.worker.rig import (
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    make_cold,
    may_be_reclaimed,
    read_some,
)

pytestmark = pytest.mark.each_file_system

HOSTILE_NAME = "salary\x1b[2J"
COLUMNS = {"id": MIB, HOSTILE_NAME: 12 * MIB, "note": 8 * MIB, "day": 512 * KIB, "rest": 4 * MIB}


def cold_table(worker, blocks):
    table = ParquetTable.write(worker.datanode, range(blocks), COLUMNS)
    for number in table.blocks:
        make_cold(worker.datanode.block_path(number), worker.datanode.meta_path(number))
    return table


def advised_mib(worker, reason):
    return sum(a["bytes"] for a in worker.daemon.status()["advice"] if a["reason"] == reason) / MIB


def offer(worker):
    path = worker.state_dir / "offer"
    return path.read_text().split() if path.exists() else []


@may_be_reclaimed
@pytest.mark.parametrize("prefix", [(), OLD_KERNEL], ids=["this kernel", "mincore"])
def test_reported_columns_are_prefetched_exactly_and_shown_by_name(worker, disk, prefix):
    table = cold_table(worker, 3)
    daemon = worker.start(prefix=prefix)
    eventually(lambda: "read-ahead" in offer(worker), "the offer")
    disk.spin(50e6)
    table.query(PluggedInDataNode(worker.datanode, worker.state_dir).read_block, [1, 3])
    eventually(lambda: daemon.status()["estimated_gain"]["partial_bytes"] > 37 * MIB, "the count")
    assert [cached_mib(worker.datanode.block_path(n)) for n in table.blocks] == [about(12.7)] * 3
    assert advised_mib(worker, "chunk_begun") > 20
    assert advised_mib(worker, "same_columns") > 0.5

    block = worker.datanode.block_path(2)
    found = daemon.ask("explain", block)["table"]
    shares = {c["name"]: round(c["cached_bytes"] / c["size_bytes"]) for c in found["columns"]}
    assert shares == {
        **dict.fromkeys(COLUMNS, 0),
        HOSTILE_NAME: 1,
        "day": 1,
        "(footers and indexes)": 1,
    }
    hottest = daemon.ask("top", "--by=column", "--interval=0.2")["groups"][:2]
    assert [(c["name"], c["table"], c["files"]) for c in hottest] == [
        (name, found["id"], 3) for name in (HOSTILE_NAME, "day")
    ]
    assert hottest[0]["read_bytes"] / MIB == about(36)
    for command in (("explain", block), ("top", "--by=column", "--interval=0.2")):
        assert "salary\\x1b[2J" in hadvise(*command, "--state-dir", worker.state_dir).stdout
    with urllib.request.urlopen(f"http://{daemon.status()['metrics']}/metrics") as reply:
        assert "salary" not in reply.read().decode() + worker.log()


@may_be_reclaimed
def test_with_hadoop_untouched_a_begun_chunk_is_prefetched_and_its_neighbour_is_not(worker, disk):
    table = cold_table(worker, 2)
    worker.start()
    disk.spin(50e6)
    table.query(worker.datanode.read_block, [1])
    let_the_daemon_act()
    assert advised_mib(worker, "chunk_begun") > 12
    assert all(cached_mib(worker.datanode.block_path(n)) < 12 + 4.5 for n in table.blocks)
    assert "Gain: unknown" in hadvise("status", "--state-dir", worker.state_dir).stdout


@pytest.mark.parametrize("flags", [["--dry-run"], ["--disable=read_advance"], []])
def test_hadoop_keeps_its_read_ahead_unless_we_stand_in_for_it(worker, flags):
    daemon = worker.start(*flags)
    eventually(lambda: offer(worker), "the offer")
    assert ("read-ahead" in offer(worker)) == (not flags)
    daemon.ask("pause")
    eventually(lambda: not offer(worker), "its withdrawal")


@may_be_reclaimed
def test_the_scanner_and_the_balancer_get_no_prefetch_and_make_no_use(worker, disk):
    for number in range(7):
        worker.block(number, 16 if number < 6 else 3, cold=True)
    daemon = worker.start()
    disk.spin(150e6)
    for number in range(5):
        drain(worker.datanode.read_block(number))
    eventually(lambda: daemon.status()["estimated_gain"]["read_bytes"] == 80 * MIB, "the uses")
    prefetched_mib = worker.done_mib("read")
    worker.datanode.scan_block(6)
    time.sleep(0.3)
    worker.datanode.copy_block(5)
    let_the_daemon_act()
    gain = daemon.status()["estimated_gain"]
    assert (gain["read_bytes"], gain["unknown_bytes"]) == (80 * MIB, 0)
    assert worker.done_mib("read") == prefetched_mib


@may_be_reclaimed
def test_a_flood_of_cached_reads_is_shed_until_the_disk_is_read_again(worker):
    def flood():
        while not done.is_set():
            drain(worker.datanode.read_block(0))

    worker.block(0), worker.block(1, cold=True)
    daemon, done = worker.start(), threading.Event()
    (reader := threading.Thread(target=flood)).start()
    try:
        eventually(lambda: daemon.status()["shed_directories"], "the shedding", 120)
        eventually(lambda: "quiet" in offer(worker), "the plug-in to be told")
    finally:
        done.set()
        reader.join()
    assert daemon.status()["keeping_up"]
    streamed = worker.keep_open(worker.datanode.read_block(1))
    for _ in range(6):
        read_some(streamed, 4)
        time.sleep(0.1)
    assert not daemon.status()["shed_directories"]
    eventually(lambda: worker.done_mib("read") > 4, "read advance")
