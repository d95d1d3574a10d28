"""Carrying out the copies that the plan asks for."""

import errno
import logging
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.formats.columnar import METADATA
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.file import File
from hadvise.worker.model.node import Node
from hadvise.worker.observations import Finished
from hadvise.worker.ssd import extents
from hadvise.worker.ssd.candidates import Candidates, Wanted
from hadvise.worker.ssd.copies import Copies, Copy
from hadvise.worker.ssd.drive import Drive
from hadvise.worker.ssd.extents import CopiedExtent
from hadvise.worker.ssd.originals import NotCopiedError, Original, Originals, UncopyableError
from hadvise.worker.ssd.partial import frames_bytes, pages_of

log = logging.getLogger(__name__)

MAX_QUEUED_COPIES = 64
IDLE_FOR_S = 1
PAUSE_S, MAX_PAUSE_S = 0.05, 30
_NO_FAULT_OF_THE_DRIVE = errno.ENOSPC, errno.EMFILE, errno.ENOENT


class _Job(NamedTuple):
    action: Action
    original: Original
    copy: Copy
    added: list[CopiedExtent]
    """Nothing for a whole copy."""

    @property
    def source(self) -> str:
        return "disk" if self.action.reason is Reason.DISK_IDLE else "memory"

    @property
    def size_bytes(self) -> int:
        return self.action.ranges.size_bytes


class Copier:
    def __init__(
        self,
        drives: Sequence[Drive],
        copies: Copies,
        candidates: Candidates,
        originals: Originals,
        node: Node,
    ) -> None:
        self._drives, self._copies, self._candidates = drives, copies, candidates
        self._originals, self._node = originals, node
        self.paused = False
        self.leaving_bytes = 0
        """What will be evicted as soon as it has been copied."""
        self._finished: list[Finished] = []
        self.written_bytes = Counter({"memory": 0, "disk": 0})
        self.unfit = 0
        self._writing: dict[str, Action] = {}
        """By the block's key."""
        self._used_at: dict[str, float] = {}
        """By disk: when a file on it was last seen in use."""

    def stop(self) -> list[Finished]:
        """Returns the end of each copy that the ledger still waits for."""
        self.paused = True
        return [*self.take_finished(), *map(Finished, self._writing.values())]

    def take_finished(self) -> list[Finished]:
        finished, self._finished = self._finished, []
        return finished

    def note_readers(self, now: float) -> None:
        for used in self._node.files_in_use():
            self._used_at[self._node.disk_of_root.get(used.root.path, "")] = now

    def is_idle(self, volume: str, now: float) -> bool:
        disk = self._node.disks.get(self._node.disk_of_root.get(volume, ""))
        idle = disk and self._node.is_idle(disk) and not disk.hung
        return bool(idle and not self._has_readers(volume, now))

    def _has_readers(self, volume: str, now: float) -> bool:
        return now - self._used_at.get(self._node.disk_of_root.get(volume, ""), 0) < IDLE_FOR_S

    def start(self, file: File, reason: Reason) -> Action | None:
        """Copy what is wanted of a block: all of that if its disk is idle, or else what is cached.
        Returns what has been started."""
        key, from_disk = file.role.key, reason is Reason.DISK_IDLE
        wanted = self._candidates.wanted.get(key)
        if not wanted or wanted.original.path != file.path or file.growing:
            return None
        if self.paused or key in self._writing:
            return None
        reserve = self._reserve_extents if wanted.packed else self._reserve_whole
        if not (reserved := reserve(wanted, file, from_disk)):
            return None
        (copy, added), replica = reserved, wanted.original.replica
        ranges = extents.ranges_of(added) or Ranges((0, replica.length))
        action = Action(Verb.COPY, file, ranges.hull, reason, parts=ranges)
        job = _Job(action, wanted.original, copy, added)
        # Wear is counted first, so that a crash cannot hide a write.
        more_bytes = frames_bytes(replica) * (copy.is_partial and not copy.published)
        copy.drive.wear.add(job.size_bytes + more_bytes, time.time())
        self.leaving_bytes += job.size_bytes * (not from_disk)
        self._writing[key] = action
        executor = copy.drive.from_disk if from_disk else copy.drive.from_memory
        executor.submit(partial(self._write, job, copy.published), partial(self._written, job))
        return action

    def _writable(self, size_bytes: int, from_disk: bool) -> list[Drive]:
        def is_free(drive: Drive) -> bool:
            # Stalled in reclaim, we could hold the journal that tasks' writeback needs.
            if drive.local_dirs and self._node.memory.near_own_limit:
                return False
            if from_disk:
                return not drive.from_disk.outstanding
            return drive.from_memory.outstanding < MAX_QUEUED_COPIES

        return [drive for drive in self._drives if drive.can_write(size_bytes) and is_free(drive)]

    def _reserve_whole(
        self, wanted: Wanted, file: File, from_disk: bool
    ) -> tuple[Copy, list[CopiedExtent]] | None:
        replica = wanted.original.replica
        drives = self._writable(replica.length, from_disk)
        if not drives or not (from_disk or file.wholly_cached):
            return None
        self._candidates.withdraw(replica.key)  # If it is refused, its next read asks again.
        if replica.key in self._copies.whole:
            return None
        score = self._candidates.score(replica.key)
        copy = self._copies.reserve(replica, drives, score, is_ordered=wanted.is_ordered)
        return (copy, []) if copy else None

    def _reserve_extents(
        self, wanted: Wanted, file: File, from_disk: bool
    ) -> tuple[Copy, list[CopiedExtent]] | None:
        replica, all_extents = wanted.original.replica, extents.unpack(wanted.packed)
        ready = [e for e in all_extents if from_disk or not file.runs.gaps(e.span)]
        drives = self._writable(extents.ranges_of(ready).size_bytes, from_disk)
        copy = self._copies.by_key.get(replica.key)
        if copy and (copy.replica != replica or not copy.is_partial):
            self._candidates.withdraw(replica.key)
            return None
        has_place = copy.packed and copy.drive in drives if copy else drives
        if not (has_place and any(copy or extent.column != METADATA for extent in ready)):
            return None
        self._candidates.withdraw(replica.key)
        if rest := [extent for extent in all_extents if extent not in ready]:
            self._candidates.want(wanted._replace(packed=extents.pack(rest)))
        return self._copies.reserve_extents(replica, drives, ready, wanted.table)

    def _write(self, job: _Job, exists: bool) -> None:
        def may_continue() -> bool:
            """A copy from the disk pauses while anybody else reads that disk."""
            give_up_at = time.monotonic() + MAX_PAUSE_S
            while not (copy.gone or self.paused) and (now := time.monotonic()) < give_up_at:
                if job.source == "memory" or not self._has_readers(original.root.path, now):
                    return True
                time.sleep(PAUSE_S)
            return False

        action, original, copy, added = job
        if not may_continue():
            raise NotCopiedError(errno.ECANCELED, "it is no longer wanted")
        store = copy.drive.store
        store.save_wear(copy.drive.wear.dumps())
        if added:
            pages = pages_of(action.ranges)
            self._originals.copy_pages(original, pages, store, may_continue, exists=exists)
        else:
            self._originals.copy(original, store, may_continue)

    def _written(self, job: _Job, error: OSError | None) -> None:
        action, original, copy, added = job
        del self._writing[copy.replica.key]
        self.leaving_bytes -= job.size_bytes * (job.source == "memory")
        if copy.gone:  # The block changed, or the copy was evicted, while it was written.
            copy.drive.store.pending_deletes.append(copy.name)
        elif not error:
            self._copies.publish(copy)
            self.written_bytes[job.source] += job.size_bytes
            log.debug("copied %r to the SSD, from %s", original.path, job.source)
        elif not copy.published or error.errno == errno.ENOENT:
            self._copies.remove(copy)
        if added:
            self._copies.grown(copy, failed=added if error else [])
        self._finished.append(Finished(action, job.size_bytes * (not (error or copy.gone))))
        if error:
            self._note_failure(original, copy.drive, error)

    def _note_failure(self, original: Original, drive: Drive, error: OSError) -> None:
        if isinstance(error, UncopyableError):
            self.unfit += 1
            self._candidates.mark_uncopyable(original.replica.key)
            log.warning("not copying %r: %s", original.path, error.strerror)
        elif isinstance(error, NotCopiedError) or error.errno in _NO_FAULT_OF_THE_DRIVE:
            log.debug("not copying %r: %s", original.path, error.strerror)
        else:
            drive.fail(error)
