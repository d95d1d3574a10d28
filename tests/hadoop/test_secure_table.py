"""All parts together: a partitioned table on three workers, short circuit, SSDs, and containers
under LinuxContainerExecutor."""

import random
import re
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from bench.rig.cluster import hadoop_cluster
from bench.rig.hadoop import DATANODE
from hadvise.common.units import GIB
from tests.hadoop.cluster import BRISK_JOBS, plugin
from tests.worker.rig import eventually, let_the_daemon_act

pytestmark = pytest.mark.lane("jvm")

FILES, FILE_BYTES = 6, 12_800_000


def stand_in_executor(directory):
    program = Path(__file__).with_name("container_executor.py")
    (script := directory / "container-executor").write_text(
        f'#!/bin/sh\nEXECUTOR_LOG={directory}/calls exec {sys.executable} -IS {program} "$@"\n'
    )
    script.chmod(0o755)
    return {
        "yarn.nodemanager.container-executor.class": "hadvise.SsdLinuxContainerExecutor",
        "yarn.nodemanager.linux-container-executor.path": str(script),
        "yarn.nodemanager.container-localizer.java.opts": "-Xmx128m -XX:TieredStopAtLevel=1",
    }


@pytest.mark.platforms
def test_a_partitioned_table_is_wholly_cached_and_short_circuit_tasks_read_it_from_ssd(
    root, tmp_path
):
    settings = BRISK_JOBS | stand_in_executor(tmp_path)
    # With all memory kept free, the SSDs are the only cache.
    own = 'keep_free = "4GiB"\nssd_short_circuit = true\nssd_per_container = "32MiB"'
    with ExitStack() as undo:
        start = hadoop_cluster(tmp_path, plugin(), 4 * GIB, settings, short_circuit=True, ssds=True)
        cluster, rng = undo.enter_context(start), random.Random(1)
        for number in range(FILES):
            (tmp_path / "source").write_bytes(rng.randbytes(FILE_BYTES))
            cluster.client.shell("-mkdir", "-p", partition := f"/db/t/day={number // 2}")
            cluster.client.shell("-put", tmp_path / "source", f"{partition}/part-{number}")
        coordinator = undo.enter_context(cluster.coordinator())
        daemons = undo.enter_context(cluster.daemons(joined=True, settings=own))
        eventually(lambda: len(coordinator.cache("nodes")["nodes"]) == 3, "the nodes")
        outputs, whole = [], ("/db/t", FILES, 1)

        def run_job():
            output, own_splits = (
                f"/sum{len(outputs)}",
                "-Dmapreduce.terasort.use.terascheduler=false",
            )
            cluster.client.run("examples.terasort.TeraChecksum", own_splits, "/db/t/*", output)
            outputs.append(cluster.client.shell("-cat", f"{output}/part-*"))

        def is_whole():
            tables = coordinator.cache("ls", "/db", "--by=table")["groups"]
            return [(t["name"], t["count"], t["cached_share"]) for t in tables] == [whole]

        def served_bytes():
            return sum(daemon.status()["ssd"]["served_bytes"] for daemon in daemons)

        def every_read_of_a_job_hits():
            before = served_bytes()
            run_job()
            let_the_daemon_act()
            return served_bytes() - before >= FILES * FILE_BYTES

        # Two jobs are enough, unless a busy machine stalls one for 30 s, which splits its input.
        while len(outputs) < 2 or (len(outputs) < 4 and not is_whole()):
            run_job()
        eventually(is_whole, "the whole table", 60)
        logs = "".join(worker.hadoop.log(DATANODE).read_text() for worker in cluster.workers)
        assert "REQUEST_SHORT_CIRCUIT_FDS" in logs
        # Now and then YARN runs a task off its preferred node, where no replica is on the SSD.
        assert any(every_read_of_a_job_hits() for _ in range(3))
        assert len(set(outputs)) == 1
        [queue] = coordinator.cache("ls", "/db", "--by=queue")["groups"]
        assert queue["name"].endswith("default")
    calls = (tmp_path / "calls").read_text()
    assert "refused" not in calls
    launched = re.findall(r"launch (.*)", calls)
    assert len(launched) >= 3 * (FILES + 2)
    assert all(re.fullmatch(r"[^,]*-ssd/[^,]*", local_dirs) for local_dirs in launched)
