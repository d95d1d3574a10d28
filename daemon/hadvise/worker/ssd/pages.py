"""The page cache that reads of copies fill. It is evicted first, since an SSD refills it fast."""

from collections import Counter, defaultdict
from functools import partial

from hadvise.worker.ssd.copies import Copy
from hadvise.worker.ssd.drive import Drive

# A report of a read's end may have been dropped.
LONGEST_READ_S = 60


class CopyPages:
    def __init__(self) -> None:
        self._cached: dict[Copy, int] = {}
        self._readers: Counter[Copy] = Counter()
        self._opened_at: dict[Copy, float] = {}
        self.cached_bytes = 0
        """At most. The kernel may have taken some."""
        self.leaving_bytes = 0

    def opened(self, copy: Copy, now: float) -> None:
        self._readers[copy] += 1
        self._opened_at[copy] = now
        self._set(copy, self._cached.get(copy, 0) if copy.is_partial else copy.size_bytes)

    def closed(self, copy: Copy, served_bytes: int) -> None:
        if copy.is_partial:
            self._set(copy, min(copy.size_bytes, self._cached.get(copy, 0) + served_bytes))
        self._readers[copy] -= 1
        if self._readers[copy] <= 0:
            del self._readers[copy]
            self._opened_at.pop(copy, None)

    def forget_gone(self) -> None:
        for copy in [copy for copy in self._cached if copy.gone]:
            self._forget(copy)

    def drop_unused(self, now: float) -> None:
        by_drive: defaultdict[Drive, list[Copy]] = defaultdict(list)
        for copy in self._cached:
            if now - self._opened_at.get(copy, -LONGEST_READ_S) >= LONGEST_READ_S:
                by_drive[copy.drive].append(copy)
        for drive, copies in by_drive.items():
            if not drive.maintenance.outstanding:
                size = sum(map(self._forget, copies))
                self.leaving_bytes += size
                names = [copy.name for copy in copies]
                work = partial(drive.store.drop_pages, names)
                drive.maintenance.submit(work, partial(self._dropped, size))

    def _dropped(self, size: int, _: object) -> None:
        self.leaving_bytes -= size

    def _set(self, copy: Copy, size: int) -> None:
        self.cached_bytes += size - self._cached.get(copy, 0)
        self._cached[copy] = size

    def _forget(self, copy: Copy) -> int:
        self._readers.pop(copy, None)
        self._opened_at.pop(copy, None)
        self.cached_bytes -= (size := self._cached.pop(copy))
        return size
