"""The events of the volumes and local dirs: from inotify, and from the crawlers that list them."""

import logging
import os
import select
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from inotify_simple import INotify, flags

from hadvise.common.errors import HadviseError
from hadvise.common.units import NEVER
from hadvise.formats.names import Place, Root, classify
from hadvise.kernel.files import open_directory, path_of
from hadvise.worker.events import (
    Accessed,
    DirectoryGone,
    Event,
    EventsLost,
    FileChange,
    FileEvent,
    ReadCalls,
    RootChanged,
)
from hadvise.worker.limits import MAX_DIRECTORY_ENTRIES, Limit
from hadvise.worker.sense.watch.batch import EventBatch
from hadvise.worker.sense.watch.crawler import Crawler
from hadvise.worker.sense.watch.limits import RECENT_S, Limits, limit_of
from hadvise.worker.sense.watch.own_opens import OwnOpens
from hadvise.worker.sense.watch.queue import read_queue
from hadvise.worker.sense.watch.read_counter import ReadCounter
from hadvise.worker.sense.watch.stalls import Stalls
from hadvise.worker.sense.watch.watches import Watch, Watches

log = logging.getLogger(__name__)

# What all crawlers together may add to inotify's queue, which holds 16,384 by default.
CRAWL_EVENTS = 2048

# Plain ints: arithmetic on an enum costs more than all the rest of an event.
_CHANGES = {
    int(flags.CREATE): FileChange.CREATED,
    int(flags.CLOSE_WRITE): FileChange.WRITTEN,
    int(flags.MOVED_FROM): FileChange.REMOVED,
    int(flags.MOVED_TO): FileChange.FOUND,
    int(flags.DELETE): FileChange.REMOVED,
}
_IS_DIRECTORY, _OVERFLOW, _IGNORED = int(flags.ISDIR), int(flags.Q_OVERFLOW), int(flags.IGNORED)
_OPEN, _CLOSE = int(flags.OPEN), int(flags.CLOSE_NOWRITE)
_OPENING, _WRITTEN = _OPEN | _CLOSE, int(flags.CLOSE_WRITE)
_ACCESS, _MOVED_AWAY = int(flags.ACCESS), int(flags.MOVED_FROM)
_ARRIVED, _LEFT = int(flags.CREATE | flags.MOVED_TO), int(flags.DELETE | flags.MOVED_FROM)


class Watcher:
    """One thread reads. Any may change the roots, or have them checked."""

    def __init__(self, roots: Sequence[Root]) -> None:
        self.stalls, self.limits = Stalls(), Limits()
        try:
            self._inotify, self.read_counter = INotify(), ReadCounter()
            self.own_opens = OwnOpens(
                lambda fd: self._inotify.add_watch(path_of(fd), flags.ATTRIB), self.stalls
            )
            self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        except OSError as error:
            raise HadviseError(
                f"cannot use inotify: {error.strerror}. "
                "Check fs.inotify.max_user_instances and max_user_watches"
            ) from None
        self._watches = Watches(self._inotify, self.read_counter)
        self._poll, self._poll_with_reads = select.poll(), select.poll()
        for fd in (self._inotify.fileno(), self._bell):
            self._poll.register(fd, select.POLLIN)
            self._poll_with_reads.register(fd, select.POLLIN)
        self._poll_with_reads.register(self.read_counter.fileno(), select.POLLIN)
        self._gone: list[Event] = []
        self.crawlers: dict[str, Crawler] = {}
        self.overflows = self.events = 0
        self._opens: Counter[int] = Counter()
        self._changes: Counter[int] = Counter()
        """These two count events by watch, until `take_job_events`."""
        self._lost_at = NEVER
        self.set_roots(roots)

    def close(self) -> None:
        with self._watches.lock:
            self.set_roots([])
            self._inotify.close()
            self.read_counter.close()
            self.own_opens.close()
            os.close(self._bell)

    def set_roots(self, roots: Sequence[Root]) -> None:
        by_path = {root.path: [r for r in roots if r.path == root.path] for root in roots}
        with self._watches.lock:
            kept = {p: c for p, c in self.crawlers.items() if c.roots == by_path.get(p)}
            for crawler in (c for path, c in self.crawlers.items() if path not in kept):
                crawler.stop()
                self._watches.remove_tree(Place(crawler.roots[0]))
                self._gone += [DirectoryGone(crawler.path), RootChanged(crawler.path)]
            self.roots = roots
            self.crawlers = {
                path: kept.get(path) or Crawler(same, self._watches, self.limits, self.wake)
                for path, same in by_path.items()
            }
            for crawler in self.crawlers.values():
                crawler.batch = CRAWL_EVENTS // len(self.crawlers)

    def check_roots(self) -> None:
        for crawler in self.crawlers.values():
            crawler.check()

    @property
    def directories(self) -> int:
        return len(self._watches.by_number)

    @property
    def unwatched(self) -> int:
        return sum(crawler.unwatched for crawler in self.crawlers.values())

    @property
    def holding_back(self) -> bool:
        """A crawler waits for the next `read`."""
        return any(crawler.held_back for crawler in self.crawlers.values())

    def watch_file(self, fd: int, *, once: bool) -> int | None:
        """Ask to hear when one file is read. None if watches have run out."""
        try:
            return int(self._inotify.add_watch(path_of(fd), _ACCESS | once * flags.ONESHOT))
        except OSError as error:
            self.limits.met(limit_of(error))
            return None

    def hear_reads(self, directory: str, *, wanted: bool) -> None:
        """Turn a directory's opens, reads and closes off, or on again. A crawl keeps to it."""
        with self._watches.lock:
            (self._watches.shed.discard if wanted else self._watches.shed.add)(directory)
            if not (watch := self._watches.at(directory)):
                return
        root = watch.place.root
        try:
            with ExitStack() as opened:
                with self.stalls.around(root):
                    fd = opened.enter_context(open_directory(root.path, directory))
                with self._watches.lock:
                    self._watches.follow_shedding(fd, watch)
        except OSError:  # The crawler can wait for a disk, and reports what is wrong.
            if crawler := self.crawlers.get(root.path):
                crawler.enqueue(watch.place, new=False)

    def cut_off(self, place: Place) -> None:
        """Treat a job's directory as gone, until `retry`."""
        with self._watches.lock:
            if crawler := self.crawlers.get(place.root.path):
                self._watches.remove_tree(place)
                self._gone.append(DirectoryGone(place.path, place.job))
                crawler.miss(place, Limit.JOB_CHANGES)

    def retry(self, place: Place) -> None:
        if crawler := self.crawlers.get(place.root.path):
            crawler.retry(place)

    def take_job_events(self) -> tuple[dict[Place, int], dict[Place, int]]:
        """For jobs' directories, since the last call: the opens and closes, and the changes."""
        with self._watches.lock:
            counts = self._of_jobs(self._opens), self._of_jobs(self._changes)
            self._opens.clear()
            self._changes.clear()
        return counts

    def _of_jobs(self, counts: Counter[int]) -> dict[Place, int]:
        watches = self._watches.by_number
        return {w.place: n for at, n in counts.items() if (w := watches.get(at)) and w.place.job}

    def unwatch(self, token: int) -> None:
        self._watches.cancel(token)

    def wake_for(self, fd: int) -> None:
        """`wait` then also ends when this can be read."""
        self._poll.register(fd, select.POLLIN)
        self._poll_with_reads.register(fd, select.POLLIN)

    def wake(self) -> None:
        os.eventfd_write(self._bell, 1)

    def wait(self, timeout_s: float, *, for_reads: bool = True) -> set[int]:
        """The descriptors that can be read. `for_reads` also wakes for a block's read."""
        poll = self._poll_with_reads if for_reads else self._poll
        ready = {fd for fd, _ in poll.poll(timeout_s * 1000)}
        if self._bell in ready:
            with suppress(BlockingIOError):
                os.eventfd_read(self._bell)
        return ready

    def has_only_events(self, ready: set[int]) -> bool:
        return ready == {self._inotify.fileno()}

    def read(self) -> list[Event]:
        """What has happened since the last call. Does not wait."""
        with self._watches.lock:
            events, self._gone = self._gone, []
            # Listings come first: a later event may have overtaken them, and never the reverse.
            for crawler in self.crawlers.values():
                events += crawler.collect()
            self._read_inotify(events)
        return events

    def count_reads(self) -> list[ReadCalls]:
        """Call it after `read`, so that a reader's close never arrives before its reads."""
        with self._watches.lock:
            losses, counted = self.read_counter.losses, self.read_counter.drain(self.own_opens)
        if self.read_counter.losses > losses:
            self._lost_at = time.monotonic()
        return counted

    def lost_events_of_late(self) -> bool:
        return time.monotonic() - self._lost_at < RECENT_S

    def _read_inotify(self, events: list[Event]) -> None:
        batch, claim = EventBatch(events), self.own_opens.claim
        watches, raw = self._watches.by_number, read_queue(self._inotify.fileno())
        self.events += len(raw)
        self._opens.update(event[0] for event in raw if event[1] & _OPENING)
        for number, mask, cookie, name in raw:
            if not (watch := watches.get(number)):
                if mask == _ACCESS:
                    events.append(Accessed(number))
                elif mask & _OVERFLOW:
                    events.append(self._start_over())
                else:
                    self.own_opens.passed(number)
            elif (closed := mask == _CLOSE) or mask == _OPEN:
                # A fetch may read an index too, which would double its cost and tell nothing more.
                if name.endswith(".index"):
                    continue
                if not claim(path := f"{watch.path}/{name}", closing=closed):
                    batch.opened_or_closed(watch.place, name, path, closed=closed)
            else:
                self._changed(batch, watch, mask, cookie, name)

    def _changed(self, batch: EventBatch, watch: Watch, mask: int, cookie: int, name: str) -> None:
        # Removals are left out: a job's clean-up is fast, but ends with its last file.
        if mask & (_ARRIVED | _WRITTEN):
            self._changes[watch.number] += 1
        if mask & (_ARRIVED | _LEFT):
            self._count_entry(watch, 1 if mask & _ARRIVED else -1)
        if mask & _IGNORED:
            self._watch_ended(watch)
        elif mask & _IS_DIRECTORY:
            batch.events += self._directory_changed(watch, mask, name)
        elif mask in _CHANGES and (role := classify(watch.place, name)):
            event = FileEvent(_CHANGES[mask], watch.place.root, f"{watch.path}/{name}", role)
            if old_path := batch.changed(event, cookie):
                self.own_opens.renamed(old_path, event.path)

    def _count_entry(self, watch: Watch, change: int) -> None:
        """A job that floods a directory loses its watch, and with it the power to flood us."""
        watch.entries += change
        if watch.entries > MAX_DIRECTORY_ENTRIES and watch.place.job:
            self._watches.remove(watch)
            self._crawler_of(watch).miss(watch.place, Limit.DIRECTORY_ENTRIES)

    def _crawler_of(self, watch: Watch) -> Crawler:
        return self.crawlers[watch.place.root.path]

    def _directory_changed(self, watch: Watch, mask: int, name: str) -> list[Event]:
        # A deleted directory was empty, and its own watch reports the end of it.
        if not mask & (_ARRIVED | _MOVED_AWAY):
            return []
        crawler = self._crawler_of(watch)
        if not (child := crawler.children(watch.place, name)):
            return []
        if mask & _ARRIVED:
            crawler.enqueue(child, new=True)
            return []
        # A watch follows its directory, even out of our trees.
        self._watches.remove_tree(child)
        return [DirectoryGone(child.path, child.job)]

    def _watch_ended(self, watch: Watch) -> None:
        self._watches.forget(watch.number)
        if not watch.place.parts:
            self._crawler_of(watch).check()

    def _start_over(self) -> EventsLost:
        self.overflows, self._lost_at = self.overflows + 1, time.monotonic()
        log.warning("inotify's queue overflowed: listing every directory again")
        self.own_opens.marks_lost()
        for crawler in self.crawlers.values():
            crawler.recrawl()
        return EventsLost()
