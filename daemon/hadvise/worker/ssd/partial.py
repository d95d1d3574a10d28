"""The file of a partial copy, version 1. The plug-in's MetaCopy.java reads it.

It is sparse. Each copied page of the block is at its own offset. From the first page boundary after
the block's end comes the block's whole meta file, in frames of one page: 4,092 bytes, the last
padded with zeros, and a big-endian CRC-32. That is taken over the replica's name, a space, the
frame's number in decimal and those bytes, so that no other block's frames can pass for these.
"""

import errno
import os
import zlib
from collections.abc import Iterator

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, Span, align_down, align_up
from hadvise.formats.hdfs import DATA_BYTES_PER_META_BYTE
from hadvise.formats.plugin import Replica
from hadvise.kernel.checksums import HEADER

SUFFIX = ".extents1"
PAGE_BYTES = 4 * KIB
PAYLOAD_BYTES = PAGE_BYTES - 4


def frames_at(replica: Replica) -> int:
    return align_up(replica.length, PAGE_BYTES)


def frames_bytes(replica: Replica) -> int:
    """With Hadoop's usual checksums."""
    meta_bytes = HEADER.size + replica.length // DATA_BYTES_PER_META_BYTE
    return -(-meta_bytes // PAYLOAD_BYTES) * PAGE_BYTES


def frames(replica: Replica, meta: bytes) -> Iterator[bytes]:
    for number, at in enumerate(range(0, len(meta), PAYLOAD_BYTES)):
        payload = meta[at : at + PAYLOAD_BYTES].ljust(PAYLOAD_BYTES, b"\0")
        crc = zlib.crc32(payload, zlib.crc32(f"{replica.name} {number}".encode()))
        yield payload + crc.to_bytes(4, "big")


def pages_of(ranges: Ranges) -> Ranges:
    return Ranges.of(
        Span(align_down(start, PAGE_BYTES), align_up(end, PAGE_BYTES)) for start, end in ranges
    )


def data_in(fd: int, replica: Replica) -> Ranges:
    """What the file has of the block."""
    runs, end = [], 0
    try:
        while (start := os.lseek(fd, end, os.SEEK_DATA)) < replica.length:
            end = os.lseek(fd, start, os.SEEK_HOLE)
            runs.append(Span(start, min(end, replica.length)))
    except OSError as error:
        if error.errno != errno.ENXIO:  # There is no more data.
            raise
    return Ranges.of(runs)
