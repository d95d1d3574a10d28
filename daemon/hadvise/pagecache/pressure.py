"""How short memory is, and whether it is for us or for the kernel to make room."""

import logging
from collections.abc import Iterable

from hadvise.kernel.memory import find_scope
from hadvise.kernel.own_limit import OwnLimit
from hadvise.pagecache.foreign import ForeignCache
from hadvise.pagecache.plan.snapshot import MemoryState
from hadvise.pagecache.regret import Regret
from hadvise.pagecache.state import NEVER, TrackedFile
from hadvise.watch.names import Kind

log = logging.getLogger(__name__)

CENSUS_S = 0.5
RESCOPE_S = 10
# To act before the kernel's reclaim, we keep free what is likely to be taken before we look again.
MIN_RESERVE_SHARE = 0.005
MAX_RESERVE_SHARE = 0.2
LOOKAHEAD_S = 0.15
GROWTH_HALF_LIFE_S = 0.5
GROWTH_SAMPLE_S = 0.1


class Pressure:
    def __init__(self) -> None:
        self.scope = find_scope(None)
        self.own_limit = OwnLimit()
        self.state = MemoryState()
        self.keep_free_bytes = 0
        self.keeps_blocks = True
        """False under `mru`, whose misses are by design and say nothing of what else is cached."""
        self.copies_bytes = 0
        """The cache of the SSD's copies, which are no tracked files and yet not foreign."""
        self.stock_capacity_bytes = 0
        """What blocks could fill without us: their cache, and all that is free or may be stale."""
        self._scoped_for: int | None = None
        self._scoped_at = self._counted_at = self._grown_at = NEVER
        self._growth_per_s = 0.0
        self._taken_bytes = 0
        self._foreign, self._regret = ForeignCache(), Regret()

    @property
    def block_capacity_bytes(self) -> int:
        """What eviction lets blocks fill."""
        return self._usable(self.stock_capacity_bytes)

    @property
    def surging(self) -> bool:
        """Free memory is going faster than the reserve allows for."""
        state = self.state
        most = state.capacity_bytes * MAX_RESERVE_SHARE
        return self._growth_per_s * LOOKAHEAD_S > most / 2 and state.free_bytes < 2 * most

    def we_freed(self, freed_bytes: int) -> None:
        self.state.free_bytes += freed_bytes

    def kernel_took_ours(self, now: float) -> None:
        if self.state.tight:
            self._foreign.kernel_took_ours(now)

    def block_used(self, file: TrackedFile, now: float, *, was_read: bool) -> None:
        key, size, state = file.role.key, max(file.size, 1), self.state
        if not was_read:
            self._regret.written(key, size, now)
            return
        self._foreign.brought_in(size - file.hit_bytes, now)
        # What is lost to keep_free is no fault of temporary data or foreign cache.
        usable_bytes = self._usable(state.capacity_bytes)
        since = self._regret.read(key, size, file.hit_bytes, usable_bytes, now)
        if since is not None and self.keeps_blocks:
            state.overdue_before = since
            self._foreign.challenge(now)

    def block_deleted(self, key: str) -> None:
        self._regret.deleted(key)

    def sample(self, files: Iterable[TrackedFile], worker_pid: int | None, now: float) -> None:
        since_s = now - self._scoped_at
        if since_s > RESCOPE_S or (self._scoped_for is None and worker_pid):
            self._rescope(worker_pid, now)
        try:
            self._sample(files, now)
        except OSError:  # The worker's cgroup has been removed.
            self._rescope(None, now)
            self._sample(files, now)

    def _usable(self, capacity_bytes: int) -> int:
        """Less `keep_free` alone: the rest of the reserve is small, or lasts for seconds."""
        return max(0, capacity_bytes - self.keep_free_bytes)

    def _rescope(self, worker_pid: int | None, now: float) -> None:
        self.own_limit.find()
        scope = find_scope(worker_pid)
        if scope.name != self.scope.name:
            log.info("memory is now judged in %r", scope.name)
            self._counted_at = self._grown_at = NEVER
        self.scope, self._scoped_for, self._scoped_at = scope, worker_pid, now

    def _sample(self, files: Iterable[TrackedFile], now: float) -> None:
        state = self.state
        state.near_own_limit = self.own_limit.is_near(now)
        free_bytes = self.scope.free_bytes()
        taken_bytes, state.free_bytes = max(0, state.free_bytes - free_bytes), free_bytes
        # What our own reads take is planned for, and no sign that the workload is growing.
        ours = min(taken_bytes, state.promised_bytes)
        state.promised_bytes -= ours
        self._taken_bytes += taken_bytes - ours
        if now - self._counted_at >= CENSUS_S:
            self._census(files, now)
        if (elapsed_s := now - self._grown_at) >= GROWTH_SAMPLE_S:
            faded = self._growth_per_s * 2 ** (-elapsed_s / GROWTH_HALF_LIFE_S)
            self._growth_per_s = max(faded, self._taken_bytes / elapsed_s)
            self._taken_bytes, self._grown_at = 0, now
        least = max(self.keep_free_bytes, state.capacity_bytes * MIN_RESERVE_SHARE)
        for_growth = min(self._growth_per_s * LOOKAHEAD_S, state.capacity_bytes * MAX_RESERVE_SHARE)
        state.reserve_bytes = int(least + for_growth)

    def _census(self, files: Iterable[TrackedFile], now: float) -> None:
        self._counted_at = now
        state, cache_bytes = self.state, self.scope.cache_bytes()
        block_bytes, other_bytes = 0, self.copies_bytes
        for file in files:
            if file.role.kind is not Kind.BLOCK:
                other_bytes += file.residency.cached
            elif file.managed or file.in_use or file.use_unrecorded or file.fetched_to:
                on_its_way = file.stream.advanced_to - file.stream.start if file.stream else 0
                block_bytes += max(file.residency.cached, on_its_way)
        state.capacity_bytes = cache_bytes + state.free_bytes
        foreign_bytes = max(0, cache_bytes - block_bytes - other_bytes)
        state.stale_foreign_bytes = self._foreign.counted(foreign_bytes, state.capacity_bytes, now)
        self.stock_capacity_bytes = block_bytes + state.free_bytes + state.stale_foreign_bytes
