"""The SSD tier's parts put together, and its place in a tick: before the plan, and after it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from hadvise.config.ssd import SsdSettings
from hadvise.kernel.checksums import DATA_BYTES_PER_META_BYTE
from hadvise.pagecache.load import Disks
from hadvise.pagecache.plan.snapshot import Action, MemoryState, Reason, Verb, whole
from hadvise.pagecache.state import TrackedFile
from hadvise.pagecache.table import FileTable
from hadvise.plugin.messages import ReadReport, format_offer
from hadvise.ssd.audit import Audit
from hadvise.ssd.copier import Copier
from hadvise.ssd.copies import Copies
from hadvise.ssd.demand import Demand
from hadvise.ssd.drive import Drive
from hadvise.ssd.originals import Original, Originals
from hadvise.ssd.pages import Pages
from hadvise.units import MIB
from hadvise.watch.events import Event, EventsLost, FileEvent, Happening
from hadvise.watch.names import Kind

# Of the page cache: the most that may wait to be copied, and the most that meta files may take.
MAX_LEAVING_SHARE = MAX_META_SHARE = 1 / 4
# A block's memory is free only once it has been copied, so eviction begins this much sooner.
HEAD_START_BYTES, MAX_HEAD_START_SHARE = 256 * MIB, 0.1
_CHANGES = (Happening.REMOVED, Happening.RENAMED, Happening.WRITTEN)


@dataclass
class ReadCounts:
    hits: int = 0
    misses: int = 0
    direct_reads: int = 0
    served_bytes: int = 0
    bad_copies: int = 0


class SsdTier:
    def __init__(
        self, settings: SsdSettings, originals: Originals, table: FileTable, disks: Disks
    ) -> None:
        self.settings, self._table = settings, table
        self.drives = [Drive(path, settings, self._drive_changed) for path in settings.dirs]
        self.copies = Copies(self.drives, settings.policy)
        self.demand = Demand(self.copies)
        self.copier = Copier(self.drives, self.copies, self.demand, originals, table, disks)
        self.audit, self.pages, self.counts = Audit(self.copies, originals), Pages(), ReadCounts()
        self._twice: list[TrackedFile] = []
        """Blocks in memory whose readers now go to the SSD."""

    def stop(self) -> None:
        self.copier.stop()
        self.audit.lane.stop()
        for drive in self.drives:
            drive.stop()

    @property
    def at_work(self) -> bool:
        return any(drive.from_memory.outstanding or drive.found for drive in self.drives)

    def offer(self) -> str:
        stores = [drive.store.path for drive in self.drives if drive.ready]
        return format_offer(stores, {p: d.containers for d in self.drives for p in d.local_dirs})

    def read_whole(self, file: TrackedFile, now: float) -> None:
        self.demand.read_whole(file.role.key, file.size, now)

    def copy_by_order(self, original: Original, now: float) -> None:
        """The coordinator does not keep it in memory, so there is no reason to wait."""
        self.demand.order(original, now)
        if file := self._table.files.get(original.path):
            self.copier.demote(file)

    def observe(self, events: Sequence[Event], reports: Sequence[ReadReport], now: float) -> None:
        for event in events:
            if isinstance(event, FileEvent) and event.root.holds_blocks:
                self._file_changed(event)
            elif isinstance(event, EventsLost):
                self.audit.begin_soon()
        for report in reports:
            self._reported(report, now)
        for drive in self.drives:
            drive.tick(now)
            if drive.found:
                self.copies.take_in(drive, now)
                self.audit.begin_soon()

    def _file_changed(self, event: FileEvent) -> None:
        key, role = event.role.key, event.role
        if event.change in _CHANGES:
            self.demand.block_changed(key)
            self.copies.block_changed(key)
        elif event.root.path in self.settings.fast_volumes:
            return
        elif event.change is Happening.OPENED and role.kind is Kind.META and role.finished:
            self.demand.meta_opened(key, event.root, event.path)

    def _reported(self, report: ReadReport, now: float) -> None:
        counts, verb = self.counts, report.verb
        counts.hits += verb == "ssd"
        counts.misses += verb == "disk"
        counts.direct_reads += verb == "direct"
        counts.bad_copies += verb == "bad"
        counts.served_bytes += report.served_bytes
        self.demand.reported(report, now)
        if not (copy := self.copies.by_key.get(report.replica.key)):
            return
        if copy.replica != report.replica:
            if copy.replica.stamp <= report.replica.stamp:
                self.copies.remove(copy)
        elif verb == "bad":
            self.copies.remove(copy)
        elif verb == "served":
            self.pages.closed(copy)
        elif verb == "ssd":
            copy.hits += 1
            self.pages.opened(copy, now)
            if file := self._table.by_key.get((Kind.BLOCK, report.replica.key)):
                self._twice.append(file)

    def _drive_changed(self, drive: Drive) -> None:
        self.copies.fit(drive)
        self.pages.forget_gone()

    def prepare(self, memory: MemoryState, now: float) -> None:
        """Start what needs no plan, and tell the planner of the memory that is about to be free."""
        self.copier.near_own_limit = memory.near_own_limit
        self.copier.use_idle_disks(now)
        meta_bytes = sum(drive.copied_bytes for drive in self.drives) // DATA_BYTES_PER_META_BYTE
        self.audit.step(
            self.settings.volumes,
            partial(self.copier.is_idle, now=now),
            now,
            warm=meta_bytes < memory.capacity_bytes * MAX_META_SHARE,
        )
        if memory.tight:
            self.pages.drop_unused(now)
        head_start = min(HEAD_START_BYTES, int(memory.capacity_bytes * MAX_HEAD_START_SHARE))
        memory.leaving_bytes = self.copier.leaving_bytes + self.pages.leaving_bytes
        memory.leaving_bytes -= head_start if self.demand.wanted else 0

    def amend(self, actions: list[Action], memory: MemoryState) -> list[Action]:
        """A block that deserves it is copied before it is evicted, and its meta file stays."""
        files, self.copier.copied, self._twice = {*self.copier.copied, *self._twice}, [], []
        amended = [
            whole(Verb.EVICT, file, Reason.ON_SSD)
            for file in files
            if file.residency.clean and not (file.gone or file.in_use or file.queued)
        ]
        for action in actions:
            file = action.file
            if action.verb is Verb.EVICT and file.role.kind is Kind.BLOCK:
                has_room = self.copier.leaving_bytes < memory.capacity_bytes * MAX_LEAVING_SHARE
                if file in files or (has_room and self.copier.demote(file)):
                    continue
            elif action.verb is Verb.EVICT and file.role.key in self.copies.by_key:
                continue
            amended.append(action)
        return amended
