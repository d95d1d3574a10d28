"""Searching /proc for the processes that hold a few files, within a small share of a core.

Readers of blocks are followed without it. So where a pass takes a minute, little is lost.
"""

import time
from collections.abc import Callable, Iterable

from hadvise.formats.names import Kind
from hadvise.kernel.holders import DescriptorSearch, other_processes, read_cursors
from hadvise.kernel.types import Cursor, FileId, Holder
from hadvise.worker.file import File, FileSet
from hadvise.worker.observations import HoldersFound

CPU_SHARE, CPU_BURST_S = 0.003, 0.03
MAX_SOUGHT_FILES = 1024


class HolderSearch:
    def __init__(self, processes: Callable[[], Iterable[int]] = other_processes) -> None:
        self._processes = processes
        self._waiting: FileSet = {}
        self._pass: DescriptorSearch | None = None
        self._sought: dict[FileId, File] = {}
        self._from_the_start: FileSet = {}
        """Only these can be shown to have no holder. The others joined the pass on its way."""
        self._found: dict[File, dict[Holder, Cursor]] = {}
        self._began_at = self._spent_until = 0.0
        self.sighted = False
        """Whether /proc has ever shown us a holder. In a container it may not."""
        self.datanode_pid: int | None = None

    def seek(self, file: File) -> None:
        if len(self._waiting) >= MAX_SOUGHT_FILES:
            del self._waiting[next(iter(self._waiting))]
        self._waiting[file] = None

    def drop(self, file: File) -> None:
        self._waiting.pop(file, None)

    def datanode_ended(self) -> None:
        self.datanode_pid = None

    def advance(self, now: float) -> list[HoldersFound]:
        """Go on for as long as the share of CPU allows."""
        found: list[HoldersFound] = []
        if not (self._pass or self._waiting) or not self._affordable(now):
            return found
        started_s = time.thread_time()
        search = self._pass = self._pass or self._begin(now)
        self._sought = {f.id: f for f in (*self._from_the_start, *self._waiting) if f.id}
        search.look_for(self._sought)
        while not search.ended and self._affordable(now):
            found += (
                self._held(self._sought[file_id], holder) for file_id, holder in search.step()
            )
            spent_s = time.thread_time() - started_s
            started_s += spent_s
            self._spent_until = max(self._spent_until, now) + spent_s / CPU_SHARE
        if search.ended:
            complete = self.sighted and not search.refused
            for file in self._from_the_start:
                found.append(
                    HoldersFound(file, self._found.get(file, {}), self._began_at, complete)
                )
            self._pass, self._from_the_start, self._sought, self._found = None, {}, {}, {}
        return found

    def _affordable(self, now: float) -> bool:
        return self._spent_until - now < CPU_BURST_S / CPU_SHARE

    def _begin(self, now: float) -> DescriptorSearch:
        self._from_the_start, self._waiting, self._began_at = self._waiting, {}, now
        # The youngest first, since those are the tasks.
        return DescriptorSearch(sorted(self._processes(), reverse=True))

    def _held(self, file: File, holder: Holder) -> HoldersFound:
        cursors = self._found.setdefault(file, {})
        cursors |= read_cursors([holder], file.id) if file.id else {}
        self.sighted = True
        # A short-circuit client holds the same files, but never writes them or moves a position.
        if (cursor := cursors.get(holder)) and file.root.holds_blocks:
            streams = file.role.kind is Kind.META and cursor.position > 0
            self.datanode_pid = holder.pid if streams or cursor.writable else self.datanode_pid
        return HoldersFound(file, dict(cursors), file.searched_at, complete=False)
