"""Opening files in trees that other users control: no link is followed, nothing is written."""

import errno
import fcntl
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager

_STEP = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
# NONBLOCK and NOCTTY are for a FIFO or a terminal swapped in after we looked.
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY

_FS_IOC_FIEMAP = 0xC020660B
# struct fiemap with room for one struct fiemap_extent, of which only fe_physical is kept.
_FIEMAP = struct.Struct("=QQIIII8xQ40x")


@contextmanager
def open_directory(root: str, path: str) -> Iterator[int]:
    """Yield an O_PATH descriptor of `path`, which is `root` or lies beneath it."""
    fd = os.open(root, os.O_PATH | os.O_DIRECTORY)
    try:
        for name in filter(None, path.removeprefix(root).split("/")):
            parent, fd = fd, os.open(name, _STEP, dir_fd=fd)
            os.close(parent)
        yield fd
    finally:
        os.close(fd)


def path_of(fd: int) -> str:
    """A name for an open descriptor, for calls that take only paths."""
    return f"/proc/self/fd/{fd}"


def look_up_regular(directory_fd: int, name: str, *, allow_hard_links: bool) -> os.stat_result:
    found = os.stat(name, dir_fd=directory_fd, follow_symlinks=False)
    if not stat.S_ISREG(found.st_mode):
        raise OSError(errno.EINVAL, "not a regular file")
    if found.st_nlink > 1 and not allow_hard_links:
        raise OSError(errno.EMLINK, "has another name, which may lie outside the watched trees")
    return found


def open_read_only(directory_fd: int, name: str) -> int:
    try:
        return os.open(name, _READ | os.O_NOATIME, dir_fd=directory_fd)
    except PermissionError:  # NOATIME is for the owner alone.
        return os.open(name, _READ, dir_fd=directory_fd)


def disk_offset(fd: int) -> int:
    """Where the file begins on its device. 0 if the file system does not say."""
    try:
        found = fcntl.ioctl(fd, _FS_IOC_FIEMAP, _FIEMAP.pack(0, 1, 0, 0, 1, 0, 0))
    except OSError:
        return 0
    return int(_FIEMAP.unpack(found)[-1])


def read_small(path: str) -> str:
    """Read a file of /proc or /sys, at a third of the cost of open().read()."""
    fd = os.open(path, os.O_RDONLY)
    try:
        return os.fsdecode(os.read(fd, 16384))
    finally:
        os.close(fd)
