"""Our own actions: those in flight, what the finished ones came to, and whether they paid."""

from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from hadvise.common.units import NEVER
from hadvise.formats.names import Kind
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.file import File
from hadvise.worker.observations import Finished
from hadvise.worker.waste import Waste

REMEMBERED_DECISIONS = 1000
# Pages that did not go are mapped or being written, and a read that started nothing had no memory.
RETRY_S = 1
# In a dry run nothing changes, and the same eviction would be planned in every tick.
DRY_RUN_RETRY_S = 60
# Each read costs us half a millisecond. A spinning disk does little more than this many a second,
# and a faster one gains too little from more.
SHUFFLE_READS_PER_S, SHUFFLE_READS_BURST_S = 60, 5


class Decision(NamedTuple):
    at: float
    action: Action
    dry_run: bool


class Tally(NamedTuple):
    disk: str
    kind: Kind
    verb: Verb
    reason: Reason


@dataclass(slots=True)
class _Entry:
    in_flight: int = 0
    copying: bool = False
    read_ends_at: float = NEVER
    held_back: Verb | None = None
    retry_at: float = NEVER


_NOTHING = _Entry()


class Ledger:
    def __init__(self, dirty_age_s: float) -> None:
        self.waste = Waste(dirty_age_s)
        self._entries: dict[File, _Entry] = {}
        self.queued_bytes: Counter[tuple[str, Verb]] = Counter()
        """By disk: started, and not yet handed to the kernel."""
        self.in_flight = self.queued_read_bytes = 0
        self.ordered_at: dict[str, float] = {}
        """By disk: when it last read for a coordinator."""
        self.window_reads: Counter[str] = Counter()
        self.window_reads_end_at: dict[str, float] = {}
        """By disk: the prefetches of shuffles' windows in flight, and when the last will end."""
        self._shuffle_reads_paid_until: dict[str, float] = {}
        self.done_bytes: Counter[Tally] = Counter()
        self.planned_bytes: Counter[Tally] = Counter()
        """In dry runs."""
        self.decisions: deque[Decision] = deque(maxlen=REMEMBERED_DECISIONS)

    def is_busy(self, file: File) -> bool:
        return self._entries.get(file, _NOTHING).in_flight > 0

    def is_copying(self, file: File) -> bool:
        return self._entries.get(file, _NOTHING).copying

    def allows(self, verb: Verb, file: File, now: float) -> bool:
        return not (self.is_busy(file) or self.holds_back(verb, file, now))

    def holds_back(self, verb: Verb, file: File, now: float) -> bool:
        entry = self._entries.get(file, _NOTHING)
        return entry.held_back is verb and now < entry.retry_at

    def shuffle_reads_left(self, disk: str, now: float) -> int:
        owed_s = max(0, self._shuffle_reads_paid_until.get(disk, NEVER) - now)
        return int((SHUFFLE_READS_BURST_S - owed_s) * SHUFFLE_READS_PER_S)

    def read_ends_at(self, file: File) -> float:
        """When the disk should have finished our last read of the file."""
        return self._entries.get(file, _NOTHING).read_ends_at

    def started(self, action: Action, disk_done_at: float, now: float) -> None:
        entry = _Entry() if action.file.gone else self._entries.setdefault(action.file, _Entry())
        entry.in_flight += 1
        entry.copying |= action.verb is Verb.COPY
        if action.verb is Verb.READ:
            entry.read_ends_at = disk_done_at
        if action.reason is Reason.ORDERED and action.verb is Verb.READ:
            self.ordered_at[action.file.disk] = now
        elif action.reason is Reason.WINDOW_AHEAD:
            self.window_reads_end_at[action.file.disk] = disk_done_at
        if action.reason in (Reason.WINDOW_AHEAD, Reason.INDEX_NEEDED):
            paid_until = max(now, self._shuffle_reads_paid_until.get(action.file.disk, NEVER))
            self._shuffle_reads_paid_until[action.file.disk] = paid_until + 1 / SHUFFLE_READS_PER_S
        self._queue(action, 1)

    def finished(self, finished: Finished, now: float) -> None:
        action, file = finished.action, finished.action.file
        self._queue(action, -1)
        if entry := self._entries.get(file):
            entry.in_flight -= 1
            entry.copying &= action.verb is not Verb.COPY
            entry.held_back, entry.retry_at = action.verb, self._retry_at(finished, entry, now)
        if finished.done_bytes:
            self.waste.advised(action, finished.done_bytes * (not finished.dry_run))
            tally = Tally(file.disk, file.role.kind, action.verb, action.reason)
            totals = self.planned_bytes if finished.dry_run else self.done_bytes
            totals[tally] += finished.done_bytes
            self.decisions.append(Decision(now, action, finished.dry_run))

    def forget(self, file: File, now: float, *, deleted: bool) -> None:
        self.waste.forget(file, now, deleted=deleted)
        self._entries.pop(file, None)

    def _retry_at(self, finished: Finished, entry: _Entry, now: float) -> float:
        action = finished.action
        small = action.verb is Verb.READ and action.file.role.kind in (Kind.META, Kind.INDEX)
        if finished.dry_run:
            return now + DRY_RUN_RETRY_S * (small or action.verb is Verb.EVICT)
        if small:  # mincore does not show it until it has arrived.
            return max(now, entry.read_ends_at) + RETRY_S
        failed = action.verb is Verb.EVICT or finished.reached is not None
        return now + RETRY_S * (failed and not finished.done_bytes)

    def _queue(self, action: Action, sign: int) -> None:
        self.in_flight += sign
        self.window_reads[action.file.disk] += sign * (action.reason is Reason.WINDOW_AHEAD)
        self.queued_bytes[action.file.disk, action.verb] += sign * action.span.length
        self.queued_read_bytes += sign * action.span.length * (action.verb is Verb.READ)
