"""Where each reducer's segment lies in a map output. An index is a user's file, and may lie."""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from hadvise.common.units import MIB

# Room for 43,000 reducers in MapReduce's format, and 131,000 in Spark's.
MAX_INDEX_BYTES = MIB


class Index(NamedTuple):
    offsets: Sequence[int] = ()
    """Of each partition, and then of the end. Empty if the index does not fit its output."""
    raw_sizes: Sequence[int] = ()
    """Of each partition, before compression. Spark's index has none."""


def _is_sparks(name: str) -> bool:
    return name.startswith("shuffle")


def count_partitions(name: str, index_bytes: int) -> int:
    """From the index's size alone. 0 if no index that we would read has that size."""
    partitions, rest = divmod(index_bytes - 8, 8 if _is_sparks(name) else 24)
    return 0 if rest or index_bytes > MAX_INDEX_BYTES else max(0, partitions)


def _parse_mapreduce(content: bytes) -> Index:
    """Start, raw length and stored length of each partition, then a CRC-32. Tez's is the same."""
    records, checksum = content[:-8], content[-8:]
    if int.from_bytes(checksum, "big") != zlib.crc32(records):
        return Index()
    offsets, raw_sizes = [0], []
    for start, raw, stored in struct.iter_unpack(">3q", records):
        if stored < 0 or (stored and start < offsets[-1]):
            return Index()
        offsets.append(start + stored if stored else offsets[-1])  # Tez's empty ones start at 0.
        raw_sizes.append(raw)
    return Index(offsets, raw_sizes)


def _parse_spark(content: bytes) -> Index:
    offsets = list(struct.unpack(f">{len(content) // 8}q", content))
    return Index(offsets) if not offsets[0] and offsets == sorted(offsets) else Index()


def parse_index(name: str, content: bytes, output_bytes: int) -> Index:
    if not count_partitions(name, len(content)):
        return Index()
    index = _parse_spark(content) if _is_sparks(name) else _parse_mapreduce(content)
    return index if index.offsets and index.offsets[-1] <= output_bytes else Index()
