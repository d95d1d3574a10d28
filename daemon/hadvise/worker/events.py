"""What the watcher reports."""

from enum import Enum, auto
from typing import NamedTuple, TypeGuard

from hadvise.formats.names import Role, Root


class FileChange(Enum):
    CREATED = auto()
    FOUND = auto()
    """Listed in a directory, or moved in from a place that is not watched."""
    OPENED = auto()
    CLOSED = auto()
    """By one who had it open read-only, and may or may not have read it."""
    WRITTEN = auto()
    """Closed by a writer."""
    RENAMED = auto()
    REMOVED = auto()


class FileEvent(NamedTuple):
    change: FileChange
    root: Root
    path: str
    role: Role
    old_path: str = ""


class Fetched(NamedTuple):
    """The opens and read-only closes of a finished map output, summed over one batch of events.

    They are no `FileEvent`s. inotify merges equal events, so the count may be too low.
    """

    root: Root
    path: str
    role: Role
    count: int  # type: ignore[assignment]  # It hides `tuple.count`.
    """Of the closes."""
    is_open: bool
    """The file's last event in the batch was an open, which may be a writer's."""


class Accessed(NamedTuple):
    """Somebody read the file that `Watcher.watch_file` gave this token for."""

    token: int


class ReadCalls(NamedTuple):
    """Since the last report, so many calls have read a finalized block and its meta file.

    inotify merges an event into an equal one before it. Readers go back and forth between the two
    files, so the meta file's count is right, and the block's may be too low.
    """

    root: Root
    path: str
    role: Role
    data_calls: int
    meta_calls: int
    meta_path: str = ""


class DirectoryGone(NamedTuple):
    """It has been moved away, or is no longer watched."""

    path: str
    job: str = ""


class RootChanged(NamedTuple):
    """It has come, gone or been mounted over."""

    path: str


class EventsLost:
    """The kernel's queue overflowed, so anything may have happened."""


Event = FileEvent | Fetched | Accessed | ReadCalls | DirectoryGone | RootChanged | EventsLost


def is_read_of_block(event: Event) -> TypeGuard[FileEvent | ReadCalls]:
    """An open, a close or read calls, of a finalized block or its meta file."""
    if isinstance(event, FileEvent) and event.root.holds_blocks and event.role.finished:
        return event.change in (FileChange.OPENED, FileChange.CLOSED)
    return isinstance(event, ReadCalls)
