"""Who has a file open, and where in it they are. Needs their user, or CAP_SYS_PTRACE."""

import errno
import os
from collections import deque
from collections.abc import Collection, Iterable

from hadvise.kernel._native import ffi, lib
from hadvise.kernel.files import read_small
from hadvise.kernel.types import Cursor, FileId, Holder

PROC = "/proc"
DESCRIPTORS_PER_STEP = 256


def other_processes() -> list[int]:
    own = str(os.getpid())
    return [int(name) for name in os.listdir(PROC) if name.isdigit() and name != own]


class DescriptorSearch:
    """One pass over the descriptors of some processes, in steps that each take about 1 ms."""

    def __init__(self, pids: Iterable[int]) -> None:
        self._pids = deque(pids)
        self._place = ffi.new("long *")
        self._found = ffi.new("struct hv_descriptor[]", DESCRIPTORS_PER_STEP)
        self.refused: set[int] = set()
        """The processes that could not be searched."""
        self.look_for(())

    @property
    def ended(self) -> bool:
        return not self._pids

    def look_for(self, files: Collection[FileId]) -> None:
        self._files = files
        self._inodes = ffi.new("uint64_t[]", sorted(file.inode for file in files))

    def step(self) -> list[tuple[FileId, Holder]]:
        pid, inodes = self._pids[0], self._inodes
        count = lib.hv_find_descriptors(
            f"{PROC}/{pid}/fd".encode(), self._place, inodes, len(inodes),
            self._found, DESCRIPTORS_PER_STEP,
        )  # fmt: skip
        if count < 0:
            if -count not in (errno.ENOENT, errno.ESRCH):
                self.refused.add(pid)
            count = self._place[0] = 0
        if not self._place[0]:
            self._pids.popleft()
        found = ((FileId(each.device, each.inode), each.fd) for each in self._found[0:count])
        return [(file, Holder(pid, fd)) for file, fd in found if file in self._files]


def _read_cursor(holder: Holder, file: FileId) -> Cursor | None:
    """None once the descriptor is closed, or has been reused for another file."""
    try:
        words = read_small(f"{PROC}/{holder.pid}/fdinfo/{holder.fd}").split()
        if "ino:" in words:  # Since Linux 5.14.
            inode = int(words[words.index("ino:") + 1])
        else:
            inode = os.stat(f"{PROC}/{holder.pid}/fd/{holder.fd}").st_ino
    except OSError:
        return None
    if inode != file.inode:
        return None
    return Cursor(int(words[1]), int(words[3], 8) & os.O_ACCMODE != os.O_RDONLY)


def read_cursors(holders: Iterable[Holder], file: FileId) -> dict[Holder, Cursor]:
    """Of those that still have it open."""
    return {holder: cursor for holder in holders if (cursor := _read_cursor(holder, file))}
