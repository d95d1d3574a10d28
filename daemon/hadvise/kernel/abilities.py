"""What this kernel, and this process's rights and filters, let us do. Probing changes nothing."""

import errno
import os
import resource
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from inotify_simple import INotify

from hadvise.common.units import Span
from hadvise.kernel._native import lib
from hadvise.kernel.cache import PageCache, checked, memory_file
from hadvise.kernel.files import read_small
from hadvise.kernel.holders import DescriptorSearch
from hadvise.kernel.types import FileId

CAPABILITY_BITS = {"CAP_DAC_READ_SEARCH": 2, "CAP_FOWNER": 3, "CAP_SYS_PTRACE": 19}


class SystemCall(NamedTuple):
    name: str
    attempt: Callable[[int], object]
    """Given a descriptor of an empty file in memory. Raises OSError if the call is refused."""


def _read_without_waiting(fd: int) -> None:
    try:
        checked(lib.hv_touch(fd, 0))
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:  # That comes from the file, so the call is there.
            raise


def _find_self(fd: int) -> None:
    status = os.fstat(fd)
    search, found = DescriptorSearch([os.getpid()]), False
    search.look_for({FileId(status.st_dev, status.st_ino)})
    while not search.ended:
        found |= bool(search.step())
    if not found:
        raise OSError(errno.EPERM, "it does not find our own descriptors")


def _inotify(_: int) -> None:
    with closing(INotify()):
        pass


CALLS = (
    SystemCall("inotify_init1", _inotify),
    SystemCall("fchmod", lambda fd: os.fchmod(fd, 0o600)),
    SystemCall("fadvise64", lambda fd: os.posix_fadvise(fd, 0, 1, os.POSIX_FADV_DONTNEED)),
    SystemCall("sync_file_range", lambda fd: checked(lib.hv_start_write(fd, 0, 1))),
    SystemCall("cachestat", lambda fd: PageCache(cachestat=True).measure(fd, [Span(0, 1)])),
    SystemCall("mincore", lambda fd: PageCache(cachestat=False).measure(fd, [Span(0, 1)])),
    SystemCall("preadv2", _read_without_waiting),
    SystemCall("statx", _find_self),
)


def refused_calls() -> dict[str, str]:
    """Why, by the name of each call that does not work."""
    try:
        fd = memory_file("hadvise-probe")
    except OSError as error:
        return {"memfd_create": str(error.strerror)}
    refused = {}
    for call in CALLS:
        try:
            call.attempt(fd)
        except OSError as error:
            refused[call.name] = str(error.strerror)
    os.close(fd)
    return refused


def capabilities(pid: int | None = None) -> set[str]:
    """Those of CAPABILITY_BITS that a process has. Ours, without `pid`."""
    status = read_small(f"/proc/{pid or 'self'}/status")
    effective = int(status.partition("CapEff:")[2].split()[0], 16)
    return {name for name, bit in CAPABILITY_BITS.items() if effective >> bit & 1}


def user_of(pid: int) -> int:
    return int(read_small(f"/proc/{pid}/status").partition("Uid:")[2].split()[1])


def descriptor_limit() -> int:
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def sysctl(name: str, proc: Path = Path("/proc")) -> int | None:
    try:
        return int(read_small(f"{proc}/sys/{name.replace('.', '/')}"))
    except (OSError, ValueError):
        return None


def has_pressure_stall_information(proc: Path = Path("/proc")) -> bool:
    try:
        return bool(read_small(f"{proc}/pressure/memory"))
    except OSError:
        return False
