"""What a columnar footer says of the block that holds it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

ReadAt = Callable[[int, int], bytes]
"""Takes an offset in the block and a length. It returns less only at the block's end."""

METADATA = -1
"""In place of a column: a footer, a stripe's footer, or indexes."""


class FormatError(ValueError):
    """The block ends as this format does, and its footer is damaged or over a limit."""


class Chunk(NamedTuple):
    """One column of one row group or stripe, as offsets in the block."""

    start: int
    end: int
    column: int
    """An index into the schema's columns, or METADATA."""
    group: int
    """Its row group or stripe, counted from the first one in this block."""


class Footer(NamedTuple):
    format: str
    """`parquet` or `orc`."""
    columns: tuple[str, ...]
    """The dotted name of each column. Users wrote these, so they go into no log and no metric."""
    chunks: Sequence[Chunk]
    """Those in this block, in order. None is empty, overlaps another or leaves the block."""
