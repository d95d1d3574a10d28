"""The files that have unwritten pages, indexed so that no plan has to walk them."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator

from hadvise.common.units import MIB, NEVER, Span, align_down
from hadvise.formats.names import Kind
from hadvise.kernel.types import PIECE_BYTES, Residency
from hadvise.worker.file import File

# In the order of their priority. Spills are never flushed.
FLUSHED_KINDS = (Kind.BLOCK, Kind.RDD_BLOCK, Kind.MAP_OUTPUT, Kind.REDUCE_INPUT)
# Less than this is not worth a seek. The kernel gathers such files better than we could.
MIN_FLUSH_BYTES = MIB


def unflushed(file: File) -> Span:
    if file.residency.dirty < MIN_FLUSH_BYTES or file.on_overlay:
        return Span(0, 0)
    # Stay behind a writer, which could otherwise have to wait for its own last page.
    return Span(file.flushed_to, align_down(file.size, PIECE_BYTES) if file.growing else file.size)


class DirtyFiles:
    def __init__(self) -> None:
        self._counted: OrderedDict[File, tuple[str, Kind, Residency]] = OrderedDict()
        self.flushable: defaultdict[str, dict[Kind, OrderedDict[File, None]]] = defaultdict(
            lambda: {kind: OrderedDict() for kind in FLUSHED_KINDS}
        )
        """By disk and class, in the order that they were dirtied."""
        self.dirty_bytes = 0
        self.writeback_bytes: Counter[str] = Counter()
        """By disk."""
        self._written_at = NEVER

    def is_changing(self, now: float) -> bool:
        """Somebody has written to one of them in the last second."""
        return now - self._written_at < 1

    def oldest_first(self) -> Iterator[File]:
        return iter(self._counted)

    def update(self, file: File) -> None:
        residency, kind = file.residency, file.role.kind
        unwritten = (residency.dirty or residency.writeback) and not file.gone
        flushable = unwritten and kind in FLUSHED_KINDS and unflushed(file).length
        if counted := self._counted.get(file):
            old_disk, old_kind, old = counted
            self.dirty_bytes -= old.dirty
            self.writeback_bytes[old_disk] -= old.writeback
            stays = flushable and (old_disk, old_kind) == (file.disk, kind)
            if old_kind in FLUSHED_KINDS and not stays:
                self.flushable[old_disk][old_kind].pop(file, None)
        if not unwritten:
            self._counted.pop(file, None)
            return
        self._counted[file] = file.disk, kind, residency
        self._written_at = max(self._written_at, file.written_at)
        self.dirty_bytes += residency.dirty
        self.writeback_bytes[file.disk] += residency.writeback
        if flushable:
            self.flushable[file.disk][kind][file] = None
