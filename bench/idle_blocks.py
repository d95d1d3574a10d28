"""What the daemon costs while no job runs: beside the volume scanners, and after columnar reads."""

import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

from bench.figure import Figure
from bench.footprint import (
    IDLE_S,
    SETTLE_S,
    VOLUMES,
    idle_cpu_percent,
    resident_mib,
    write_hadoop_conf,
)
from bench.measure import STOCK
from bench.rig.daemon import Build, RunningDaemon, hadvise_run
from bench.rig.disk import plain_disk
from bench.rig.shell import wait_until
from hadvise.api.control import ask
from hadvise.common.units import GIB, KIB, MIB, Span
from hadvise.operate.demo.parquet import parquet_file
from hadvise.operate.demo.plugin import PluggedInDataNode
from hadvise.operate.demo.traffic import DataNode, drain, filler

SCANNED_BLOCKS = 3
SCANNED_BLOCK_BYTES = ((SETTLE_S + IDLE_S) // SCANNED_BLOCKS + 1) * MIB  # They outlast the clock.
# A scanner reads a buffer at a time. These are a cluster manager's, and Hadoop's default.
BUFFER_SIZES = 128 * KIB, 4 * KIB
COLUMNAR_BLOCKS, COLUMNS, CHUNK_BYTES = 200_000, 16, 4 * KIB
READ_COLUMNS = 2, 6, 9, 13
BLOCKS_AT_ONCE = 100  # Their events fit in inotify's queue.
PARQUET_TAIL_BYTES = 8


def _blocks_of(volume: int) -> range:
    """A DataNode has one replica of a block."""
    return range(volume * SCANNED_BLOCKS, (volume + 1) * SCANNED_BLOCKS)


def _scan(volume: int, datanode: DataNode) -> None:
    for number in _blocks_of(volume):
        datanode.scan_block(number)


def _beside_scanners(directory: Path, build: Build, buffer_bytes: int) -> float:
    with ExitStack() as undo:
        disks = [
            undo.enter_context(plain_disk(directory / f"disk{n}", GIB)) for n in range(VOLUMES)
        ]
        datanodes = [DataNode(disk.data_dir, buffer_bytes=buffer_bytes) for disk in disks]
        for volume, (disk, datanode) in enumerate(zip(disks, datanodes, strict=True)):
            disk.local_dir.mkdir()
            disk.set_read_ahead(STOCK.read_ahead_kib)
            for number in _blocks_of(volume):
                datanode.write_block(number, filler(SCANNED_BLOCK_BYTES))
            disk.remount()
        write_hadoop_conf(conf := directory / "conf", [disk.mount for disk in disks], buffer_bytes)
        run = hadvise_run(directory / "state", "--hadoop-conf", conf, build=build)
        daemon = undo.enter_context(run)
        scans = undo.enter_context(ThreadPoolExecutor(VOLUMES)).map(_scan, count(), datanodes)
        percent = idle_cpu_percent(daemon)
        list(scans)
    return percent


def idle_scanners(directory: Path, build: Build) -> Iterator[Figure]:
    for size in BUFFER_SIZES:
        percent = _beside_scanners(directory / str(size), build, size)
        yield Figure(f"CPU, with io.file.buffer.size={size}", percent, "% of a core", most=1)


def _has_caught_up(daemon: RunningDaemon) -> bool:
    status = ask(daemon.state_dir, "status")
    return bool(status["keeping_up"]) and not status["lag_s"]


@contextmanager
def _kept_busy(path: Path) -> Iterator[None]:
    """The disk has no delay, so it would look idle in each wait, and read events would be shed."""
    path.write_bytes(bytes(4 * MIB))
    script = 'while dd if="$0" of=/dev/null bs=4M iflag=direct status=none; do sleep 0.1; done'
    with subprocess.Popen(["sh", "-c", script, path]) as reader:
        try:
            yield
        finally:
            reader.kill()


def idle_columns(directory: Path, build: Build) -> Iterator[Figure]:
    """The footer and four column chunks of each block have been read, with the plug-in."""
    content, [chunks] = parquet_file([f"c{n}" for n in range(COLUMNS)], [CHUNK_BYTES] * COLUMNS)
    tail = Span(len(content) - PARQUET_TAIL_BYTES, len(content))
    requests = [tail, Span(chunks[-1].end, tail.start), *(chunks[n] for n in READ_COLUMNS)]
    with plain_disk(directory, 24 * GIB, inodes=2 * COLUMNAR_BLOCKS + 10_000) as disk:
        disk.set_read_ahead(STOCK.read_ahead_kib)
        datanode = DataNode(disk.data_dir)
        for number in range(COLUMNAR_BLOCKS):
            datanode.write_block(number, [content])
        disk.remount()
        with hadvise_run(directory / "state", "--data-dir", disk.data_dir, build=build) as daemon:
            started = time.monotonic()
            plugged_in = PluggedInDataNode(datanode, daemon.state_dir)
            with _kept_busy(disk.mount / "other"):
                for number in range(COLUMNAR_BLOCKS):
                    for span in requests:
                        drain(plugged_in.read_block(number, span))
                    if (number + 1) % BLOCKS_AT_ONCE == 0:
                        wait_until(lambda: _has_caught_up(daemon), "hadvise to catch up", 300)
            yield Figure("reading, at the daemon's pace", time.monotonic() - started, "s")
            yield Figure("CPU", idle_cpu_percent(daemon), "% of a core", most=1)
            yield Figure("resident", resident_mib(daemon), "MiB", most=200)
            blocks = daemon.status()["classes"]["block"]
            yield Figure("blocks tracked", blocks["files"], least=COLUMNAR_BLOCKS * 95 // 100)
            yield Figure("cached of them, by its account", blocks["cached_bytes"] / MIB, "MiB")


IDLE_BLOCKS: dict[str, Callable[[Path, Build], Iterator[Figure]]] = {
    "idle-scanners": idle_scanners,
    "idle-columns": idle_columns,
}
