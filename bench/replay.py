"""Playing jobs that are a worker's file traffic alone."""

import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from bench.measure import STOCK, Laps, Node, Setup
from bench.replay_tasks import BLOCK_BYTES, SLOTS, Read, Task, Volumes, WideShuffle
from bench.rig.cgroup import Cgroup
from bench.rig.shell import RigError
from hadvise.operate.demo.traffic import READAHEAD_BYTES, DataNode, MapReduceJob, filler

Stage = Sequence[Task]
"""Tasks that share a job's slots. The next stage starts when the last of them has ended."""


class Job(NamedTuple):
    stages: Sequence[Stage]
    name: str = ""
    slots: int = SLOTS


def _join(cgroup: Path) -> None:
    (cgroup / "cgroup.procs").write_text(str(os.getpid()))


def _play(job: Job, volumes: Volumes, processes: ProcessPoolExecutor) -> float:
    started = time.monotonic()
    with ThreadPoolExecutor(job.slots) as slots:
        for stage in job.stages:
            try:
                list(slots.map(lambda task: processes.submit(task, volumes).result(), stage))
            except BrokenExecutor:
                raise RigError("a task was killed, most likely for lack of memory") from None
    return time.monotonic() - started


def _volumes(node: Node, setup: Setup = STOCK) -> Volumes:
    window = READAHEAD_BYTES * setup.datanode_reads_ahead
    return Volumes(
        [DataNode(disk.data_dir, setup.drop_behind, readahead_bytes=window) for disk in node.disks],
        [MapReduceJob(disk.local_dir) for disk in node.disks],
    )


@dataclass(frozen=True)
class Replay:
    input_blocks: int
    phases: Sequence[Sequence[Job]]
    """The jobs of a phase run at once."""
    block_bytes: int = BLOCK_BYTES

    def _tasks(self) -> Iterator[Task]:
        stages = (stage for phase in self.phases for job in phase for stage in job.stages)
        return (task for stage in stages for task in stage)

    def reads(self) -> list[Read]:
        return [task for task in self._tasks() if isinstance(task, Read)]

    def distinct_read_bytes(self) -> int:
        """What even a boundless cache reads, in a workload of reads that do not overlap in part."""
        reads = set(self.reads())
        whole = {read.block for read in reads if not read.span}
        pieces = [read.span for read in reads if read.span and read.block not in whole]
        return len(whole) * self.block_bytes + sum(piece.length for piece in pieces)

    def load(self, node: Node) -> None:
        volumes = _volumes(node)
        for block in range(self.input_blocks):
            large = self.block_bytes >= BLOCK_BYTES  # Small ones are synced together, before a run.
            volumes.holder(block).write_block(block, filler(self.block_bytes), sync=large)
        for shuffle in {task for task in self._tasks() if isinstance(task, WideShuffle)}:
            shuffle.load(volumes)

    @contextmanager
    def ready(self, node: Node, setup: Setup, cgroup: Cgroup) -> Iterator[Callable[[], Laps]]:
        def blocks() -> set[Path]:
            return {path for disk in node.disks for path in disk.data_dir.rglob("blk_*")}

        def work() -> Laps:
            laps: dict[str, float] = {}
            for phase in self.phases:
                with ThreadPoolExecutor(len(phase)) as drivers:
                    times = drivers.map(lambda job: _play(job, volumes, processes), phase)
                    laps.update(zip((job.name for job in phase), times, strict=True))
            return laps if len(laps) > 1 else {}

        volumes, inputs = _volumes(node, setup), blocks()
        slots = max(sum(job.slots for job in phase) for phase in self.phases)
        with ProcessPoolExecutor(slots, get_context("fork"), _join, (cgroup.path,)) as processes:
            processes.submit(int).result()  # Starts them before the clock.
            yield work
        for job in volumes.jobs:
            shutil.rmtree(job.directory, ignore_errors=True)
        for output in blocks() - inputs:
            output.unlink()
