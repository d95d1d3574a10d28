"""For how long disks have had requests in flight, found by looking at random moments.

The kernel's own count, `io_ticks`, will not do. From Linux 5.0 to 6.9 it loses the time before each
request that starts while another is in flight. That undercounts scattered reads and not batches,
and so hides a gain.
"""

import random
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from hadvise.kernel.disks import BlockDevice
from hadvise.kernel.files import read_small

# The mean time between two looks. A trial compares minutes, and a dashboard hours.
FINE_S, COARSE_S = 0.02, 1


def _is_busy(device: Path) -> bool:
    with suppress(OSError):  # It has been unplugged.
        return any(map(int, read_small(f"{device}/inflight").split()))
    return False


def busy_disks(disks: Collection[BlockDevice]) -> float:
    """How many are busy now. A RAID counts by the share of its members."""
    return sum(_is_busy(member) / len(disk.members) for disk in disks for member in disk.members)


class BusySampler:
    """Its thread starts with the first disks, so a node that nobody measures pays nothing."""

    def __init__(self, is_fine: Callable[[], bool]) -> None:
        self._is_fine, self._thread = is_fine, threading.Thread(target=self._run, daemon=True)
        self._disks: Collection[BlockDevice] = ()
        self.busy_s = 0.0
        """Added up over the disks."""

    def follow(self, disks: Collection[BlockDevice]) -> None:
        self._disks = disks
        if disks and not self._thread.ident:
            self._thread.start()

    def _run(self) -> None:
        looked_at = time.monotonic()
        while True:
            # At a fixed pace it could keep step with a reader, or with our own ticks.
            time.sleep(random.uniform(0.5, 1.5) * (FINE_S if self._is_fine() else COARSE_S))
            before, looked_at = looked_at, time.monotonic()
            # One look says nothing of a long time in which this process was stopped.
            self.busy_s += busy_disks(self._disks) * min(looked_at - before, 2 * COARSE_S)
