"""Opening a watched file without taking ourselves for one of its readers.

inotify reports our opens like anybody's, and merges an event into an equal one at the end of its
queue. So each open and close of ours is set between two marks, which are events on files of our
own. They stop the merging, and show which event in the stream is ours.
"""

import errno
import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from hadvise.formats.names import Root
from hadvise.kernel.cache import memory_file
from hadvise.kernel.files import look_up_regular, open_directory, open_read_only
from hadvise.worker.sense.watch.stalls import Stalls


@dataclass(slots=True, eq=False)
class _Visit:
    path: str
    """The file's name at the point of the stream that has been read."""


class _Step(NamedTuple):
    visit: _Visit
    closing: bool


@dataclass(slots=True, eq=False)
class _Fence:
    """A pair of marks. One thread uses it at a time, so its own marks never merge."""

    before_fd: int
    after_fd: int
    steps: deque[_Step] = field(default_factory=deque)
    """Taken, and not yet reached in the stream."""


class OwnOpens:
    """Any thread may open. The other methods are for the one that reads the stream."""

    def __init__(self, watch_attributes: Callable[[int], int], stalls: Stalls) -> None:
        self._watch_attributes, self.stalls = watch_attributes, stalls
        self._marks: dict[int, tuple[_Fence, bool]] = {}
        self._spare: deque[_Fence] = deque()
        self._visits: set[_Visit] = set()
        self._inside: dict[_Fence, _Step] = {}
        """The steps between whose marks the stream is."""
        self._claimed: set[_Fence] = set()
        self._reading: Counter[str] = Counter()
        self._was_reading: tuple[set[str], set[str]] = set(), set()
        self._lock = threading.Lock()
        self._spare.append(self._new_fence())

    def close(self) -> None:
        while self._spare:
            fence = self._spare.pop()
            os.close(fence.before_fd)
            os.close(fence.after_fd)

    @contextmanager
    def open(self, root: Root, path: str) -> Iterator[tuple[int, os.stat_result]]:
        """Yield a read-only descriptor of a regular file beneath `root`, and its status."""
        directory, _, name = path.rpartition("/")
        visit, fence, fd = _Visit(path), self._take_fence(), None
        try:
            with self.stalls.around(root):
                with open_directory(root.path, directory) as directory_fd:
                    # An upgrade hard-links blocks. A job has no such reason.
                    links = root.holds_blocks
                    expected = look_up_regular(directory_fd, name, allow_hard_links=links)
                    fd = self._open_fenced(fence, visit, directory_fd, name)
                found = os.fstat(fd)
            if not os.path.samestat(found, expected) or found.st_mode != expected.st_mode:
                raise OSError(errno.ESTALE, "replaced while it was being opened")
            yield fd, found
        finally:
            if fd is None:
                self._spare.append(fence)
            else:
                with self.stalls.around(root):  # The last close of a deleted file frees its blocks.
                    self._close_fenced(fence, visit, fd)

    @contextmanager
    def open_to_read(self, root: Root, path: str) -> Iterator[tuple[int, os.stat_result]]:
        """As `open`, for a caller whose reads must not be counted as a client's."""
        with self._lock:
            self._reading[path] += 1
        try:
            with self.open(root, path) as opened:
                yield opened
        finally:
            with self._lock:
                self._reading -= Counter([path])
                self._was_reading[0].add(path)

    def take_paths_read(self) -> set[str]:
        """Call it after each drain of read events. Gives the files where some may be ours."""
        with self._lock:
            # A read that ended just after the last drain left its event for this one.
            latest, earlier = self._was_reading
            self._was_reading = set(), latest
            return {*self._reading, *latest, *earlier}

    def _close_fenced(self, fence: _Fence, visit: _Visit, fd: int) -> None:
        self._begin(fence, _Step(visit, closing=True))
        try:
            os.close(fd)
        finally:
            os.fchmod(fence.after_fd, 0o600)
            self._spare.append(fence)

    def _open_fenced(self, fence: _Fence, visit: _Visit, directory_fd: int, name: str) -> int:
        with self._lock:
            self._visits.add(visit)
        self._begin(fence, _Step(visit, closing=False))
        try:
            return open_read_only(directory_fd, name)
        except OSError:
            with self._lock:
                self._visits.discard(visit)
                visit.path = ""
            raise
        finally:
            os.fchmod(fence.after_fd, 0o600)

    def _begin(self, fence: _Fence, step: _Step) -> None:
        fence.steps.append(step)
        os.fchmod(fence.before_fd, 0o600)

    def _take_fence(self) -> _Fence:
        try:
            return self._spare.pop()
        except IndexError:
            return self._new_fence()

    def _new_fence(self) -> _Fence:
        fds: list[int] = []
        try:
            fds.extend(memory_file("hadvise-mark") for _ in range(2))
            before, after = map(self._watch_attributes, fds)
        except OSError:
            for fd in fds:
                os.close(fd)
            raise
        fence = _Fence(fds[0], fds[1])
        self._marks |= {before: (fence, True), after: (fence, False)}
        return fence

    def passed(self, watch: int) -> None:
        """The stream has come to an event that may be one of the marks."""
        if not (mark := self._marks.get(watch)):
            return
        fence, is_before = mark
        if ended := self._inside.pop(fence, None):
            # Where two threads overlap on one file, one may have been given the other's event.
            twins = self._matching(ended.visit.path, closing=ended.closing)
            used = [f for f in (fence, *twins) if f in self._claimed]
            self._claimed.difference_update(used[:1])
        if is_before and fence.steps:
            step = self._inside[fence] = fence.steps.popleft()
            if step.closing:
                with self._lock:
                    self._visits.discard(step.visit)

    def claim(self, path: str, *, closing: bool) -> bool:
        """Whether the open, or read-only close, that the stream has come to is ours."""
        for fence in self._matching(path, closing=closing) if self._inside else ():
            if fence not in self._claimed:
                self._claimed.add(fence)
                return True
        return False

    def _matching(self, path: str, *, closing: bool) -> list[_Fence]:
        return [f for f, s in self._inside.items() if (s.visit.path, s.closing) == (path, closing)]

    def renamed(self, old: str, new: str) -> None:
        with self._lock:
            for visit in (*self._visits, *(step.visit for step in self._inside.values())):
                if visit.path == old:
                    visit.path = new

    def marks_lost(self) -> None:
        """The stream has a gap. Until it is next read to its end, some of ours may be missed."""
        self._inside.clear()
        self._claimed.clear()
        for fence, _ in list(self._marks.values()):
            fence.steps.clear()
        with self._lock:
            self._visits.clear()
