"""A reading thread and a writing thread for each disk, so that a full queue holds up no other."""

import time
from functools import partial

from hadvise.kernel.cache import PageCache, widen_read_ahead
from hadvise.kernel.own_limit import OwnLimit
from hadvise.lanes import Lane
from hadvise.pagecache.plan.snapshot import Action, Verb
from hadvise.watch.own_opens import OwnOpens

MAX_QUEUED_ACTIONS = 1024


class Workers:
    def __init__(self, cache: PageCache, own_opens: OwnOpens, own_limit: OwnLimit) -> None:
        self._cache, self._own_opens, self._own_limit = cache, own_opens, own_limit
        self._lanes: dict[tuple[str, Verb], Lane] = {}
        self._done: list[tuple[Action, int]] = []
        self._stopping = False
        self.paused = False

    @property
    def outstanding(self) -> int:
        return sum(lane.outstanding for lane in self._lanes.values())

    def submit(self, action: Action, read_ahead_bytes: int) -> bool:
        """False if that worker's queue is full."""
        key = action.file.disk, action.verb
        if not (lane := self._lanes.get(key)):
            lane = self._lanes[key] = Lane(f"{action.verb.value} {action.file.disk}")
        if lane.outstanding >= MAX_QUEUED_ACTIONS:
            return False
        work = partial(self._carry_out, action, read_ahead_bytes)
        lane.submit(work, partial(self._ended, action))
        return True

    def finished(self) -> list[tuple[Action, int]]:
        """Each action that has ended since the last call, with the bytes that it set moving."""
        for lane in self._lanes.values():
            lane.collect()
        done, self._done = self._done, []
        return done

    def stop(self) -> None:
        self._stopping = True
        for lane in list(self._lanes.values()):
            lane.stop()

    def _ended(self, action: Action, moved: int | OSError) -> None:
        # An error means that it was renamed or deleted meanwhile. The next look at it will tell.
        self._done.append((action, 0 if isinstance(moved, OSError) else moved))

    def _carry_out(self, action: Action, read_ahead_bytes: int) -> int:
        file = action.file
        for_reader = action.verb is Verb.READ and file.stream is not None

        def wanted() -> bool:
            # Our descriptor would keep a deleted file's space and dirty pages alive.
            unwanted = file.gone or (for_reader and not file.opens)
            unsafe = action.verb is Verb.FLUSH and self._own_limit.is_near(time.monotonic())
            return not (self._stopping or self.paused or unwanted or unsafe)

        if not wanted():
            return 0
        with self._own_opens.open(file.root, file.path) as (fd, status):
            if (status.st_dev, status.st_ino) != file.id:
                return 0
            if action.verb is Verb.FLUSH:
                return self._cache.start_write(fd, action.span, wanted)
            widen_read_ahead(fd, read_ahead_bytes)
            return self._cache.start_read(fd, action.span, wanted)
