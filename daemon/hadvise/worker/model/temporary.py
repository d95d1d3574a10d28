"""Temporary files: which have been read, and which still wait for it."""

from collections import Counter, OrderedDict
from dataclasses import dataclass
from enum import Enum, auto

from hadvise.common.units import NEVER, Span
from hadvise.formats.names import Kind
from hadvise.kernel.types import Residency
from hadvise.worker.file import File


class Stage(Enum):
    WAITING = auto()
    FETCHING = auto()
    """Map output that has a window."""
    FETCHED = auto()
    """Map output that has had as many fetches as it has segments. Some may have been retries."""
    OVERDUE = auto()
    """It has waited while blocks missed the cache for want of its memory."""
    SPENT = auto()


@dataclass(slots=True)
class Temporary:
    touched_at: float
    """When it was last written or read."""
    reads: int = 0
    watch: int | None = None
    accessed: bool = False
    """A call has read it since it was opened."""
    dropped_to: int = 0
    stage: Stage = Stage.WAITING
    shuffle_stage: Stage = Stage.WAITING
    """What its shuffle says of a map output."""
    counted: tuple[Kind, Residency] | None = None


class TemporaryFiles:
    def __init__(self) -> None:
        self.of: dict[File, Temporary] = {}
        self._by_watch: dict[int, File] = {}
        self._overdue_before = NEVER
        self._waiting: OrderedDict[File, None] = OrderedDict()
        """Those with cached pages, the longest untouched first."""
        self.clean: dict[tuple[Stage, Kind], OrderedDict[File, None]] = {
            (stage, kind): OrderedDict() for stage in Stage for kind in Kind
        }
        """Those with pages that could be evicted."""
        self.partly_read: OrderedDict[File, None] = OrderedDict()
        """Those with clean pages that a reader has passed."""
        self.clean_bytes: Counter[Stage] = Counter()
        self.dirty_bytes: Counter[tuple[Stage, Kind]] = Counter()

    @property
    def waiting_since(self) -> float | None:
        return self.of[next(iter(self._waiting))].touched_at if self._waiting else None

    @property
    def unwritten_bytes(self) -> int:
        """What need never be written, if only the kernel does not have to reclaim."""
        return sum(n for (stage, _), n in self.dirty_bytes.items() if stage is not Stage.OVERDUE)

    def track(self, file: File, now: float) -> None:
        if file not in self.of:
            self.of[file] = Temporary(now)

    def written(self, file: File, now: float) -> None:
        self._touch(file, now)

    def accessed(self, watch: int) -> None:
        if not (file := self._by_watch.pop(watch, None)):
            return
        entry = self.of[file]
        entry.accessed = file.opens > 0  # Otherwise the call was our own prefetch.
        entry.watch = None  # It was for one call only.

    def fetched(self, output: File, count: int, now: float) -> None:
        self.track(output, now)
        self.of[output].reads += count
        self._touch(output, now)

    def closed(self, file: File, now: float) -> None:
        """An open is no proof of a read, but without a watch it must do."""
        entry = self.of[file]
        has_writer = file.growing and file.opens > 0
        if (entry.accessed or entry.watch is None) and not has_writer:
            entry.reads += 1
            self._touch(file, now)
        entry.accessed &= file.opens > 0

    def events_lost(self) -> None:
        """The kernel removes a one-shot watch even if it drops the event, so set them all anew."""
        for entry in self.of.values():
            entry.watch = None
        self._by_watch.clear()

    def probed(self, file: File, watch: int | None) -> None:
        entry = self.of[file]
        if watch is not None:
            entry.watch, self._by_watch[watch] = watch, file
        if file.growing and file.written_at > entry.touched_at:
            self._touch(file, file.probed_at)
        if not file.opens:
            entry.dropped_to = 0

    def restage(self, output: File, stage: Stage) -> None:
        self.of[output].shuffle_stage = stage
        self.update(output)

    def dropped_behind_reader(self, file: File, span: Span) -> None:
        self.of[file].dropped_to = span.end

    def set_overdue(self, before: float) -> None:
        self._overdue_before = before
        while (since := self.waiting_since) is not None and since < before:
            self.update(next(iter(self._waiting)))

    def forget(self, file: File) -> int | None:
        """Returns its watch, which is no longer needed."""
        if not (entry := self.of.get(file)):
            return None
        self.update(file)
        del self.of[file]
        if entry.watch is not None:
            self._by_watch.pop(entry.watch, None)
        return entry.watch

    def update(self, file: File) -> None:
        """Bring the indexes and totals up to date with one file."""
        entry, kind = self.of[file], file.role.kind
        residency = Residency() if file.gone else file.residency
        stage = Stage.SPENT if kind is Kind.REDUCE_INPUT and entry.reads else entry.shuffle_stage
        if stage in (Stage.WAITING, Stage.FETCHED) and entry.touched_at < self._overdue_before:
            stage = Stage.OVERDUE
        if entry.counted:
            old_kind, old = entry.counted
            self.clean_bytes[entry.stage] -= old.clean
            self.dirty_bytes[entry.stage, old_kind] -= old.dirty
            if (entry.stage, old_kind) != (stage, kind):
                self.clean[entry.stage, old_kind].pop(file, None)
        entry.stage, entry.counted = stage, (kind, residency)
        self.clean_bytes[stage] += residency.clean
        self.dirty_bytes[stage, kind] += residency.dirty
        for index, belongs in (
            (self.clean[stage, kind], residency.clean),
            (self._waiting, residency.cached and stage in (Stage.WAITING, Stage.FETCHED)),
            (self.partly_read, residency.clean and file.positions and stage is not Stage.SPENT),
        ):
            if belongs:
                index[file] = None
            else:
                index.pop(file, None)

    def _touch(self, file: File, now: float) -> None:
        self.of[file].touched_at = now
        if file in self._waiting:
            self._waiting.move_to_end(file)
