"""The demo's jobs: map, shuffle and reduce, and a columnar query, under a real `hadvise run`."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path

from hadvise.api.control import ask, status_of
from hadvise.api.operate import DemoAdvice, DemoResult, DemoStep
from hadvise.api.status import Status
from hadvise.common.errors import HadviseError
from hadvise.common.units import MIB, format_size
from hadvise.operate.demo.cache_map import CacheMap, evict
from hadvise.operate.demo.plugin import PluggedInDataNode
from hadvise.operate.demo.query import ParquetTable
from hadvise.operate.demo.shuffle import ReplayedShuffle
from hadvise.operate.demo.traffic import PACKET_BYTES, DataNode, MapReduceJob, drain, filler
from hadvise.worker.actions import Reason

BLOCK_BYTES = 64 * MIB
OUTPUT_BYTES = 32 * MIB
NEEDED_BYTES = 300 * MIB
FIRST_READ_BYTES = 24 * MIB
REDUCERS = 2
WIDE_MAPS, WIDE_PARTITIONS, WIDE_OUTPUT_BYTES, WIDE_REDUCERS = 4, 200, 16 * MIB, 4
TABLE_BLOCKS, TABLE_COLUMNS, CHUNK_BYTES, QUERIED_COLUMNS = range(2, 5), 16, MIB, (1, 6, 11)
SEEK_S = 0.03
START_S = 15
# The daemon needs a few hundredths of a second, or a moment when the disk is idle.
PATIENCE_S = 5
LOOK_S = 0.3

Advice = tuple[str, str, str]
"""An action, a class of file and a reason."""


def _can_hold_the_job(parent: Path) -> bool:
    """Files on tmpfs have no disk to be evicted to, and an overlay hides their pages."""
    try:
        if shutil.disk_usage(parent).free < NEEDED_BYTES:
            return False
        with tempfile.NamedTemporaryFile(dir=parent) as probe:
            probe.write(bytes(MIB))
            probe.flush()
            cache_map = CacheMap(Path(probe.name), "probe")
            cached_before = cache_map.residency().cached
            evict(Path(probe.name))
            return cached_before > cache_map.residency().cached
    except OSError:
        return False


def _choose_parent(given: Path | None) -> Path:
    places = [given] if given else [Path(tempfile.gettempdir()), Path("/var/tmp"), Path()]
    for place in places:
        if _can_hold_the_job(place):
            return place
    raise HadviseError(
        f"the demo needs {format_size(NEEDED_BYTES)} on a disk (not tmpfs or an overlay), and "
        f"found none in {', '.join(repr(str(place)) for place in places)}. Name one with --dir"
    )


def _wait(done: Callable[[], object], patience_s: float = PATIENCE_S) -> None:
    deadline = time.monotonic() + patience_s
    time.sleep(LOOK_S)
    while not done() and time.monotonic() < deadline:
        time.sleep(LOOK_S)


@contextmanager
def _daemon(directory: Path, policy: str) -> Iterator[Path]:
    state_dir, log = directory / "state", directory / "log"
    command = [
        sys.executable,
        "-m",
        "hadvise",
        "run",
        f"--policy={policy}",
        f"--state-dir={state_dir}",
    ]
    command += [f"--config={os.devnull}", "--metrics=off"]  # A real daemon may be running too.
    for name in ("data", "local"):
        (directory / name).mkdir()
        command.append(f"--{name}-dir={directory / name}")

    def watching() -> bool:
        with suppress(HadviseError):
            return status_of(state_dir).watching
        return False

    with log.open("wb") as errors, subprocess.Popen(command, stderr=errors) as process:
        try:
            _wait(lambda: process.poll() is not None or watching(), START_S)
            if not watching():
                raise HadviseError(f"the daemon did not start: {log.read_text().strip()}")
            yield state_dir
        finally:
            process.terminate()


def _job(
    datanode: DataNode, job: MapReduceJob, *, evicts: bool
) -> Iterator[tuple[str, list[CacheMap]]]:
    """Each step: what the job did, and the files to be shown once the daemon has had its say."""

    def is_put_away(block: CacheMap) -> bool:
        residency = block.residency()
        return not residency.cached if evicts else residency.clean == residency.cached

    datanode.write_block(0, filler(BLOCK_BYTES))
    block = CacheMap(datanode.block_path(0), "input block")
    _wait(lambda: is_put_away(block))
    yield "The DataNode has stored a block, without syncing it.", [block]

    for path in (block.path, datanode.meta_path(0)):
        evict(path)
    time.sleep(LOOK_S)
    reader = datanode.read_block(0)
    drain(islice(reader, FIRST_READ_BYTES // PACKET_BYTES))
    _wait(lambda: block.residency().covers(BLOCK_BYTES))
    first = format_size(FIRST_READ_BYTES)
    yield f"Much later, with the block out of the cache, a map task has read {first}.", [block]

    time.sleep(LOOK_S)  # Or inotify would merge the reader's close with that of our last look.
    drain(reader)
    job.write_map_output(0, filler(OUTPUT_BYTES), REDUCERS)
    output = CacheMap(job.map_output_path(0), "map output")
    _wait(lambda: is_put_away(block))
    yield "The map has read the rest, and written its output.", [block, output]

    for reducer in range(REDUCERS):
        job.write_reduce_input(reducer, 0, job.serve(0, reducer, drop=False))
    fetched = [CacheMap(job.reduce_input_path(r, 0), f"reduce file {r}") for r in range(REDUCERS)]
    yield "The reducers have fetched it.", [output, *fetched]

    datanode.write_block(1, chain.from_iterable(job.merge(r, [0]) for r in range(REDUCERS)))
    result = CacheMap(datanode.block_path(1), "result block")
    _wait(lambda: is_put_away(result))
    yield "They have deleted their files, and stored the result.", [output, result]


def _wide_shuffle(local_dir: Path) -> Iterator[tuple[str, list[CacheMap]]]:
    shuffle = ReplayedShuffle(local_dir, WIDE_MAPS, WIDE_PARTITIONS, WIDE_OUTPUT_BYTES)
    shuffle.write(long_ago=True)
    time.sleep(4 * LOOK_S)
    shuffle.reduce(WIDE_REDUCERS, range(WIDE_REDUCERS))
    outputs = [CacheMap(shuffle.output_path(n), f"map output {n}") for n in range(WIDE_MAPS)]
    _wait(lambda: all(output.residency().covers(WIDE_OUTPUT_BYTES) for output in outputs))
    began = f"The first {WIDE_REDUCERS} of its {WIDE_PARTITIONS} reducers have run."
    yield f"A Spark job's map outputs have left the cache. {began}", outputs


def _query(datanode: DataNode, state_dir: Path) -> Iterator[tuple[str, list[CacheMap]]]:
    """From a cold cache each time, so whatever is cached afterwards was read from the disk."""
    columns = {f"c{number}": CHUNK_BYTES for number in range(TABLE_COLUMNS)}
    table = ParquetTable.write(datanode, TABLE_BLOCKS, columns)
    blocks = [CacheMap(datanode.block_path(n), f"table block {n}", MIB // 2) for n in TABLE_BLOCKS]
    wanted = format_size(len(blocks) * len(QUERIED_COLUMNS) * CHUNK_BYTES)
    query = f"A query reads {len(QUERIED_COLUMNS)} of {TABLE_COLUMNS} Parquet columns: {wanted}."
    for command, text in (
        ("pause", f"{query} Without advice,"),
        ("resume", "The same query, from a cold cache again. With advice and the plug-in,"),
    ):
        ask(state_dir, command)
        for number in TABLE_BLOCKS:
            evict(datanode.block_path(number))
            evict(datanode.meta_path(number))
        time.sleep(4 * LOOK_S)
        table.query(PluggedInDataNode(datanode, state_dir).read_block, QUERIED_COLUMNS, SEEK_S)
        read_bytes = sum(block.residency().cached for block in blocks)
        yield f"{text} the disk reads {format_size(read_bytes)}.", blocks


def play(parent: Path | None, policy: str, show: Callable[[DemoStep], None]) -> DemoResult:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So as to clean up.
    steps: list[DemoStep] = []
    with tempfile.TemporaryDirectory(prefix="hadvise-demo-", dir=_choose_parent(parent)) as name:
        directory = Path(os.path.realpath(name))
        datanode, job = DataNode(directory / "data"), MapReduceJob(directory / "local")
        with _daemon(directory, policy) as state_dir:
            told: Counter[Advice] = Counter()
            jobs = _job(datanode, job, evicts=policy == "mru"), _wide_shuffle(job.local_dir)
            for text, cache_maps in chain(*jobs, _query(datanode, state_dir)):
                time.sleep(LOOK_S)
                status = status_of(state_dir)
                advice = [
                    DemoAdvice(action=action, file=file, reason=Reason[reason].value, bytes=size)
                    for (action, file, reason), size in (_advised(status) - told).items()
                ]
                told = _advised(status)
                steps.append(
                    DemoStep(job=text, advice=advice, files=[x.picture() for x in cache_maps])
                )
                show(steps[-1])
            return DemoResult(steps=steps, status=status)


def _advised(status: Status) -> Counter[Advice]:
    """The bytes that have moved or been freed so far. They add up to the status's totals."""
    sizes: Counter[Advice] = Counter()
    for entry in status.advice:
        advice = entry.action, entry.kind.replace("_", " "), entry.reason.upper()
        sizes[advice] += entry.bytes
    return sizes
