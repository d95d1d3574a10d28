"""The hits of the `warehouse` queries, against `hadvise simulate` on what they left behind."""

import json
import re
import shutil
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from bench.figure import Figure
from bench.measure import STOCK, WITH_PLUGIN, Case, EmulatedNode, Setup, daemon_of, loaded_node
from bench.rig.cgroup import memory_limit
from bench.rig.daemon import HADVISE
from bench.rig.hadoop import DATANODE
from bench.rig.shell import run, stop, wait_until
from bench.warehouse import WAREHOUSE, Warehouse, scanned_bytes
from hadvise.common.units import MB, MIB
from hadvise.simulate.traces.clienttrace import LOGGER

# Faster than the timed cases' disk, which hits do not depend on.
DISK_BYTES_PER_S, MOST_POINTS = 150 * MB, 5


def _simulated(policy: str, cache_bytes: int, trace: Path) -> float:
    flags = f"--policy={policy}", f"--cache-size={cache_bytes}B", "--json"
    return 100 * float(json.loads(run(HADVISE, "simulate", trace, *flags))["byte_hit_ratio"])


def _compare(case: Case, workload: Warehouse, setup: Setup, node: EmulatedNode) -> Iterator[Figure]:
    [disk], name = node.disks, f"{case.name}, {setup.name}"
    recording, log = (node.directory / f"{setup.name}.{kind}" for kind in ("rec", "log"))
    shutil.rmtree(node.state_dir, ignore_errors=True)
    with ExitStack() as undo:
        cgroup = undo.enter_context(memory_limit(case.memory_bytes))
        session = undo.enter_context(workload.session(node, setup, cgroup))
        disk.make_cold()
        if undo.enter_context(daemon_of(setup, node, cgroup)):
            command: list[str | Path] = [
                HADVISE,
                "record",
                recording,
                "--state-dir",
                node.state_dir,
            ]
            undo.callback(stop, subprocess.Popen(command, stdout=subprocess.DEVNULL))
            wait_until(recording.exists, "the recording")
        disk.spin(DISK_BYTES_PER_S)
        undo.callback(disk.set_speed, None)

        def jobs_read_bytes() -> int:
            return disk.counters().read_bytes - scanned_bytes(session.datanode_pid)

        start, before, cache_bytes = (
            session.hadoop.log(DATANODE).stat().st_size,
            jobs_read_bytes(),
            0,
        )
        work = undo.enter_context(ThreadPoolExecutor(1)).submit(session.work)
        while wait([work], 0.5).not_done:
            cache_bytes = max(cache_bytes, cgroup.cache_bytes())
        work.result()
        from_disk_bytes = jobs_read_bytes() - before
        log.write_bytes(logged := session.hadoop.log(DATANODE).read_bytes()[start:])
    sent_bytes = sum(map(int, re.findall(rb"bytes: (\d+), op: HDFS_READ", logged)))
    measured = 100 * max(0, 1 - from_disk_bytes / sent_bytes)
    yield Figure(f"{name}: the cache held", cache_bytes / MIB, "MiB")
    yield Figure(f"{name}: sent", sent_bytes / MIB, "MiB")
    yield Figure(f"{name}: read from disk", from_disk_bytes / MIB, "MiB")
    yield Figure(f"{name}: measured", measured, "%")
    traces = {"clienttrace": log} | ({"the recording": recording} if setup.plugin else {})
    for source, trace in traces.items():
        simulated = _simulated("adaptive" if setup.plugin else "lru", cache_bytes, trace)
        yield Figure(f"{name}: from {source}", simulated, "%")
        yield Figure(f"{name}: its error", abs(simulated - measured), "points", most=MOST_POINTS)


def hits_of(case: Case, directory: Path) -> Iterator[Figure]:
    if isinstance(workload := case.workload, Warehouse) and not workload.short_circuit:
        workload = replace(workload, site={f"log4j.logger.{LOGGER}": "DEBUG"})
        directory.mkdir()
        with loaded_node(directory, case) as node:
            for setup in (WITH_PLUGIN, STOCK):
                yield from _compare(case, workload, setup, node)


def warehouse_hits(directory: Path, _: Path | None) -> Iterator[Figure]:
    for case in WAREHOUSE:
        yield from hits_of(case, directory / case.name)
