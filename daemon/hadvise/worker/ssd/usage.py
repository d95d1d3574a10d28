"""How much the jobs have put in a local dir. Users own those trees, so no link is followed."""

import os
import stat
from contextlib import suppress

from hadvise.formats.names import MAX_JOB_DEPTH
from hadvise.kernel.disks import SECTOR_BYTES

MAX_ENTRIES = 200_000
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


def used_bytes(local_dir: str) -> int:
    """Leaves out what it cannot see. The file system's free space is the check on that."""
    total, left = 0, MAX_ENTRIES

    def walk(name: str, parent_fd: int | None, depth: int) -> None:
        nonlocal total, left
        fd = os.open(name, _DIRECTORY, dir_fd=parent_fd)
        try:
            with os.scandir(fd) as entries:
                for entry in entries:
                    if (left := left - 1) < 0:
                        return
                    with suppress(OSError):
                        found = entry.stat(follow_symlinks=False)
                        total += found.st_blocks * SECTOR_BYTES
                        if stat.S_ISDIR(found.st_mode) and depth < MAX_JOB_DEPTH:
                            walk(entry.name, fd, depth + 1)
        finally:
            os.close(fd)

    with suppress(OSError):
        walk(f"{local_dir}/usercache", None, 0)
    return total
