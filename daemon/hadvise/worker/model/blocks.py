"""The cached blocks that are read whole, which the policy ranks. `extents` has the others."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

from hadvise.common.units import NEVER
from hadvise.kernel.types import Residency
from hadvise.policy.adaptive import Adaptive
from hadvise.policy.catalog import POLICIES
from hadvise.policy.page_cache import PageCacheModel
from hadvise.worker.file import File

# 768 GiB of ordinary blocks. Each costs about 8 KiB, most of it in `adaptive`'s simulated caches.
MAX_RANKED_BLOCKS = 6144


@dataclass(slots=True)
class Usage:
    reads: int = 0
    read_times: tuple[float, ...] = (NEVER, NEVER, NEVER)
    """The last three, the newest first."""
    ranked_at: float = NEVER
    used_at: float = 0
    """In turnovers of the cache."""
    last_read_in_part: bool = False
    counted: Residency | None = None
    """What it adds to the totals. None unless it is ranked."""

    @property
    def hot_since(self) -> float:
        """It has been read three times since."""
        return self.read_times[-1]


_UNUSED = Usage()


class Blocks:
    def __init__(self, policy: str) -> None:
        self._policy, self._model = policy, PageCacheModel(POLICIES[policy], MAX_RANKED_BLOCKS)
        self._usage: dict[File, Usage] = {}
        self.ranked: dict[str, File] = {}
        """By key, the last to be used last."""
        self.read_once: OrderedDict[File, None] = OrderedDict()
        """Of those, the ones that the kernel would reclaim first, in its order."""
        self.cached_bytes = self.clean_bytes = self.hot_clean_bytes = 0

    @property
    def leader(self) -> str | None:
        policy = self._model.policy
        return policy.leader if isinstance(policy, Adaptive) else None

    def usage(self, file: File) -> Usage:
        return self._usage.get(file, _UNUSED)

    def is_ranked(self, file: File) -> bool:
        return self.ranked.get(file.role.key) is file

    def victims(self) -> Iterator[File]:
        """The least valuable first. Costs only what is taken."""
        return (self.ranked[key] for key in self._model.victims())

    def rank_by(self, policy: str) -> None:
        """A new policy meets the cached blocks in the old one's order."""
        if policy != self._policy:
            old, self._model = self._model, PageCacheModel(POLICIES[policy], MAX_RANKED_BLOCKS)
            self._policy, self._model.state.capacity_bytes = policy, old.state.capacity_bytes
            for key in old.victims():
                self._model.use(key, old.inputs[key].size, old.state.time_s)

    def read_in_part(self, file: File) -> bool:
        """Returns whether it stays ranked: this may be a split that ran into the next block."""
        if not self.is_ranked(file):
            return False
        usage = self._usage[file]
        if usage.last_read_in_part:
            self._unrank(file)
        usage.last_read_in_part = True
        return self.is_ranked(file)

    def used(
        self, file: File, capacity_bytes: int, now: float, turnovers: float, *, was_read: bool
    ) -> None:
        key, usage = file.role.key, self._usage.setdefault(file, Usage())
        usage.used_at, usage.last_read_in_part = turnovers, False
        if rival := self.ranked.pop(key, None):
            self._count(rival, None)
            self.read_once.pop(rival, None)
        elif len(self.ranked) >= MAX_RANKED_BLOCKS:
            self._unrank(next(self.victims()))
        if rival is not file:
            usage.ranked_at = now
        if was_read:
            usage.reads, usage.read_times = usage.reads + 1, (now, *usage.read_times[:-1])
        if usage.reads <= 1:
            self.read_once[file] = None
        self.ranked[key] = file
        self._count(file, file.residency)
        self._model.state.capacity_bytes = capacity_bytes
        self._model.use(key, max(file.size, 1), now)

    def probed(self, file: File) -> None:
        if self.is_ranked(file):
            self._count(file, file.residency)
            if not file.residency.cached:
                self._unrank(file)

    def forget(self, file: File, *, deleted: bool) -> None:
        if deleted and self.ranked.get(file.role.key, file) is file:
            self._model.delete(file.role.key)
        self._unrank(file)
        self._usage.pop(file, None)

    def _unrank(self, file: File) -> None:
        if self.is_ranked(file):
            self._count(file, None)
            del self.ranked[file.role.key]
            self.read_once.pop(file, None)
            self._model.left(file.role.key)

    def _count(self, file: File, residency: Residency | None) -> None:
        usage = self._usage[file]
        for counted, sign in ((usage.counted, -1), (residency, 1)):
            if counted:
                self.cached_bytes += sign * counted.cached
                self.clean_bytes += sign * counted.clean
                self.hot_clean_bytes += sign * counted.clean * (usage.hot_since != NEVER)
        usage.counted = residency
