"""A look at a file's page cache, straight from the kernel and not from the daemon."""

import os
from dataclasses import dataclass
from pathlib import Path

from hadvise.api.operate import DemoFile
from hadvise.api.replies import CellState
from hadvise.common.units import MIB, Span
from hadvise.kernel.cache import PageCache
from hadvise.kernel.types import Residency

CELL_BYTES = 2 * MIB


def evict(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _state(cell: Residency) -> CellState:
    return "dirty" if cell.dirty or cell.writeback else "cached" if cell.cached else "absent"


@dataclass(frozen=True)
class CacheMap:
    path: Path
    label: str
    cell_bytes: int = CELL_BYTES

    def _measure(self, cell_bytes: int) -> list[Residency]:
        with self.path.open("rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            cells = [Span(at, min(at + cell_bytes, size)) for at in range(0, size, cell_bytes)]
            return PageCache().measure(file.fileno(), cells)

    def residency(self) -> Residency:
        return self._measure(self.path.stat().st_size)[0]

    def picture(self) -> DemoFile:
        cells = self._measure(self.cell_bytes)
        return DemoFile(
            file=self.label,
            cached_bytes=sum(cell.cached for cell in cells),
            dirty_bytes=sum(cell.dirty for cell in cells),
            cell_bytes=self.cell_bytes,
            cells=[_state(cell) for cell in cells],
        )
