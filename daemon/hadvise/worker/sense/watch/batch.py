"""The events of one read of inotify's queue, with renames joined and fetches summed. Pure."""

from hadvise.formats.names import Kind, Place, classify
from hadvise.worker.events import Event, Fetched, FileChange, FileEvent


class EventBatch:
    """It holds no more than the queue did."""

    def __init__(self, events: list[Event]) -> None:
        self.events = events
        self._moved: dict[int, tuple[int, str]] = {}
        """By cookie: the position in `events` of a rename's first half, and its path."""
        self._fetched: dict[str, tuple[int, Fetched]] = {}
        """By path: the position of the sum that the file's next open or close adds to."""

    def opened_or_closed(self, place: Place, name: str, path: str, *, closed: bool) -> None:
        """An open, or a read-only close. This is the busiest path of a shuffle."""
        if summed := self._fetched.get(path):
            at, old = summed
            self.events[at] = new = Fetched(
                old.root, path, old.role, old.count + closed, not closed
            )
            self._fetched[path] = at, new
        elif not (role := classify(place, name)):
            return
        elif role.kind is Kind.MAP_OUTPUT and role.finished:
            new = Fetched(place.root, path, role, int(closed), not closed)
            self._fetched[path] = len(self.events), new
            self.events.append(new)
        else:
            change = FileChange.CLOSED if closed else FileChange.OPENED
            self.events.append(FileEvent(change, place.root, path, role))

    def changed(self, event: FileEvent, cookie: int) -> str | None:
        """Any other change. Returns the file's old path, if this completes a rename."""
        if summed := self._fetched.pop(event.path, None):  # Later fetches come after this event.
            self.events[summed[0]] = summed[1]._replace(is_open=False)
        if event.change is FileChange.REMOVED:
            if cookie:
                self._moved[cookie] = len(self.events), event.path
        elif cookie in self._moved:
            at, old_path = self._moved.pop(cookie)
            self.events[at] = event._replace(change=FileChange.RENAMED, old_path=old_path)
            return old_path
        self.events.append(event)
        return None
