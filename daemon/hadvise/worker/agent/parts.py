"""Columns, as a node tells a coordinator of them and finds those that an order names. No I/O."""

from collections import Counter
from collections.abc import Sequence

from hadvise.api.cluster import MAX_COLUMN_CHARACTERS, MAX_COLUMNS, ColumnSizes
from hadvise.common.ranges import Ranges
from hadvise.common.units import Span
from hadvise.formats.columnar import METADATA
from hadvise.worker.model.extents import STALE_TURNOVERS
from hadvise.worker.model.node import Node
from hadvise.worker.model.tables import MAX_BLOCK_BYTES, Columns

FOOTERS = ""
"""In place of a column's name, for the footers and indexes that any column needs."""


def _by_name(columns: Columns, names: Sequence[str]) -> dict[str, Ranges]:
    """As in SQL, case does not matter, and a struct's name stands for all of its fields."""
    chunks = list(columns.within(Span(0, MAX_BLOCK_BYTES)))
    known = [f"{name.casefold()}." for name in columns.table.columns]
    indexes = {
        name: {at for at, column in enumerate(known) if column.startswith(f"{name.casefold()}.")}
        for name in names
    }
    return {
        name: Ranges.of(Span(c.start, c.end) for c in chunks if c.column in wanted)
        for name, wanted in (indexes | {FOOTERS: {METADATA}}).items()
        if wanted
    }


def ranges_of(columns: Columns, names: Sequence[str]) -> Ranges:
    return Ranges.of(span for ranges in _by_name(columns, names).values() for span in ranges)


def sizes_of(columns: Columns, names: Sequence[str]) -> ColumnSizes:
    return tuple((name, ranges.size_bytes) for name, ranges in _by_name(columns, names).items())


def columns_read(columns: Columns, spans: Sequence[Span]) -> ColumnSizes:
    sizes: Counter[str] = Counter()
    for span in spans:
        for start, end, column, _ in columns.within(span):
            if column != METADATA:
                name = columns.table.columns[column][:MAX_COLUMN_CHARACTERS]
                sizes[name] += min(end, span.end) - max(start, span.start)
    return tuple(sizes.most_common(MAX_COLUMNS))


def hot_ranges(node: Node, key: str) -> Ranges:
    """The extents of a block that jobs have lately read from memory or from the disk."""
    record, since = node.extents.of.get(key), node.extents.turnovers - STALE_TURNOVERS
    extents = record.extents if record else ()
    return Ranges.of(extent.span for extent in extents if extent.uses and extent.used_at > since)
