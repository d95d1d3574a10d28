"""Listing one root's directories and putting watches on them, in a thread of its own.

A cold tree takes minutes and a dead disk for ever, and neither may hold up another.
"""

import errno
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice

from hadvise.formats.names import Place, Root, classify, enter
from hadvise.kernel.files import open_directory, path_of
from hadvise.kernel.types import FileId
from hadvise.worker.events import DirectoryGone, Event, FileChange, FileEvent, RootChanged
from hadvise.worker.limits import MAX_DIRECTORY_ENTRIES, Limit
from hadvise.worker.sense.watch.limits import Limits, limit_of
from hadvise.worker.sense.watch.watches import Watch, Watches

log = logging.getLogger(__name__)

MAX_WAITING_DIRECTORIES = 70_000
MAX_REMEMBERED_MISSES = 10_000
RETRIES_PER_CHECK = 512
# Listing a directory raises an open and a close, on its own watch and on its parent's.
EVENTS_PER_LISTING = 4
# To watch such a directory again would only invite the same flood.
_NOT_RETRIED = (Limit.DIRECTORY_ENTRIES, Limit.JOB_CHANGES)


class _Stopped(Exception):  # noqa: N818 (no error)
    pass


class Crawler:
    """`roots` share one path: a directory may be both a volume and a local dir."""

    def __init__(
        self, roots: Sequence[Root], watches: Watches, limits: Limits, wake: Callable[[], None]
    ) -> None:
        self.roots, self.path = roots, roots[0].path
        self._watches, self._limits, self._wake = watches, limits, wake
        self._changed = threading.Condition(watches.lock)
        self._waiting: deque[tuple[Place, bool]] = deque()
        self._found: list[Event] = []
        self._missed: dict[Place, Limit] = {}
        self._top, self._top_watch = Place(roots[0]), -1
        self._crawl = self._uncollected = 0
        self._check_due = self._recrawl_due = self._sweep_due = self._stopping = False

        self.batch = 64
        """How many events it may cause before they have to be collected."""
        self.root_id: FileId | None = None
        self.listed = False
        """The first crawl has ended, or found no directory."""
        self.step_began_at: float | None = None
        self.held_back = False
        self.check()
        threading.Thread(target=self._run, name="crawl", daemon=True).start()

    @property
    def busy(self) -> bool:
        with self._changed:
            due = self._check_due or self._recrawl_due or self._sweep_due
            return bool(due or self._waiting or self._found or self.step_began_at or self.held_back)

    @property
    def unwatched(self) -> int:
        return len(self._missed)

    def children(self, parent: Place, name: str) -> Place | None:
        parents = [parent] if parent.parts else map(Place, self.roots)
        return next(filter(None, (enter(place, name) for place in parents)), None)

    def collect(self) -> list[Event]:
        with self._changed:
            found, self._found, self._uncollected = self._found, [], 0
            if self.held_back:
                self._changed.notify()
        return found

    def enqueue(self, place: Place, *, new: bool) -> None:
        with self._changed:
            if len(self._waiting) < MAX_WAITING_DIRECTORIES:
                self._waiting.append((place, new))
                self._changed.notify()
            else:
                self.miss(place, Limit.DIRECTORIES)

    def check(self) -> None:
        """See whether the root has come, gone or been mounted over, and try the misses again."""
        with self._changed:
            self._check_due = True
            self._changed.notify()

    def recrawl(self) -> None:
        with self._changed:
            self._recrawl_due = True
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify()

    def miss(self, place: Place, limit: Limit) -> None:
        with self._changed:
            if len(self._missed) < MAX_REMEMBERED_MISSES:
                self._missed[place] = limit
        self._limits.met(limit, place.path)

    def retry(self, place: Place) -> None:
        with self._changed:
            self._missed.pop(place, None)
            self.enqueue(place, new=False)

    def _run(self) -> None:
        try:
            while True:
                self._next_step()()
                self.step_began_at = None
        except _Stopped:
            return

    def _next_step(self) -> Callable[[], None]:
        with self._changed:
            while True:
                if self._stopping:
                    raise _Stopped
                if step := self._take_step():
                    self.step_began_at = time.monotonic()
                    return step
                if self._found or not self.listed:
                    self.listed = True
                    self._wake()
                self._changed.wait()

    def _take_step(self) -> Callable[[], None] | None:
        if self._recrawl_due:
            self._recrawl_due = False
            self._begin_crawl()
        if self._check_due:
            self._check_due = False
            return self._check
        if self._waiting:
            place, new = self._waiting.popleft()
            return lambda: self._visit(place, new=new)
        if self._sweep_due:
            # What the crawl did not meet was moved or deleted while events were being lost.
            self._sweep_due = False
            self._watches.remove_tree(self._top, spared_crawl=self._crawl)
        return None

    def _begin_crawl(self) -> None:
        self._crawl += 1
        self._waiting.clear()
        self._missed = {p: why for p, why in self._missed.items() if why in _NOT_RETRIED}
        if self.root_id:
            self._waiting.append((self._top, False))
            self._sweep_due = True

    def _check(self) -> None:
        try:
            status = os.stat(f"{self.path}/.")
            root_id = FileId(status.st_dev, status.st_ino)
        except OSError as error:
            root_id = None
            if error.errno not in (errno.ENOENT, errno.ENOTDIR):
                self._limits.met(limit_of(error), self.path)
        with self._changed:
            # The same file system may have been unmounted and mounted again since the last check.
            watched = self._top_watch in self._watches.by_number
            pending = self._top in self._missed or self._sweep_due
            if root_id != self.root_id or (root_id and not watched and not pending):
                self._root_changed(root_id)
            elif not root_id and not self.listed:
                log.warning("%r does not exist, or cannot be reached. Waiting for it", self.path)
            still_met = set()
            for place in list(islice(self._missed, RETRIES_PER_CHECK)):
                if limit := self._watches.no_room_for(place):
                    self._missed[place] = self._missed.pop(place)  # No use opening it yet.
                    still_met.add(limit)
                else:
                    self._waiting.append((place, False))
            for limit in still_met:
                self._limits.met(limit)

    def _root_changed(self, root_id: FileId | None) -> None:
        if self._stopping:
            raise _Stopped
        self._watches.remove_tree(self._top)
        self._missed.clear()
        if self.root_id:
            self._found.append(DirectoryGone(self.path))
        self._found.append(RootChanged(self.path))
        if self.listed:
            news = "%r is there: listing it" if root_id else "%r is gone. Waiting for it"
            log.log(logging.INFO if root_id else logging.WARNING, news, self.path)
        self.root_id = root_id
        self._begin_crawl()

    def _visit(self, place: Place, *, new: bool) -> None:
        with self._changed:
            missed = self._missed.get(place)
        barred = missed if missed in _NOT_RETRIED and not new else None
        # Old finalized blocks are too many to track. Each is met when it is next opened.
        wants_files = new or not place.holds_finalized_blocks
        limit, watch = None, None
        try:
            with open_directory(self.path, place.path) as fd:
                # Watch first, or a file made between the two calls would be missed.
                added = barred or self._watch(fd, place)
                limit, watch = (added, None) if isinstance(added, Limit) else (None, added)
                if watch and (wants_files or not place.parts[5:]):
                    limit = self._list(watch, fd, new=new, wants_files=wants_files)
        except OSError as error:
            limit = None if error.errno in (errno.ENOENT, errno.ENOTDIR) else limit_of(error)
        with self._changed:
            # To the back, so that each miss has its turn.
            if missed and not self._missed.pop(place, None) and barred:
                return  # `retry` has come in between.
            if limit:
                self.miss(place, limit)

    def _watch(self, fd: int, place: Place) -> Watch | Limit:
        with self._changed:
            if self._stopping:
                raise _Stopped
            added = self._watches.add(fd, place, self._crawl)
            if isinstance(added, Watch) and not place.parts:
                self._top_watch = added.number
            return added

    def _list(self, watch: Watch, fd: int, *, new: bool, wants_files: bool) -> Limit | None:
        place = watch.place
        self._pace(EVENTS_PER_LISTING)
        with os.scandir(path_of(fd)) as entries:
            for entry in entries:
                self.step_began_at = time.monotonic()
                watch.entries += 1
                if place.job and watch.entries > MAX_DIRECTORY_ENTRIES:
                    with self._changed:
                        self._watches.remove(watch)
                    return Limit.DIRECTORY_ENTRIES
                if entry.is_dir(follow_symlinks=False):
                    if child := self.children(place, entry.name):
                        self.enqueue(child, new=new)
                elif wants_files and (role := classify(place, entry.name)):
                    path = f"{watch.path}/{entry.name}"
                    self._pace(1, FileEvent(FileChange.FOUND, place.root, path, role))
        return None

    def _pace(self, events: int, found: Event | None = None) -> None:
        """Wait for the reader of the events, or a large tree would overflow their queue."""
        with self._changed:
            self._found += [found] if found else []
            self._uncollected += events
            while self._uncollected > self.batch and not self._stopping:
                self.held_back, self.step_began_at = True, None
                self._wake()
                self._changed.wait()
            self.held_back, self.step_began_at = False, time.monotonic()
            if self._stopping:
                raise _Stopped
