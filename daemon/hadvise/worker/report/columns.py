"""Columns, for `explain` and `top --by column`. Their names go into no metric and no log."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable

from hadvise.api.replies import BlockTable, CachedColumn, UsageGroup
from hadvise.common.ranges import Ranges
from hadvise.common.text import shortened
from hadvise.common.units import Span
from hadvise.formats.columnar import METADATA, Footer
from hadvise.worker.file import File
from hadvise.worker.model.tables import Columns, Table, table_id
from hadvise.worker.report.usage import MAX_GROUPS

METADATA_NAME = "(footers and indexes)"


def _name(columns: tuple[str, ...], column: int) -> str:
    return METADATA_NAME if column == METADATA else shortened(columns[column])


def columns_of_block(footer: Footer, cached: Ranges) -> BlockTable:
    sizes: Counter[int] = Counter()
    cached_bytes: Counter[int] = Counter()
    for start, end, column, _ in footer.chunks:
        sizes[column] += end - start
        cached_bytes[column] += cached.bytes_in(Span(start, end))
    columns = [
        CachedColumn(
            name=_name(footer.columns, c), size_bytes=sizes[c], cached_bytes=cached_bytes[c]
        )
        for c in sorted(sizes, key=lambda column: (column == METADATA, column))
    ]
    return BlockTable(id=table_id(footer), format=footer.format, columns=columns)


def hot_columns(blocks: Iterable[tuple[File, Columns]]) -> list[UsageGroup]:
    """Those that have been read most, with what is cached of them in these blocks."""
    groups: defaultdict[tuple[Table, int], Counter[str]] = defaultdict(Counter)
    for block, columns in blocks:
        cached_bytes: Counter[int] = Counter()
        for run in block.runs:
            for start, end, column, _ in columns.within(run):
                cached_bytes[column] += min(end, run.end) - max(start, run.start)
        for column, size_bytes in cached_bytes.items():
            groups[columns.table, column].update(files=1, cached_bytes=size_bytes)
    rows = (
        UsageGroup(
            name=_name(table.columns, column),
            table=table.id,
            files=counts["files"],
            cached_bytes=counts["cached_bytes"],
            dirty_bytes=0,
            read_bytes=table.read_bytes[column],
        )
        for (table, column), counts in groups.items()
    )
    return heapq.nlargest(MAX_GROUPS, rows, key=lambda r: (r.read_bytes or 0, r.cached_bytes))
