"""The tasks that replayed jobs are made of."""

import mmap
import os
import random
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import NamedTuple

from hadvise.common.units import MIB, Span
from hadvise.operate.demo.shuffle import ReplayedShuffle
from hadvise.operate.demo.traffic import (
    DataNode,
    MapReduceJob,
    ShortCircuitClient,
    drain,
    filler,
    in_blocks,
)

SLOTS = 4
BLOCK_BYTES = 64 * MIB
FIRST_OUTPUT_BLOCK = 1 << 16


class Volumes(NamedTuple):
    """One of each for every disk. Blocks and tasks are dealt out over them in turn."""

    datanodes: Sequence[DataNode]
    jobs: Sequence[MapReduceJob]

    def holder(self, block: int) -> DataNode:
        return self.datanodes[block % len(self.datanodes)]

    def local(self, task: int) -> MapReduceJob:
        return self.jobs[task % len(self.jobs)]


Task = Callable[[Volumes], None]


@dataclass(frozen=True)
class Read:
    block: int
    span: Span | None = None

    def __call__(self, volumes: Volumes) -> None:
        drain(volumes.holder(self.block).read_block(self.block, self.span))


@dataclass(frozen=True)
class ServedGets:
    """A client such as HBase reads small pieces at random, each by a request to the DataNode."""

    blocks: range
    piece_bytes: int
    reads: int
    seed: int

    def __call__(self, volumes: Volumes) -> None:
        rng = random.Random(self.seed)
        for _ in range(self.reads):
            start = rng.randrange(BLOCK_BYTES - self.piece_bytes)
            Read(rng.choice(self.blocks), Span(start, start + self.piece_bytes))(volumes)


@dataclass(frozen=True)
class ShortCircuitPasses:
    """One client process, such as a Spark executor, scans a table with a thread for each slot."""

    blocks: range
    passes: int

    def __call__(self, volumes: Volumes) -> None:
        [datanode] = volumes.datanodes
        with closing(ShortCircuitClient(datanode)) as client, ThreadPoolExecutor(SLOTS) as slots:
            for _ in range(self.passes):
                list(slots.map(lambda block: drain(client.read_block(block)), self.blocks))


@dataclass(frozen=True)
class Write:
    block: int
    size_bytes: int = BLOCK_BYTES

    def __call__(self, volumes: Volumes) -> None:
        volumes.holder(self.block).write_block(self.block, filler(self.size_bytes))


@dataclass(frozen=True)
class Map:
    block: int

    def __call__(self, volumes: Volumes) -> None:
        packets = volumes.holder(self.block).read_block(self.block)
        volumes.local(self.block).write_map_output(self.block, packets, reducers=SLOTS)


@dataclass(frozen=True)
class Reduce:
    reducer: int
    mappers: range
    shuffle_drops: bool

    def __call__(self, volumes: Volumes) -> None:
        own = volumes.local(self.reducer)
        for mapper in self.mappers:
            segment = volumes.local(mapper).serve(mapper, self.reducer, drop=self.shuffle_drops)
            own.write_reduce_input(self.reducer, mapper, segment)
        blocks = in_blocks(own.merge(self.reducer, self.mappers), BLOCK_BYTES)
        first = FIRST_OUTPUT_BLOCK + self.reducer * (len(self.mappers) | 1)  # Odd, to spread them.
        # Synced, or the time would leave out whatever of the result is still in the cache.
        for number, packets in enumerate(blocks, first):
            volumes.holder(number).write_block(number, packets, sync=True)


@dataclass(frozen=True)
class WideShuffle:
    """The reduce stage of a shuffle whose maps have long since ended."""

    maps: int
    output_bytes: int
    partitions: int
    at_once: int
    hadoop: bool = False
    batch: int = 1
    number: int = 2
    tez: bool = False
    weights: tuple[float, ...] = ()
    drops: bool = True

    def _shuffle(self, volumes: Volumes) -> ReplayedShuffle:
        sizes = self.maps, self.partitions, self.output_bytes
        local_dir = volumes.local(self.number).local_dir
        return ReplayedShuffle(
            local_dir, *sizes, self.number, self.hadoop, self.tez, self.weights, self.drops
        )

    def load(self, volumes: Volumes) -> None:
        self._shuffle(volumes).write(long_ago=True)  # Or it is prefetched before the clock starts.

    def __call__(self, volumes: Volumes) -> None:
        self._shuffle(volumes).reduce(self.at_once, batch=self.batch)


@dataclass(frozen=True)
class LargestFirst(WideShuffle):
    """Its reducers start in the order of their partitions' total sizes."""

    size: Callable[[int], int] = int
    """What a segment of some length counts as."""

    def __call__(self, volumes: Volumes) -> None:
        shuffle = self._shuffle(volumes)
        shuffle.reduce(self.at_once, shuffle.largest_first(self.size))


class LocalRead(WideShuffle):
    """Each task reads `batch` adjacent outputs whole, and the tasks start in the mappers' order."""

    def __call__(self, volumes: Volumes) -> None:
        mappers = range(self.maps)
        tasks = (mappers[first : first + self.batch] for first in mappers[:: self.batch])
        with ThreadPoolExecutor(self.at_once) as slots:
            list(slots.map(self._shuffle(volumes).read_locally, tasks))


@dataclass(frozen=True)
class Gets:
    """A short-circuit client, which holds blocks open and reads at random. A few pieces are hot."""

    blocks: range
    piece_bytes: int
    reads: int
    seed: int

    def __call__(self, volumes: Volumes) -> None:
        rng, pieces = random.Random(self.seed), BLOCK_BYTES // self.piece_bytes
        with ExitStack() as held:
            paths = (volumes.holder(block).block_path(block) for block in self.blocks)
            fds = [held.enter_context(path.open("rb", buffering=0)).fileno() for path in paths]
            for _ in range(self.reads):
                rank = int(pieces ** rng.random())
                scattered = rank * 389 % pieces
                os.pread(rng.choice(fds), self.piece_bytes, scattered * self.piece_bytes)


@dataclass(frozen=True)
class Litter:
    """Another program writes a file, reads it twice so that the kernel values it, and is gone."""

    size_bytes: int

    def __call__(self, volumes: Volumes) -> None:
        with (volumes.holder(0).volume / "litter").open("w+b", buffering=0) as file:
            file.writelines(filler(self.size_bytes))
            os.fsync(file.fileno())
            for _ in range(2):
                file.seek(0)
                drain(iter(lambda: file.read(MIB), b""))


@dataclass(frozen=True)
class Pause:
    """As while containers start."""

    seconds: float

    def __call__(self, _: Volumes) -> None:
        time.sleep(self.seconds)


@dataclass(frozen=True)
class Heap:
    """After a pause, a task takes its memory at once, and holds it for as long."""

    size_bytes: int
    pause_s: float

    def __call__(self, _: Volumes) -> None:
        time.sleep(self.pause_s)
        with mmap.mmap(-1, self.size_bytes, mmap.MAP_PRIVATE | mmap.MAP_POPULATE):
            time.sleep(self.pause_s)
