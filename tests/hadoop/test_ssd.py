"""The SSD tier on real Hadoop: what it serves, and each way that it can fail."""

import json
import os
import random
import re
import signal
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from bench.rig.daemon import HADVISE, hadvise_run
from bench.rig.disk import plain_disk
from bench.rig.hadoop_install import VERSION
from bench.rig.shell import run
from hadvise.common.units import MIB, Span, align_up
from hadvise.config.ssd import DIRECTORY
from tests.hadoop.cluster import in_order, real_cluster, records
from tests.worker.rig import eventually, let_the_daemon_act, make_cold
from tests.worker.ssd.node import flip

pytestmark = pytest.mark.lane("jvm", last=True)

NOBODY = 65534
ROWS = records(random.Random(1), 150_000)


@pytest.fixture(scope="module")
def new(root, tmp_path_factory):
    """A disk to swap in. Hadoop's mount namespace has only what was mounted before it started."""
    # A DataNode passes over a volume with less than 1 GiB to spare.
    with plain_disk(tmp_path_factory.mktemp("swap") / "new", 2048 * MIB) as disk:
        yield disk


@pytest.fixture(scope="module")
def hadoop(new, tmp_path_factory):
    with real_cluster(tmp_path_factory.mktemp("cluster"), VERSION) as cluster:
        yield cluster


@pytest.fixture
def rows(hadoop, tmp_path):
    """New for each test: a sort's sampler leaves its input open, and so in memory."""
    hadoop.client.shell("-mkdir", path := f"/{tmp_path.name}")
    hadoop.put(f"{path}/a", ROWS[:10_000_000])
    hadoop.put(f"{path}/b", ROWS[10_000_000:])
    return path


@pytest.fixture
def cluster(hadoop):
    with hadoop.advised(hadoop.ssd):
        yield hadoop
    hadoop.check_healthy()
    assert "Traceback" not in hadoop.state_dir.with_suffix(".log").read_text()


@pytest.fixture
def content():
    return os.urandom(24 * MIB + 77)


def direct_packets(cluster):
    url = "http://localhost:9864/jmx?qry=Hadoop:service=DataNode,name=DataNodeActivity*"
    get = f"build_opener(ProxyHandler({{}})).open('{url}').read().decode()"
    script = f"from urllib.request import *; print({get})"
    inside = "nsenter", f"--target={cluster.hadoop.namespace_pid}", "--net"
    [activity] = json.loads(run(*inside, sys.executable, "-c", script))["beans"]
    return activity["SendDataPacketTransferNanosNumOps"]


def test_a_hit_costs_the_hard_disk_nothing_and_bypasses_the_datanode_s_heap(cluster, content):
    cluster.put("/hot", content)
    assert cluster.cache("/hot").read_bytes() == content
    read, packets = cluster.disk.counters().read_bytes, direct_packets(cluster)
    served = cluster.count("served_bytes")
    cluster.check("/hot", content)
    assert cluster.disk.counters().read_bytes - read < len(content) / 100
    eventually(lambda: cluster.count("served_bytes") == served + len(content), "the report")
    eventually(lambda: direct_packets(cluster) >= packets + 384, "the DataNode's count", 30)


@pytest.mark.safety
def test_a_flipped_byte_fails_no_read_and_costs_no_replica(cluster, content):
    cluster.put("/rot", content)
    flip(copy := cluster.cache("/rot"), 17 * MIB + 3)
    cluster.check("/rot", content, short_circuit=True)
    eventually(lambda: cluster.count("direct_reads") == 1, "the short-circuit read")
    assert cluster.count("bad_copies") == 0
    cluster.check("/rot", content)
    eventually(lambda: cluster.count("bad_copies") == 1 and not copy.exists(), "its removal")
    assert "ChecksumException" not in cluster.log("Client")


HOT = Span(MIB + 77, 3 * MIB + 5), Span(9 * MIB + 1, 10 * MIB)


@pytest.fixture
def short_of_memory(hadoop):
    with hadoop.advised(hadoop.ssd, 'keep_free = "1TB"', policy="adaptive"):
        yield hadoop
    hadoop.check_healthy()
    assert "ChecksumException" not in hadoop.log("Client")
    assert "Traceback" not in hadoop.state_dir.with_suffix(".log").read_text()


@pytest.mark.safety
def test_copied_extents_need_no_hard_disk_and_a_read_beyond_them_gets_both(
    short_of_memory, content
):
    cluster = short_of_memory
    cluster.put("/parts", content)
    copy = cluster.cache_ranges("/parts", content, *HOT)
    assert copy.stat().st_blocks * 512 < 3.5 * MIB

    def reads_no_hard_disk():
        make_cold(*cluster.data_dir.rglob(f"{cluster.blocks('/parts')[0].rpartition('_')[0]}*"))
        read = cluster.disk.counters().read_bytes
        cluster.check_ranges("/parts", content, *HOT)
        return cluster.disk.counters().read_bytes == read

    # The count is of the whole disk, which the DataNode and ext4 may read for other reasons.
    eventually(reads_no_hard_disk, "a cold read without the hard disk")

    let_the_daemon_act()
    served, misses = cluster.count("served_bytes"), cluster.count("misses")
    cluster.check_ranges("/parts", content, Span(2 * MIB, 4 * MIB), Span(8 * MIB, 11 * MIB))
    eventually(lambda: cluster.count("misses") == misses + 2, "the reports")
    assert cluster.count("served_bytes") == served + MIB
    cluster.check("/parts", content)
    assert cluster.count("bad_copies") == 0


@pytest.mark.safety
@pytest.mark.parametrize("where", ["data", "checksum", "checksums' header"])
def test_a_rotten_partial_copy_fails_no_read_and_costs_no_replica(short_of_memory, content, where):
    cluster, path = short_of_memory, f"/rotten-{len(where)}"
    cluster.put(path, content)
    copy, frames_at = cluster.cache_ranges(path, content, *HOT), align_up(len(content), 4096)
    at = {"data": 2 * MIB, "checksum": frames_at + 2 * MIB // 128}.get(where, frames_at + 5)
    flip(copy, at)
    inode = os.open(copy, os.O_RDONLY)  # A new copy may take its name at once.
    cluster.check_ranges(path, content, *HOT)
    eventually(lambda: cluster.count("bad_copies") and not os.fstat(inode).st_nlink, "its removal")
    os.close(inode)


@pytest.mark.safety
def test_a_short_circuit_client_with_the_jar_is_served_and_a_rotten_copy_costs_no_replica(
    hadoop, content
):
    local = {"short_circuit": True, "plugin": True}
    with hadoop.advised(hadoop.ssd, "ssd_short_circuit = true") as cluster:
        for path in ("/local", "/uncopied"):
            cluster.put(path, content)
        copy, hits = cluster.cache("/local", **local), cluster.count("hits")
        direct = cluster.count("direct_reads")
        assert direct
        cluster.check("/uncopied", content, **local)
        eventually(lambda: cluster.count("direct_reads") == direct + 1, "a short-circuit read")
        flip(copy, 17 * MIB + 3)
        cluster.check("/local", content, **local)
        eventually(lambda: cluster.count("bad_copies") == 1 and not copy.exists(), "its removal")
        assert cluster.count("hits") == hits + 1
    assert "ChecksumException" not in cluster.log("Client")
    cluster.check_healthy()


@pytest.mark.safety
def test_a_volume_is_swapped_in_and_out_under_the_running_datanode(hadoop, content, new):
    conf = hadoop.directory / "hadoop/conf"

    def set_volumes(*volumes):
        for file in conf.glob("*-site.xml"):
            listed = ",".join(map(str, volumes))
            file.write_text(
                re.sub(r"(data\.dir</name><value>)[^<]*", rf"\1{listed}", file.read_text())
            )
        admin = "hdfs.tools.DFSAdmin", "-reconfig", "datanode", "localhost:9867"
        hadoop.client.run(*admin, "start")
        eventually(lambda: "SUCCESS" in hadoop.client.run(*admin, "status"), "the swap")
        run(HADVISE, "reload", "--state-dir", hadoop.state_dir)

    def new_copy(path):
        """The DataNode takes its volumes in turn, so one of the two files is on the new one."""
        for name in "ab":
            hadoop.put(f"{path}-{name}", content)
        [on_new] = [
            p
            for p in (f"{path}-a", f"{path}-b")
            if any(new.data_dir.rglob(f"{hadoop.blocks(p)[0]}.meta"))
        ]
        return hadoop.cache(on_new)

    flags = "--policy=mru", "--hadoop-conf", conf, "--ssd-dir", hadoop.ssd.mount
    with hadvise_run(hadoop.state_dir, *flags):
        hadoop.store = hadoop.ssd.mount / DIRECTORY
        hadoop.put("/stays", content)
        stays = hadoop.cache("/stays")
        new.data_dir.mkdir()
        set_volumes(hadoop.data_dir, new.data_dir)
        eventually(lambda: len(hadoop.status()["data_dirs"]) == 2, "the new volume")
        copy = new_copy("/swapped")
        hadoop.client.shell("-rm", "/swapped-*")
        set_volumes(hadoop.data_dir)
        eventually(lambda: len(hadoop.status()["data_dirs"]) == 1, "the volume to go")
        new.remount()  # It fails if anything still holds a file there.
        eventually(lambda: not copy.exists(), "the stale copy to go", 60)
        assert hadoop.cache("/stays") == stays
    hadoop.check_healthy()


@pytest.mark.safety
def test_a_copy_that_is_evicted_during_a_read(cluster, content):
    cluster.put("/evicted", content)
    copy, served = cluster.cache("/evicted"), cluster.count("served_bytes")
    cluster.client.run("begin", "/evicted")
    (cluster.state_dir / "reads").write_text(f"1 bad {copy.name} 0 - 0\n")
    eventually(lambda: not copy.exists(), "its removal")
    assert int(cluster.client.run("finish", "/evicted")) == zlib.crc32(content[1:])
    eventually(lambda: cluster.count("served_bytes") == served + len(content), "the report")


@pytest.mark.safety
def test_append_truncate_and_delete_even_while_the_daemon_sees_nothing(cluster, content):
    cluster.put("/grows", content)
    copy = cluster.cache("/grows")
    (more := cluster.directory / "more").write_bytes(b"more")
    cluster.daemon.process.send_signal(signal.SIGSTOP)
    try:
        cluster.client.shell("-appendToFile", more, "/grows")
        cluster.check("/grows", content + b"more")
    finally:
        cluster.daemon.process.send_signal(signal.SIGCONT)
    eventually(lambda: not copy.exists(), "the append to end the copy")
    copy = cluster.cache("/grows")
    cluster.client.shell("-truncate", "-w", str(5 * MIB + 1), "/grows")
    cluster.check("/grows", content[: 5 * MIB + 1])
    eventually(lambda: not copy.exists(), "the truncation to end the copy")
    copy = cluster.cache("/grows")
    cluster.client.shell("-rm", "/grows")
    eventually(lambda: not copy.exists(), "the deletion to end the copy", 30)


@pytest.mark.safety
def test_a_copy_that_another_user_owns_is_not_served(cluster, content):
    cluster.put("/planted", content)
    os.chown(cluster.cache("/planted"), NOBODY, NOBODY)
    hits, misses = cluster.count("hits"), cluster.count("misses")
    cluster.check("/planted", content)
    eventually(lambda: cluster.count("misses") == misses + 1, "the report")
    assert cluster.count("hits") == hits


@pytest.mark.safety
def test_the_daemon_is_killed_during_a_copy(hadoop, content):
    def drafts():
        return list(hadoop.store.glob("*+blk_*.part"))

    def a_read_leads_to_a_copy():
        hadoop.check("/killed", content)
        let_the_daemon_act()
        return drafts()

    with hadoop.advised(hadoop.ssd) as cluster, ExitStack() as undo:
        cluster.put("/killed", content)
        undo.callback(cluster.ssd.set_speed, None)
        cluster.ssd.set_speed(1e6)  # So that the copy lasts.
        eventually(a_read_leads_to_a_copy, "a copy to begin", 60)
        cluster.client.run("begin", "/killed")
        cluster.daemon.process.kill()
        assert int(cluster.client.run("finish", "/killed")) == zlib.crc32(content[1:])
        cluster.check("/killed", content)
    assert drafts()
    with hadoop.advised(hadoop.ssd):
        eventually(lambda: not drafts(), "the clean-up")
        assert cluster.cache("/killed").read_bytes() == content
        cluster.client.shell("-rm", "/killed")
    cluster.check_healthy()


def fill(ssd):
    subprocess.run(["dd", "if=/dev/zero", f"of={ssd.mount}/filler", "bs=1M"], capture_output=True)


def test_with_the_ssd_full_a_job_uses_the_hard_disk(hadoop, rows):
    with hadoop.advised(hadoop.local_ssd) as cluster:
        run("fallocate", "--length=400M", filler := hadoop.local_ssd.mount / "filler")
        eventually(lambda: not cluster.count("drives")[0]["containers"], "the lack of room")
        logged = len(cluster.log("NodeManager"))
        assert cluster.sort(rows) == in_order(ROWS)
        filler.unlink()
    placed = re.findall(r"temporary files in (.*)/usercache", cluster.log("NodeManager")[logged:])
    assert set(placed) == {str(cluster.local_dirs[0])}


def turn_read_only(ssd):
    eventually(lambda: not subprocess.call(["mount", "-o", "remount,ro", ssd.mount]), "a remount")


def die(ssd):
    """Every call fails with EIO from now on, as when the device has been pulled."""
    run("xfs_io", "-x", "-c", "shutdown", ssd.mount)


# Filling removes copies that the DataNode may still hold, and those would block a remount.
@pytest.mark.parametrize(
    "fault",
    [*(pytest.param(fault, marks=pytest.mark.platforms) for fault in (turn_read_only, fill)), die],
)
@pytest.mark.safety
def test_the_ssd_fails_during_a_job(cluster, rows, fault):
    cluster.cache(f"{rows}/a", f"{rows}/b")
    logged, evicted = len(cluster.log("NodeManager")), cluster.count("evicted_bytes")
    with ThreadPoolExecutor() as runner:
        job = runner.submit(cluster.sort, rows)

        def maps_start():
            return job.done() or "_01_000002" in cluster.log("NodeManager")[logged:]

        eventually(maps_start, "the first map", 200)
        fault(cluster.ssd)
        assert job.result() == in_order(ROWS)
    assert "EXITED_WITH_FAILURE" not in cluster.log("NodeManager")
    drive = cluster.count("drives")[0]
    if fault is fill:
        # The number of copies need not fall: the job's blocks may be copied into the freed space.
        assert drive["state"] == "ready"
        assert cluster.count("evicted_bytes") > evicted
    else:
        assert (drive["state"], drive["copies"]) == ("failed", 0)
    if fault is not die:
        run("mount", "-o", "remount,rw", cluster.ssd.mount)
        (cluster.ssd.mount / "filler").unlink(missing_ok=True)
