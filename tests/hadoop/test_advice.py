"""A real job on real Hadoop, with and without the daemon."""

import hashlib
import re

import pytest

from bench.rig.hadoop import hadoop_node
from bench.rig.hadoop_client import hadoop_client
from hadvise.common.units import MIB
from tests.command import hadvise_json
from tests.hadoop.cluster import BRISK_JOBS
from tests.worker.rig import eventually

pytestmark = [pytest.mark.lane("jvm"), pytest.mark.exclusive_hadoop]

ROWS = 1_500_000
# Small buffers make the maps spill and merge, and the reducers fetch to disk.
SORT = (
    "examples.terasort.TeraSort",
    "-Dmapreduce.job.reduces=2",
    "-Dmapreduce.task.io.sort.mb=32",
    "-Dmapreduce.reduce.shuffle.memory.limit.percent=0.01",
    "/input",
)


@pytest.mark.safety
def test_terasort_gives_the_same_output_under_the_harshest_policy(worker, disk, tmp_path):
    def output_digest(name):
        parts = tmp_path / name
        client.shell("-getmerge", f"/{name}/part-*", str(parts))
        assert parts.stat().st_size == ROWS * 100
        return hashlib.sha256(parts.read_bytes()).hexdigest()

    dirs = worker.datanode.volume, worker.job.local_dir
    settings = {"hadoop.caller.context.enabled": "true", **BRISK_JOBS}
    with (
        hadoop_node(tmp_path / "hadoop", *dirs, settings, quick=True) as hadoop,
        hadoop_client(hadoop) as client,
    ):
        client.run("examples.terasort.TeraGen", str(ROWS), "/input")
        # Each in a JVM of its own: a sort's sampler leaves its input open, and so in memory.
        hadoop.run(*SORT, "/stock")
        disk.make_cold()
        worker.dir_flags = ()  # It finds the directories by itself.
        daemon = worker.start("--policy=mru")
        disk.set_speed(100e6)
        hadoop.run(*SORT, "/advised")
        disk.set_speed(None)

        def has_evicted_what_was_read():
            done = daemon.status()["disks"][disk.sysfs.name]
            was_read = re.search(r"evict '.*/blk_\d+'.*: it has been read", worker.log())
            return was_read and done["evicted_bytes"] > ROWS * 100

        status, log = daemon.status(), worker.log()
        assert output_digest("advised") == output_digest("stock")
        # The outputs count too: the kernel may take the input while the sampler holds it open.
        eventually(has_evicted_what_was_read, "the eviction of what was read")
        listing = client.shell("-ls", "-R", "/")
        assert "is HEALTHY" in client.run("fsck", "/")

    assert (status["data_dirs"], status["local_dirs"]) == ([str(dirs[0])], [str(dirs[1])])
    assert status["disks"][disk.sysfs.name]["read_bytes"] > 16 * MIB
    assert re.search(r"flush '.*/blk_\d+'", log)
    assert not re.search(r"flush '.*\.out'", log)
    check_that_the_audit_log_replays(tmp_path, listing)


def check_that_the_audit_log_replays(directory, listing):
    """The maps of two sorts read the input, and the second hit. The clients only sample it."""
    lines = (directory / "hadoop/logs/NameNode").read_text().splitlines(keepends=True)
    audit, listed = directory / "audit.log", directory / "listing"
    audit.write_text("".join(line for line in lines if "audit: " in line and "=/input" in line))
    listed.write_text(listing)
    flags = "--listing", listed, "--cache-size=1GB", "--policy=lru"
    replay = hadvise_json("simulate", audit, *flags)
    assert replay["trace"]["distinct_bytes"] == ROWS * 100
    assert 0.5 <= replay["byte_hit_ratio"] < 0.75
