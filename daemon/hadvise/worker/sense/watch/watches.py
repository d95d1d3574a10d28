"""The directories that have an inotify watch."""

import threading
from bisect import bisect_left, insort
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from inotify_simple import INotify, flags

from hadvise.common.paths import beneath
from hadvise.formats.names import Place
from hadvise.kernel.files import path_of
from hadvise.worker.limits import (
    MAX_DIRECTORIES,
    MAX_DIRECTORIES_OF_JOBS,
    MAX_JOB_DIRECTORIES,
    Limit,
)
from hadvise.worker.sense.watch.read_counter import ReadCounter

# No reads: they would overflow the queue at the speed of the cache. See `read_counter`.
_MASK_OF_WRITES = (
    flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO | flags.CLOSE_WRITE
) | (flags.ONLYDIR | flags.EXCL_UNLINK)
_MASK = _MASK_OF_WRITES | flags.OPEN | flags.CLOSE_NOWRITE


def _mask(place: Place, *, shed: bool) -> int:
    """A local dir has files of ours only in its jobs' directories."""
    return int(_MASK if (place.job or place.root.holds_blocks) and not shed else _MASK_OF_WRITES)


@dataclass(slots=True)
class Watch:
    number: int
    place: Place
    path: str
    crawl: int
    """The number of the last crawl that came by."""
    entries: int = 0
    read_watch: int | None = None


class Watches:
    """Hold `lock` to use it. Nothing here waits for a disk."""

    def __init__(self, inotify: INotify, reads: ReadCounter) -> None:
        self._inotify, self._reads = inotify, reads
        self.lock = threading.RLock()
        self.by_number: dict[int, Watch] = {}
        self._by_path: dict[str, Watch] = {}
        self._paths: list[str] = []
        """Sorted, so that those of a tree lie together."""
        self._of_job: Counter[str] = Counter()
        self.shed: set[str] = set()
        """The directories whose opens, reads and closes are not wanted. `Watcher` writes it."""

    def at(self, path: str) -> Watch | None:
        return self._by_path.get(path)

    def no_room_for(self, place: Place) -> Limit | None:
        of_jobs = len(self.by_number) - self._of_job[""]
        if place.job and self._of_job[place.job] >= MAX_JOB_DIRECTORIES:
            return Limit.JOB_DIRECTORIES
        if len(self.by_number) >= MAX_DIRECTORIES or (
            place.job and of_jobs >= MAX_DIRECTORIES_OF_JOBS
        ):
            return Limit.DIRECTORIES
        return None

    def add(self, directory_fd: int, place: Place, crawl: int) -> Watch | Limit:
        """The watch, or the limit of ours that forbids it."""
        path = place.path
        mask = _mask(place, shed=path in self.shed)
        number = int(self._inotify.add_watch(path_of(directory_fd), mask))
        known = self._unlist(number)  # A recrawl meets it again, and must not count it twice.
        if replaced := self._by_path.get(path):
            self.remove(replaced)
        if limit := self.no_room_for(place):
            self.cancel(number)
            return limit
        watch = Watch(number, place, path, crawl, read_watch=known.read_watch if known else None)
        try:
            self._count_reads(directory_fd, watch)
        except OSError:  # Without its reads, a block that is in use would look idle.
            self.cancel(number)
            raise
        self.by_number[number] = self._by_path[path] = watch
        insort(self._paths, path)
        self._of_job[place.job] += 1
        return watch

    def follow_shedding(self, directory_fd: int, watch: Watch) -> None:
        """Turn a directory's opens, reads and closes off or on, as `shed` says."""
        mask = _mask(watch.place, shed=watch.path in self.shed)
        number = int(self._inotify.add_watch(path_of(directory_fd), mask))
        if not (found := self.by_number.get(number)):  # It has been replaced, and not yet listed.
            self.cancel(number)
        else:
            self._count_reads(directory_fd, found)

    def _count_reads(self, directory_fd: int, watch: Watch) -> None:
        if watch.place.holds_finalized_blocks and watch.path not in self.shed:
            watch.read_watch = self._reads.watch(directory_fd, watch.place)
        elif watch.read_watch is not None:
            self._reads.unwatch(watch.read_watch)
            watch.read_watch = None

    def forget(self, number: int) -> None:
        if (watch := self._unlist(number)) and watch.read_watch is not None:
            self._reads.unwatch(watch.read_watch)

    def _unlist(self, number: int) -> Watch | None:
        if watch := self.by_number.pop(number, None):
            del self._by_path[watch.path], self._paths[bisect_left(self._paths, watch.path)]
            self._of_job[watch.place.job] -= 1
            if not self._of_job[watch.place.job]:
                del self._of_job[watch.place.job]
        return watch

    def cancel(self, number: int) -> None:
        with suppress(OSError):  # EINVAL after a deletion.
            self._inotify.rm_watch(number)

    def remove(self, watch: Watch) -> None:
        self.forget(watch.number)
        self.cancel(watch.number)

    def remove_tree(self, top: Place, *, spared_crawl: int | None = None) -> None:
        for path in (top.path, *beneath(self._paths, top.path)):
            watch = self._by_path.get(path)
            if watch and watch.place.root.path == top.root.path and watch.crawl != spared_crawl:
                self.remove(watch)
