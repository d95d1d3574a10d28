"""Real Spark SQL and MapReduce jobs: the hits that were measured, against `hadvise simulate` on
their audit log and on the daemon's recording."""

import json
import random
import re
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from bench.figure import Figure
from bench.rig.cgroup import Cgroup, memory_limit
from bench.rig.daemon import HADVISE, hadvise_run
from bench.rig.disk import SlowDisk, slow_disk
from bench.rig.hadoop import DATANODE, NAMENODE, NODEMANAGER, RESOURCEMANAGER, Hadoop, hadoop_node
from bench.rig.hadoop_client import Client, hadoop_client
from bench.rig.shell import run, stop, wait_until
from bench.rig.spark import Ask, on_yarn, sql_session
from hadvise.common.units import GIB, MIB
from hadvise.simulate.traces.clienttrace import LOGGER

# For the DataNode and the daemon. Pages are charged to the DataNode, so tasks can run outside.
NODE_BYTES = 1100 * MIB
SETTINGS = {
    "hadoop.caller.context.enabled": "true",
    f"log4j.logger.{LOGGER}": "DEBUG",
    "yarn.nodemanager.resource.memory-mb": "4096",
}
# Days, files a day and MiB a file; and the share of the queries.
TABLES = {"/db/hot": ("2 4 24", 5), "/db/warm": ("2 4 48", 3), "/db/cold": ("2 2 200", 2)}
RECORDS, QUERIES, SCAN_EVERY = "/db/records", 40, 10
ONE_COLUMN_SHARE = 0.2


def _work(ask: Ask, client: Client, name: str, after_each: Callable[[], None]) -> None:
    rng = random.Random(1)
    weights = [weight for _, weight in TABLES.values()]
    for number, table in enumerate(rng.choices(list(TABLES), weights, k=QUERIES), 1):
        ask(f"{'column' if rng.random() < ONE_COLUMN_SHARE else 'infer'} {table}")
        if not number % SCAN_EVERY:
            client.run("examples.terasort.TeraChecksum", RECORDS, f"/out/{name}-{number}")
        after_each()


def _simulated(policy: str, cache_bytes: float, *trace: str | Path) -> Any:
    flags = f"--policy={policy}", f"--cache-size={cache_bytes:.0f}B", "--warm-up=0s", "--json"
    return json.loads(run(HADVISE, "simulate", *trace, *flags))["plan"]["knee"]


def _compare(
    hadoop: Hadoop, disk: SlowDisk, cgroup: Cgroup, policy: str, work: Callable[..., None]
) -> Iterator[Figure]:
    """`lru` is the kernel's own, with the daemon only watching."""
    directory, logs = hadoop.directory.parent, (hadoop.log(NAMENODE), hadoop.log(DATANODE))
    state, recording = directory / f"state-{policy}", directory / f"{policy}.rec"
    flags = "--data-dir", str(disk.data_dir), *(["--dry-run"] if policy == "lru" else [])
    flags += (f"--hadoop-conf={hadoop.directory}/conf",)
    disk.make_cold()
    cached: list[int] = []
    with ExitStack() as undo:
        undo.enter_context(hadvise_run(state, *flags, cgroup=cgroup))
        command: list[str | Path] = [HADVISE, "record", recording, "--state-dir", state]
        undo.callback(stop, subprocess.Popen(command, stdout=subprocess.DEVNULL))
        wait_until(recording.exists, "the recording")
        starts, before = [log.stat().st_size for log in logs], disk.counters().read_bytes
        work(policy, lambda: cached.append(cgroup.cache_bytes()))
        from_disk_bytes = disk.counters().read_bytes - before
    audit, sent = (log.read_bytes()[start:] for log, start in zip(logs, starts, strict=True))
    (audit_log := directory / f"{policy}.log").write_bytes(audit)
    sent_bytes = sum(map(int, re.findall(rb"bytes: (\d+), op: HDFS_READ", sent)))
    yield Figure(f"{policy}: the cache held", median(cached) / MIB, "MiB")
    yield Figure(f"{policy}: measured", 100 * (1 - from_disk_bytes / sent_bytes), "%")
    from_log = _simulated(policy, median(cached), audit_log, f"--listing={directory}/listing")
    yield Figure(f"{policy}: from the audit log", 100 * from_log["hit_ratio"], "%")
    for end, ratio in zip(("low", "high"), from_log["hit_ratio_range"], strict=True):
        yield Figure(f"{policy}: the {end} end of its range", 100 * ratio, "%")
    recorded = _simulated(policy, median(cached), recording)
    yield Figure(f"{policy}: from the recording", 100 * recorded["hit_ratio"], "%")


def audit_error(directory: Path, _: Path | None) -> Iterator[Figure]:
    with ExitStack() as undo:
        disk = undo.enter_context(slow_disk(directory, 8 * GIB))
        disk.data_dir.mkdir()
        cgroup = undo.enter_context(memory_limit(NODE_BYTES))
        places = directory / "hadoop", disk.data_dir, directory / "local"
        hadoop = undo.enter_context(hadoop_node(*places, SETTINGS, cgroup, yarn=False))
        for service in (RESOURCEMANAGER, NODEMANAGER):
            undo.enter_context(hadoop.service(service))
        hadoop.await_line(NODEMANAGER, "Registered with ResourceManager")
        client = undo.enter_context(hadoop_client(hadoop))
        ask = undo.enter_context(sql_session(on_yarn(hadoop), directory / "spark.log"))
        for table, (shape, _weight) in TABLES.items():
            ask(f"write {table} {shape}")
        client.run("examples.terasort.TeraGen", "4000000", RECORDS)
        (directory / "listing").write_text(client.shell("-ls", "-R", "/db"))
        for policy in ("lru", "adaptive"):
            yield from _compare(hadoop, disk, cgroup, policy, partial(_work, ask, client))
