"""While the disks are idle: prefetch whole copies' meta files, and remove those that are stale.

A copy that somebody else has deleted is noticed when a read misses it.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from hadvise.common.ranges import Ranges
from hadvise.common.serial_executor import SerialExecutor
from hadvise.common.units import NEVER
from hadvise.formats.names import Root
from hadvise.worker.ssd.copies import Copies, Copy
from hadvise.worker.ssd.originals import Original, Originals

MIN_PASS_S = 300
# This rate takes 0.2% of a core on 12 volumes, and 14 hours for 200,000 copies.
COPIES_PER_STEP, STEP_S = 8, 2
MAX_QUEUED_CHECKS = 16


class Scrubber:
    def __init__(self, copies: Copies, originals: Originals) -> None:
        self._copies, self._originals = copies, originals
        self.executor = SerialExecutor("scrub")
        self._unchecked: deque[Copy] = deque()
        self._next_pass_at = self._stepped_at = NEVER
        self.stale = 0

    def restart(self) -> None:
        self._unchecked.clear()
        self._next_pass_at = NEVER

    def step(
        self, volumes: Sequence[Root], is_idle: Callable[[str], bool], now: float, *, warm: bool
    ) -> None:
        """`volumes` must be all of them. `warm` says that memory has room for the meta files."""
        self.executor.collect()
        if now - self._stepped_at < STEP_S or self.executor.outstanding:
            return
        if not self._unchecked and now >= self._next_pass_at:
            self._unchecked.extend(self._copies.whole.values())
            self._next_pass_at = now + MIN_PASS_S
        if not self._unchecked:
            return
        if volumes and all(is_idle(root.path) for root in volumes):
            self._stepped_at = now
            for _ in range(min(len(self._unchecked), COPIES_PER_STEP)):
                if (copy := self._unchecked.popleft()).published and not copy.gone:
                    find = partial(self._originals.find, copy.replica, volumes, warm_meta=warm)
                    self.executor.submit(find, partial(self._found, copy))

    def survey(self, copy: Copy) -> None:
        """Find out what its file has. What is wrongly in our records would not be copied again."""
        drive = copy.drive
        is_settled = copy.published and not copy.is_growing
        if is_settled and drive.maintenance.outstanding < MAX_QUEUED_CHECKS:
            survey = partial(drive.store.survey, copy.name, copy.replica)
            drive.maintenance.submit(survey, partial(self._surveyed, copy, copy.ranges))

    def _surveyed(self, copy: Copy, expected: Ranges, found: Ranges | OSError | None) -> None:
        is_current = not (copy.gone or copy.is_growing) and copy.ranges == expected
        if found is None:
            self._copies.remove(copy, unlink=False)
        elif isinstance(found, Ranges) and copy.is_partial and is_current:
            self._copies.surveyed(copy, found)

    def _found(self, copy: Copy, original: Original | OSError | None) -> None:
        if original is None:
            self.remove_stale(copy)

    def remove_stale(self, copy: Copy) -> None:
        if not copy.gone:
            self.stale += 1
            self._copies.remove(copy)
