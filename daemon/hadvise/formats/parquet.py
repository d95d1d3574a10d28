"""The column chunks of a block that ends with a Parquet footer."""

from collections.abc import Iterator
from itertools import pairwise

from hadvise.formats.columnar import METADATA, Chunk, Footer, FormatError
from hadvise.formats.parquet_schema import Struct, decode
from hadvise.formats.tail import (
    MAX_COLUMNS,
    MAX_NAME_LENGTH,
    Tail,
    append_or_extend,
    in_block,
    limit,
)

MAGIC = b"PAR1"
_TRAILER_BYTES = 8


def read(tail: Tail) -> Footer | None:
    end = tail.size - _TRAILER_BYTES
    start = end - int.from_bytes(tail.data[-_TRAILER_BYTES : -len(MAGIC)], "little")
    if start < 0:
        return None  # The footer begins in the block before.
    file = decode(tail.read(start, end))
    try:
        columns = _columns(file["schema"])
        chunks = _chunks(file["groups"], len(columns), start)
    except LookupError:
        raise FormatError("the Parquet footer lacks a required field") from None
    footer = Chunk(start, tail.size, METADATA, chunks[-1].group if chunks else 0)
    return Footer("parquet", columns, [*chunks, footer])


def _columns(schema: list[Struct]) -> tuple[str, ...]:
    """The leaves of a tree that is listed depth first, each node with its number of children."""
    names = []
    parents = [("", schema[0].get("children", 0))]
    for node in schema[1:]:
        prefix, left = parents.pop()
        if left > 1:
            parents.append((prefix, left - 1))
        name = prefix + node["name"].decode(errors="replace")
        limit(len(name), MAX_NAME_LENGTH, "characters in a name")
        if node.get("children", 0) > 0:
            parents.append((f"{name}.", node["children"]))
        else:
            names.append(name)
            limit(len(names), MAX_COLUMNS, "columns")
    if any(left for _, left in parents):
        raise FormatError("the Parquet schema is cut short")
    return tuple(names)


def _chunks(groups: list[Struct], width: int, footer_start: int) -> list[Chunk]:
    chunks: list[Chunk] = []
    indexes: list[tuple[int, int]] = []
    blooms: list[tuple[int, int | None, int]] = []
    for group, column, chunk in _stored_here(groups, width):
        pages = chunk["pages"]
        # For a page that is absent some writers put 0: no dictionary, or no data in an empty group.
        first_pages = pages["data"], pages.get("dictionary", 0)
        if start := min(filter(None, first_pages), default=0):
            chunks.append(Chunk(start, start + pages["length"], column, group))
        for index in ("offset_index", "column_index"):
            if chunk.get(index, 0) > 0:
                indexes.append((chunk[index], chunk[index] + chunk[f"{index}_length"]))
        if pages.get("bloom", 0) > 0:
            blooms.append((pages["bloom"], pages.get("bloom_length"), column))
    last_group = max(chunks).group if chunks else 0
    for start, end in sorted(indexes):
        append_or_extend(chunks, Chunk(start, end, METADATA, last_group))
    filters = _bloom_filters(blooms, [chunk.start for chunk in chunks], footer_start)
    if filters is None:
        return []
    chunks += (Chunk(start, end, METADATA, last_group) for start, end in filters)
    # The footer follows the last thing that it points to.
    base = max(0, max((chunk.end for chunk in chunks), default=0) - footer_start)
    return in_block(chunks, base, footer_start)


def _stored_here(groups: list[Struct], width: int) -> Iterator[tuple[int, int, Struct]]:
    for group, rows in enumerate(groups):
        if len(rows["chunks"]) != width:
            raise FormatError("a Parquet row group does not match the schema")
        for column, chunk in enumerate(rows["chunks"]):
            if not chunk.get("other_file"):  # As in a table's summary file, `_metadata`.
                yield group, column, chunk


def _bloom_filters(
    blooms: list[tuple[int, int | None, int]], other_starts: list[int], footer_start: int
) -> list[tuple[int, int]] | None:
    """Older writers give no lengths. None if that hides where the block lies in its file."""
    following = dict(pairwise(sorted([*other_starts, *(start for start, _, _ in blooms)])))
    lengths: dict[int, int] = {}
    spans = []
    for start, length, column in sorted(blooms, key=lambda bloom: bloom[0]):
        if length is not None:
            lengths[column] = length
        elif start in following:
            lengths[column] = following[start] - start
        elif start < footer_start:  # The block is the whole file.
            lengths[column] = footer_start - start
        elif column not in lengths:  # Those writers give one size to all of a column's filters.
            return None
        spans.append((start, start + lengths[column]))
    return spans
