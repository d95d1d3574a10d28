"""What Parquet's and ORC's readers share: a file's last block, and the limits on parsing it."""

from collections.abc import Iterable

from hadvise.formats.columnar import Chunk, FormatError, ReadAt

TAIL_BYTES = 16 << 10
"""ORC's own reader begins with this much, and it holds the whole footer of a narrow table."""

MAX_FOOTER_BYTES = 2 << 20
"""For all the footers of a block together, as stored and again as decompressed."""
MAX_COLUMNS = 8192
MAX_NAME_LENGTH = 1024
MAX_CHUNKS = 32768


def limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise FormatError(f"the footer has more than {most} {what}")


class Tail:
    """Reads a block, whose last bytes it keeps, since any read may be a seek."""

    def __init__(self, read_at: ReadAt, size: int) -> None:
        self.size = size
        self._read_at = read_at
        self._start = max(0, size - TAIL_BYTES)
        self._asked = 0
        self.data = self._from_disk(self._start, size)

    def read(self, start: int, end: int) -> bytes:
        self._asked += end - start
        limit(self._asked, MAX_FOOTER_BYTES, "bytes")
        kept = self.data[max(0, start - self._start) : max(0, end - self._start)]
        return self._from_disk(start, min(end, self._start)) + kept

    def _from_disk(self, start: int, end: int) -> bytes:
        data = self._read_at(start, end - start) if start < end else b""
        if len(data) < end - start:
            raise FormatError("the block is shorter than its given size")
        return data


def in_block(chunks: Iterable[Chunk], base: int, end: int) -> list[Chunk]:
    """A file's chunks, moved into its block that begins at `base`. They must stop at `end`."""
    found: list[Chunk] = []
    reached = first_group = 0
    for start, stop, column, group in sorted(chunks):
        if stop == start:
            continue
        if not reached <= start < stop <= base + end:
            raise FormatError("the footer's chunks overlap or leave the file")
        reached = stop
        if stop > base:
            first_group = first_group if found else group
            if group < first_group:
                raise FormatError("the footer's groups are out of order")
            found.append(Chunk(max(0, start - base), stop - base, column, group - first_group))
    limit(len(found), MAX_CHUNKS, "chunks")
    return found


def append_or_extend(chunks: list[Chunk], chunk: Chunk) -> None:
    """Adjacent ranges of one column are read as one."""
    if chunks and chunks[-1].end == chunk.start and chunks[-1].column == chunk.column:
        chunk = Chunk(chunks.pop().start, chunk.end, chunk.column, chunk.group)
    chunks.append(chunk)
