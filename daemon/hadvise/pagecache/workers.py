"""A reading thread and a writing thread for each disk, so that a full queue holds up no other."""

import time
from functools import partial
from typing import NamedTuple

from hadvise.kernel.cache import PageCache, widen_read_ahead
from hadvise.kernel.own_limit import OwnLimit
from hadvise.lanes import Lane
from hadvise.pagecache.plan.snapshot import Action, Verb
from hadvise.watch.own_opens import OwnOpens

MAX_QUEUED_ACTIONS = 1024


class Outcome(NamedTuple):
    action: Action
    moved_bytes: int = 0
    cut_short: bool = False
    """Some of it was not tried, and may be planned again."""


class Workers:
    def __init__(self, cache: PageCache, own_opens: OwnOpens, own_limit: OwnLimit) -> None:
        self._cache, self._own_opens, self._own_limit = cache, own_opens, own_limit
        self._lanes: dict[tuple[str, Verb], Lane] = {}
        self._done: list[Outcome] = []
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

    def finished(self) -> list[Outcome]:
        """Of each action that has ended since the last call."""
        for lane in self._lanes.values():
            lane.collect()
        done, self._done = self._done, []
        return done

    def stop(self) -> None:
        self._stopping = True
        for lane in list(self._lanes.values()):
            lane.stop()

    def _ended(self, action: Action, outcome: Outcome | OSError) -> None:
        if isinstance(outcome, OSError):
            # A missing file may have been renamed. Any other error would only come again.
            outcome = Outcome(action, cut_short=isinstance(outcome, FileNotFoundError))
        self._done.append(outcome)

    def _carry_out(self, action: Action, read_ahead_bytes: int) -> Outcome:
        file, cut_short = action.file, False
        for_reader = action.verb is Verb.READ and file.stream is not None

        def wanted() -> bool:
            nonlocal cut_short
            # Our descriptor would keep a deleted file's space and dirty pages alive.
            unwanted = file.gone or (for_reader and not file.opens)
            unsafe = action.verb is Verb.FLUSH and self._own_limit.is_near(time.monotonic())
            cut_short = self._stopping or self.paused or unwanted or unsafe
            return not cut_short

        if not wanted():
            return Outcome(action, cut_short=True)
        with self._own_opens.open(file.root, file.path) as (fd, status):
            if (status.st_dev, status.st_ino) != file.id:
                return Outcome(action)
            if action.verb is Verb.FLUSH:
                moved_bytes = self._cache.start_write(fd, action.span, wanted)
            else:
                widen_read_ahead(fd, read_ahead_bytes)
                moved_bytes = self._cache.start_read(fd, action.span, wanted)
        return Outcome(action, moved_bytes, cut_short)
