"""The counters that `hadvise trial` and the fleet's dashboard compare. All come from the kernel."""

import os
import threading
import time
from collections.abc import Collection, Iterable

from hadvise.api.replies import Activity
from hadvise.kernel.activity import DeliveredBytes, io_stall
from hadvise.kernel.busy_time import BusySampler
from hadvise.kernel.disks import BlockDevice
from hadvise.kernel.types import DiskCounters


class ActivityMeter:
    """Counts from its first reading on. Thread-safe.

    It adds up what each disk has gained. A sum of the disks' own counters would jump by months of
    work when a disk comes or goes.
    """

    def __init__(self, busy: BusySampler) -> None:
        self._busy, self._delivered, self._lock = busy, DeliveredBytes(), threading.Lock()
        self._last: dict[str, DiskCounters] = {}
        self._totals = DiskCounters()

    def take(self, disks: Collection[BlockDevice]) -> Activity:
        """It reads a file in /proc for each process, so call it outside the ticker's lock."""
        with self._lock:
            self._count(disks)
            self._busy.follow(disks)
            stall = io_stall()
            return Activity(
                pid=os.getpid(),
                at_s=time.monotonic(),
                disks=sorted(self._last),
                busy_s=self._busy.busy_s,
                requests=self._totals.requests,
                disk_bytes=self._totals.moved_bytes,
                reads=self._totals.reads,
                reading_s=self._totals.reading_s,
                stall_s=stall.total_s,
                stall_source=stall.source,
                delivered_bytes=self._delivered.total_bytes(),
            )

    def _count(self, disks: Iterable[BlockDevice]) -> None:
        now = {disk.name: found for disk in disks if disk.members and (found := disk.counters())}
        for name in now.keys() & self._last.keys():
            columns = zip(self._totals, now[name], self._last[name], strict=True)
            self._totals = DiskCounters._make(
                total + max(0, new - old) for total, new, old in columns
            )
        self._last = now
