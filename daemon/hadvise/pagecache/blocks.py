"""Where each use of a block goes: to the policy, the estimate of gain, a recording, and others."""

import time
from collections.abc import Callable, Iterator

from hadvise.pagecache.gain import Gain
from hadvise.pagecache.journal import Journal
from hadvise.pagecache.pressure import Pressure
from hadvise.pagecache.state import TrackedFile
from hadvise.policy.adaptive import Adaptive
from hadvise.policy.catalog import POLICIES
from hadvise.policy.lru import Lru
from hadvise.policy.mirror import Mirror
from hadvise.policy.pool import Pool


class Blocks:
    def __init__(self, policy: str, on_read: Callable[[TrackedFile, float], None]) -> None:
        self._policy, self._mirror = policy, Mirror(POLICIES[policy])
        self._stock = Pool(Lru, 0)
        self.gain, self.journal = Gain(), Journal()
        self._on_read = on_read

    def rank_by(self, policy: str) -> None:
        """A new policy meets the cached blocks in the old one's order."""
        if policy != self._policy:
            old, self._mirror, self._policy = self._mirror, Mirror(POLICIES[policy]), policy
            self._mirror.meter.capacity_bytes = old.meter.capacity_bytes
            for key in old.victims():
                self._mirror.use(key, old.inputs[key].size, old.meter.time_s)

    @property
    def leader(self) -> str | None:
        policy = self._mirror.policy
        return policy.leader if isinstance(policy, Adaptive) else None

    def used(self, file: TrackedFile, pressure: Pressure, now: float, *, was_read: bool) -> None:
        key, size = file.role.key, max(file.size, 1)
        self._mirror.meter.capacity_bytes = pressure.block_capacity_bytes
        self._mirror.use(key, size, now)
        self._stock.set_capacity(pressure.stock_capacity_bytes)
        stock_hit_bytes = self._stock.read(key, size, now)
        if was_read:
            self.gain.record(size, file.hit_bytes, stock_hit_bytes)
            self._on_read(file, now)
        self.journal.add(time.monotonic(), "read" if was_read else "write", key, size)

    def left_cache(self, key: str) -> None:
        self._mirror.left(key)

    def deleted(self, key: str) -> None:
        self._mirror.delete(key)
        self._stock.delete(key)
        self.journal.add(time.monotonic(), "delete", key, 0)

    def victims(self) -> Iterator[str]:
        return self._mirror.victims()
