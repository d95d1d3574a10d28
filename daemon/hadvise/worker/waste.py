"""Whether each mechanism's advice pays, and its back-off when it does not."""

from collections import OrderedDict
from dataclasses import dataclass

from hadvise.common.mechanisms import MECHANISMS, Mechanism
from hadvise.common.units import MIB, NEVER
from hadvise.formats.names import Kind
from hadvise.policy.history import MAX_INPUTS
from hadvise.worker.actions import Action, Reason
from hadvise.worker.file import File

# A mechanism backs off when it has wasted this share of its recent advice, and at least this much.
MAX_WASTED_SHARE, MIN_WASTED_BYTES = 1 / 2, 256 * MIB
# The back-off doubles each time that it is needed again at once.
MIN_BACKOFF_S, MAX_BACKOFF_S = 30, 600


@dataclass(slots=True)
class AdviceTotals:
    advised_bytes: int = 0
    wasted_bytes: int = 0
    backoffs: int = 0
    resumes_at: float = NEVER
    min_wasted_bytes: int = MIN_WASTED_BYTES
    _recent_advised: float = 0
    _recent_wasted: float = 0
    _backoff_s: float = 0

    def advised(self, size_bytes: int) -> None:
        # "Recent" goes by bytes, so that waste which shows late is weighed against its advice.
        fade = 2 ** (-size_bytes / (16 * self.min_wasted_bytes))
        self.advised_bytes += size_bytes
        self._recent_advised = self._recent_advised * fade + size_bytes
        self._recent_wasted *= fade

    def wasted(self, size_bytes: int, now: float) -> None:
        self.wasted_bytes += size_bytes
        if now < self.resumes_at:  # It is from before the back-off.
            return
        self._recent_wasted += size_bytes
        if self._recent_wasted > max(
            self.min_wasted_bytes, self._recent_advised * MAX_WASTED_SHARE
        ):
            again = now - self.resumes_at < 2 * self._backoff_s
            self._backoff_s = min(2 * self._backoff_s, MAX_BACKOFF_S) if again else MIN_BACKOFF_S
            self.backoffs, self.resumes_at = self.backoffs + 1, now + self._backoff_s
            self._recent_advised = self._recent_wasted = 0


def _awaits_reader(action: Action) -> bool:
    is_ordered = action.mechanism == "cluster_fetch" and action.file.role.kind is Kind.BLOCK
    return is_ordered or action.reason is Reason.UNFETCHED


def _fetcher(file: File) -> Mechanism:
    return "cluster_fetch" if file.root.holds_blocks else "shuffle_recall"


class Waste:
    """Advice stays on the books here until it has proved useful or wasted."""

    def __init__(self, dirty_age_s: float) -> None:
        self.totals = {mechanism: AdviceTotals() for mechanism in MECHANISMS}
        self._dirty_age_s = dirty_age_s
        self._unfetched: dict[File, int] = {}
        self._flushed: dict[File, int] = {}
        self._evicted: OrderedDict[str, int] = OrderedDict()

    def cache_measured(self, capacity_bytes: int) -> None:
        """When the workload changes, `adaptive` misses for up to a cache's worth, and then mends
        its order. The kernel takes longer."""
        self.totals["eviction"].min_wasted_bytes = max(MIN_WASTED_BYTES, capacity_bytes)

    def advised(self, action: Action, done_bytes: int) -> None:
        file, mechanism = action.file, action.mechanism
        if not done_bytes:
            return
        self.totals[mechanism].advised(done_bytes)
        if mechanism == "eviction" and file.role.kind is Kind.BLOCK:
            self._evicted[file.role.key] = self._evicted.pop(file.role.key, 0) + done_bytes
            if len(self._evicted) > MAX_INPUTS:
                self._evicted.popitem(last=False)
        elif mechanism == "early_write" and not file.gone:
            self._flushed[file] = self._flushed.get(file, 0) + done_bytes
        elif _awaits_reader(action) and not file.gone:
            self._unfetched[file] = self._unfetched.get(file, 0) + done_bytes

    def prefetch_unread(self, size_bytes: int, now: float) -> None:
        self.totals["read_advance"].wasted(size_bytes, now)

    def window_unread(self, size_bytes: int, now: float) -> None:
        if size_bytes:
            self.totals["shuffle_recall"].wasted(size_bytes, now)

    def copies_unread(self, size_bytes: int, now: float) -> None:
        self.totals["ssd_copy"].wasted(size_bytes, now)

    def block_read(self, key: str, deficit_bytes: int, now: float) -> None:
        """An eviction was wasted if the block has now missed where LRU would have hit."""
        evicted_bytes = self._evicted.pop(key, 0)
        self.totals["eviction"].wasted(max(0, min(evicted_bytes, deficit_bytes)), now)

    def fetched(self, file: File) -> None:
        self._unfetched.pop(file, None)

    def pages_left(self, file: File, size_bytes: int, now: float) -> None:
        """A flush has paid once its pages are freed. A prefetch has then been in vain."""
        self._flushed.pop(file, None)
        if unfetched_bytes := self._unfetched.pop(file, 0):
            self.totals[_fetcher(file)].wasted(min(unfetched_bytes, size_bytes), now)

    def forget(self, file: File, now: float, *, deleted: bool) -> None:
        """A flush was wasted if the file is deleted before the kernel would have written it."""
        flushed_bytes, unfetched_bytes = self._flushed.pop(file, 0), self._unfetched.pop(file, 0)
        if deleted and unfetched_bytes:
            self.totals[_fetcher(file)].wasted(unfetched_bytes, now)
        if deleted and flushed_bytes and now - file.written_at < self._dirty_age_s:
            self.totals["early_write"].wasted(flushed_bytes, now)
