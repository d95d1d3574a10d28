"""The counters that `hadvise trial` and the fleet's dashboard compare. All come from the kernel."""

import os
import threading
import time
from collections.abc import Collection, Iterable

from hadvise.kernel.activity import DeliveredBytes, io_stall
from hadvise.kernel.busy_time import BusySampler
from hadvise.kernel.disks import BlockDevice
from hadvise.worker.report.status import Status

DISK_KEYS = ("requests", "disk_bytes", "reads", "reading_s")


class ActivityMeter:
    """Counts from its first reading on. Thread-safe.

    It adds up what each disk has gained. A sum of the disks' own counters would jump by months of
    work when a disk comes or goes.
    """

    def __init__(self, busy: BusySampler) -> None:
        self._busy, self._delivered, self._lock = busy, DeliveredBytes(), threading.Lock()
        self._last: dict[str, tuple[int, int, int, float]] = {}
        self._totals: dict[str, float] = dict.fromkeys(DISK_KEYS, 0)

    def take(self, disks: Collection[BlockDevice]) -> Status:
        """It reads a file in /proc for each process, so call it outside the ticker's lock."""
        with self._lock:
            self._count(disks)
            self._busy.follow(disks)
            stall = io_stall()
            return {
                "pid": os.getpid(),
                "at_s": time.monotonic(),
                "disks": sorted(self._last),
                "busy_s": self._busy.busy_s,
                **self._totals,
                "stall_s": stall.total_s,
                "stall_source": stall.source,
                "delivered_bytes": self._delivered.total_bytes(),
            }

    def _count(self, disks: Iterable[BlockDevice]) -> None:
        now = {
            disk.name: (found.requests, found.moved_bytes, found.reads, found.reading_s)
            for disk in disks
            if disk.members and (found := disk.counters())
        }
        for name in now.keys() & self._last.keys():
            for key, new, old in zip(DISK_KEYS, now[name], self._last[name], strict=True):
                self._totals[key] += max(0, new - old)
        self._last = now
