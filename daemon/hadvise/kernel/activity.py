"""The machine's work by the kernel's own counters: bytes delivered to processes, and I/O stalls.

None of it depends on what hadvise believes, so it can judge hadvise.
"""

import os
import threading
from contextlib import suppress
from functools import cache
from typing import Literal, NamedTuple

from hadvise.common.units import MIB
from hadvise.kernel.files import read_small

MAX_SCANS = 3
# A process that has read less than this is too small to spoil a scan by ending, or to look into.
NOTABLE_BYTES = 16 * MIB
# A FUSE server opens its device as it starts.
FUSE_DESCRIPTORS = 64


class Stall(NamedTuple):
    total_s: float
    source: Literal["psi", "iowait"]


def io_stall(proc: str = "/proc") -> Stall:
    """The time for which some task has waited for I/O. Without PSI, that for which a CPU has."""
    try:
        some = read_small(f"{proc}/pressure/io").splitlines()[0]
        return Stall(int(some.rpartition("total=")[2]) / 1e6, "psi")
    except (OSError, ValueError, IndexError):
        ticks = int(read_small(f"{proc}/stat").split()[5])
        return Stall(ticks / os.sysconf("SC_CLK_TCK"), "iowait")


class DeliveredBytes:
    """What `read` and `sendfile` have returned to the processes that we may see. Thread-safe.

    The kernel adds an ended child's count to that of the process that waits for it, so the sum
    includes short-lived tasks. Our own reads are left out, and so are FUSE servers', whose clients
    are counted already.
    """

    def __init__(self, proc: str = "/proc") -> None:
        self._proc, self._lock = proc, threading.Lock()
        self._counts: dict[str, int] = {}
        self._ancestors: dict[str, tuple[str, ...]] = {}
        """The nearest first, as when the process was first seen. An orphan goes to one of them."""
        self._is_fuse_server: dict[str, bool] = {}
        self._total_bytes = 0

    def total_bytes(self) -> int:
        """Since the first call. It never falls."""
        with self._lock:
            before, self._counts = self._counts, self._consistent_scan()
            growth = self._growth_since(before)
            self._note_processes()
            if before:
                servers = self._is_fuse_server
                self._total_bytes += sum(n for pid, n in growth.items() if not servers.get(pid))
            return self._total_bytes

    def _growth_since(self, before: dict[str, int]) -> dict[str, int]:
        """What each process has read, or has taken over from its children and is not yet counted.

        An ended process's count is lost if nobody waits for it, as when a container is shut down.
        So it is deducted only from an ancestor whose own count has grown by that much.
        """
        # A count that has fallen is a new process's, under the same pid.
        ended = {pid: n for pid, n in before.items() if self._counts.get(pid, -1) < n}
        growth = {p: n - (0 if p in ended else before.get(p, 0)) for p, n in self._counts.items()}
        for pid, count in ended.items():
            self._is_fuse_server.pop(pid, None)
            for ancestor in self._ancestors.pop(pid):
                if ancestor in growth and growth[ancestor] >= count:
                    growth[ancestor] -= count
                    break
        return growth

    def _note_processes(self) -> None:
        parent_of = cache(self._parent_of)
        for pid, count in self._counts.items():
            if pid not in self._ancestors:
                chain = [pid]
                while (parent := parent_of(chain[-1])) and parent not in chain:
                    chain.append(parent)
                self._ancestors[pid] = tuple(chain[1:])
            if count >= NOTABLE_BYTES and pid not in self._is_fuse_server:
                self._is_fuse_server[pid] = self._has_fuse(pid)

    def _consistent_scan(self) -> dict[str, int]:
        """A child that ends during a scan may be counted twice, or not at all."""
        for _ in range(MAX_SCANS):
            pids = self._pids()
            counts = self._scan(pids)
            ended = pids - self._pids()
            if all(counts.get(p, self._counts.get(p, 0)) < NOTABLE_BYTES for p in ended):
                break
        return {pid: count for pid, count in counts.items() if pid not in ended}

    def _pids(self) -> set[str]:
        return set(filter(str.isdigit, os.listdir(self._proc))) - {str(os.getpid())}

    def _scan(self, pids: set[str]) -> dict[str, int]:
        counts = {}
        for pid in pids:
            try:
                counts[pid] = int(read_small(f"{self._proc}/{pid}/io").split(maxsplit=2)[1])
            except PermissionError:  # The file becomes root's once its process is a zombie.
                if pid in self._counts:
                    counts[pid] = self._counts[pid]
            except (OSError, ValueError, IndexError):
                continue
        return counts

    def _parent_of(self, pid: str) -> str | None:
        try:  # The name before these fields may hold spaces and brackets.
            return read_small(f"{self._proc}/{pid}/stat").rpartition(")")[2].split()[1]
        except (OSError, IndexError):
            return None

    def _has_fuse(self, pid: str) -> bool:
        for fd in range(FUSE_DESCRIPTORS):
            with suppress(OSError):
                if os.readlink(f"{self._proc}/{pid}/fd/{fd}") == "/dev/fuse":
                    return True
        return False
