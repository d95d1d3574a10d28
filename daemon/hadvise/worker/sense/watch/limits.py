"""Which limits have been met, and when."""

import errno
import logging
import threading
import time
from collections import Counter

from hadvise.worker.limits import (
    Limit,
)

log = logging.getLogger(__name__)


RECENT_S = 30
LOG_EVERY_S = 600


_BY_ERRNO: dict[int | None, Limit] = {
    errno.ENOSPC: Limit.WATCHES,
    errno.EMFILE: Limit.DESCRIPTORS,
    errno.ENFILE: Limit.DESCRIPTORS,
    errno.EACCES: Limit.PERMISSION,
    errno.EPERM: Limit.PERMISSION,
}


def limit_of(error: OSError) -> Limit:
    return _BY_ERRNO.get(error.errno, Limit.UNREADABLE)


class Limits:
    """Safe to use from any thread."""

    def __init__(self) -> None:
        self.counts: Counter[Limit] = Counter(dict.fromkeys(Limit, 0))
        self._met_at = dict.fromkeys(Limit, float("-inf"))
        self._logged_at = self._met_at.copy()
        self._lock = threading.Lock()

    def met(self, limit: Limit, path: str = "") -> None:
        now = time.monotonic()
        with self._lock:
            self.counts[limit] += 1
            self._met_at[limit] = now
            if now - self._logged_at[limit] < LOG_EVERY_S:
                return
            self._logged_at[limit] = now
        log.warning("%s%s", limit.value, f" (at {path!r})" if path else "")

    def recent(self) -> list[Limit]:
        now = time.monotonic()
        return [limit for limit in Limit if now - self._met_at[limit] < RECENT_S]
