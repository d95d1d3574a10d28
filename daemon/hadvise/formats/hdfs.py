"""How a block pool is named, how a block is checksummed, and how the DataNode reads it."""

import re
from typing import NamedTuple

from hadvise.common.units import KIB, MIB

SUM_BYTES = 4
# With Hadoop's default of a sum for each 512 bytes.
DATA_BYTES_PER_META_BYTE = 512 // SUM_BYTES


class DataNodeReads(NamedTuple):
    """The defaults are Hadoop's."""

    buffer_bytes: int = 4 * KIB
    """Of checksums, for each read of a meta file."""
    client_buffer_bytes: int = MIB
    """Of a block, for each read by a short-circuit client."""
    read_ahead_bytes: int = 4 * MIB

    @property
    def packet_bytes(self) -> int:
        """Of a block, for each sendfile."""
        return max(self.buffer_bytes, 64 * KIB)


POOL = re.compile(r"BP-[\w.:%-]{1,160}", re.ASCII)
