"""A wide shuffle's file traffic: its map outputs, and the service that sends their segments."""

import math
import os
import random
import struct
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path

from hadvise.common.units import KIB, MIB, Span
from hadvise.operate.demo.traffic import READAHEAD_BYTES, MapReduceJob

BLOCK_MANAGER = "blockmgr-00000000-0000-4000-8000-000000000000"
# Of the shuffle service. More reducers than this take turns.
SERVER_THREADS = 16
# A Spark task reads a local output one LZ4 block at a time: its header, and then its content.
LZ4_HEADER_BYTES, LZ4_BLOCK_BYTES = 21, 14 * KIB
TEZ_COMPRESSION = 8
# By default a Tez map reports only which of these a segment's raw length has reached.
TEZ_SIZES_MIB = 0, 1, 10, 100, 1000


def size_as_tez_reports_it(stored_bytes: int) -> int:
    raw_mib = math.ceil(stored_bytes * TEZ_COMPRESSION / MIB)
    return max(size for size in TEZ_SIZES_MIB if size <= raw_mib)


@dataclass(frozen=True)
class ReplayedShuffle:
    local_dir: Path
    maps: int
    partitions: int
    output_bytes: int
    number: int = 2
    """Of its application."""
    hadoop: bool = False
    """MapReduce's files and ShuffleHandler."""
    tez: bool = False
    """With `hadoop`: the files have Tez's names, and are compressed."""
    weights: Sequence[float] = ()
    """The partitions' relative sizes, in every output. By default they are equal."""
    drops: bool = True
    """The ShuffleHandler evicts each segment that it has sent. Hadoop 3.4.1's does not."""

    def output_path(self, mapper: int) -> Path:
        if self.tez:
            attempt = f"attempt_1700000000000_{self.number:04}_1_00_{mapper:06}_0_10002"
            job = MapReduceJob(self.local_dir, self.number)
            return job.directory / "output" / attempt / "file.out"
        if self.hadoop:
            return MapReduceJob(self.local_dir, self.number).map_output_path(mapper)
        return self._spark_path(f"shuffle_0_{mapper}_0.data")

    def index_path(self, mapper: int) -> Path:
        if self.hadoop:
            return self.output_path(mapper).with_name("file.out.index")
        return self._spark_path(f"shuffle_0_{mapper}_0.index")

    def _spark_path(self, name: str) -> Path:
        application = MapReduceJob(self.local_dir, self.number).directory
        return application / BLOCK_MANAGER / f"{zlib.crc32(name.encode()) % 64:02x}" / name

    def _offsets(self, mapper: int) -> list[int]:
        """Segments of equal weight differ in size by up to a half, as under a hash partitioner."""
        rng, weights = random.Random(mapper), self.weights or [1] * self.partitions
        ends = list(accumulate(weight * rng.uniform(0.8, 1.2) for weight in weights))
        return [0, *(round(end / ends[-1] * self.output_bytes) for end in ends)]

    def largest_first(self, size: Callable[[int], int] = int) -> list[int]:
        """The partitions, by the total `size` of their segments' lengths. Ties keep their order."""
        outputs = [self._offsets(mapper) for mapper in range(self.maps)]
        return sorted(
            range(self.partitions),
            key=lambda n: -sum(size(offsets[n + 1] - offsets[n]) for offsets in outputs),
        )

    def _index(self, offsets: Sequence[int]) -> bytes:
        if not self.hadoop:
            return struct.pack(f">{len(offsets)}q", *offsets)
        compression = TEZ_COMPRESSION if self.tez else 1
        records = b"".join(
            struct.pack(">3q", a, (b - a) * compression, b - a) for a, b in pairwise(offsets)
        )
        return records + struct.pack(">q", zlib.crc32(records))

    def write(self, *, long_ago: bool = False) -> None:
        """Outputs that were written long ago are out of the cache, and nobody expects a fetch."""
        content = memoryview(os.urandom(min(MIB, self.output_bytes)))
        for mapper in range(self.maps):
            for path in (self.output_path(mapper), self.index_path(mapper)):
                path.parent.mkdir(parents=True, exist_ok=True)
            with self.output_path(mapper).open("wb", buffering=0) as file:
                for at in range(0, self.output_bytes, len(content)):
                    file.write(content[: self.output_bytes - at])
                if long_ago:
                    os.utime(file.fileno(), (0, 0))
                    os.fsync(file.fileno())
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self.index_path(mapper).write_bytes(self._index(self._offsets(mapper)))

    @cached_property
    def _served(self) -> dict[int, tuple[str, bytes]]:
        """Both services keep the indexes that they have read."""
        return {}

    def _find(self, mapper: int, partitions: range) -> tuple[str, Span]:
        if mapper not in self._served:
            self._served[mapper] = (
                str(self.output_path(mapper)),
                self.index_path(mapper).read_bytes(),
            )
        path, index = self._served[mapper]
        stride = 24 if self.hadoop else 8
        start, end = (
            struct.unpack_from(">q", index, stride * n)[0]
            for n in (partitions.start, partitions.stop)
        )
        return path, Span(start, self.output_bytes if partitions.stop == self.partitions else end)

    def fetch(self, mapper: int, partitions: range, sink_fd: int) -> None:
        path, span = self._find(mapper, partitions)
        fd = os.open(path, os.O_RDONLY)
        try:
            for at in range(span.start, span.end, READAHEAD_BYTES):
                length = min(READAHEAD_BYTES, span.end - at)
                if self.hadoop:
                    os.posix_fadvise(fd, at, length, os.POSIX_FADV_WILLNEED)
                os.sendfile(sink_fd, fd, at, length)
            if self.hadoop and self.drops and span.length:
                os.posix_fadvise(fd, span.start, span.length, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(fd)

    def read_locally(self, mappers: Sequence[int]) -> None:
        """Read whole outputs, as a Spark task does for a join that became a broadcast join."""
        for mapper in mappers:
            with self.index_path(mapper).open("rb", buffering=0) as index:
                for partition in (0, self.partitions):
                    index.seek(8 * partition)
                    index.read(8)
        for mapper in mappers:
            with self.output_path(mapper).open("rb", buffering=0) as output:
                while output.read(LZ4_HEADER_BYTES):
                    output.read(LZ4_BLOCK_BYTES)

    def _fetches_of(self, partitions: range) -> Iterator[tuple[int, range]]:
        """MapReduce fetches in the order that the maps ended. Spark shuffles its requests."""
        mappers = list(range(self.maps))
        if not self.hadoop:
            random.Random(partitions.start).shuffle(mappers)
        return ((mapper, partitions) for mapper in mappers)

    def reduce(
        self, at_once: int, partitions: Sequence[int] | None = None, *, batch: int = 1
    ) -> None:
        """Start reducers in the order of `partitions`. Each takes `batch` adjacent partitions."""
        wanted = range(self.partitions) if partitions is None else partitions
        end = max(wanted, default=0) + 1
        waiting = deque(
            self._fetches_of(range(first, min(first + batch, end))) for first in wanted[::batch]
        )
        running = deque(waiting.popleft() for _ in range(min(at_once, len(waiting))))
        lock = threading.Lock()

        def serve(sink_fd: int) -> None:
            while True:
                with lock:
                    if not running:
                        return
                    reducer = running.popleft()
                if fetch := next(reducer, None):
                    self.fetch(*fetch, sink_fd)
                with lock:
                    if fetch or waiting:
                        running.append(reducer if fetch else waiting.popleft())

        threads = min(at_once, SERVER_THREADS)
        with open(os.devnull, "wb") as sink, ThreadPoolExecutor(threads) as pool:
            list(pool.map(serve, [sink.fileno()] * threads))
