"""A query that reads a few columns of a Parquet table."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from hadvise.common.units import Span
from hadvise.operate.demo.parquet import parquet_file
from hadvise.operate.demo.traffic import PACKET_BYTES, DataNode, Packet, drain

ReadBlock = Callable[[int, Span], Iterator[Packet]]
FOOTER_LENGTH_BYTES = 8


@dataclass(frozen=True)
class ParquetTable:
    """Each file is one block and one row group."""

    blocks: Sequence[int]
    chunks: Sequence[Span]
    size: int

    @classmethod
    def write(
        cls, datanode: DataNode, blocks: Sequence[int], chunk_bytes: dict[str, int]
    ) -> "ParquetTable":
        content, [chunks] = parquet_file(list(chunk_bytes), list(chunk_bytes.values()))
        packets = [content[at : at + PACKET_BYTES] for at in range(0, len(content), PACKET_BYTES)]
        for number in blocks:
            datanode.write_block(number, packets, sync=True)
        return cls(blocks, chunks, len(content))

    def requests(self, columns: Iterable[int]) -> list[Span]:
        """As parquet-java makes them: the footer's length, the footer, and each run of chunks."""
        runs: list[Span] = []
        for chunk in (self.chunks[column] for column in sorted(columns)):
            is_adjacent = runs and runs[-1].end == chunk.start
            runs.append(Span(runs.pop().start, chunk.end) if is_adjacent else chunk)
        length = Span(self.size - FOOTER_LENGTH_BYTES, self.size)
        return [length, Span(self.chunks[-1].end, length.start), *runs]

    def query(self, read_block: ReadBlock, columns: Sequence[int], seek_s: float = 0) -> None:
        """`seek_s` is a wait in each request, as behind other readers of a spinning disk."""
        for number in self.blocks:
            for request in self.requests(columns):
                packets = read_block(number, request)
                next(packets)
                time.sleep(seek_s)
                drain(packets)
