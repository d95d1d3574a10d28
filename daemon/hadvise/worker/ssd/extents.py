"""The extents of one block and their popularity, packed into 17 bytes each. Pure."""

import struct
from collections.abc import Iterable, Iterator
from itertools import starmap
from typing import NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, Span
from hadvise.formats.columnar import METADATA
from hadvise.policy.admission import NEVER_READ
from hadvise.worker.model.read_lengths import SMALL_READ_BYTES

NO_COLUMN = METADATA - 1
"""The block has no footer, or the extent is from before the daemon's start."""
# A block with more is being read at random.
MAX_EXTENTS = 1024
# Two requests for the same extent differ by less: copies are made of whole pages.
ROUNDING_BYTES = 8 * KIB
_EXTENT = struct.Struct("<IIif?")


class CopiedExtent(NamedTuple):
    start: int
    end: int
    column: int = NO_COLUMN
    score: float = NEVER_READ
    """See `Popularity`."""
    unread: bool = False
    """It has been copied, and the copy has yet to be read."""

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)


def pack(extents: Iterable[CopiedExtent]) -> bytes:
    return b"".join(starmap(_EXTENT.pack, sorted(extents)))


def unpack(packed: bytes) -> list[CopiedExtent]:
    return list(map(CopiedExtent._make, _EXTENT.iter_unpack(packed)))


def count(packed: bytes) -> int:
    return len(packed) // _EXTENT.size


def ranges_of(extents: Iterable[CopiedExtent]) -> Ranges:
    return Ranges.of(extent.span for extent in extents)


def _overlap(extent: CopiedExtent, span: Span) -> int:
    return min(extent.end, span.end) - max(extent.start, span.start)


def score_at(extents: Iterable[CopiedExtent], span: Span) -> float:
    """That of the extent which has most of the range."""
    return next((e.score for e in extents if _overlap(e, span) * 2 > span.length), NEVER_READ)


def read_of(extents: Iterable[CopiedExtent], request: Span) -> Iterator[CopiedExtent]:
    """What a request has read of each. One that it has only touched is left out."""
    for extent in extents:
        if _overlap(extent, request) > min(extent.span.length // 2, SMALL_READ_BYTES):
            start = request.start if request.start - extent.start > ROUNDING_BYTES else extent.start
            end = request.end if extent.end - request.end > ROUNDING_BYTES else extent.end
            yield extent._replace(start=start, end=end)


def outside(extents: Iterable[CopiedExtent], ranges: Ranges) -> list[CopiedExtent]:
    return [e._replace(start=start, end=end) for e in extents for start, end in ranges.gaps(e.span)]


def replaced(extents: list[CopiedExtent], new: list[CopiedExtent]) -> list[CopiedExtent]:
    """The new ones take the place of what they overlap, unless that would make too many."""
    result = outside(extents, ranges_of(new)) + new
    return result if len(result) <= MAX_EXTENTS else extents
