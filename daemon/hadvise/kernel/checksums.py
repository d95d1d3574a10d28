"""Holding a block's bytes to the checksums in its meta file."""

import struct
from typing import NamedTuple

from hadvise.formats.hdfs import SUM_BYTES
from hadvise.kernel._native import ffi, lib

HEADER = struct.Struct(">hBi")
_CRC32, _CRC32C = 1, 2


class Checksums(NamedTuple):
    chunk_bytes: int
    castagnoli: bool

    @classmethod
    def of(cls, header: bytes) -> "Checksums | None":
        """None for a meta file that has no CRCs, or that is of a kind we do not know."""
        if len(header) != HEADER.size:
            return None
        version, kind, chunk_bytes = HEADER.unpack(header)
        known = version == 1 and kind in (_CRC32, _CRC32C) and chunk_bytes > 0
        return cls(chunk_bytes, kind == _CRC32C) if known else None

    def bytes_for(self, data_bytes: int) -> int:
        return -(-data_bytes // self.chunk_bytes) * SUM_BYTES

    def match(self, data: memoryview, sums: bytes) -> bool:
        if len(sums) != self.bytes_for(len(data)):
            return False
        with ffi.from_buffer("uint8_t[]", data) as start:
            return bool(lib.hv_good_bytes(start, len(data), sums, *self) == len(data))
