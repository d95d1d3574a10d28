"""Keeping a second daemon off an SSD, with no file open there, so that it can be unmounted.

The owner holds a descriptor with a random name, and notes where in an extended attribute of its
directory. No other user can read that note, and so none can pose as the owner.
"""

import errno
import fcntl
import os
import secrets
from contextlib import suppress
from typing import BinaryIO

from hadvise.kernel.cache import memory_file

ATTRIBUTE = "user.hadvise.owner"


def _has_owner(directory_fd: int) -> bool:
    with suppress(OSError):
        path, _, target = os.getxattr(directory_fd, ATTRIBUTE).partition(b" ")
        return os.readlink(path) == target
    return False


def claim(directory_fd: int) -> BinaryIO:
    """The claim lasts until the result is closed, or the process dies."""
    fcntl.flock(directory_fd, fcntl.LOCK_EX)  # Until the caller closes it.
    if _has_owner(directory_fd):
        raise OSError(errno.EBUSY, "another hadvise is using it")
    fd = memory_file(f"hadvise-ssd-{secrets.token_hex(8)}")
    path = f"/proc/{os.getpid()}/fd/{fd}"
    with suppress(OSError):  # A full SSD must still be loaded, for its copies to be evicted.
        os.setxattr(directory_fd, ATTRIBUTE, f"{path} {os.readlink(path)}".encode())
    return open(fd, "rb", buffering=0)
