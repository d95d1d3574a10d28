"""The SSD tier as a whole: what it does with each tick's events, and what it tells the planner."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, Span
from hadvise.config.ssd import SsdSettings
from hadvise.formats.hdfs import DATA_BYTES_PER_META_BYTE
from hadvise.formats.names import Kind, Role
from hadvise.formats.plugin import ReadAhead, ReadReport, format_offer
from hadvise.worker.events import Event, EventsLost, FileChange, FileEvent
from hadvise.worker.file import File
from hadvise.worker.mechanisms.snapshot import SsdView, WantedCopy
from hadvise.worker.model.block_uses import BlockRead, PartRead, Use
from hadvise.worker.model.node import Node
from hadvise.worker.observations import CopiesUnread, Finished, Observation, SsdHit, SsdMemory
from hadvise.worker.sense.footers import FooterReader
from hadvise.worker.ssd import extents
from hadvise.worker.ssd.candidates import Candidates, Wanted, extents_read
from hadvise.worker.ssd.copier import Copier
from hadvise.worker.ssd.copies import Copies, Copy
from hadvise.worker.ssd.drive import Drive
from hadvise.worker.ssd.originals import Originals
from hadvise.worker.ssd.pages import CopyPages
from hadvise.worker.ssd.scrubber import Scrubber
from hadvise.worker.ssd.sweep import CopySweep

# Of the page cache: the most that may wait to be copied, and the most that meta files may take.
MAX_LEAVING_SHARE = MAX_META_SHARE = 1 / 4
CANDIDATES_PER_TICK = 16
# The plug-in takes a packet from a copy only if all of it is there.
PACKET_BYTES = 64 * KIB
MAX_NEW_BLOCKS, FOOTER_WAIT_S = 256, 10
_CHANGES = (FileChange.REMOVED, FileChange.RENAMED, FileChange.WRITTEN)


@dataclass
class ReadCounts:
    hits: int = 0
    misses: int = 0
    direct_reads: int = 0
    served_bytes: int = 0
    bad_copies: int = 0


class SsdTier:
    def __init__(
        self, settings: SsdSettings, originals: Originals, footers: FooterReader, node: Node
    ) -> None:
        self.settings, self._footers, self._node = settings, footers, node
        self.drives = [Drive(path, settings, self._drive_changed) for path in settings.dirs]
        self.copies = Copies(self.drives)
        self.candidates = Candidates(self.copies, serves_short_circuit=settings.short_circuit)
        self.copier = Copier(self.drives, self.copies, self.candidates, originals, node)
        self.scrubber, self.pages, self.counts = (
            Scrubber(self.copies, originals),
            CopyPages(),
            ReadCounts(),
        )
        self._sweep = CopySweep(self.copies, self.scrubber.remove_stale)
        self._duplicated: list[File] = []
        """Blocks in memory whose readers now go to the SSD."""
        self._new_blocks: dict[File, float] = {}
        """Those whose footers are awaited, and since when."""

    def stop(self) -> list[Finished]:
        self.scrubber.executor.stop()
        self._sweep.executor.stop()
        for drive in self.drives:
            drive.stop()
        return self.copier.stop()

    @property
    def at_work(self) -> bool:
        return any(drive.from_memory.outstanding or drive.found for drive in self.drives)

    def offer(self, read_ahead: ReadAhead | None) -> str:
        stores = [drive.store.path for drive in self.drives if drive.ready]
        containers = {path: d.containers for d in self.drives for path in d.local_dirs}
        short_circuit = self.settings.short_circuit
        return format_offer(stores, containers, short_circuit=short_circuit, read_ahead=read_ahead)

    def used(self, use: Use, now: float) -> None:
        file, candidates = use.file, self.candidates
        if isinstance(use, BlockRead):
            candidates.read_whole(file.role.key, file.size)
        elif isinstance(use, PartRead):
            columns = self._node.tables.columns_of(file)
            read, table = extents_read(use.spans, columns), columns.table.id if columns else ""
            candidates.read_in_part(file.role.key, file.size, read, table)
        elif candidates.hot_columns and len(self._new_blocks) < MAX_NEW_BLOCKS:
            self._new_blocks[file] = now

    def _follow_new_blocks(self, now: float) -> None:
        tables = self._node.tables
        for file, since in list(self._new_blocks.items()):
            if not (tables.has_tried(file) or file.gone or now - since > FOOTER_WAIT_S):
                self._footers.ask(file, now)
                continue
            del self._new_blocks[file]
            columns, meta = tables.columns_of(file), self._node.files.meta_of(file)
            if columns and meta and file.root.path not in self.settings.fast_volumes:
                self.candidates.meta_opened(file.role.key, meta.root, meta.path)
                self.candidates.written(file.role.key, file.size, columns)

    def observe(
        self, events: Sequence[Event], reports: Sequence[ReadReport], now: float
    ) -> list[Observation]:
        """It removes the copies of deleted blocks, and so goes on in a pause or a dry run."""
        for event in events:
            if isinstance(event, FileEvent) and event.root.holds_blocks:
                self._file_changed(event)
            elif isinstance(event, EventsLost):
                self._sweep.hurry()
        hits = [hit for report in reports for hit in self._reported(report, now)]
        for drive in self.drives:
            drive.tick(now)
            if drive.found:
                self.copies.load_found(drive)
                if not drive.found:
                    self.scrubber.restart()
                    self._sweep.hurry()
        self._sweep.step(self.settings.volumes, now)
        finished = self.copier.take_finished()
        self._duplicated += (end.action.file for end in finished if end.done_bytes)
        unread_bytes = self.copies.take_unread_bytes()
        return [*hits, *finished, *[CopiesUnread(unread_bytes)] * bool(unread_bytes)]

    def _file_changed(self, event: FileEvent) -> None:
        key, role = event.role.key, event.role
        if event.change in _CHANGES:
            self.candidates.block_changed(key)
            if copy := self.copies.by_key.get(key):
                self.copies.remove(copy)
        elif event.root.path in self.settings.fast_volumes:
            return
        elif event.change is FileChange.OPENED and role.kind is Kind.META and role.finished:
            self.candidates.meta_opened(key, event.root, event.path)

    def _reported(self, report: ReadReport, now: float) -> list[SsdHit]:
        counts, verb, key = self.counts, report.verb, report.replica.key
        counts.hits += verb == "ssd"
        counts.misses += verb in ("disk", "start")
        counts.direct_reads += verb == "direct"
        counts.bad_copies += verb == "bad"
        counts.served_bytes += report.served_bytes * (verb == "served")
        self.candidates.reported(report)
        copy = self.copies.by_key.get(key)
        if copy and copy.replica == report.replica and verb != "bad":
            self._copy_asked_for(copy, report, now)
            if verb == "served" and copy.is_partial:
                request = Span(report.offset, report.offset + report.served_bytes)
                read = self.candidates.served(copy, request)
                return [SsdHit(key, extent.span.length, extent.start) for extent in read]
        elif copy and copy.replica.stamp <= report.replica.stamp:
            self.copies.remove(copy)
        return [SsdHit(key, report.replica.length)] * report.served_most

    def _copy_asked_for(self, copy: Copy, report: ReadReport, now: float) -> None:
        file = self._node.files.find(Kind.BLOCK, copy.replica.key)
        tables, is_unsurveyed = self._node.tables, copy.is_partial and not copy.packed
        if report.verb in ("disk", "start"):
            first_packet = Span(
                report.offset, min(report.offset + PACKET_BYTES, copy.replica.length)
            )
            if is_unsurveyed or not copy.ranges.gaps(first_packet):
                self.scrubber.survey(copy)
            # The engine now gets the footer from the SSD, so nothing else would make us read it.
            if file and copy.is_partial and not (self.copier.paused or tables.has_tried(file)):
                self._footers.ask(file, now)
        elif report.verb == "served":
            self.pages.closed(copy, report.served_bytes)
        elif report.verb == "ssd":
            self.copies.hit(copy)
            self.pages.opened(copy, now)
            self._duplicated += [file] if file else []
            if is_unsurveyed:
                self.scrubber.survey(copy)

    def _drive_changed(self, drive: Drive) -> None:
        self.copies.fit(drive)
        self.pages.forget_gone()

    def step(self, now: float, *, paused: bool) -> SsdMemory:
        """Start checks. Returns the memory that copies hold, or are about to free."""
        memory = self._node.memory
        self.copier.paused = paused
        if not paused:
            self.copier.note_readers(now)
            self._follow_new_blocks(now)
            whole_bytes = sum(d.copied_bytes for d in self.drives) - self.copies.partial_bytes
            meta_bytes = whole_bytes // DATA_BYTES_PER_META_BYTE
            self.scrubber.step(
                self.settings.volumes,
                partial(self.copier.is_idle, now=now),
                now,
                warm=meta_bytes < memory.capacity_bytes * MAX_META_SHARE,
            )
            if memory.short:
                self.pages.drop_unused(now)
        # A block's memory is free only once it has been copied, so eviction begins sooner.
        head_start_bytes = memory.margin_bytes * self.candidates.wants_whole_block
        leaving_bytes = self.copier.leaving_bytes + self.pages.leaving_bytes - head_start_bytes
        return SsdMemory(self.pages.cached_bytes, leaving_bytes)

    def view(self, now: float) -> SsdView:
        """For one plan."""
        duplicated, self._duplicated = dict.fromkeys(self._duplicated), []
        due = (self._as_due(w, now) for w in self.candidates.some_wanted(CANDIDATES_PER_TICK))
        most_bytes = self._node.memory.capacity_bytes * MAX_LEAVING_SHARE
        return SsdView(
            self.candidates.wanted,
            self.copies.whole,
            self.copies.ranges_of,
            duplicated,
            [wanted for wanted in due if wanted.file.disk in self._node.disks],
            takes_more=self.copier.leaving_bytes < most_bytes,
        )

    def _as_due(self, wanted: Wanted, now: float) -> WantedCopy:
        (root, _, replica), path = wanted.original, wanted.original.path
        if not (file := self._node.files.by_path.get(path)):
            role, disk = Role(Kind.BLOCK, replica.key), self._node.disk_of_root.get(root.path, "")
            file = File(root, path, role, gone=True, disk=disk, size=replica.length)
        ranges = extents.ranges_of(extents.unpack(wanted.packed)) or Ranges((0, replica.length))
        return WantedCopy(file, ranges, wanted.is_ordered, self.copier.is_idle(root.path, now))
