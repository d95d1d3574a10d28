"""The table of files that are in use or cached."""

from bisect import bisect_left, insort
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from hadvise.common.paths import beneath
from hadvise.common.units import NEVER, Span
from hadvise.formats.names import TEMPORARY, Kind, Role, Root
from hadvise.kernel.types import Cursor, Holder, Residency
from hadvise.worker.events import FileChange, FileEvent
from hadvise.worker.file import IDLE_FILE_S, QUIET_S, File, FileSet
from hadvise.worker.limits import MAX_FILES_OF_JOBS, MAX_JOB_FILES, MAX_VOLUME_FILES, Limit
from hadvise.worker.observations import HoldersFound, Probed

# A file whose writer we have not seen counts as being written for this long after a change.
WRITING_FOR_S = 1
# A full table looks at so many files for an idle one. The next search goes on from there.
MAX_LOOKS = 32


@dataclass(slots=True)
class Totals:
    files: int = 0
    unknown_files: int = 0
    cached_bytes: int = 0
    dirty_bytes: int = 0


def _is_other(file: File, event: FileEvent) -> bool:
    """Whether a rename has made it a file of which nothing that we know still holds."""
    old, new = file.role, event.role
    both_temporary = old.kind in TEMPORARY and new.kind in TEMPORARY
    return not both_temporary and (old.kind, old.key) != (new.kind, new.key)


class FileTable:
    def __init__(
        self,
        assumed_dirty_s: float,
        is_needed: Callable[[File], bool],
        on_forget: Callable[[File, bool], None],
        on_limit: Callable[[Limit, str], None],
        *,
        sees_dirty: bool,
    ) -> None:
        """`assumed_dirty_s` is for files whose dirty pages are hidden. A full table spares those
        that are needed. `on_forget` is told of each file that leaves, and if it was deleted."""
        self._assumed_dirty_s, self._sees_dirty = assumed_dirty_s, sees_dirty
        self.overlay_files = 0
        self._is_needed, self._on_forget, self._on_limit = is_needed, on_forget, on_limit
        self.by_path: dict[str, File] = {}
        self._by_key: dict[Kind, dict[str, File]] = {kind: {} for kind in Kind}
        self._paths: list[str] = []
        """Sorted, so that those of a tree lie together."""
        self._by_job: OrderedDict[str, OrderedDict[File, None]] = OrderedDict({"": OrderedDict()})
        """The next to give way first, of jobs and of their files. The volumes'
        files are under the empty name."""
        self._files_by_application: Counter[str] = Counter()
        self.blocks_being_written: FileSet = {}
        self.totals = {kind: Totals() for kind in Kind}
        self.temporary_bytes: Counter[str] = Counter()
        """By job."""

    def find(self, kind: Kind, key: str) -> File | None:
        return self._by_key[kind].get(key)

    def is_seen_by_mincore(self, file: File) -> bool:
        """That shows neither dirty pages, nor a read on its way."""
        return file.on_overlay or not self._sees_dirty

    def has_application(self, name: str) -> bool:
        return name in self._files_by_application

    def stamp_of(self, block: File) -> int:
        """Its generation stamp, or 0 if its meta file is not tracked."""
        meta = self.meta_of(block)
        return int(meta.path.removesuffix(".meta").rpartition("_")[2]) if meta else 0

    def meta_of(self, block: File) -> File | None:
        return self._by_key[Kind.META].get(block.role.key)

    def beneath(self, directory: str) -> list[File]:
        return [self.by_path[path] for path in beneath(self._paths, directory)]

    def within(self, directory: str) -> Iterator[File]:
        """Not those in its subdirectories."""
        return (f for f in self.beneath(directory) if f.path.rfind("/") == len(directory))

    def track(self, root: Root, path: str, role: Role, now: float) -> File | None:
        """The record of a file that is being used, made if need be. None if there is no room."""
        if file := self.by_path.get(path) or self._add(root, path, role, now):
            file.event_at = now
            self._by_job[file.role.job].move_to_end(file)
        return file

    def changed(self, event: FileEvent, now: float) -> File | None:
        change, file = event.change, self.by_path.get(event.old_path or event.path)
        if file and (change in (FileChange.REMOVED, FileChange.CREATED) or _is_other(file, event)):
            self.forget(file, deleted=True)
        elif file and change is FileChange.RENAMED:
            self._remove(file)
            file.root, file.path, file.role = event.root, event.path, event.role
            self._insert(file)
            self._set_opens(file, file.opens)
        if change is FileChange.REMOVED:
            return None
        if change is FileChange.FOUND:
            return self._found(event, now)
        if file := self.track(event.root, event.path, event.role, now):
            self._note(file, change, now)
        return file

    def _note(self, file: File, change: FileChange, now: float) -> None:
        if change is FileChange.OPENED:
            self._set_opens(file, file.opens + 1)
            file.opens_doubted_at = NEVER
        elif change is FileChange.CREATED:
            file.writing, file.created, file.written_at = True, True, now
        elif change is FileChange.CLOSED:
            # It may stand for several closes, and the open before it for several opens.
            self._set_opens(file, file.opens - 1)
            self._doubt_opens(file, now)
            file.stale |= not (file.root.holds_blocks or file.role.shuffle)
        elif change is FileChange.WRITTEN:
            self._set_opens(file, file.opens - 1)
            if file.opens:
                self._doubt_opens(file, now)
            file.writing, file.created, file.writer_closed_at, file.stale = False, False, now, True
            if not file.root.holds_blocks:  # A block is only ever appended to.
                file.flushed_to = 0
        else:
            file.stale, file.missing_since = True, None

    def _found(self, event: FileEvent, now: float) -> File | None:
        """A listing is no use of the file, so an old one stays idle."""
        if not (file := self.by_path.get(event.path)):
            if not (file := self._add(event.root, event.path, event.role, now)):
                return None
            file.writing = not file.root.holds_blocks  # Until its first probe.
        file.stale, file.missing_since = True, None
        self._doubt_opens(file, now)
        return file

    def events_lost(self, file: File, now: float) -> None:
        file.stale, file.created = True, False
        self._doubt_opens(file, now)

    def closes_unseen(self, file: File, now: float) -> None:
        self._set_opens(file, 0)
        self._doubt_opens(file, now)
        file.stale |= not file.root.holds_blocks  # As after a close.

    def expect_change(self, file: File) -> None:
        file.stale = True

    def doubt(self, file: File) -> None:
        file.stale, file.searched_at = True, NEVER

    def probed(self, probe: Probed, now: float) -> None:
        file = probe.file
        self._count(file, -1)
        if file.id != probe.id:
            file.id, file.flushed_to = probe.id, 0
        if probe.mtime_ns != file.mtime_ns:
            # No earlier than the last probe, since the wall clock may jump.
            file.written_at = max(now - probe.age_s, file.probed_at)
            if file.mtime_ns is not None and not file.root.holds_blocks:
                file.writing |= file.written_at > file.writer_closed_at
        file.disk, file.size, file.mtime_ns = probe.disk, probe.size, probe.mtime_ns
        file.probed_at, file.probe_cost_s = now, probe.cost_s
        file.stale, file.missing_since, file.on_overlay = False, None, probe.on_overlay
        file.flushed_to = min(file.flushed_to, file.size)
        file.visible, file.runs = probe.residency is not None, probe.runs
        found = probe.residency or Residency()
        self._check_users(file, probe.cursors, now, was_read=found.cached > file.residency.cached)
        if self.is_seen_by_mincore(file) and found.cached * 2 < file.size and not file.growing:
            file.flushed_to = file.size  # The kernel drops no page before it has written it.
        file.residency = self.with_dirty(file, Span(0, file.size), found, now)
        self._count(file, 1)

    def _check_users(
        self, file: File, cursors: Mapping[Holder, Cursor] | None, now: float, *, was_read: bool
    ) -> None:
        """Put right what the events have said of a file's opens and of its writer."""
        if was_read and file.opens and file.opens_doubted_at > NEVER:
            file.opens_doubted_at = now
        if cursors is not None:
            # Each of the opens that we counted was found, and has been closed since.
            if not cursors and len(file.holders) >= file.opens:
                file.opens = 0
            self._set_cursors(file, cursors)
        if not cursors and now >= file.opens_expire_at:
            file.opens = 0
        has_writer = len(file.positions) < len(file.holders) or (file.created and file.opens > 0)
        patience_s = QUIET_S if file.created else WRITING_FOR_S
        file.writing &= has_writer or now - file.written_at < patience_s

    def with_dirty(self, file: File, span: Span, found: Residency, now: float) -> Residency:
        """mincore cannot see dirty pages. Take a young file to be dirty until it is flushed."""
        if not self.is_seen_by_mincore(file) or now - file.written_at >= self._assumed_dirty_s:
            return found
        dirty = min(found.cached, Span(max(span.start, file.flushed_to), span.end).length)
        writeback = file.last_flush_bytes if now < file.last_flush_ends_at else 0
        return Residency(found.cached, dirty, min(found.cached - dirty, writeback))

    def written_by_kernel(self, file: File) -> None:
        """There is a sign of that, such as fewer dirty pages than our files should have."""
        file.stale = True
        if self.is_seen_by_mincore(file):
            file.flushed_to = file.size

    def missing(self, file: File, now: float) -> None:
        """Renamed or deleted, and the event is on its way. Missing twice, that event was lost."""
        if file.missing_since is None:
            file.missing_since = now
        else:
            self.forget(file, deleted=True)

    def holders_found(self, found: HoldersFound) -> None:
        file = found.file
        self._set_cursors(file, found.cursors)
        file.searched_at = found.began_at
        self._set_opens(file, max(file.opens, len(found.cursors)))
        if found.complete and not found.cursors and file.opens and file.event_at <= found.began_at:
            file.opens, file.stale = 0, True

    def flush_started(self, file: File, span: Span, ends_at: float) -> None:
        file.flushed_to = span.end
        file.last_flush_bytes, file.last_flush_ends_at = span.length, ends_at

    def action_finished(self, file: File, flush_reached: int | None) -> None:
        file.stale = True
        if flush_reached is not None:
            file.flushed_to = min(file.flushed_to, flush_reached)

    def forget(self, file: File, *, deleted: bool) -> None:
        if not file.gone:
            file.gone = True
            self._remove(file)
            self._on_forget(file, deleted)

    def _set_opens(self, file: File, opens: int) -> None:
        file.opens = max(0, opens) if file.counts_opens else 0
        if not file.opens:
            file.holders = file.positions = ()

    def _doubt_opens(self, file: File, now: float) -> None:
        if file.counts_opens:
            file.opens_doubted_at = now

    def _set_cursors(self, file: File, cursors: Mapping[Holder, Cursor]) -> None:
        file.holders = tuple(cursors)
        file.positions = tuple(c.position for c in cursors.values() if not c.writable)
        if cursors and not file.root.holds_blocks:
            has_writer = len(file.positions) < len(cursors)
            file.writing = has_writer or (file.writing and len(cursors) < file.opens)

    def _add(self, root: Root, path: str, role: Role, now: float) -> File | None:
        if not self._make_room(role.job, path, now):
            return None
        self._insert(file := File(root, path, role))
        return file

    def _make_room(self, job: str, path: str, now: float) -> bool:
        files = self._by_job.get(job, OrderedDict())
        if not job:
            if len(files) >= MAX_VOLUME_FILES:
                self._on_limit(Limit.FILES, "")
                self._forget_one(files)
            return True
        of_jobs = len(self.by_path) - len(self._by_job[""])
        if len(files) < MAX_JOB_FILES and of_jobs < MAX_FILES_OF_JOBS:
            return True
        is_at_own_limit = len(files) >= MAX_JOB_FILES
        self._on_limit(Limit.JOB_FILES if is_at_own_limit else Limit.FILES, path)
        return self._displace(job, now, own_only=is_at_own_limit)

    def _displace(self, job: str, now: float, *, own_only: bool) -> bool:
        """Forget an idle file of any job. With none, jobs get equal shares of the table."""
        largest = files = self._by_job.get(job, OrderedDict())
        for _ in range(MAX_LOOKS):
            donor = job if own_only else next(filter(None, self._by_job))
            theirs = self._by_job[donor]
            if self._is_idle(oldest := next(iter(theirs)), now):
                self.forget(oldest, deleted=False)
                return True
            theirs.move_to_end(oldest)
            self._by_job.move_to_end(donor)
            largest = max(largest, theirs, key=len)
        if len(largest) <= len(files) + 1:
            return False
        self.forget(next(iter(largest)), deleted=False)
        return True

    def _is_idle(self, file: File, now: float) -> bool:
        # An index has no events of its own.
        user = (file.role.kind is Kind.INDEX and self.find(Kind.MAP_OUTPUT, file.role.key)) or file
        is_known = user.active_at > NEVER
        return is_known and now - user.active_at >= IDLE_FILE_S and not self._is_needed(file)

    def _forget_one(self, files: OrderedDict[File, None]) -> None:
        """Second chance: a file that is needed goes to the back of the queue."""
        for _ in range(len(files)):
            if not self._is_needed(oldest := next(iter(files))):
                break
            files.move_to_end(oldest)
        self.forget(next(iter(files)), deleted=False)

    def _insert(self, file: File) -> None:
        role = file.role
        if replaced := self.by_path.get(file.path):
            self.forget(replaced, deleted=True)
        self.by_path[file.path] = file
        insort(self._paths, file.path)
        # A listing may still show a file under the name that it had while it was being written.
        rival = self.find(role.kind, role.key)
        if role.key and (role.finished or not (rival and rival.role.finished)):
            self._by_key[role.kind][role.key] = file
        self._by_job.setdefault(role.job, OrderedDict())[file] = None
        self._files_by_application[role.application] += 1
        if role.kind is Kind.BLOCK and not role.finished:
            self.blocks_being_written[file] = None
        self._count(file, 1)

    def _remove(self, file: File) -> None:
        role = file.role
        self._count(file, -1)
        del self.by_path[file.path], self._by_job[role.job][file]
        del self._paths[bisect_left(self._paths, file.path)]
        if role.job and not self._by_job[role.job]:
            del self._by_job[role.job], self.temporary_bytes[role.job]
        self._files_by_application[role.application] -= 1
        if not self._files_by_application[role.application]:
            del self._files_by_application[role.application]
        if self.find(role.kind, role.key) is file:
            del self._by_key[role.kind][role.key]
        self.blocks_being_written.pop(file, None)

    def _count(self, file: File, sign: int) -> None:
        totals = self.totals[file.role.kind]
        totals.files += sign
        self.overlay_files += sign * file.on_overlay
        totals.unknown_files += sign * (not file.visible)
        totals.cached_bytes += sign * file.residency.cached
        totals.dirty_bytes += sign * file.residency.dirty
        if file.size and file.role.kind in TEMPORARY:
            self.temporary_bytes[file.role.job] += sign * file.size
