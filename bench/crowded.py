"""A worker of production size: many disks, readers, descriptors and processes at once."""

import os
import random
import re
import resource
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from bench.figure import Figure
from bench.rig.cgroup import Cgroup, memory_limit
from bench.rig.daemon import Build, hadvise_run
from bench.rig.disk import slow_disk
from hadvise.common.units import GIB, MB, MIB, Span
from hadvise.operate.demo.traffic import DataNode, drain, filler

DISKS, READERS_PER_DISK, BLOCKS_PER_READER = 12, 4, 2
BLOCK_BYTES, NODE_BYTES = 64 * MIB, 8 * GIB
DISK_BYTES_PER_S = 150 * MB / DISKS  # Together as fast as one real disk, so two cores keep up.
IDLE_DESCRIPTORS, IDLE_PROCESSES = 50_000, 2_000
SPARE_DESCRIPTORS = 500
"""For the readers' blocks and sockets."""
PREFETCH = re.compile(r"\bread '(.+)', bytes (\d+) to (\d+): ")


class BlockRead(NamedTuple):
    datanode: DataNode
    block: int
    span: Span


def _plan(datanodes: Sequence[DataNode]) -> list[list[BlockRead]]:
    """By reader. Each reads to the end of its blocks, and half of the reads start inside one."""
    rng = random.Random(1)

    def read(datanode: DataNode, reader: int, turn: int) -> BlockRead:
        start = rng.randrange(4, 24) * MIB if (reader + turn) % 2 else 0
        return BlockRead(datanode, reader * BLOCKS_PER_READER + turn, Span(start, BLOCK_BYTES))

    return [
        [read(datanode, reader, turn) for turn in range(BLOCKS_PER_READER)]
        for datanode in datanodes
        for reader in range(READERS_PER_DISK)
    ]


def _become_datanode(cgroup: Cgroup) -> int:
    """Hold idle sockets, as many as the descriptor limit allows, and return how many."""
    (cgroup.path / "cgroup.procs").write_text(str(os.getpid()))
    limit = IDLE_DESCRIPTORS + SPARE_DESCRIPTORS
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    except ValueError:  # Raising the hard limit takes CAP_SYS_RESOURCE.
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    return len([socket.socket(socket.AF_UNIX).detach() for _ in range(limit - SPARE_DESCRIPTORS)])


def _serve(plan: Sequence[Sequence[BlockRead]]) -> None:
    def reader(reads: Sequence[BlockRead]) -> None:
        for datanode, block, span in reads:
            drain(datanode.read_block(block, span))

    with ThreadPoolExecutor(len(plan)) as threads:
        list(threads.map(reader, plan))


@contextmanager
def _idle_processes(count: int) -> Iterator[None]:
    """Each waits on one pipe, so that none can outlive the benchmark."""
    reader, writer = os.pipe()
    with ExitStack() as processes, open(reader, "rb") as stdin, open(writer, "wb"):
        for _ in range(count):
            processes.enter_context(subprocess.Popen(["cat"], stdin=stdin))
        yield


def prefetched_bytes(log: str, reads: Sequence[BlockRead]) -> list[int]:
    """For each read, how much of its span the daemon's verbose log says that it prefetched."""
    logged: dict[str, list[Span]] = {}
    for path, start, end in PREFETCH.findall(log):
        logged.setdefault(path, []).append(Span(int(start), int(end)))
    totals = []
    for datanode, block, span in reads:
        total, reached = 0, span.start
        for start, end in sorted(logged.get(str(datanode.block_path(block)), ())):
            total += Span(max(start, reached), min(end, span.end)).length
            reached = max(reached, end)
        totals.append(total)
    return totals


def crowded(directory: Path, build: Build) -> Iterator[Figure]:
    with ExitStack() as undo:
        disks = [undo.enter_context(slow_disk(directory / f"disk{n}", GIB)) for n in range(DISKS)]
        plan = _plan([DataNode(disk.data_dir) for disk in disks])
        reads = [read for reader in plan for read in reader]
        for datanode, block, _ in reads:
            datanode.write_block(block, filler(BLOCK_BYTES), sync=True)
        for disk in disks:
            disk.make_cold()
        cgroup = undo.enter_context(memory_limit(NODE_BYTES))
        server = undo.enter_context(ProcessPoolExecutor(1, get_context("fork")))
        held = server.submit(_become_datanode, cgroup).result()
        yield Figure("idle descriptors in the DataNode", held, least=IDLE_DESCRIPTORS)
        undo.enter_context(_idle_processes(IDLE_PROCESSES))
        flags = ["--verbose", *(f"--data-dir={disk.data_dir}" for disk in disks)]
        with hadvise_run(directory / "state", *flags, cgroup=cgroup, build=build) as daemon:
            for disk in disks:
                disk.spin(DISK_BYTES_PER_S)
            seeks_before = sum(disk.seeks() for disk in disks)
            cpu_before_s, started = daemon.cpu_s(), time.monotonic()
            server.submit(_serve, plan).result()
            elapsed_s, cpu_s = time.monotonic() - started, daemon.cpu_s() - cpu_before_s
            yield Figure("time", elapsed_s, "s")
            yield Figure("seeks", sum(disk.seeks() for disk in disks) - seeks_before)
            yield Figure("log lines dropped", daemon.status()["dropped_log_lines"], most=0)
    prefetched = prefetched_bytes((directory / "state.log").read_text(), reads)
    inside = [size for size, read in zip(prefetched, reads, strict=True) if read.span.start]
    yield Figure("reads that got prefetch", _percent_nonzero(prefetched), "%", least=95)
    yield Figure("of those that start inside a block", _percent_nonzero(inside), "%")
    yield Figure("bytes prefetched", 100 * sum(prefetched) / sum(r.span.length for r in reads), "%")
    yield Figure("CPU for each disk", 100 * cpu_s / elapsed_s / DISKS, "% of a core", most=1)


def _percent_nonzero(sizes: Sequence[int]) -> float:
    return 100 * sum(map(bool, sizes)) / len(sizes)
