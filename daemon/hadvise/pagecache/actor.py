"""Carrying out a plan, and keeping count."""

import logging
from collections import Counter, deque
from typing import NamedTuple

from hadvise.kernel.cache import PageCache
from hadvise.pagecache.load import TURN_S, Disks
from hadvise.pagecache.plan.snapshot import Action, DiskState, Reason, Verb
from hadvise.pagecache.pressure import Pressure
from hadvise.pagecache.readers import Readers
from hadvise.pagecache.state import TrackedFile
from hadvise.pagecache.survey import Survey
from hadvise.pagecache.workers import Workers
from hadvise.units import Span
from hadvise.watch.names import Kind
from hadvise.watch.own_opens import OwnOpens

log = logging.getLogger(__name__)

REMEMBERED_DECISIONS = 1000
# Pages that did not go are mapped or being written. Asking again at once would only burn CPU.
RETRY_EVICTION_S = 1
# In a dry run the pages stay, and the same eviction would be planned in every tick.
DRY_RUN_RETRY_S = 60


class Decision(NamedTuple):
    at: float
    verb: Verb
    file: TrackedFile
    span: Span
    reason: Reason


class Tally(NamedTuple):
    disk: str
    kind: Kind
    verb: Verb
    reason: Reason


def _note_cut_short(action: Action) -> None:
    """Take back what `Actor._note_started` noted of the file, so that it can be planned again."""
    file, span = action.file, action.span
    if action.verb is Verb.FLUSH:
        file.flushed_to = min(file.flushed_to, span.start)
    elif action.reason is Reason.ORDERED:
        file.fetched_to = min(file.fetched_to, span.start)
    elif action.guess:
        file.sampled_to = min(file.sampled_to, span.start)
    elif file.role.kind in (Kind.META, Kind.INDEX):
        file.recalled = False
    elif file.segments:
        for segment in file.segments.starting_in(span):
            segment.recalled = False
    elif file.stream:
        file.stream.advanced_to = min(file.stream.advanced_to, span.start)


class Actor:
    def __init__(
        self,
        cache: PageCache,
        own_opens: OwnOpens,
        survey: Survey,
        readers: Readers,
        disks: Disks,
        pressure: Pressure,
    ) -> None:
        self._cache, self._own_opens, self._survey = cache, own_opens, survey
        self._readers, self._disks, self._pressure = readers, disks, pressure
        self.dry_run = False
        self.workers = Workers(cache, own_opens, pressure.own_limit)
        self.done_bytes: Counter[Tally] = Counter()
        """What moved or was freed. In a dry run, what was planned."""
        self.decisions: deque[Decision] = deque(maxlen=REMEMBERED_DECISIONS)

    def carry_out(self, actions: list[Action], now: float) -> None:
        for action in actions:
            if action.verb is Verb.EVICT:
                self._evict(action, now)
            else:
                self._start(action, self._disks.states[action.file.disk], now)

    def collect(self, now: float) -> list[Action]:
        """Take in what the workers have finished."""
        finished = self.workers.finished()
        for action, moved_bytes, cut_short in finished:
            action.file.queued -= 1
            self._disks.states[action.file.disk].queued_bytes[action.verb] -= action.span.length
            if action.verb is Verb.FLUSH:
                action.file.flushed_at = now
            if cut_short:
                _note_cut_short(action)
            self._count(action, moved_bytes, now)
        return [outcome.action for outcome in finished]

    def _start(self, action: Action, disk: DiskState, now: float) -> None:
        if self.dry_run:
            self._note_started(action, disk, now)
            self._count(action, action.span.length, now)
        elif not disk.hung and self.workers.submit(action, disk.read_ahead_bytes):
            self._note_started(action, disk, now)
            action.file.queued += 1
            self._pressure.state.promised_bytes += action.incoming_bytes
            disk.queued_bytes[action.verb] += action.span.length

    def _note_started(self, action: Action, disk: DiskState, now: float) -> None:
        """So that the next plan does not ask for the same again."""
        file, span = action.file, action.span
        disk.queue_empty = False
        if action.verb is Verb.FLUSH:
            file.flushed_to, disk.flushed_at = span.end, now
        elif action.reason is Reason.ORDERED:
            file.fetched_to, disk.fetched_at = span.end, now
        elif action.guess:
            file.sampled_to = span.end
        elif file.role.kind in (Kind.META, Kind.INDEX):
            file.recalled = True
        elif file.segments:
            disk.recall_due_at = now + TURN_S * span.length / disk.turn_bytes
            for segment in file.segments.starting_in(span):
                segment.recalled = True
        elif file.stream:
            file.stream.advanced_to, file.stream.advance_unseen = span.end, True

    def _evict(self, action: Action, now: float) -> None:
        """Done here and not by a worker: it needs no disk, and must come before the reads."""
        file = action.file
        # inotify merges events, so look for a reader that it hid before taking its pages.
        self._readers.look_again(file, now)
        if file.gone or (file.in_use and file.opens > action.while_open):
            return
        if self.dry_run:
            file.leave_until = now + DRY_RUN_RETRY_S
            self._count(action, min(action.span.length, file.residency.clean), now)
            return
        freed_bytes = 0
        file.sampled_to = file.sampled_to and file.size  # Or it would be brought in again.
        try:
            with self._own_opens.open(file.root, file.path) as (fd, status):
                if (status.st_dev, status.st_ino) == file.id:
                    with self._own_opens.stalls.around(file.root):
                        freed_bytes = self._cache.drop_clean(fd, action.span)
        except OSError:  # The look below finds out why.
            pass
        if not freed_bytes:
            file.leave_until = now + RETRY_EVICTION_S
        elif action.while_open:
            file.dropped_to = action.span.end
        self._pressure.we_freed(freed_bytes)
        self._count(action, freed_bytes, now)
        self._survey.look(file, now)

    def _count(self, action: Action, done_bytes: int, now: float) -> None:
        if not done_bytes:
            return
        verb, file, span, reason, *_ = action
        self.done_bytes[Tally(file.disk, file.role.kind, verb, reason)] += done_bytes
        self.decisions.append(Decision(now, verb, file, span, reason))
        level = logging.INFO if self.dry_run else logging.DEBUG
        prefix = "would " if self.dry_run else ""
        line = "%s%s %r, bytes %d to %d: %s"
        log.log(level, line, prefix, verb.value, file.path, *span, reason.value)
