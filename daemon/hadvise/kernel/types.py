"""What the kernel's calls return. It makes none, so the models may import it."""

from typing import NamedTuple

from hadvise.common.units import MIB

# A multiple of the largest folio, since DONTNEED skips any that it does not cover whole. Small
# enough that a long read can be given up, and a partly dirty file be dropped in part.
PIECE_BYTES = 8 * MIB


class Residency(NamedTuple):
    cached: int = 0
    dirty: int = 0
    writeback: int = 0

    @property
    def clean(self) -> int:
        return max(0, self.cached - self.dirty - self.writeback)

    def covers(self, length: int) -> bool:
        """A few pages are always missing somewhere, and are not worth an action."""
        return self.cached >= length - length // 32


class FileId(NamedTuple):
    device: int
    inode: int


class Holder(NamedTuple):
    pid: int
    fd: int


class Cursor(NamedTuple):
    position: int
    writable: bool


class DiskCounters(NamedTuple):
    read_bytes: int = 0
    written_bytes: int = 0
    reading_s: float = 0
    busy_s: float = 0
    in_flight: int = 0
    requests: int = 0
    reads: int = 0

    @property
    def moved_bytes(self) -> int:
        return self.read_bytes + self.written_bytes
