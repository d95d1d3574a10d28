"""The columnar tables: where each block's columns lie, and which columns are read together."""

import hashlib
from array import array
from bisect import bisect_left, bisect_right
from collections import Counter, OrderedDict, deque
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from itertools import chain, takewhile
from weakref import WeakValueDictionary

from hadvise.common.units import KIB, PAGE_BYTES, Span
from hadvise.formats.columnar import Chunk, Footer
from hadvise.worker.file import File
from hadvise.worker.model.streams import Stream

# 16 MiB in all: the footers of 8,000 blocks with 128 columns each.
MAX_CHUNKS = 1 << 20
# Of the names of all tables' columns.
MAX_NAME_CHARACTERS = 1 << 21
# This much of a block's end holds the footers of most files.
USUAL_FOOTER_BYTES = 128 * KIB
REMEMBERED_PROJECTIONS = 16
# Offsets are kept in 32 bits.
MAX_BLOCK_BYTES = (1 << 32) - 1
# The DataNode sends whole chunks of dfs.bytes-per-checksum, and the kernel reads whole pages.
CHECKSUM_CHUNK_BYTES = 512

Projection = list[int]
"""The columns that one task has read of one row group so far, in order."""


@dataclass(eq=False)
class Table:
    """All files of one format that have the same columns."""

    id: str
    format: str
    columns: tuple[str, ...]
    projections: deque[Projection] = field(
        default_factory=lambda: deque(maxlen=REMEMBERED_PROJECTIONS)
    )
    read_bytes: Counter[int] = field(default_factory=Counter)
    """By column."""
    is_streamed: bool | None = None
    """Whether its last reported request ended inside a chunk, with a full packet. A streaming
    reader is sent whatever follows its chunk, until it hangs up."""

    def expected(self, begun: Projection) -> dict[int, int]:
        """The columns that a task will probably read next, and how many tasks in a row did so."""
        count = len(begun)
        alike = [p for p in reversed(self.projections) if p[:count] == begun and len(p) > count]
        # The newest may be a task that is only a little ahead of this one.
        agreeing = list(takewhile(lambda p: p[count] == alike[0][count], alike))
        longest = max(agreeing, key=len, default=[])
        followers = (p[count:] for p in agreeing if p == longest[: len(p)])
        return Counter(chain.from_iterable(followers))


class Columns:
    """The chunks of one block."""

    __slots__ = ("_columns", "_ends", "_groups", "_starts", "table")

    def __init__(self, table: Table, footer: Footer) -> None:
        self.table = table
        starts, ends, columns, groups = zip(*footer.chunks, strict=True)
        self._starts, self._ends = array("I", starts), array("I", ends)
        self._columns, self._groups = array("i", columns), array("i", groups)

    def __len__(self) -> int:
        return len(self._starts)

    def _chunk(self, index: int) -> Chunk:
        return Chunk(
            self._starts[index], self._ends[index], self._columns[index], self._groups[index]
        )

    def within(self, span: Span) -> Iterator[Chunk]:
        """Those that overlap it."""
        first, last = bisect_right(self._ends, span.start), bisect_left(self._starts, span.end)
        return map(self._chunk, range(first, last))

    def of_group(self, group: int, columns: Container[int]) -> Iterator[Chunk]:
        return (
            self._chunk(index)
            for index, column in enumerate(self._columns)
            if column in columns and self._groups[index] == group
        )

    def span_of(self, stream: Stream) -> Span:
        """What its reader has asked for so far, without the rounding."""
        rounding_bytes = CHECKSUM_CHUNK_BYTES if stream.is_reported else PAGE_BYTES
        return self._unrounded(Span(stream.start, stream.reached), rounding_bytes)

    def extents_of(self, request: Span) -> Iterator[Span]:
        """The part of each chunk that a request has read."""
        start, end = span = self._unrounded(request, CHECKSUM_CHUNK_BYTES)
        return (Span(max(c.start, start), min(c.end, end)) for c in self.within(span))

    def count_read(self, span: Span) -> None:
        for start, end, column, _ in self.within(span):
            self.table.read_bytes[column] += min(end, span.end) - max(start, span.start)

    def _unrounded(self, span: Span, rounding_bytes: int) -> Span:
        start, end = span
        first, last = bisect_left(self._starts, start), bisect_right(self._ends, end) - 1
        if first < len(self) and self._starts[first] < start + rounding_bytes:
            start = self._starts[first]
        if last >= 0 and self._ends[last] > end - rounding_bytes:
            end = self._ends[last]
        return Span(start, max(start, end))


class Tables:
    def __init__(self) -> None:
        self._by_id: WeakValueDictionary[str, Table] = WeakValueDictionary()
        """A table lasts as long as one of its blocks is known."""
        self._blocks: OrderedDict[File, Columns | None] = OrderedDict()
        """Those whose footer has been looked for."""
        self._chunks = 0

    def has_tried(self, block: File) -> bool:
        return block in self._blocks

    def columns_of(self, block: File) -> Columns | None:
        return self._blocks.get(block)

    def blocks(self) -> list[tuple[File, Columns]]:
        return [(block, columns) for block, columns in self._blocks.items() if columns]

    def footer_read(self, block: File, footer: Footer | None) -> None:
        self.forget(block)
        self._blocks[block] = None
        is_usable = footer and footer.chunks and footer.chunks[-1].end <= MAX_BLOCK_BYTES
        if footer and is_usable and (table := self._table_of(footer)):
            self._blocks[block] = Columns(table, footer)
            self._chunks += len(footer.chunks)
        while self._chunks > MAX_CHUNKS:
            self.forget(next(iter(self._blocks)))

    def forget(self, block: File) -> None:
        self._chunks -= len(self._blocks.pop(block, None) or ())

    def _table_of(self, footer: Footer) -> Table | None:
        key = table_id(footer)
        if not (table := self._by_id.get(key)):
            names = chain(footer.columns, *(known.columns for known in self._by_id.values()))
            if sum(map(len, names)) <= MAX_NAME_CHARACTERS:
                table = self._by_id[key] = Table(key, footer.format, footer.columns)
        return table


def table_id(footer: Footer) -> str:
    schema = ascii((footer.format, footer.columns)).encode()
    return hashlib.blake2b(schema, digest_size=6).hexdigest()
