"""Samples of the worker's memory and of its disks."""

import logging
import os
from collections.abc import Iterable

from hadvise.common.units import NEVER
from hadvise.kernel.disks import BlockDevice, find_disk
from hadvise.kernel.memory import WorkerMemory, unwritten_bytes
from hadvise.kernel.own_limit import OwnLimit
from hadvise.worker.observations import DiskSample, MemorySample
from hadvise.worker.sense.holders import HolderSearch

log = logging.getLogger(__name__)

COUNT_CACHE_S = 0.5
# Limits change, and processes are moved.
FIND_LIMITS_S = 10
# With no work that waits for a disk, a sample only shows whether it hangs.
DISK_SAMPLE_S, RESTING_DISK_SAMPLE_S = 0.07, 1.9
READ_AHEAD_S = 5
# Names are metric labels, and a file system without a disk gets a new one at each mount.
MAX_DISKS = 256


class MemorySensor:
    def __init__(self, holders: HolderSearch) -> None:
        self._holders, self.own_limit = holders, OwnLimit()
        self.memory, self._found_for = WorkerMemory(None), holders.datanode_pid
        self._found_at = self._counted_at = NEVER

    def sample(self, now: float) -> MemorySample:
        if now - self._found_at > FIND_LIMITS_S or self._holders.datanode_pid != self._found_for:
            self._find_limits(now)
        try:
            return self._sample(now)
        except OSError:  # The DataNode's cgroup has been removed.
            self._holders.datanode_ended()
            self._find_limits(now)
            return self._sample(now)

    def _find_limits(self, now: float) -> None:
        if (pid := self._holders.datanode_pid) and not os.path.exists(f"/proc/{pid}"):
            self._holders.datanode_ended()
        self.own_limit.find()
        memory = WorkerMemory(self._holders.datanode_pid)
        if memory.scope.name != self.memory.scope.name:
            log.info("memory is now judged in %r", memory.scope.name)
            self._counted_at = NEVER
        self.memory, self._found_for, self._found_at = memory, self._holders.datanode_pid, now

    def _sample(self, now: float) -> MemorySample:
        counts: tuple[int, int] | tuple[()] = ()
        if now - self._counted_at >= COUNT_CACHE_S:
            counts, self._counted_at = (self.memory.cache_bytes(), unwritten_bytes()), now
        scope, free_bytes = self.memory.least_room()
        near_own_limit = self.own_limit.is_near(now)
        return MemorySample(scope.name, scope.limit_bytes, free_bytes, near_own_limit, *counts)


class DiskSensor:
    def __init__(self) -> None:
        self._names: dict[int, str] = {}
        self._disks: dict[str, BlockDevice] = {}
        self._sampled_at = self._refreshed_at = NEVER

    def name_of(self, device: int, root_path: str) -> str:
        if device not in self._names:
            disk = find_disk(device, root_path)
            if disk.name not in self._disks and len(self._disks) >= MAX_DISKS:
                disk = BlockDevice("other")
            self._names[device], self._disks[disk.name] = disk.name, disk
            self._sampled_at = NEVER
        return self._names[device]

    def named(self, names: Iterable[str]) -> list[BlockDevice]:
        return [self._disks[name] for name in names]

    def forget_devices(self) -> None:
        """A device's number may now stand for another disk."""
        self._names.clear()

    def samples(self, now: float, *, at_work: bool) -> list[DiskSample]:
        if now - self._sampled_at < (DISK_SAMPLE_S if at_work else RESTING_DISK_SAMPLE_S):
            return []
        self._sampled_at = now
        if now - self._refreshed_at > READ_AHEAD_S:
            self._disks = {name: disk.refreshed() for name, disk in self._disks.items()}
            self._refreshed_at = now
        return [
            DiskSample(name, d.read_ahead_bytes, d.counters(), bool(d.members), d.max_request_bytes)
            for name, d in self._disks.items()
        ]
