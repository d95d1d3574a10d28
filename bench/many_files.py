"""What the daemon costs, and still sees, among as many files and directories as a real worker's."""

import os
import random
import resource
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import cycle, islice, product
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import TypeVar

from bench.figure import Figure
from bench.footprint import idle_cpu_percent, resident_mib
from bench.rig.daemon import Build, RunningDaemon, hadvise_run
from bench.rig.disk import PlainDisk, plain_disk
from bench.rig.shell import wait_until
from hadvise.common.units import GIB, KIB, MIB
from hadvise.operate.demo.shuffle import ReplayedShuffle
from hadvise.operate.demo.traffic import DataNode, MapReduceJob, ShortCircuitClient, drain, filler

T = TypeVar("T")

OPEN_BLOCKS, OPEN_BLOCK_BYTES = 10_000, 256 * KIB
CLIENTS = 4  # A block takes two descriptors, and one process may be refused 20,000.
SMALL_BLOCKS, SMALL_BLOCK_BYTES = 200_000, 16 * KIB
SPARK_JOBS, EXECUTORS, LOCAL_DIRS, SPARK_SUBDIRS = 4, 7, 24, 64
HOT_BLOCKS, JOBS, MAPS = 24, 6, 3000
FEW_FILES, COST_ROUNDS = 1_500, 7
WAITING_OUTPUTS, FETCHES_PER_S = 50_000, 2000
NOISE = 1.15

_clients: list[ShortCircuitClient] = []
"""In a client's process, which keeps its replicas open between calls."""


def _paced(items: Iterable[T], per_s: float) -> Iterator[T]:
    """These cases are about what stays, so they must not overflow the queue of events."""
    started = time.monotonic()
    for count, item in enumerate(items):
        if count % 10 == 0:
            time.sleep(max(0, started + count / per_s - time.monotonic()))
        yield item


@contextmanager
def _volume(directory: Path, blocks: int, block_bytes: int) -> Iterator[PlainDisk]:
    with plain_disk(directory, 8 * GIB, inodes=2 * blocks + 120_000) as disk:
        datanode, content = DataNode(disk.data_dir), [bytes(block_bytes)]
        disk.data_dir.mkdir()
        disk.local_dir.mkdir()
        for number in range(blocks):
            datanode.write_block(number, content)
        disk.remount()
        yield disk


def _read(disk: PlainDisk, blocks: Iterable[int], per_s: float) -> None:
    datanode = DataNode(disk.data_dir)
    for number in _paced(blocks, per_s):
        drain(datanode.read_block(number))


def _tracked_files(daemon: RunningDaemon) -> int:
    return sum(kind["files"] for kind in daemon.status()["classes"].values())


def _count_tracked(daemon: RunningDaemon, paths: Iterable[Path]) -> int:
    return sum(daemon.ask("explain", path)["tracked"] for path in paths)


def _read_and_hold(datanode: DataNode, blocks: range) -> None:
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    _clients.append(client := ShortCircuitClient(datanode, max_idle_replicas=len(blocks)))
    for number in _paced(blocks, 1000):
        drain(client.read_block(number))


def idle_open(directory: Path, build: Build) -> Iterator[Figure]:
    """Short-circuit clients, such as HBase's, have read each block once and keep it open."""
    with ExitStack() as undo:
        disk = undo.enter_context(_volume(directory, OPEN_BLOCKS, OPEN_BLOCK_BYTES))
        run = hadvise_run(directory / "state", "--data-dir", disk.data_dir, build=build)
        daemon = undo.enter_context(run)
        for first in range(CLIENTS):
            client = undo.enter_context(ProcessPoolExecutor(1, get_context("fork")))
            blocks = range(first, OPEN_BLOCKS, CLIENTS)
            client.submit(_read_and_hold, DataNode(disk.data_dir), blocks).result()
        yield Figure("CPU", idle_cpu_percent(daemon), "% of a core", most=1)
        yield Figure("resident", resident_mib(daemon), "MiB")
        yield Figure("events seen", daemon.status()["events"], least=OPEN_BLOCKS)
        yield Figure("files tracked", _tracked_files(daemon))


def idle_small(directory: Path, build: Build) -> Iterator[Figure]:
    """Small blocks have been read once under the daemon, and are cached."""
    with (
        _volume(directory, SMALL_BLOCKS, SMALL_BLOCK_BYTES) as disk,
        hadvise_run(directory / "state", "--data-dir", disk.data_dir, build=build) as daemon,
    ):
        _read(disk, range(SMALL_BLOCKS), 2000)
        yield Figure("CPU", idle_cpu_percent(daemon), "% of a core", most=1)
        yield Figure("resident", resident_mib(daemon), "MiB", most=150)
        yield Figure("events seen", daemon.status()["events"], least=SMALL_BLOCKS)
        yield Figure("overflows", daemon.status()["event_overflows"])
        yield Figure("files tracked", _tracked_files(daemon))
        sample, before = range(0, SMALL_BLOCKS, 199), disk.counters().read_bytes
        for number in sample:
            DataNode(disk.data_dir).block_path(number).read_bytes()
        missed = (disk.counters().read_bytes - before) / (len(sample) * SMALL_BLOCK_BYTES)
        yield Figure("still cached, of a sample", 100 * (1 - missed), "%")


def _spark_directories(local_dirs: Sequence[Path]) -> Iterator[Path]:
    for job, _, local_dir in product(range(SPARK_JOBS), range(EXECUTORS), local_dirs):
        block_manager = MapReduceJob(local_dir, job).directory / f"blockmgr-{uuid.uuid4()}"
        yield from (block_manager / f"{subdir:02x}" for subdir in range(SPARK_SUBDIRS))


def idle_spark(directory: Path, build: Build) -> Iterator[Figure]:
    """Spark's executors have made all of their directories, and wait."""
    with ExitStack() as undo:
        places = (directory / f"disk{number}" for number in range(LOCAL_DIRS))
        disks = [undo.enter_context(plain_disk(at, GIB // 4, inodes=8192)) for at in places]
        for disk in disks:
            disk.local_dir.mkdir()
        flags = [f"--local-dir={disk.local_dir}" for disk in disks]
        daemon = undo.enter_context(hadvise_run(directory / "state", *flags, build=build))
        subdirs = list(_spark_directories([disk.local_dir for disk in disks]))
        for subdir in _paced(subdirs, 3000):
            subdir.mkdir(parents=True)
        yield Figure("CPU", idle_cpu_percent(daemon), "% of a core", most=1)
        yield Figure("resident", resident_mib(daemon), "MiB")
        yield Figure("directories watched", daemon.status()["watched_directories"])
        yield Figure("directories unwatched", daemon.status()["unwatched_directories"], most=0)
        # The daemon's own count would not show a directory that it never found.
        outputs = [at / f"shuffle_0_{n}_0.data" for n, at in enumerate(subdirs[::1801])]
        for output in outputs:
            (draft := output.with_name(f"{output.name}.{uuid.uuid4()}")).write_bytes(bytes(MIB))
            draft.rename(output)
        time.sleep(2)
        yield Figure("new map outputs tracked", _count_tracked(daemon, outputs), least=len(outputs))


def many_outputs(directory: Path, build: Build) -> Iterator[Figure]:
    """A hot table is read, and then several jobs leave their map outputs."""
    with _volume(directory, HOT_BLOCKS, 16 * MIB) as disk:
        flags = ("--data-dir", disk.data_dir, "--local-dir", disk.local_dir)
        hot = [DataNode(disk.data_dir).block_path(number) for number in range(HOT_BLOCKS)]
        with hadvise_run(directory / "state", *flags, build=build) as daemon:
            _read(disk, [*range(HOT_BLOCKS)] * 3, 10)
            yield Figure("hot blocks tracked before", _count_tracked(daemon, hot), least=len(hot))
            for job, mapper in _paced(product(range(JOBS), range(MAPS)), 300):
                MapReduceJob(disk.local_dir, job).write_map_output(mapper, filler(64 * KIB), 4)
            time.sleep(5)
            yield Figure("hot blocks tracked after", _count_tracked(daemon, hot), least=len(hot))
            yield Figure("files tracked", _tracked_files(daemon))
            yield Figure("overflows", daemon.status()["event_overflows"])
            yield Figure("resident", resident_mib(daemon), "MiB")


def many_fetches(directory: Path, build: Build) -> Iterator[Figure]:
    """A real worker's count of map outputs waits, and is then fetched."""
    with _volume(directory, 0, 0) as disk:
        shuffle = ReplayedShuffle(disk.local_dir, WAITING_OUTPUTS, 200, 64 * KIB)
        shuffle.write()
        os.sync()
        with hadvise_run(directory / "state", "--local-dir", disk.local_dir, build=build) as daemon:
            wait_until(lambda: not daemon.status()["lag_s"], "the first probes", 300)
            yield Figure("waiting: CPU", idle_cpu_percent(daemon), "% of a core", most=1)
            yield Figure("files tracked", _tracked_files(daemon), least=2 * WAITING_OUTPUTS)
            yield Figure("resident", resident_mib(daemon), "MiB")
            fetches = random.Random(1).sample(range(WAITING_OUTPUTS), WAITING_OUTPUTS)
            before_s, started = daemon.cpu_s(), time.monotonic()
            with open(os.devnull, "wb") as sink:
                for mapper in _paced(fetches, FETCHES_PER_S):
                    shuffle.fetch(mapper, range(1), sink.fileno())
            elapsed_s = time.monotonic() - started
            percent = 100 * (daemon.cpu_s() - before_s) / elapsed_s
            yield Figure(
                "fetches", len(fetches) / elapsed_s, "a second", least=FETCHES_PER_S * 0.98
            )
            yield Figure("fetched: CPU", percent, "% of a core", most=15)
            yield Figure("overflows", daemon.status()["event_overflows"], most=0)


def _read_cost_us(disk: PlainDisk, daemon: RunningDaemon) -> float:
    """By the reads made, which raise the same events, and not by the daemon's own count."""
    before_s, reads = daemon.cpu_s(), 2 * FEW_FILES
    _read(disk, islice(cycle(range(FEW_FILES)), reads), 1000)
    time.sleep(1)  # For the work that it puts off.
    return (daemon.cpu_s() - before_s) / reads * 1e6


def event_cost(directory: Path, build: Build) -> Iterator[Figure]:
    """Two daemons take turns to see the same reads. One has seen ten times the blocks written."""
    with ExitStack() as undo:
        nodes, counts = [], (FEW_FILES, 10 * FEW_FILES)
        for blocks in counts:
            disk = undo.enter_context(_volume(directory / str(blocks), 0, 0))
            run = hadvise_run(
                directory / f"state{blocks}", f"--data-dir={disk.data_dir}", build=build
            )
            nodes.append((disk, daemon := undo.enter_context(run)))
            for number in _paced(range(blocks), 500):  # A brief read may leave a block untracked.
                DataNode(disk.data_dir).write_block(number, filler(64 * KIB))
            time.sleep(2)
            yield Figure(f"{blocks} blocks: resident", resident_mib(daemon), "MiB", most=150)
            yield Figure(f"{blocks} blocks: files tracked", _tracked_files(daemon), least=blocks)
        rounds = [[_read_cost_us(*node) for node in nodes] for _ in range(COST_ROUNDS)]
    for blocks, costs in zip(counts, zip(*rounds, strict=True), strict=True):
        yield Figure(f"{blocks} blocks: CPU for a read's events", median(costs), "us", runs=costs)
    ratios = [many_us / few_us for few_us, many_us in rounds]
    yield Figure("ratio", median(ratios), most=NOISE, runs=ratios)


MANY_FILES: dict[str, Callable[[Path, Build], Iterator[Figure]]] = {
    "idle-open": idle_open,
    "idle-small": idle_small,
    "idle-spark": idle_spark,
    "many-outputs": many_outputs,
    "many-fetches": many_fetches,
    "event-cost": event_cost,
}
