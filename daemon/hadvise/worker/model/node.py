"""All models of the node, and the questions that span several. `apply` changes them."""

from collections.abc import Callable, Iterator
from itertools import chain, islice

from hadvise.common.units import NEVER
from hadvise.formats.names import Kind
from hadvise.worker import observations as seen
from hadvise.worker.actions import Verb
from hadvise.worker.file import File, FileSet
from hadvise.worker.ledger import Ledger
from hadvise.worker.limits import Limit
from hadvise.worker.model.block_uses import BlockUses
from hadvise.worker.model.blocks import Blocks
from hadvise.worker.model.dirty import DirtyFiles
from hadvise.worker.model.disks import Disk
from hadvise.worker.model.extents import Extents
from hadvise.worker.model.files import FileTable
from hadvise.worker.model.memory import Memory
from hadvise.worker.model.read import Read
from hadvise.worker.model.reads import Reads
from hadvise.worker.model.shuffle.shuffles import Shuffles
from hadvise.worker.model.tables import USUAL_FOOTER_BYTES, Tables
from hadvise.worker.model.temporary import TemporaryFiles

# A prefetch that has not shown this long after its time has been dropped again.
ARRIVES_WITHIN_S = 5


class Node:
    def __init__(
        self,
        settings: seen.Configured,
        dirty_age_s: float,
        on_limit: Callable[[Limit, str], None],
        *,
        sees_dirty: bool,
    ) -> None:
        # The kernel begins to write at the dirty age, and may need as long again.
        assumed_dirty_s = dirty_age_s + min(dirty_age_s, 30)
        self.files = FileTable(
            assumed_dirty_s, self._is_needed, self._forgotten, on_limit, sees_dirty=sees_dirty
        )
        self.reads, self.blocks, self.dirty = (
            Reads(settings.datanode),
            Blocks(settings.policy),
            DirtyFiles(),
        )
        self.tables, self.extents = Tables(), Extents()
        self.temporary, self.shuffles = TemporaryFiles(), Shuffles(self.files)
        self.memory, self.ledger = Memory(), Ledger(dirty_age_s)
        self.uses = BlockUses(self.blocks, self.extents, self.memory, self.ledger.waste, settings)
        self.disks: dict[str, Disk] = {}
        self.disk_of_root: dict[str, str] = {}
        self.orphaned_metas: dict[File, float] = {}
        """Those whose blocks we have just evicted, and when."""
        self.newly_written: FileSet = {}
        """Blocks that are to be ranked at their next probe."""
        self._changed: FileSet = {}
        self._released_watches: list[int] = []
        self.now = NEVER
        """The time of the latest observation."""
        self.memory.keep_free(settings.keep_free_bytes)

    def take_changed(self) -> FileSet:
        """The files that observations have concerned since the last call."""
        changed, self._changed = self._changed, {}
        return changed

    def take_released_watches(self) -> list[int]:
        released, self._released_watches = self._released_watches, []
        return released

    def in_use(self, file: File) -> bool:
        """A block that is held open but not read is not in use."""
        if file.role.kind is Kind.META:
            file = self.files.find(Kind.BLOCK, file.role.key) or file
        held = file.opens > 0 and not file.root.holds_blocks
        is_read = file in self.reads.active or self.shuffles.is_being_read(file, self.now)
        return held or file.growing or is_read

    def is_open(self, file: File) -> bool:
        return file.opens > 0 or self.shuffles.is_being_read(file, self.now)

    def files_in_use(self) -> Iterator[File]:
        """Those that jobs are reading, and the blocks being written."""
        read = (file for file, read in self.reads.active.items() if read not in self.reads.by_hdfs)
        return chain(read, (file for file in self.files.blocks_being_written if file.opens))

    def is_idle(self, disk: Disk) -> bool:
        """As far as jobs go. HDFS's own readers never pause, and can wait."""
        if self.ledger.queued_bytes[disk.name, Verb.READ]:
            return False
        if self.shuffles.fetching or all(r.file.disk != disk.name for r in self.reads.by_hdfs):
            return disk.queue_empty and not disk.reading
        return not disk.backlog_s(self.now) and all(
            f.disk != disk.name for f in self.files_in_use()
        )

    def wants_footer(self, file: File) -> bool:
        """An engine reads a file's footer before its columns, so ours costs no seek of its own."""
        read = self.reads.active.get(file)
        if not read or file.role.kind is not Kind.BLOCK or self.tables.has_tried(file):
            return False
        if read.by_hdfs_itself or file.growing or not file.visible or not file.size:
            return False
        if read.is_reported:
            return any(
                0 < stream.start >= file.size - USUAL_FOOTER_BYTES for stream in read.streams
            )
        return not file.wholly_cached and file.runs.run_at(file.size - 1).length > 0

    def awaits(self, file: File) -> bool:
        """Whether a probe may not yet show all that we have prefetched."""
        is_late = self.now > self.ledger.read_ends_at(file) + ARRIVES_WITHIN_S
        return self.ledger.is_busy(file) or (self.files.is_seen_by_mincore(file) and not is_late)

    def disk_of(self, file: File) -> Disk | None:
        return self.disks.get(file.disk or self.disk_of_root.get(file.root.path, ""))

    def lead_bytes(self, file: File) -> int:
        return (self.disk_of(file) or Disk("")).lead_bytes(self.reads.datanode)

    @property
    def waiting_since(self) -> float | None:
        """Since when temporary data has held memory without being used up."""
        began_at = (shuffle.began_at for shuffle in islice(self.shuffles.fetching, 1))
        return min(filter(None, (self.temporary.waiting_since, *began_at)), default=None)

    def reads_of(self, file: File) -> int:
        return (self.temporary.of.get(file) or self.blocks.usage(file)).reads

    def _is_needed(self, file: File) -> bool:
        return self.in_use(file) or file.role.key in self.blocks.ranked

    def reading(self, file: File) -> Read:
        """Note that somebody is reading the file now."""
        disk = self.disk_of(file)
        return self.reads.begin_or_continue(file, disk.backlog_s(self.now) if disk else 0, self.now)

    def note_change(self, file: File) -> None:
        self._changed[file] = None

    def doubt(self, file: File) -> None:
        self.files.doubt(file)
        self._changed[file] = None

    def expect_change(self, file: File) -> None:
        self.files.expect_change(file)
        self._changed[file] = None

    def restage(self, output: File) -> None:
        self.temporary.restage(output, self.shuffles.stage_of(output))

    def _forgotten(self, file: File, deleted: bool) -> None:
        self._changed[file] = None
        self.reads.end(file)
        self.dirty.update(file)
        self.ledger.forget(file, self.now, deleted=deleted)
        if file.role.shuffle:
            self.shuffles.leave(file)
            self.shuffles.partners.forget(file)
        self.orphaned_metas.pop(file, None)
        self.newly_written.pop(file, None)
        if (watch := self.temporary.forget(file)) is not None:
            self._released_watches.append(watch)
        if file.role.kind is Kind.BLOCK:
            self.blocks.forget(file, deleted=deleted)
            self.tables.forget(file)
            self.extents.let_go(file)
            if deleted:
                self.uses.deleted(file.role.key, self.now)
